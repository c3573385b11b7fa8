"""Holding out whole states, and scoring a fit on them.

A sweep's neighbouring frequencies nearly repeat each other, so held-out rows would flatter a
fit. Only a state that it never saw tests it.
"""

from collections.abc import Sequence

import jax
import numpy as np

from jaxmatch.measurements import Sweep

_DIFFERENCE_ORDER = 6


def state_numbers(sweep: Sweep) -> np.ndarray:
    """Each row's state, numbered from 0 in the order of `sweep.states`, `(N,)`."""
    numbers = np.zeros(len(sweep), np.int64)
    for column in sweep.controls.T:
        values, ranks = np.unique(column, return_inverse=True)
        numbers = np.unique(numbers * len(values) + ranks, return_inverse=True)[1]
    return numbers


def held_out_rows(
    sweep: Sweep, share: float, key: jax.Array, keep_edges: bool = False
) -> np.ndarray:
    """A mask of the rows of a random share of the states, `(N,)`.

    With `keep_edges`, states at an end of a range go last: a model is never used beyond them.
    """
    numbers = state_numbers(sweep)
    count = numbers.max() + 1
    order = np.random.default_rng(jax.random.key_data(key).tolist()).permutation(count)
    wanted = max(1, round(share * count))
    if keep_edges:
        ends = sweep.controls.min(axis=0), sweep.controls.max(axis=0)
        on_edge = ((sweep.controls == ends[0]) | (sweep.controls == ends[1])).any(axis=1)
        edge_states = np.unique(numbers[on_edge])
        order[edge_states] += count
        order = np.argsort(np.argsort(order))
        wanted = max(1, min(wanted, (count - len(edge_states)) // 2))
    return (order < wanted)[numbers]


def thinned(sweep: Sweep, rows: int) -> Sweep:
    """About `rows` rows at most, drawn evenly from every state and the whole band."""
    if len(sweep) <= rows:
        return sweep
    # Steps of the golden ratio never fall in step with a grid.
    return sweep[np.arange(len(sweep)) * (np.sqrt(5) - 1) / 2 % 1 < rows / len(sweep)]


def joined(sweeps: Sequence[Sweep]) -> Sweep:
    """The rows of one sweep after another's."""
    fields = zip(*((each.frequency, each.controls, each.s) for each in sweeps), strict=True)
    frequency, controls, s = map(np.concatenate, fields)
    return Sweep(frequency, controls, s, sweeps[0].names, sweeps[0].units)


def in_fixed_order(sweep: Sweep) -> Sweep:
    """By state and then by frequency, so that no fit depends on the order of the files."""
    first = sweep.s[:, 0, 0]
    return sweep[np.lexsort([first.imag, first.real, sweep.frequency, state_numbers(sweep)])]


def roughness(sweep: Sweep, order: int = _DIFFERENCE_ORDER) -> float:
    """σ of the white noise that is as rough along frequency as `sweep.s`; inf if none can tell."""
    numbers = state_numbers(sweep)
    rows = np.lexsort([sweep.frequency, numbers])
    within_state = numbers[rows][order:] == numbers[rows][:-order]
    if not within_state.any():
        return np.inf
    differences = np.diff(sweep.s[rows], order, axis=0)[within_state]
    return rms(differences) / float(np.linalg.norm(np.diff(np.eye(order + 1), order)))


def noise_level(errors: Sweep) -> float:
    """σ of the noise on one entry of S, from a fit's errors.

    Noise is rough along frequency, and makes S12 differ from S21. A misfit may do either, so the
    smaller estimate counts.
    """
    return min(roughness(errors), rms(errors.s[:, 0, 1] - errors.s[:, 1, 0]) / np.sqrt(2))


def beyond_noise(power: np.ndarray, count: np.ndarray, noise: float) -> np.ndarray:
    """What a mean `power` of `count` values has above the noise's, unless chance explains it."""
    excess = power - noise**2
    return np.where(excess > noise**2 * (5 / np.sqrt(count) + 4 / count), excess, 0)


def has_pattern(errors: Sweep) -> bool:
    """Whether errors resemble their neighbours' in frequency, which noise does not.

    This shows a misfit that is far too small to raise the errors' RMS. The rows are in order.
    """
    numbers, values = state_numbers(errors), errors.s.reshape(-1, 4)
    products = [
        (values[lag:] * values[:-lag].conj()).real[numbers[lag:] == numbers[:-lag]]
        for lag in range(1, 1 + min(8, max(1, len(errors) // (numbers.max() + 1) // 10)))
    ]
    joined = np.concatenate(products)
    return bool(joined.sum() > 4 * np.sqrt(np.sum(joined**2)))


def mean_absolute_error(errors: np.ndarray) -> float:
    """The mean over the real and imaginary parts of complex errors."""
    return float(np.mean(abs(errors.real) + abs(errors.imag)) / 2)


def rms(errors: np.ndarray) -> float:
    """The root mean square of complex errors."""
    return float(np.sqrt(np.mean(abs(errors) ** 2)))


def own_error(held_out_errors: np.ndarray, noise: float) -> float:
    """The RMS error of a model itself: what the noise does not explain of its held-out error."""
    total = rms(held_out_errors)
    # Below about a third of the total, the difference of two estimates says nothing.
    return float(np.sqrt(max(total**2 - noise**2, total**2 / 10)))
