"""A one-port's reflection between its measured points, and how far that may be off.

A cable turns Γ quickly, and a polynomial would cut across the circle. So the delay τ is taken out,
and g = Γ exp(2πjfτ) is interpolated by the cubic through the four nearest points f1 ... f4. The
error is the next term of Newton's series,

    g[f1, f2, f3, f4, f5] (f - f1) (f - f2) (f - f3) (f - f4)

with the divided difference over one more point, on whichever side gives the larger.
"""

import numpy as np

from jaxmatch.domain import EDGE_TOLERANCE
from jaxmatch.match.uncertainty import ANYWHERE
from jaxmatch.measurements import Load

_STENCIL = 4
# The next term is an estimate and no bound. Beside a resonance the error is a few times that.
_SAFETY = 4.0
# With a larger error the points miss a feature, and say nothing of its size.
_LARGEST_RESOLVED = 0.1
# A step over this share of the frequency can hide an ordinary resonance, or a whole turn of a
# cable, with little sign at the points. So it is trusted only up to a smaller error.
_WIDE_STEP, _LARGEST_IN_A_WIDE_STEP = 0.025, 0.015
# Γ turning anticlockwise by more radians than this from point to point is no noise.
_BACKWARDS = 0.05
# Where Γ may turn either way, a turn this large could as well be the rest of a whole one.
_QUICK_TURN = np.pi / 3


def interpolate(
    load: Load, frequency: np.ndarray, clockwise: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Γ and its error at each `frequency` `(N,)` in Hz.

    A measured point has no error. Where the points are too sparse the error is `ANYWHERE`.
    Outside their span, Γ is NaN. A passive load turns `clockwise` as the frequency rises, but a
    target, such as the conjugate of one, need not.
    """
    known, gamma = _distinct(load)
    after = np.searchsorted((known[:-1] + known[1:]) / 2, frequency)
    measured = abs(frequency - known[after]) <= EDGE_TOLERANCE * known[after]
    between = ~measured & (frequency > known[0]) & (frequency < known[-1])
    values, errors = np.where(measured, gamma[after], np.nan), np.where(measured, 0, ANYWHERE)
    if between.any():
        values[between], errors[between] = _between(known, gamma, frequency[between], clockwise)
    return values, errors


def _distinct(load: Load) -> tuple[np.ndarray, np.ndarray]:
    """The points in order, with the mean of those at one frequency, as where segments meet."""
    order = np.argsort(load.frequency)
    frequency = np.asarray(load.frequency, float)[order]
    firsts = np.flatnonzero(np.diff(frequency, prepend=-np.inf) > 0)
    sums = np.add.reduceat(np.asarray(load.gamma, complex)[order], firsts)
    return frequency[firsts], sums / np.diff(firsts, append=len(frequency))


def _between(
    known: np.ndarray, gamma: np.ndarray, frequency: np.ndarray, clockwise: bool
) -> tuple[np.ndarray, np.ndarray]:
    step = np.searchsorted(known, frequency) - 1
    if len(known) == 2:
        # No third point checks the line, unless the file just states one value.
        error = 0.0 if gamma[0] == gamma[1] else ANYWHERE
        return np.interp(frequency, known, gamma), np.full(len(frequency), error)

    turns = np.angle(gamma[1:] * gamma[:-1].conj())
    rate = np.median(turns / np.diff(known))
    differences = [gamma * np.exp(-1j * rate * (known - known[0]))]
    size = min(_STENCIL, len(known) - 1)
    for order in range(1, size + 1):
        differences.append(np.diff(differences[-1]) / (known[order:] - known[:-order]))

    first = np.clip(step - (size - 1) // 2, 0, len(known) - size)
    nodes = known[first + np.arange(size)[:, None]]
    products = np.cumprod([np.ones(len(frequency)), *(frequency - nodes)], axis=0)
    values = sum(differences[order][first] * products[order] for order in range(size))
    values = values * np.exp(1j * rate * (frequency - known[0]))

    last = abs(differences[size])
    next_term = _SAFETY * np.maximum(*(last.take(first - side, mode="clip") for side in (0, 1)))
    peak = next_term * abs(np.prod((known[step] + known[step + 1]) / 2 - nodes, axis=0))
    is_wide = np.diff(known)[step] > _WIDE_STEP * known[step + 1]
    largest = np.where(is_wide, _LARGEST_IN_A_WIDE_STEP, _LARGEST_RESOLVED)
    errors = np.where(peak > largest, ANYWHERE, next_term * abs(products[size]))
    if _is_aliased(gamma, turns) if clockwise else np.median(abs(turns)) > _QUICK_TURN:
        diameter = 2 * np.maximum(abs(gamma[step]), abs(gamma[step + 1]))
        errors = np.where(diameter > _LARGEST_RESOLVED, ANYWHERE, np.maximum(errors, diameter))
    # A cubic may overshoot the rim of the Smith chart.
    return values / np.maximum(abs(values) / max(abs(gamma).max(), 1), 1), errors


def _is_aliased(gamma: np.ndarray, turns: np.ndarray) -> bool:
    """Whether Γ seems to turn anticlockwise. It does not: it makes over half a turn in a step."""
    chords = np.diff(gamma)
    bends = np.angle(chords[1:] * chords[:-1].conj())
    # Near half a turn the angles fall on either side of ±π, and their median means nothing.
    backwards = (
        np.mean((each > _BACKWARDS) | (each < _BACKWARDS - np.pi)) for each in (turns, bends)
    )
    return all(share >= 0.5 for share in backwards)
