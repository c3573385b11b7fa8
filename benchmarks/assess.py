"""What the status is worth before and after `assess`, for models whose stated error is wrong."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

import jaxmatch as jm
from benchmarks.common import TUNER, scenarios, show
from jaxmatch.study.demo import REPORTED_SEED
from jaxmatch.study.tables import Table

_MODULE = nn.Sequential([nn.Dense(48), nn.silu, nn.Dense(48), nn.silu, nn.Dense(8)])
_STEPS, _BATCH = 12_000, 256


class Own(NamedTuple):
    """A network from a user's own loop, which states no error."""

    variables: Any
    domain: jm.Domain = TUNER.domain

    def s_params(self, frequency: jax.Array, controls: jax.Array) -> jax.Array:
        columns = frequency / 2.5e8 - 7, *jnp.unstack(controls / 5 - 1, axis=-1)
        parts = _MODULE.apply(self.variables, jnp.stack(jnp.broadcast_arrays(*columns), -1))
        return jax.lax.complex(parts[..., :4], parts[..., 4:]).reshape(*parts.shape[:-1], 2, 2)


def trained(key: jax.Array) -> Own:
    sweep = jm.random_sweep(TUNER, 20_000, key=key)
    frequency, controls, s = map(jnp.asarray, (sweep.frequency, sweep.controls, sweep.s))
    optimizer = optax.adam(optax.cosine_decay_schedule(2e-2, _STEPS))

    def loss(variables: Any, rows: jax.Array) -> jax.Array:
        errors = Own(variables).s_params(frequency[rows], controls[rows]) - s[rows]
        return jnp.mean(abs(errors) ** 2)

    def step(state: Any, rows: jax.Array) -> tuple[Any, None]:
        updates, moments = optimizer.update(jax.grad(loss)(state[0], rows), state[1])
        return (optax.apply_updates(state[0], updates), moments), None

    start = _MODULE.init(key, jnp.ones(3))
    batches = jax.random.randint(key, (_STEPS, _BATCH), 0, len(sweep))
    return Own(jax.lax.scan(step, (start, optimizer.init(start)), batches)[0][0])


def main() -> None:
    train_key, sweep_key = jax.random.split(jax.random.key(REPORTED_SEED + 1))
    compact, cases = jm.load_model("compact"), scenarios()
    halved = jax.tree.map(lambda weights: weights.astype("float16"), compact.network.params)
    models = {
        "`compact` in float16": compact.replace(network=compact.network.replace(params=halved)),
        "a network from a plain Adam loop": trained(train_key),
    }
    sweep, rows = jm.random_sweep(TUNER, 5000, key=sweep_key), []
    for name, model in models.items():
        assessed = jm.assess(model, sweep)
        rows.append([name, float(assessed.accuracy.held_out_mae)])
        for each in (model, assessed):
            score = jm.evaluate(TUNER, cases, jm.match_batch(each, *cases[:3]))
            rows[-1] += [score.marked_ok, score.ok_compliance]
    columns = {"model": "", "MAE": ".1e", "OK before": ".1%", "those that comply": ".2%"}
    columns |= {"OK after": ".1%", "those that then comply": ".2%"}
    show(Table("The status before and after assess", columns, rows, ""))


if __name__ == "__main__":
    main()
