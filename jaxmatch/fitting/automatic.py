"""`kind="auto"`: the rational model where it fits, and otherwise a regularised network."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxmatch.domain import Domain
from jaxmatch.fitting import datasets, holdout
from jaxmatch.fitting.neural.fit import forward_scalings, scored_model, with_gaps
from jaxmatch.fitting.neural.growth import Layers, initial_layers, to_layers
from jaxmatch.fitting.neural.training import Identity, TrainState, train
from jaxmatch.fitting.rational.fit import PoleError, Progress, fit_rational
from jaxmatch.fitting.recipes import Phase, Recipe
from jaxmatch.fitting.states import MOST_CONTROLS, check_states
from jaxmatch.measurements import Sweep
from jaxmatch.models.network import Architecture
from jaxmatch.models.neural import NeuralModel, TrainedNetwork
from jaxmatch.models.rational import RationalModel

_ARCHITECTURE = Architecture((48, 48, 48))
_STEPS = 6000
_RATE = 4e-2
_LARGEST_BATCH = 640
_VALIDATION_SHARE = 0.2
# How fine a detail the network starts out able to follow. Validation picks one.
_SHARPNESS = (1.5, 3.0, 5.0, 8.0)
# The network is tested on inner states only, an easier test than the rational model's.
_NETWORK_MUST_GAIN = 0.8


def fit_automatically(
    sweep: Sweep, domain: Domain, steps: int | None, key: jax.Array, mesh: Mesh, progress: Progress
) -> RationalModel | NeuralModel:
    """The rational model if only noise is left; else the better of it and a network."""
    rational = None
    if len(domain.controls) > MOST_CONTROLS:
        check_states(domain, sweep.states)
    else:
        try:
            rational, down_to_noise = fit_rational(sweep, domain, progress)
            if down_to_noise:
                return rational
        except PoleError:
            pass
    network = _fit_network(sweep, domain, steps or _STEPS, key, mesh, progress)
    if rational is None:
        return network
    gain = network.accuracy.held_out_mae / rational.accuracy.held_out_mae
    return network if gain < _NETWORK_MUST_GAIN else rational


def _fit_network(
    sweep: Sweep, domain: Domain, steps: int, key: jax.Array, mesh: Mesh, progress: Progress
) -> NeuralModel:
    """Choose on held-out states, keep that error, and then learn from those states too."""
    held = holdout.held_out_rows(sweep, _VALIDATION_SHARE, key, keep_edges=True)
    table, scalings = datasets.forward_table(sweep, 0.0), forward_scalings(domain)
    validation, runs = table.rows(held), len(_SHARPNESS) + 1

    def run(number: int, rows: datasets.Table, rate: float, start: Layers) -> TrainedNetwork:
        recipe = Recipe(
            (Phase(steps, rate),),
            loss="mse",
            batch_size=min(len(rows.inputs), _LARGEST_BATCH),
            momentum=0.95,
            # It falls as data grows, like a fixed prior against a growing likelihood.
            weight_decay=min(0.01, 1 / len(rows.inputs)),
        )
        bar = _Bar(lambda step: progress("training networks", number * steps + step, runs * steps))
        return train(rows, validation, scalings, _ARCHITECTURE, recipe, key, mesh, bar, start)

    inputs = scalings[0].to_unit(jnp.asarray(table.inputs[:: 1 + len(sweep) // 4096]))
    trials = []
    for number, sharpness in enumerate(_SHARPNESS):
        first, *others = initial_layers(_ARCHITECTURE, inputs, 8, jax.random.fold_in(key, number))
        network = run(number, table.rows(~held), _RATE, (first * sharpness, *others))
        trials.append(scored_model(network, domain, sweep[held]))
    best = min(trials, key=lambda model: float(model.accuracy.held_out_mae))
    final = run(len(trials), table, _RATE / 20, to_layers(best.network.params))
    final = dataclasses.replace(final, history=best.network.history)
    return with_gaps(dataclasses.replace(best, network=final), sweep)


@dataclasses.dataclass(frozen=True)
class _Bar:
    """A monitor that remembers nothing: these runs take seconds."""

    show: Callable[[int], None]

    def resume(self, identity: Identity, blank: Callable[[int], TrainState]) -> None:
        return None

    def record(self, identity: Identity, state: TrainState, total_steps: int, loss: float) -> None:
        self.show(int(state.step))
