"""Which rows to hold out of a fit, to test it.

A sweep's neighbouring frequencies nearly repeat each other, so single rows would flatter a fit.
Whole states are held out, or whole frequencies. Each function gives a value for each row, `(N,)`.
"""

import jax
import numpy as np

from jaxmatch.fitting.core.sweeps import bounding_box, state_numbers
from jaxmatch.measurements import Sweep

FOLDS = 5


def state_folds(sweep: Sweep, folds: int = FOLDS, shuffled: bool = False) -> np.ndarray:
    """The states dealt into folds. Unless they are `shuffled`, a fold may be a line of a grid."""
    numbers = state_numbers(sweep)
    order = np.random.default_rng(0).permutation(numbers.max() + 1)
    return (order[numbers] if shuffled else numbers) % folds


def frequency_folds(sweep: Sweep) -> np.ndarray:
    """The frequencies dealt into folds in turn; -1 at the band's edges, which always stay in."""
    place = np.unique(sweep.frequency, return_inverse=True)[1]
    return np.where((place > 0) & (place < place.max()), place % FOLDS, -1)


def held_out_rows(
    sweep: Sweep, share: float, key: jax.Array, keep_edges: bool = False
) -> np.ndarray:
    """A mask of one random share of the states, for a fit too slow to repeat for each fold.

    With `keep_edges`, states at an end of a range go last: a model is never used beyond them.
    """
    numbers = state_numbers(sweep)
    count = numbers.max() + 1
    order = np.random.default_rng(jax.random.key_data(key).tolist()).permutation(count)
    wanted = max(1, round(share * count))
    if keep_edges:
        on_edge = (sweep.controls[:, None] == bounding_box(sweep.controls)).any(axis=(1, 2))
        edge_states = np.unique(numbers[on_edge])
        order[edge_states] += count
        order = np.argsort(np.argsort(order))
        wanted = max(1, min(wanted, (count - len(edge_states)) // 2))
    return (order < wanted)[numbers]
