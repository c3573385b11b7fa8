"""Holding out whole states, and scoring a fit on them.

A sweep's neighbouring frequencies nearly repeat each other, so held-out rows would flatter a
fit. Only a state that it never saw tests it.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.measurements import Sweep
from jaxmatch.models.accuracy import Accuracy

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


def noise_level(sweep: Sweep, residuals: np.ndarray) -> float:
    """σ of the noise on one entry of S, given a fit's `residuals` `(N, 2, 2)` on the sweep.

    Noise is what is rough along frequency. Without sweeps to show that, it is the difference
    between S12 and S21, which a passive tuner does not have.
    """
    numbers = state_numbers(sweep)
    order = np.lexsort([sweep.frequency, numbers])
    numbers = numbers[order]
    within_state = numbers[_DIFFERENCE_ORDER:] == numbers[:-_DIFFERENCE_ORDER]
    if not within_state.any():
        return rms(residuals[:, 0, 1] - residuals[:, 1, 0]) / np.sqrt(2)
    differences = np.diff(residuals[order], _DIFFERENCE_ORDER, axis=0)[within_state]
    return rms(differences) / float(
        np.linalg.norm(np.diff(np.eye(_DIFFERENCE_ORDER + 1), _DIFFERENCE_ORDER))
    )


def mean_absolute_error(errors: np.ndarray) -> float:
    """The mean over the real and imaginary parts of complex errors."""
    return float(np.mean(abs(errors.real) + abs(errors.imag)) / 2)


def rms(errors: np.ndarray) -> float:
    """The root mean square of complex errors."""
    return float(np.sqrt(np.mean(abs(errors) ** 2)))


def accuracy_of(held_out_errors: np.ndarray, sigma: float) -> Accuracy:
    """The record that a model keeps."""
    return Accuracy(jnp.float32(mean_absolute_error(held_out_errors)), jnp.float32(sigma))


def own_error(held_out_errors: np.ndarray, noise: float) -> float:
    """The RMS error of a model itself: what the noise does not explain of its held-out error."""
    total = rms(held_out_errors)
    # Below about a third of the total, the difference of two estimates says nothing.
    return float(np.sqrt(max(total**2 - noise**2, total**2 / 10)))
