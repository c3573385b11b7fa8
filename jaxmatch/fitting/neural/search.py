"""The network of `kind="auto"`: the best of a few, regularised for the amount of data."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.fitting import datasets
from jaxmatch.fitting.core.folds import held_out_rows
from jaxmatch.fitting.core.noise import mean_absolute_error
from jaxmatch.fitting.job import Fit, Job
from jaxmatch.fitting.neural.fit import assessed, errors_of, forward_scalings
from jaxmatch.fitting.neural.growth import Layers, initial_layers, to_layers
from jaxmatch.fitting.neural.training import Identity, TrainState, train
from jaxmatch.fitting.recipes import Phase, Recipe
from jaxmatch.fitting.states import check_states
from jaxmatch.models.network import Architecture
from jaxmatch.models.neural import TrainedNetwork

_ARCHITECTURE = Architecture((48, 48, 48))
_STEPS = 6000
_RATE = 4e-2
_LARGEST_BATCH = 640
_VALIDATION_SHARE = 0.2
# How fine a detail the network starts out able to follow. Validation picks one.
_SHARPNESS = (1.5, 3.0, 5.0, 8.0)


def fit_best_network(job: Job) -> Fit:
    """Choose on held-out states, keep that error, and then learn from those states too."""
    sweep, domain, key, steps = job.bare, job.domain, job.key, job.steps or _STEPS
    check_states(domain, sweep.states)
    held = held_out_rows(sweep, _VALIDATION_SHARE, key, keep_edges=True)
    examples, scalings = datasets.forward_examples(sweep, 0.0), forward_scalings(domain)
    validation, runs = examples.rows(held), len(_SHARPNESS) + 1

    def run(number: int, rows: datasets.Examples, rate: float, start: Layers) -> TrainedNetwork:
        recipe = Recipe(
            (Phase(steps, rate),),
            loss="mse",
            batch_size=min(len(rows.inputs), _LARGEST_BATCH),
            momentum=0.95,
            # It falls as data grows, like a fixed prior against a growing likelihood.
            weight_decay=min(0.01, 1 / len(rows.inputs)),
        )
        bar = _Bar(
            lambda step: job.progress("training networks", number * steps + step, runs * steps)
        )
        return train(rows, validation, scalings, _ARCHITECTURE, recipe, key, job.mesh, bar, start)

    inputs = scalings[0].to_unit(jnp.asarray(examples.inputs[:: 1 + len(sweep) // 4096]))
    trials = []
    for number, sharpness in enumerate(_SHARPNESS):
        first, *others = initial_layers(_ARCHITECTURE, inputs, 8, jax.random.fold_in(key, number))
        trials.append(run(number, examples.rows(~held), _RATE, (first * sharpness, *others)))
    errors = [errors_of(network, domain, sweep[held]) for network in trials]
    best, second, *_ = np.argsort([mean_absolute_error(each.s) for each in errors])
    final = run(len(trials), examples, _RATE / 20, to_layers(trials[best].params))
    final = dataclasses.replace(final, history=trials[best].history)
    return assessed(job, final, errors[best], [trials[second]])


@dataclasses.dataclass(frozen=True)
class _Bar:
    """A monitor that remembers nothing: these runs take seconds."""

    show: Callable[[int], None]

    def resume(self, identity: Identity, blank: Callable[[int], TrainState]) -> None:
        return None

    def record(self, identity: Identity, state: TrainState, total_steps: int, loss: float) -> None:
        self.show(int(state.step))
