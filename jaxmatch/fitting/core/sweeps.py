"""Numbering, ordering and selecting the rows of a sweep."""

from collections.abc import Sequence

import numpy as np

from jaxmatch.measurements import Sweep


def state_numbers(sweep: Sweep) -> np.ndarray:
    """Each row's state, numbered from 0 in the order of `sweep.states`, `(N,)`."""
    numbers = np.zeros(len(sweep), np.int64)
    for column in sweep.controls.T:
        values, ranks = np.unique(column, return_inverse=True)
        numbers = np.unique(numbers * len(values) + ranks, return_inverse=True)[1]
    return numbers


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


def full_frequencies(sweep: Sweep) -> np.ndarray:
    """The frequencies at which nearly all states were measured, ascending."""
    frequencies, counts = np.unique(sweep.frequency, return_counts=True)
    return frequencies[counts >= 0.8 * counts.max()]


def bounding_box(controls: np.ndarray) -> np.ndarray:
    """The lowest and the highest of settings `(N, K)`, `(2, K)`."""
    return np.array([controls.min(axis=0), controls.max(axis=0)])
