"""Share a batch out over a CPU's cores, each of which runs whole parts of it.

XLA would split every single operation over the cores and wait for them all, and ours are short.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from jaxmatch.backend.threads import core_count, offer
from jaxmatch.solvers.pool import CHUNK

T = TypeVar("T")

# Below this a second core costs more to wake than it saves.
_FEWEST_ROWS_PER_CORE = 128


def run_in_lanes(run: Callable[[int, int], T], count: int) -> list[T]:
    """`run(first, size)` for each part of `count` rows, in order. This thread is the first lane."""
    # A lane costs some Python, which threads cannot share, so the best number grows as a root.
    lanes = max(1, min(core_count(), math.isqrt(2 * count // _FEWEST_ROWS_PER_CORE)))
    parts = lanes * max(1, math.ceil(count / (lanes * CHUNK)))
    edges = [count * number // parts for number in range(parts + 1)]
    waiting, results = iter(range(parts)), {}

    def work() -> None:
        for number in waiting:
            results[number] = run(edges[number], edges[number + 1] - edges[number])

    others = [offer(_threads(), work) for _ in range(lanes - 1)]
    try:
        work()
    finally:
        list(waiting)  # After an error or an interrupt, no lane takes another part.
    for other in others:
        other.result()
    return [results[number] for number in range(parts)]


@cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(core_count(), "jaxmatch")
