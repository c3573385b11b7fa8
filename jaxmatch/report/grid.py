"""The paper's 0.01 pF grid search, for more scenarios than one at a time would allow.

The model's S on the grid depends on the frequency alone, and costs a million passes. So the
scenarios are moved onto a few frequencies, and those at one frequency share the passes.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.backend.pairs import Pair
from jaxmatch.domain import AnyArray, Model
from jaxmatch.fitting.datasets import even_settings, predict, state_grid
from jaxmatch.reflection import TwoPort
from jaxmatch.report.experiment import Experiment, Run
from jaxmatch.solvers import Grid
from jaxmatch.study.scenarios import at_frequencies

_POINTS = 1001
_MOST_SCENARIOS_PER_FREQUENCY = 100


def grid_run(experiment: Experiment, frequencies: int) -> Run:
    """Search the grid for the first scenarios, at so many frequencies."""
    cases = experiment.cases(frequencies * _MOST_SCENARIOS_PER_FREQUENCY)
    cases = at_frequencies(experiment.tuner, cases, shared(cases.frequency, frequencies))
    cases, model = jax.device_get(cases), experiment.model
    # Any solver recovers the loads, and this one does little else.
    result = experiment.run(Grid(points=2), cases).result
    controls = np.zeros_like(result.controls)
    for frequency in np.unique(cases.frequency):
        rows = cases.frequency == frequency
        inputs = model, frequency, result.gamma_load[rows], _POINTS
        controls[rows] = experiment.progress.recall(inputs, partial(search, *inputs))["controls"]
    spent = jnp.full(len(controls), 1 + _POINTS**2)
    result = result._replace(controls=jnp.asarray(controls), evaluations=spent)
    return experiment.scored(cases, result)


def shared(frequency: AnyArray, count: int) -> np.ndarray:
    """Neighbouring frequencies in `count` equal groups, each replaced by its middle one."""
    moved = np.array(frequency)
    for group in np.array_split(np.argsort(moved), min(count, len(moved))):
        moved[group] = moved[group[len(group) // 2]]
    return moved


def search(model: Model, frequency: float, loads: AnyArray, points: int) -> dict[str, np.ndarray]:
    """The "controls" `(N, K)` that `Grid(points)` finds for loads `(N,)` at one frequency."""
    settings = state_grid([even_settings(control, points) for control in model.domain.controls])
    two_port = TwoPort.of(predict(model, np.full(len(settings), frequency), settings))
    return {"controls": settings[[int(_best(two_port, load)) for load in np.asarray(loads)]]}


@jax.jit
def _best(two_port: TwoPort, load: jax.Array) -> jax.Array:
    return jnp.nanargmin(two_port.input_reflection(Pair.of(load)).power())
