"""The one setting that serves a band best, in one use case or in several.

The matcher searches on a few points of each band, and its answer is judged on all of them. Where
the worst lies elsewhere, those points join the few and it searches again, as in Remez's exchange.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jaxmatch.domain import ArrayLike, Domain, Model, real_array
from jaxmatch.match import match_load
from jaxmatch.models.abilities import abilities, warn_if_hiding
from jaxmatch.planning.cases import Case, Points, Range, range_shares
from jaxmatch.planning.judge import Standard, Trace, judge_band, overall
from jaxmatch.reflection import TwoPort
from jaxmatch.result import Status
from jaxmatch.solvers.base import Solver
from jaxmatch.solvers.problem import Goal
from jaxmatch.solvers.whole_steps import in_whole_steps

# The worst point is first sought among so many; at least the edges and the middle of each range.
_POINTS, _FEWEST_IN_A_RANGE = 20, 3
_EXCHANGES, _PEAKS_EACH_TIME = 4, 3
# A point is worth another search if it is worse than those searched by this share: 0.002 dB.
_WORTH_AN_EXCHANGE = 5e-4
# A mean is taken over so many points, which up to six cases share evenly.
_POINTS_OF_A_MEAN = 120


class Task(NamedTuple):
    """The cases that have to share a setting, and the ranges of their band."""

    cases: Sequence[Case]
    ranges: Sequence[Range]


class Answer(NamedTuple):
    """A task's setting `(K,)`, and its effect on each case."""

    controls: np.ndarray
    traces: list[Trace]

    @property
    def status(self) -> Status:
        """Of all the cases together."""
        if any(trace.is_sparse for trace in self.traces):
            # The search was misled too, so not even a failure is sure.
            return Status.UNCERTAIN
        statuses = [status for trace in self.traces for status in np.unique(trace.verdict.status)]
        return overall(statuses + [Status.UNCERTAIN for trace in self.traces if trace.notes])


def best_setting(
    model: Model, task: Task, goal: Goal, solver: str | Solver, standard: Standard
) -> Answer:
    """The task's best setting. For gain, the antenna's radiation efficiency counts too."""
    solver = in_whole_steps(model.domain, solver)

    def judged(controls: np.ndarray) -> Answer:
        traces = [judge_band(model, case, task.ranges, controls, standard) for case in task.cases]
        return Answer(controls, traces)

    if goal.across == "mean":
        return judged(_search(model, _evenly(model.domain, task), goal, solver)[0])

    chosen, answers = _edge_to_edge(model.domain, task), []
    # Repeated points fill the places of those to come, so that every search is one program.
    length = max(_POINTS, len(chosen.frequency)) + _EXCHANGES * _PEAKS_EACH_TIME
    for _ in range(1 + _EXCHANGES):
        padded = chosen.take(np.arange(length) % len(chosen.frequency))
        controls, cost = _search(model, padded, goal, solver)
        answers.append(judged(controls))
        missed = _peaks(answers[-1], goal, cost + _WORTH_AN_EXCHANGE * abs(cost))
        if not len(missed.frequency):
            break
        chosen = Points.joined([chosen, missed])
    return min(answers, key=lambda answer: _costs(answer, goal).max())


def _edge_to_edge(domain: Domain, task: Task) -> Points:
    count = max(_POINTS // (len(task.cases) * len(task.ranges)), _FEWEST_IN_A_RANGE)
    return Points.joined(
        [
            case.at(np.linspace(low, high, count))
            for case in task.cases
            for low, high in case.covered(domain, task.ranges)[0]
        ]
    )


def _evenly(domain: Domain, task: Task) -> Points:
    """The middles of equal shares of the band, so that their plain mean is the band's."""
    count, parts = math.ceil(_POINTS_OF_A_MEAN / len(task.cases)), []
    for case in task.cases:
        low, high = np.transpose(case.covered(domain, task.ranges)[0])
        ends = np.cumsum(np.append(0, range_shares(high - low)))
        places = (np.arange(count) + 0.5) / count
        number = np.searchsorted(ends, places) - 1
        along = (places - ends[number]) / np.diff(ends)[number]
        parts.append(case.at(low[number] + along * (high - low)[number]))
    return Points.joined(parts)


def _cost(gamma: np.ndarray, gain: np.ndarray, efficiency: np.ndarray, goal: Goal) -> np.ndarray:
    return -gain * efficiency if goal.objective == "gain" else abs(gamma)


def _costs(answer: Answer, goal: Goal) -> np.ndarray:
    return np.concatenate(
        [_cost(t.verdict.gamma, t.verdict.gain, t.points.efficiency, goal) for t in answer.traces]
    )


def _peaks(answer: Answer, goal: Goal, floor: float) -> Points:
    """The points of the highest peaks of the cost that rise over `floor`."""
    costs = _costs(answer, goal)
    over = np.flatnonzero(costs > floor)
    runs = np.split(over, np.flatnonzero(np.diff(over) > 1) + 1) if over.size else []
    peaks = sorted((run[costs[run].argmax()] for run in runs), key=lambda peak: -costs[peak])
    points = Points.joined([trace.points for trace in answer.traces])
    return points.take(np.array(peaks[:_PEAKS_EACH_TIME], int))


def _search(
    model: Model, points: Points, goal: Goal, solver: str | Solver
) -> tuple[np.ndarray, float]:
    """The best setting for these points, and its highest cost among them."""
    frequency, weights = points.frequency, np.ones_like(points.efficiency)
    if goal.objective == "gain" and np.ptp(points.efficiency):
        warn_if_hiding(model, stacklevel=4)
        weights = points.efficiency / points.efficiency.max()
        model = _Radiating(model, real_array(frequency), real_array(np.sqrt(weights)))
        frequency = np.arange(len(frequency), dtype=float)
    result = match_load(
        model,
        frequency,
        points.load,
        target=points.target if points.target.any() else 0,
        objective=goal.objective,
        across=goal.across,
        solver=solver,
    )
    gamma, gain = np.asarray(result.gamma), np.asarray(result.gain) / weights
    return np.asarray(result.controls), _cost(gamma, gain, points.efficiency, goal).max()


@struct.dataclass
class _Radiating:
    """A tuner whose gain includes the antenna's radiation efficiency, with the same reflection.

    Two cases have different efficiencies at one frequency. So in place of a frequency it takes the
    number of a point, and looks up both.
    """

    tuner: Any
    frequencies: jax.Array
    amplitudes: jax.Array

    @property
    def domain(self) -> Domain:
        return Domain((0, len(self.frequencies)), self.tuner.domain.controls)

    @property
    def accuracy(self) -> "_Radiating":
        return self

    @property
    def quick_compile(self) -> bool:
        return abilities(self.tuner).quick_compile

    @property
    def measured_setting(self) -> Any:
        within = abilities(self.tuner).measured_setting
        return within and (lambda at, controls: within(_pick(self.frequencies, at), controls))

    def sigma_at(self, number: ArrayLike, controls: jax.Array) -> jax.Array:
        return abilities(self.tuner).sigma_at(_pick(self.frequencies, number), controls)

    def s_params(self, number: ArrayLike, controls: ArrayLike) -> jax.Array:
        s = TwoPort.of(self.tuner.s_params(_pick(self.frequencies, number), controls))
        amplitude = jax.lax.broadcast_to_rank(_pick(self.amplitudes, number), s.s21.re.ndim)
        return s._replace(s21=s.s21 * amplitude, s12=s.s12 * (1 / amplitude)).matrix()


def _pick(table: jax.Array, number: ArrayLike) -> jax.Array:
    return jnp.take(table, jnp.asarray(number).astype(jnp.int32), mode="clip")
