"""What a given setting does at some points, and over the whole of a band."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmatch.backend.pairs import Pair
from jaxmatch.backend.programs import model_jit
from jaxmatch.domain import Model, describe_band
from jaxmatch.match.pipeline import recover, report, try_setting
from jaxmatch.match.uncertainty import ANYWHERE
from jaxmatch.planning.cases import Case, Points, Range, range_shares
from jaxmatch.reflection import TwoPort
from jaxmatch.result import Status
from jaxmatch.rows import POSITIVE, Rows

# Points in one call of the model. There is one length, so that it compiles once.
_BLOCK = 512
# A range is first judged at no fewer points, and no further apart than this share of the frequency.
_FEWEST_POINTS, _WIDEST_STEP = 33, 5e-4
# Then each step over which the tuned Γ moves further than this is halved, up to so many times.
_LONGEST_CHORD, _HALVINGS = 0.01, 6


class Standard(NamedTuple):
    """What the status is judged by: the limit on |Γ|, and the σ of the parts' tolerance."""

    limit: float
    tolerance: float | None = None


class Verdict(NamedTuple):
    """The fields of a `MatchResult` that a setting decides, each `(N,)`."""

    gamma: np.ndarray
    gamma_error: np.ndarray
    gain: np.ndarray
    status: np.ndarray


class Trace(NamedTuple):
    """One setting's effect on one case, densely over a band.

    Attributes:
        points: The case, at ascending frequencies.
        verdict: At each of them.
        ranges: The number of the range that each lies in.
        weights: The share of the band that each stands for.
        notes: What leaves some of the band in doubt.
        is_sparse: Whether the case's points are too sparse to interpolate.
    """

    points: Points
    verdict: Verdict
    ranges: np.ndarray
    weights: np.ndarray
    notes: list[str]
    is_sparse: bool


def judge_band(
    model: Model, case: Case, ranges: Sequence[Range], setting: np.ndarray, standard: Standard
) -> Trace:
    """Judge a setting `(K,)` from edge to edge of each range."""
    ranges, notes = case.covered(model.domain, ranges)
    grids = [_grid(case, *each) for each in ranges]
    numbers = np.repeat(np.arange(len(grids)), list(map(len, grids)))
    frequency = np.concatenate(grids)
    for remaining in range(_HALVINGS, -1, -1):
        points = case.at(frequency)
        verdict = judge_points(model, points, setting, standard)
        # Where nothing is known, a closer look shows no more.
        coarse = (abs(np.diff(verdict.gamma)) > _LONGEST_CHORD) & (np.diff(numbers) == 0)
        coarse &= np.maximum(verdict.gamma_error[:-1], verdict.gamma_error[1:]) < ANYWHERE
        (steps,) = np.nonzero(coarse)
        if not (remaining and steps.size):
            break
        frequency = np.insert(frequency, steps + 1, (frequency[steps] + frequency[steps + 1]) / 2)
        numbers = np.insert(numbers, steps + 1, numbers[steps])
    if steps.size:
        notes.append(
            f"the tuned reflection changes too fast to follow at {_near(frequency[steps])}"
        )
    sparse = [
        f"the points of {name} are too sparse at {_near(frequency[error >= ANYWHERE])}"
        for name, error in ((case.name, points.load_error), ("the target", points.target_error))
        if error.max() >= ANYWHERE
    ]
    weights = _weights(frequency, numbers)
    return Trace(points, verdict, numbers, weights, notes + sparse, bool(sparse))


def judge_points(model: Model, points: Points, controls: np.ndarray, standard: Standard) -> Verdict:
    """Judge the settings `(N, K)`, or one for all points, allowing for the points' errors."""
    count = len(points.frequency)
    controls = np.broadcast_to(controls, (count, len(model.domain.controls)))
    blocks = []
    for start in range(0, count, _BLOCK):
        rows = np.minimum(start + np.arange(_BLOCK), count - 1)
        blocks.append(_judge_block(model, points.take(rows), controls[rows], standard))
    verdict = Verdict(*(np.concatenate(field)[:count] for field in zip(*blocks, strict=True)))
    return with_target_error(verdict, points.target, points.target_error, standard.limit)


def with_target_error(
    verdict: Verdict, target: np.ndarray, error: np.ndarray, limit: float
) -> Verdict:
    """The verdict if the target is only known to within `error`."""
    total = np.minimum(verdict.gamma_error + as_mismatch(error, target), ANYWHERE)
    doubted = (error > 0) & (abs(abs(verdict.gamma) - limit) <= total)
    doubted &= verdict.status != Status.INVALID
    status = np.where(doubted, Status.UNCERTAIN.value, verdict.status)
    return verdict._replace(gamma_error=total, status=status)


def as_mismatch(error: np.ndarray, gamma: np.ndarray) -> np.ndarray:
    """The most that an error δ in Γ can add to a mismatch: δ / (1 - |Γ| (|Γ| + δ))."""
    room = np.fmax(1 - abs(gamma) * (abs(gamma) + error), POSITIVE)
    return np.minimum(error / room, ANYWHERE)


def overall(statuses: Sequence[int]) -> Status:
    """The status of several together. One sure failure outweighs any uncertain one."""
    order = Status.INVALID, Status.NO_MATCH, Status.UNCERTAIN
    return next((status for status in order if status in statuses), Status.OK)


@model_jit
def _judge_block(model: Model, points: Points, controls: Any, standard: Any) -> Verdict:
    def one(point: Any, setting: jax.Array) -> Verdict:
        row = Rows(
            point.frequency,
            Pair.of(point.load),
            standard.limit,
            noise=0 * point.frequency,
            tolerance=standard.tolerance,
            target=Pair.of(point.target),
        )
        found = recover(model, row)
        estimate = found.estimate._replace(reach=Pair(point.load_error, 0 * point.load_error))
        trial = try_setting(model, found.row.frequency, setting)
        fields = report(
            model, found._replace(estimate=estimate), setting, TwoPort.of(trial.s), trial.sigma
        )
        return Verdict._make(fields[name] for name in Verdict._fields)

    return jax.vmap(one)(points, controls)


def _grid(case: Case, low: float, high: float) -> np.ndarray:
    count = max(_FEWEST_POINTS, int(np.log(high / low) / _WIDEST_STEP) + 2 if low else 0)
    even = np.geomspace(low, high, count) if low else np.linspace(0, high, int(1 / _WIDEST_STEP))
    return np.union1d(even.clip(low, high), case.measured(low, high))


def _weights(frequency: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """By the trapezoidal rule within each range."""
    steps = np.diff(frequency) * (np.diff(numbers) == 0)
    weights = (np.append(steps, 0) + np.append(0, steps)) / 2
    widths = np.bincount(numbers, weights)
    within = np.divide(weights, widths[numbers], np.ones_like(weights), where=widths[numbers] > 0)
    return within * range_shares(widths)[numbers]


def _near(frequency: np.ndarray) -> str:
    low, high = (float(f"{edge:.4g}") for edge in (frequency.min(), frequency.max()))
    return describe_band((low, high))
