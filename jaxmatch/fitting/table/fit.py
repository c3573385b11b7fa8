"""Fit the table model: a Gaussian process at each frequency, stored as a spline.

A process's own weights cancel too finely for float32, and cost a term for every measured state.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from scipy.interpolate import make_interp_spline

from jaxmatch.domain import Domain
from jaxmatch.fitting.core.bad_states import Misfit
from jaxmatch.fitting.core.noise import roughness
from jaxmatch.fitting.core.sweeps import bounding_box
from jaxmatch.fitting.datasets import predict, state_grid
from jaxmatch.fitting.error_map import Evidence, assess
from jaxmatch.fitting.job import Fit, Job
from jaxmatch.fitting.states import Unsuited
from jaxmatch.fitting.table.process import Process, likeliest_kernel
from jaxmatch.measurements import Sweep
from jaxmatch.models.accuracy import unassessed
from jaxmatch.models.table import TableModel

_FEWEST_STATES, _MOST_STATES = 15, 3000
# Coefficients along each control, by the number of controls that move at one frequency.
_SIZES = {1: 128, 2: 64, 3: 24, 4: 12}
_MOST_COEFFICIENTS = 4_000_000
# The error of interpolating between frequencies, above which a sweep does not follow them.
_TOO_ROUGH = 0.02


def skips_frequencies(job: Job) -> bool:
    """Whether the frequencies are too far apart to follow S from one to the next."""
    count = len(np.unique(job.bare.frequency))
    if count == 1 or len(job.bare) < _FEWEST_STATES * count:
        return False
    if 2 * len(job.bare.states) > len(job.bare):
        return True  # Each frequency has states of its own.
    return min(roughness(job.bare, order) for order in (1, 2, 4, 6)) > _TOO_ROUGH


def fit_table(job: Job) -> Fit:
    """The table model, judged by leaving out each state in turn."""
    sweep = job.sweep
    frequencies, groups = np.unique(sweep.frequency), _groups(sweep)
    boxes = np.zeros((len(frequencies), 2, len(job.domain.controls)))
    for places, rows in groups:
        boxes[places] = bounding_box(sweep.controls[rows[0]])
    moved = boxes[:, 1] > boxes[:, 0]
    sizes = np.where(moved, np.array([_SIZES[count] for count in moved.sum(axis=1)])[:, None], 1)
    if len(sizes) * sizes.prod(axis=1).max() > _MOST_COEFFICIENTS:
        raise Unsuited(f"a table of {len(sizes)} frequencies would be too large: use kind='auto'")

    coefficients = np.zeros((len(sizes), sizes.prod(axis=1).max(), 4), complex)
    left_out, fitted, processes = np.zeros_like(sweep.s), np.zeros_like(sweep.s), []
    for number, (places, rows) in enumerate(groups):
        job.progress("fitting each frequency", number, len(groups))
        states = _scaled(sweep.controls[rows[0]], boxes[places[0]])
        values = sweep.s[rows.T].reshape(len(states), -1)
        process = Process(likeliest_kernel(states, values), states, values)
        spline = _spline(process, sizes[places[0]][moved[places[0]]])
        coefficients[places, : len(spline)] = spline.reshape(len(spline), -1, 4).swapaxes(0, 1)
        left_out[rows.T] = process.left_out.reshape(*rows.T.shape, 2, 2)
        fitted[rows.T] = process.mean(states).reshape(*rows.T.shape, 2, 2)
        processes.append(process)
    model = TableModel(
        jnp.asarray(frequencies),
        jnp.asarray(boxes),
        jnp.asarray(sizes, float),
        jnp.asarray(coefficients.view(float)),
        unassessed(),
        job.domain,
    )

    def posterior(frequency: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        wanted, states = np.searchsorted(frequencies, frequency), state_grid(axes)
        variance = np.zeros((len(frequencies), len(states)))
        for (places, _), process in zip(groups, processes, strict=True):
            if np.isin(places, wanted).any():
                shares = process.variance(_scaled(states, boxes[places[0]]))
                variance[places] = np.outer(process.scales.reshape(-1, 4).mean(axis=1), shares)
        return variance[wanted]

    stored = predict(model, sweep.frequency, sweep.controls)
    errors, own = (replace(sweep, s=s) for s in (left_out + stored - fitted, stored - sweep.s))
    evidence = Evidence(
        errors, 0.0, [errors, own], [posterior], growth=0.5, follows_frequency=False
    )
    return Fit(model.replace(accuracy=assess(job, evidence)), final=True)


def screen_smooth(sweep: Sweep, domain: Domain) -> Misfit:
    """For `find_bad_states`: how far each state is from a smooth surface through the others."""
    _check(sweep.controls)
    states, values = _scaled(sweep.controls, bounding_box(sweep.controls)), sweep.s.reshape(-1, 4)
    kernel = likeliest_kernel(states, values)

    def misfit(kept: np.ndarray) -> np.ndarray:
        process = Process(kernel, states[kept], values[kept])
        # A state far from the others is expected to be predicted badly.
        allowance = process.isolation / np.median(process.isolation)
        return np.mean(abs(process.left_out) ** 2, axis=1) / allowance

    return misfit


def _groups(sweep: Sweep) -> list[tuple[np.ndarray, np.ndarray]]:
    """The frequencies that have the same states, `(G,)` by number, with their rows `(G, M)`."""
    order = np.argsort(sweep.frequency, kind="stable")
    starts = np.unique(sweep.frequency[order], return_index=True)[1]
    groups: dict[bytes, dict[int, np.ndarray]] = {}
    for place, rows in enumerate(np.split(order, starts[1:])):
        _check(sweep.controls[rows])
        groups.setdefault(sweep.controls[rows].tobytes(), {})[place] = rows
    return [(np.array(list(each)), np.array(list(each.values()))) for each in groups.values()]


def _check(controls: np.ndarray) -> None:
    count, moved = len(np.unique(controls, axis=0)), np.count_nonzero(np.ptp(controls, axis=0))
    if count < _FEWEST_STATES or len(controls) > _MOST_STATES or moved not in _SIZES:
        raise Unsuited(
            f"a table needs {_FEWEST_STATES} to {_MOST_STATES} states of up to {max(_SIZES)} "
            f"controls at each frequency, and one has {count} of {moved}: use kind='auto'"
        )


def _scaled(controls: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The controls that move within a box, from 0 to 1."""
    moved = box[1] > box[0]
    return (controls - box[0])[:, moved] / (box[1] - box[0])[moved]


def _spline(process: Process, sizes: np.ndarray) -> np.ndarray:
    """`(prod(sizes), O)`: coefficients that meet the process at the knots, and near each end."""
    intervals = sizes[0] - 3
    places = np.sort(np.r_[np.arange(intervals + 1), 0.5, intervals - 0.5])
    values = process.mean(state_grid([places / intervals] * len(sizes))).reshape(*sizes, -1)
    knots = np.arange(-3, intervals + 4)
    for axis in range(len(sizes)):
        values = np.moveaxis(make_interp_spline(places, values, t=knots, axis=axis).c, 0, axis)
    return values.reshape(sizes.prod(), -1)
