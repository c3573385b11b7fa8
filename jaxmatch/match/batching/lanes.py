"""Share a batch out over a CPU's cores, a part to each thread.

XLA splits every single operation over the cores, and waits for them all before the next. Our
operations are short, so it is faster for each core to run a whole program on rows of its own.
"""

import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxmatch.match.batching.packing import padded_length

FEWEST_ROWS = 128
_MOST_ROWS_PER_PART = 8192


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def can_use_lanes() -> bool:
    """False in a caller's `jit`, or a block like `with jax.enable_x64()`: no thread inherits it."""
    theirs = _threads().submit(lambda: jax.config.values)
    traced = isinstance(_probe(), jax.core.Tracer)
    return not traced and jax.config.values == theirs.result()


def run_in_lanes(run: Callable[[np.ndarray, int, int], Any], table: np.ndarray) -> Any:
    """Join, as NumPy arrays, the results of `run(padded part, its first row, its count)`."""
    # A lane costs some Python, which threads cannot share, so the best number grows as a root.
    lanes = min(core_count(), math.isqrt(4 * len(table) // FEWEST_ROWS))
    parts = lanes * math.ceil(len(table) / (lanes * _MOST_ROWS_PER_PART))
    size = math.ceil(len(table) / parts)
    length = padded_length(size, 4, FEWEST_ROWS)
    starting = threading.Lock()

    def run_part(first: int) -> Any:
        rows = table[first : first + size]
        padded = np.zeros((length, table.shape[1]), table.dtype)
        padded[: len(rows)] = rows
        # Starting returns at once, unless it compiles, which only one thread should do.
        with starting:
            result = run(padded, first, len(rows))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(rows)], result)

    results = _threads().map(run_part, range(0, len(table), size))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *results)


@jax.jit
def _probe() -> int:
    return 0


@cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(core_count(), "jaxmatch")
