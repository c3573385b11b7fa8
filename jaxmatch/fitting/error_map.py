"""Turning what a fit found out about its errors into an `Accuracy`, for any kind of model.

The band is cut into stretches, and the controls' ranges into cells. Each cell gets the largest
error of the probes on and around it. docs/errors.md explains the terms.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

from jaxmatch.domain import EDGE_TOLERANCE, Control, Domain, nearest_level
from jaxmatch.fitting.core.noise import beyond_noise, mean_absolute_error, own_error, power, rms
from jaxmatch.fitting.core.sweeps import bounding_box, state_numbers, thinned
from jaxmatch.fitting.coverage import wide_gaps
from jaxmatch.fitting.datasets import state_grid
from jaxmatch.fitting.job import Job
from jaxmatch.fitting.switched.design import combinations
from jaxmatch.measurements import Sweep
from jaxmatch.models.accuracy import SURVEYED, UNKNOWN, Accuracy, ErrorMap, Survey

# Both take frequencies (F,) and, for each control, settings; M is every combination of those.
# S without the delays, (F, M, 2, 2).
Lattice = Callable[[np.ndarray, Sequence[np.ndarray]], np.ndarray]
# The expected square of one cause's error in an entry of S, (F, M).
Variance = Callable[[np.ndarray, Sequence[np.ndarray]], np.ndarray]

_STRETCHES = 32
_PARTS_OF_A_GAP = np.array([0.02, 0.1, 0.3, 0.7, 0.9, 0.98])
# A measured frequency, after float32.
_SAME_FREQUENCY = 2e-7
# A measured level, as a share of its range, after a file's name has rounded it.
_SAME_SETTING = 1e-4
# Along each control, by the number of controls; one for more than these.
_CELLS = {1: 32, 2: 16, 3: 8, 4: 5, 5: 3, 6: 2}
_MOST_PROBED_LEVELS = 1100
_MOST_ROWS = 200_000
# Errors have heavier tails than the Gaussian of the status, and the entries' errors may add up.
MARGIN = 1.3


class Evidence(NamedTuple):
    """What a fit found out. Errors are sweeps whose `s` is the model's less the measured one.

    Attributes:
        held_out: The errors on states that the model had not seen.
        noise: σ of the measurements' noise.
        misfits: Errors of any origin. What noise does not explain of them is expected nearby.
            If `held_out` itself is one, it does not count at a level that was measured.
        variances: Causes of error that can be worked out anywhere. They add up.
        exact: Whether the model's form is known to be the tuner's, since the residuals are noise.
        growth: Otherwise, the power of the distance from the measured states by which misfits
            grow. It may be lower if the variances allow for that distance too.
        follows_frequency: Whether the model says anything between the measured frequencies.
        file_error: The RMS of the errors of single files, which the fit took out.
        steep: For each control, further settings to probe, where the model changes quickly.
    """

    held_out: Sweep
    noise: float
    misfits: Sequence[Sweep]
    variances: Sequence[Variance] = ()
    exact: bool = False
    growth: float = 2.0
    follows_frequency: bool = True
    file_error: float = 0.0
    steep: Sequence[np.ndarray] = ()


def assess(job: Job, evidence: Evidence) -> Accuracy:
    """The record of its errors that a model keeps.

    At each probe, σ² = Σ variances + misfit · remoteness^(2 growth). The map has MARGIN · σ.
    """
    domain, measured = job.domain, np.unique(job.sweep.frequency)
    isolated = job.delays.ambiguous or not evidence.follows_frequency
    edges = _edges(measured, domain, isolated)
    swept = np.diff(np.searchsorted(measured, edges))
    stretches = np.flatnonzero((swept > 0) | (not isolated))
    coverage = _Neighbours(thinned(job.sweep, _MOST_ROWS), domain)
    misfits = [(_Neighbours(e, domain), e is evidence.held_out) for e in evidence.misfits if len(e)]
    boxes = np.tile([domain.lower, domain.upper], (len(swept), 1, 1))
    if not evidence.follows_frequency:
        stretch_of = np.searchsorted(edges, job.sweep.frequency, "right") - 1
        boxes[stretches] = [bounding_box(job.sweep.controls[stretch_of == n]) for n in stretches]

    cells = _CELLS.get(len(domain.controls), 1)
    table = np.full((len(swept), *[cells] * len(domain.controls)), UNKNOWN)
    usual, all_known = [], True
    at_levels: list[float] = []
    for box in np.unique(boxes[stretches], axis=0):
        chosen = stretches[(boxes[stretches] == box).all(axis=(1, 2))]
        axes = [
            _probes(*each, cells, len(box.T)) for each in zip(domain.controls, box.T, strict=True)
        ]
        even, axes = axes, list(map(np.union1d, axes, evidence.steep)) or axes
        typical = state_grid(list(map(np.isin, axes, even))).all(axis=1)
        states = state_grid(axes)
        probes = np.array([_probe_frequencies(measured, *edges[n : n + 2]) for n in chosen])
        frequency, place = np.unique(probes, return_inverse=True)
        variance = np.full((len(frequency), len(states)), _rounding(job) ** 2)
        for cause in evidence.variances:
            variance += cause(frequency, axes)
        for n, ends, probed in zip(
            chosen,
            probes[:, [0, -1]],
            place.reshape(probes.shape),
            strict=True,
        ):
            known = coverage.measured_levels(states, ends)
            misfit = np.zeros(len(states))
            for errors, held_out in misfits:
                nearby = errors.misfit(states, ends, evidence.noise)
                misfit = np.maximum(misfit, np.where(known & held_out, 0, nearby))
            if not evidence.exact:
                least = rms(evidence.held_out.s) ** 2 / 10
                # A model may follow a measured level's noise, which then leaves no residual.
                floor = np.where(known, min(least, evidence.noise**2), least)
                growth = coverage.remoteness(states, ends) ** evidence.growth
                misfit = np.maximum(misfit, floor) * growth**2
            sigma = np.fmin(np.sqrt(variance[probed].max(axis=0) + misfit), UNKNOWN)
            at_levels, all_known = [*at_levels, *sigma[known]], all_known and bool(known.all())
            table[n] = _largest_in_cells(MARGIN * sigma, axes, box, cells)
            usual += [np.median(sigma[typical])] * bool(swept[n])

    sigma, between = float(np.median(usual)), 0.0
    if not evidence.exact:
        between = own_error(evidence.held_out.s, evidence.noise)
        sigma = min(between, float(np.median(at_levels or [np.inf])))
    slack = 2 * np.array([control.slack for control in domain.controls])
    fields = (
        edges,
        swept,
        boxes + np.array([-slack, slack]),
        (table.clip(0, UNKNOWN) - sigma).clip(0),
    )
    return Accuracy(
        jnp.float32(mean_absolute_error(evidence.held_out.s)),
        jnp.float32(sigma),
        map=ErrorMap(*(jnp.asarray(field, jnp.float32) for field in fields)),
        survey=_survey(job, evidence, min(sigma, between) if all_known else between),
    )


def doubting(chart: ErrorMap, settings: Sequence[np.ndarray | None]) -> ErrorMap:
    """A map that knows nothing at any combination of these settings; None stands for all."""
    excess, cells = np.array(chart.excess), chart.excess.shape[1]
    for table, box in zip(excess, np.asarray(chart.boxes, float), strict=True):
        chosen = []
        for each, low, high in zip(settings, *box, strict=True):
            # A setting on a border may fall on either side of it in float32.
            shares = np.linspace(0, 1, 2 * cells) if each is None else (each - low) / (high - low)
            places = np.add.outer(shares * cells, [-1e-4, 1e-4]).clip(0, cells - 1)
            chosen.append(np.unique(places.astype(int)))
        table[np.ix_(*chosen)] = UNKNOWN
    return replace(chart, excess=jnp.asarray(excess))


def disagreement(model: Lattice, others: Iterable[Lattice]) -> Variance:
    """How far other models, which explain the data about as well, are from this one."""
    rivals = list(others)

    def variance(frequency: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        s = model(frequency, axes)
        return np.mean([power(rival(frequency, axes) - s) for rival in rivals], axis=0)

    return variance


def _survey(job: Job, evidence: Evidence, misfit: float) -> Survey:
    first_rows = np.unique(state_numbers(job.sweep), return_index=True)[1]
    rows = np.resize(np.random.default_rng(0).permutation(first_rows), SURVEYED)
    fields = job.sweep.controls[rows], min(evidence.noise, UNKNOWN), evidence.file_error, misfit
    return Survey(*(jnp.asarray(field, jnp.float32) for field in fields))


class _Neighbours:
    """A sweep's rows, looked up by frequency and by nearness of their states."""

    def __init__(self, sweep: Sweep, domain: Domain) -> None:
        order = np.argsort(sweep.frequency, kind="stable")
        numbers = state_numbers(sweep)
        self._frequency, self._numbers = sweep.frequency[order], numbers[order]
        self._power, self._span = power(sweep.s)[order], domain.upper - domain.lower
        self._states = sweep.controls[np.unique(numbers, return_index=True)[1]] / self._span
        self._words = combinations(domain)
        self._count = min(2 ** len(domain.controls), 8)

    def misfit(self, states: np.ndarray, ends: np.ndarray, noise: float) -> np.ndarray:
        """The power beyond noise: of the worst neighbour, or of all states if that is more."""
        rows = self._rows(ends)
        numbers, place = np.unique(self._numbers[rows], return_inverse=True)
        counts, sums = np.bincount(place), np.bincount(place, self._power[rows])
        each = beyond_noise(sums / counts, 4 * counts, noise)
        overall = beyond_noise(sums.sum() / counts.sum(), 4 * counts.sum(), noise)
        nearest = self._nearest(KDTree(self._states[numbers]), states)[1]
        return np.maximum(each[nearest].max(axis=1), overall)

    def measured_levels(self, states: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Which probes were measured, and stand for no setting that was not."""
        numbers = np.unique(self._numbers[self._rows(ends)])
        if self._words > max(len(states), len(numbers)):
            return np.zeros(len(states), bool)
        return KDTree(self._states[numbers]).query(states / self._span)[0] < _SAME_SETTING

    def remoteness(self, states: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """How many times as far from a measured state as its neighbours are from theirs; from 1."""
        tree = KDTree(self._states[np.unique(self._numbers[self._rows(ends)])])
        distances, nearest = self._nearest(tree, states)
        spacing = tree.query(tree.data[nearest], [2])[0][..., 0]
        # A lone state has no neighbours that vouch for the space around it.
        spacing = np.minimum(spacing.mean(axis=1), 2 * np.median(spacing))
        return np.maximum(distances[:, 0] / np.minimum(spacing, 1), 1)

    def _rows(self, ends: np.ndarray) -> slice:
        around = self._frequency[_around(self._frequency, *ends)]
        start = np.searchsorted(self._frequency, around[0])
        return slice(start, np.searchsorted(self._frequency, around[-1], "right"))

    def _nearest(self, tree: KDTree, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return tree.query(states / self._span, np.arange(min(self._count, tree.n)) + 1)


def _edges(measured: np.ndarray, domain: Domain, isolated: bool) -> np.ndarray:
    """The ends of the stretches. A measured frequency beside a gap has a stretch to itself."""
    lowest, highest = measured[[0, -1]]
    gaps = np.column_stack([measured[:-1], measured[1:]])[wide_gaps(measured) | isolated]
    ends = np.unique(gaps).clip(1e-3)  # A sweep may start at 0 Hz.
    edges = [np.outer(ends, [1 - _SAME_FREQUENCY, 1 + _SAME_FREQUENCY]).ravel()]
    if not isolated and len(measured) > 1:
        edges.append((gaps[:, :1] + np.diff(gaps) * _PARTS_OF_A_GAP).ravel())
        # Half by width and half by the count of frequencies; and narrower at the band's edges.
        shares = ((measured - lowest) / (highest - lowest) + np.linspace(0, 1, len(measured))) / 2
        even = np.linspace(0, 1, _STRETCHES + 1)[1:-1]
        even = np.interp(even - np.sin(2 * np.pi * even) / 9, shares, measured)
        edges.append(even[~((even[:, None] >= gaps[:, 0]) & (even[:, None] <= gaps[:, 1])).any(1)])
    inner = np.unique(np.concatenate(edges))
    outer = np.array(domain.band) * [1 - 2 * EDGE_TOLERANCE, 1 + 2 * EDGE_TOLERANCE]
    return np.r_[outer[0], inner[(inner > lowest) & (inner < highest)], outer[1]]


def _probe_frequencies(measured: np.ndarray, start: float, stop: float) -> np.ndarray:
    """Both ends of a stretch and a point between; the measured frequency, for any that is one."""
    probes = np.clip(start + (stop - start) * np.array([0, 0.47, 1]), *measured[[0, -1]])
    nearest = measured[abs(probes[:, None] - measured).argmin(axis=1)]
    return np.where(abs(probes - nearest) <= 1.01 * _SAME_FREQUENCY * nearest, nearest, probes)


def _probes(control: Control, ends: np.ndarray, cells: int, controls: int) -> np.ndarray:
    """The settings at which a control is probed: both ends, and about one for each cell."""
    if controls > 10:
        return ends.mean(keepdims=True)
    # Off the cells' borders, which a grid of measured states may fall on.
    shares = (np.arange(cells + 1) + np.r_[0, 0.23 * (-1) ** np.arange(cells - 1), 0]) / cells
    settings = ends[0] + shares * (ends[1] - ends[0])
    if control.levels is None:
        return np.unique(settings)
    levels = np.array(control.levels)
    if len(levels) ** controls > _MOST_PROBED_LEVELS:
        levels = levels[nearest_level(control.levels, settings)]
    return np.unique(levels.clip(*ends))


def _largest_in_cells(
    values: np.ndarray, axes: Sequence[np.ndarray], box: np.ndarray, cells: int
) -> np.ndarray:
    values = values.reshape([len(axis) for axis in axes])
    for axis, ends in zip(axes, box.T, strict=True):
        # In cells, and rounded: a probe on a border is on it in any unit.
        places = ((axis - ends[0]) / (np.ptp(ends) or 1) * cells).round(9)
        spans = (_around(places, cell, cell + 1) for cell in range(cells))
        values = np.stack([values[span].max(axis=0) for span in spans], axis=-1)
    return values


def _around(ascending: np.ndarray, start: float, stop: float) -> slice:
    """From the last value at or before `start` to the first at or after `stop`."""
    first = max(int(np.searchsorted(ascending, start, "right")) - 1, 0)
    return slice(first, max(int(np.searchsorted(ascending, stop)), first) + 1)


def _rounding(job: Job) -> float:
    """The error in the cables' phase from a frequency in float32."""
    cycles = 2 * job.domain.band[1] * float(np.max(np.abs(job.delays.seconds or 0)))
    return 2 * np.pi * cycles * float(np.finfo(np.float32).eps) / 2
