"""The training loop. It touches no file or screen: a `Monitor` does that."""

import dataclasses
import json
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, PartitionSpec

from jaxmatch.backend.mesh import AXIS, replicate
from jaxmatch.fitting.datasets import Examples
from jaxmatch.fitting.neural.growth import Layers, initial_layers, narrowed, to_params, widen
from jaxmatch.fitting.neural.losses import row_losses
from jaxmatch.fitting.neural.soap import scale_by_soap
from jaxmatch.fitting.recipes import Phase, Recipe
from jaxmatch.models.network import Architecture, Network
from jaxmatch.models.neural import HISTORY_ROWS, Scaling, TrainedNetwork

_WARM_UP_STEPS = 100
_MOST_STEPS_PER_ROUND = 2000
_PROBE_ROWS = 4096


class TrainState(NamedTuple):
    """All that a run needs to go on. Batches follow from the step, so no key is kept."""

    step: jax.Array
    layers: Layers
    optimizer: Any
    history: jax.Array


class Identity(NamedTuple):
    """Tells runs apart, so that a checkpoint never resumes another one.

    Attributes:
        settings: The network, recipe, key and the data's shape, as text.
        sample: Numbers from the data. Not a hash: another device simulates it a little differently.
    """

    settings: str
    sample: list[float]


class Monitor(Protocol):
    """Watches a run, and may remember it."""

    def resume(self, identity: Identity, blank: Callable[[int], TrainState]) -> TrainState | None:
        """The state kept of this run, if any. `blank(step)` has the shapes at that step."""

    def record(self, identity: Identity, state: TrainState, total_steps: int, loss: float) -> None:
        """Called after every round of steps, with the validation MSE."""


def train(
    training: Examples,
    validation: Examples,
    scalings: tuple[Scaling, Scaling],
    architecture: Architecture,
    recipe: Recipe,
    key: jax.Array,
    mesh: Mesh,
    monitor: Monitor,
    start: Layers | None = None,
) -> TrainedNetwork:
    """Train a network. The same arguments give the same weights, however often it resumed.

    It sets out from the weights `start`, or else from random ones.
    """
    start_key, batch_key = jax.random.split(key)
    training, validation = (_scaled(examples, *scalings) for examples in (training, validation))
    probes = [_probe(training), _probe(validation)]
    identity = _identity(training, architecture, recipe, key)
    ends = np.cumsum([phase.steps for phase in recipe.phases]).tolist()
    shapes = [narrowed(architecture, phase.width) for phase in recipe.phases]

    samples = jnp.asarray(probes[0].inputs)

    def blank(step: int) -> TrainState:
        index = int(np.searchsorted(ends, step))
        outputs = training.targets.shape[1]
        layers = start or initial_layers(shapes[index], samples, outputs, start_key)
        optimizer = make_optimizer(recipe, recipe.phases[index]).init(layers)
        return TrainState(jnp.int32(0), layers, optimizer, jnp.zeros((HISTORY_ROWS, 3), "float32"))

    state = monitor.resume(identity, blank) or blank(0)
    data, batch_seed = replicate((training, jax.random.key_data(batch_key)), mesh)
    round_steps = min(-(-recipe.steps // HISTORY_ROWS), _MOST_STEPS_PER_ROUND)
    for index, (phase, shape, end) in enumerate(zip(recipe.phases, shapes, ends, strict=True)):
        if index and int(state.step) == ends[index - 1]:
            layers = widen(state.layers, shapes[index - 1], shape, samples)
            state = state._replace(
                layers=layers, optimizer=make_optimizer(recipe, phase).init(layers)
            )
        while (step := int(state.step)) < end:
            stop = min((step // round_steps + 1) * round_steps, end)
            state = jax.device_get(
                train_until(
                    replicate(state, mesh), data, batch_seed, stop, shape, recipe, phase, mesh
                )
            )
            losses = [float(_mse(state.layers, probe, shape, scalings[1])) for probe in probes]
            if not np.isfinite(losses[0]):
                raise ValueError(f"training diverged by step {stop}: lower the learning rate")
            history = np.array(state.history)
            history[step * HISTORY_ROWS // recipe.steps :] = stop, *losses
            state = state._replace(history=history)
            monitor.record(identity, state, recipe.steps, losses[1])
    params, history = jax.tree.map(jnp.asarray, (to_params(state.layers), state.history))
    return TrainedNetwork(params, *scalings, history, architecture)


@partial(jax.jit, static_argnames=("architecture", "recipe", "phase", "mesh"))
def train_until(
    state: TrainState,
    data: Examples,
    batch_seed: jax.Array,
    stop: int,
    architecture: Architecture,
    recipe: Recipe,
    phase: Phase,
    mesh: Mesh,
) -> TrainState:
    """Step until `stop`, on all of the mesh's devices."""

    def run(
        state: TrainState, data: Examples, batch_seed: jax.Array, stop: jax.Array
    ) -> TrainState:
        return jax.lax.while_loop(
            lambda state: state.step < stop,
            lambda state: train_step(state, data, batch_seed, architecture, recipe, phase),
            state,
        )

    whole = PartitionSpec()
    spread = jax.shard_map(run, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return spread(state, data, batch_seed, jnp.asarray(stop))


def train_step(
    state: TrainState,
    data: Examples,
    batch_seed: jax.Array,
    architecture: Architecture,
    recipe: Recipe,
    phase: Phase,
) -> TrainState:
    """One update. Each device along `AXIS` takes a share of the batch, and the gradients add up."""
    share = -(-recipe.batch_size // jax.lax.axis_size(AXIS))

    def loss(layers: Layers, batch: Examples, counted: jax.Array) -> jax.Array:
        errors = _apply(layers, batch, architecture) - batch.targets
        losses = jnp.where(counted, row_losses(errors, batch, recipe, phase), 0)
        return jnp.sum(losses) / recipe.batch_size

    key = jax.random.fold_in(jax.random.wrap_key_data(batch_seed), state.step)
    rows = jax.random.randint(key, (recipe.batch_size,), 0, len(data.inputs), jnp.int32)
    if len(data.inputs) == recipe.batch_size:
        rows = jnp.arange(recipe.batch_size)
    mine = jax.lax.axis_index(AXIS) * share + jnp.arange(share)
    batch = data.rows(rows[jnp.minimum(mine, recipe.batch_size - 1)])
    gradients = jax.lax.psum(jax.grad(loss)(state.layers, batch, mine < recipe.batch_size), AXIS)
    # Optax's Adam raises a float to the power of its integer count.
    with jax.numpy_dtype_promotion("standard"):
        optimizer = make_optimizer(recipe, phase)
        updates, moments = optimizer.update(gradients, state.optimizer, state.layers)
    layers: Any = optax.apply_updates(state.layers, updates)
    return TrainState(state.step + 1, layers, moments, state.history)


def make_optimizer(recipe: Recipe, phase: Phase) -> optax.GradientTransformation:
    """The recipe's optimiser, with one phase's schedule."""

    def rate(step: Any) -> Any:
        if not recipe.decay_power:
            return phase.learning_rate
        warm_up = jnp.minimum((step + 1) / min(_WARM_UP_STEPS, phase.steps / 10), 1)
        return phase.learning_rate * warm_up * (1 - step / phase.steps) ** recipe.decay_power

    return optax.chain(
        scale_by_soap(
            recipe.momentum, refresh_every=recipe.refresh_every, flat_boost=phase.flat_boost
        )
        if recipe.optimizer == "soap"
        else optax.scale_by_adam(recipe.momentum),
        optax.add_decayed_weights(recipe.weight_decay),
        optax.scale_by_learning_rate(rate),
    )


def _apply(layers: Layers, batch: Examples, architecture: Architecture) -> Any:
    network = Network(architecture, batch.targets.shape[1])
    return network.apply({"params": to_params(layers)}, batch.inputs)


@partial(jax.jit, static_argnames="architecture")
def _mse(
    layers: Layers, probe: Examples, architecture: Architecture, scaling: Scaling
) -> jax.Array:
    errors = _apply(layers, probe, architecture) - probe.targets
    return jnp.mean((errors * scaling.half_range[None]) ** 2)


def _scaled(examples: Examples, inputs: Scaling, outputs: Scaling) -> Examples:
    return examples._replace(
        inputs=np.asarray(inputs.to_unit(jnp.asarray(examples.inputs))),
        targets=np.asarray(outputs.to_unit(jnp.asarray(examples.targets))),
    )


def _probe(examples: Examples) -> Examples:
    """A fixed sample, on which the loss is followed."""
    return examples.rows(np.random.default_rng(0).permutation(len(examples.inputs))[:_PROBE_ROWS])


def _identity(
    training: Examples, architecture: Architecture, recipe: Recipe, key: jax.Array
) -> Identity:
    # Only settings off their defaults, so that a new setting does not orphan old checkpoints.
    def chosen(settings: Any) -> dict[str, Any]:
        values = ((field, getattr(settings, field.name)) for field in dataclasses.fields(settings))
        return {field.name: value for field, value in values if value != field.default}

    shapes = [column.shape for column in training]
    described = [architecture, recipe, jax.random.key_data(key).tolist(), shapes]
    inputs, targets, _ = _probe(training)
    sample = np.column_stack([inputs, targets])[:16].ravel()
    return Identity(
        json.dumps(described, default=chosen), [*sample.tolist(), *targets.mean(axis=0).tolist()]
    )
