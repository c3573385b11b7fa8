"""The accuracy of a finished model, of any origin, from its errors on a sweep.

No fit stands behind the model, so the sweep alone must show where it can be trusted.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import fields, replace

import jax
import numpy as np
from scipy.spatial import KDTree

from jaxmatch.backend.mesh import device_mesh
from jaxmatch.backend.programs import model_jit
from jaxmatch.domain import EDGE_TOLERANCE, Control, Domain, Model, in_band, in_range, nearest_level
from jaxmatch.fitting import error_map
from jaxmatch.fitting.core.noise import asymmetry, noise_level
from jaxmatch.fitting.core.sweeps import in_fixed_order, thinned
from jaxmatch.fitting.coverage import wide_gaps
from jaxmatch.fitting.datasets import predict, predict_lattice, state_grid
from jaxmatch.fitting.delays import Delays
from jaxmatch.fitting.error_map import Evidence, Variance
from jaxmatch.fitting.interpolation import between_samples
from jaxmatch.fitting.job import Job
from jaxmatch.measurements import Sweep
from jaxmatch.models.abilities import abilities
from jaxmatch.models.accuracy import UNKNOWN, Accuracy
from jaxmatch.models.inverse import known_accuracy
from jaxmatch.models.switched import bit_table

# An even spread of the sweep's states would put so many into any space that counts as a hole.
# Random states leave such a space empty once in e^8 = 3000 times.
_EXPECTED_STATES = 8
# In shares of a range: no place further from a state is covered. A grid of three leaves 1/4.
_FURTHEST = 1 / 3
# Random points stop short of a range's ends, but by no more than this share.
_SHORTFALL = 0.02
# Holes are sought in each of so many parts of the band.
_PARTS = 8
# A step in frequency is a hole if it is so many times the median one, or this share of the band.
_UNEVEN, _WIDEST_STEP = 2.5, 0.26
# With fewer settings of a control, the tuner may bend between them unseen.
_FEWEST_SETTINGS = 4
_MOST_ROWS = 200_000


def measured_accuracy(model: Model, sweep: Sweep) -> Accuracy:
    """What the sweep shows of the model's error. A switched model keeps the error of each word."""
    sweep, offered = in_fixed_order(_usable_rows(sweep, model.domain)), abilities(model)
    errors = predict(model, sweep.frequency, sweep.controls) - sweep.s
    if not np.isfinite(errors).any():
        raise ValueError(
            "the model's S is not finite anywhere on the sweep. If you rounded it, round its "
            "weights alone: a frequency in Hz overflows float16"
        )
    residuals = replace(sweep, s=np.where(np.isfinite(errors), errors, 2 * UNKNOWN))
    seconds = None if offered.delays is None else tuple(np.asarray(offered.delays, float))
    delays, domain = Delays(seconds), _covered(model.domain, sweep)
    bare, mesh = delays.taken_out(sweep, domain.band), device_mesh(jax.local_devices()[:1])
    job = Job(sweep, bare, domain, delays, jax.random.key(0), None, mesh, lambda *_: None)
    earlier = known_accuracy(model)
    holes = _unmoved_switches if offered.switched else _holes
    evidence = Evidence(
        residuals,
        # A network's own S12 and S21 differ too, which must not pass for noise.
        min(noise_level(residuals), asymmetry(sweep.s)),
        [residuals],
        [_between(model, job), holes(job, model.domain)],
        # The sweep samples the error itself, so there is no fit whose reach needs guessing.
        growth=0.0,
        follows_frequency=_follows_frequency(earlier, sweep),
    )
    fresh = error_map.assess(job, evidence)
    if earlier is None:
        return fresh
    measured = {field.name: getattr(fresh, field.name) for field in fields(Accuracy)}
    measured["set_aside"] = earlier.set_aside
    return replace(earlier, **measured)


def _usable_rows(sweep: Sweep, domain: Domain) -> Sweep:
    """The rows within the domain, with the controls in its order if they have its names."""
    names = [name.casefold() for name in sweep.names]
    wanted = [name.casefold() for name in domain.names]
    if len(names) != len(wanted):
        raise ValueError(
            f"the sweep has the controls {list(sweep.names)}, but the model {list(domain.names)}"
        )
    by_name = set(names) == set(wanted) and len(set(names)) == len(names)
    order = [names.index(name) for name in wanted] if by_name else list(range(len(names)))
    for control, unit in zip(domain.controls, np.array(sweep.units)[order], strict=True):
        if control.unit and unit and control.unit != unit:
            raise ValueError(
                f"the sweep has {control.name} in {unit}, but the model {control.unit}"
            )
    sweep = Sweep(sweep.frequency, sweep.controls[:, order], sweep.s, domain.names)
    inside = in_band(domain, sweep.frequency) & in_range(domain, sweep.controls)
    if not inside.any():
        raise ValueError(f"none of the sweep's {len(sweep)} points is in the model's {domain}")
    return sweep[inside]


def _covered(domain: Domain, sweep: Sweep) -> Domain:
    """The part of the domain that the sweep spans. An error map knows nothing outside it."""

    def ends(values: np.ndarray, lower: float, upper: float) -> tuple[float, float]:
        reach = min(_EXPECTED_STATES / len(np.unique(values)), _SHORTFALL) * (upper - lower)
        low, high = values.min(), values.max()
        return lower if low - lower <= reach else low, upper if upper - high <= reach else high

    def narrowed(control: Control, values: np.ndarray) -> Control:
        lower, upper = ends(values, control.lower, control.upper)
        if control.levels is not None:
            lower, upper = values.min(), values.max()
        upper = max(upper, lower + control.slack)
        levels = [
            x for x in control.levels or () if lower - control.slack <= x <= upper + control.slack
        ]
        return replace(
            control, lower=lower, upper=upper, levels=np.clip(levels, lower, upper).tolist() or None
        )

    controls = map(narrowed, domain.controls, sweep.controls.T)
    return Domain(ends(sweep.frequency, *domain.band), list(controls))


def _follows_frequency(earlier: Accuracy | None, sweep: Sweep) -> bool:
    """Not if the model knew only certain frequencies, as a table does, and the sweep adds none."""
    chart = None if earlier is None else earlier.map
    if chart is None or (known := chart.only_frequencies()) is None:
        return True
    measured = np.unique(sweep.frequency)
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, measured)]
    return not np.allclose(measured, nearest, rtol=10 * EDGE_TOLERANCE)


def _between(model: Model, job: Job) -> Variance:
    """The variance between the samples, where a model that has learnt them may still wander.

    It is that of `between_samples`, or less if the model's form or its fit says so. Neither speaks
    for a gap in the sweep's frequencies, nor for a tuner that was seen at too few settings.
    """
    offered, measured = abilities(model), np.unique(job.sweep.frequency)
    steps, gaps = np.diff(measured), np.r_[False, wide_gaps(measured), False]
    longest = _WIDEST_STEP * np.ptp(model.domain.band)
    if len(steps):
        longest = min(longest, _UNEVEN * np.median(steps))
    holes = gaps & np.r_[False, steps > longest, False]

    # A lumped fit has taken three settings to be enough already.
    fewest = _FEWEST_SETTINGS - (offered.lumped and known_accuracy(model) is not None)
    too_few = any(
        1 < len(np.unique(settings)) < min(fewest, len(control.levels or ()) or fewest)
        for control, settings in zip(job.domain.controls, job.sweep.controls.T, strict=True)
    )

    def lattice(frequency: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        turns = job.delays.turns(frequency, job.domain.band)[:, None]
        return predict_lattice(model, frequency, axes) / (turns[..., None] * turns[..., None, :])

    def variance(frequency: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        wandering = between_samples(lattice, job.bare, job.domain)(frequency, axes)
        claimed = np.full(wandering.shape, 0.0 if offered.lumped else np.inf)
        if known_accuracy(model) is not None:
            claimed[:] = _claimed(model, frequency[:, None], state_grid(axes)[None]) ** 2
        step = np.where(np.isin(frequency, measured), 0, np.searchsorted(measured, frequency))
        claimed[gaps[step] | too_few] = np.inf
        return np.where(holes[step, None], UNKNOWN**2, np.fmin(wandering, claimed))

    return variance


@model_jit
def _claimed(model: Model, frequency: np.ndarray, controls: np.ndarray) -> jax.Array:
    """From the earlier map alone, since a switched model adds each word's error itself."""
    return Accuracy.sigma_at(abilities(model).accuracy, frequency, controls)


def _unmoved_switches(job: Job, whole: Domain) -> Variance:
    """Words that are near in number are not alike. They are covered once each switch has moved."""

    def moves(control: Control, settings: Sequence[float] | np.ndarray) -> int:
        bits = bit_table(control)[nearest_level(control.levels, np.asarray(settings))]
        return int(np.ptp(bits, axis=0).sum())

    controls = zip(whole.controls, job.domain.controls, job.sweep.controls.T, strict=True)
    unmoved = [
        control.name
        for control, covered, settings in controls
        if control.levels and covered.levels
        if moves(control, settings) < moves(control, covered.levels)
    ]
    if unmoved:
        warnings.warn(
            f"a switch of {' and '.join(unmoved)} never moves in the sweep, so no word is vouched "
            "for: suggest_states lists words that move them all",
            stacklevel=4,
        )
    variance = UNKNOWN**2 * bool(unmoved)
    return lambda frequency, axes: np.full((len(frequency), math.prod(map(len, axes))), variance)


def _holes(job: Job, whole: Domain) -> Variance:
    """Nothing is known far from every state that was measured in that part of the band."""
    sweep, span = thinned(job.sweep, _MOST_ROWS), whole.upper - whole.lower
    measured = np.unique(sweep.frequency)
    edges = np.linspace(measured[0], measured[-1], _PARTS + 1)
    # Each part reaches to the measured frequencies on either side of it.
    starts = measured[np.searchsorted(measured, edges[:-1], "right") - 1]
    stops = measured[np.searchsorted(measured, edges[1:])]
    parts = [
        (sweep.frequency >= a) & (sweep.frequency <= b) for a, b in zip(starts, stops, strict=True)
    ]
    trees = [KDTree(np.unique(sweep.controls[rows], axis=0) / span) for rows in parts]

    def variance(frequency: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        places, far = state_grid(axes) / span, []
        for tree in trees:
            reach = min((_EXPECTED_STATES / tree.n) ** (1 / len(axes)), _FURTHEST)
            far.append(tree.query(places, p=np.inf)[0] > reach)
        return UNKNOWN**2 * np.array(far)[np.searchsorted(edges[1:-1], frequency)]

    return variance
