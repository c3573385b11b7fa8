"""Trying every point of a lattice of settings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmatch.domain import real_array
from jaxmatch.solvers.problem import Problem
from jaxmatch.solvers.stages.base import Loop, Progress, Search

_POINTS_PER_STEP = 1024


@dataclass(frozen=True, eq=False)
class Exhaustive(Loop):
    """Try every combination of the axes' values, a block at a time, until one is good enough.

    Attributes:
        axes: The values of each control.
        enough: A cost below which the search may stop, or need not start.
    """

    axes: Sequence[np.ndarray]
    enough: ArrayLike = 0.0

    def __post_init__(self) -> None:
        if self.total >= 2**31 - _POINTS_PER_STEP:
            raise ValueError(f"a grid of {self.total:,} points is too large: use fewer points")

    @property
    def total(self) -> int:
        return math.prod(map(len, self.axes))

    def width(self, problem: Problem) -> int:
        return block_length(self.total, problem.points)

    def wanted(self, search: Search) -> jax.Array:
        return search.cost >= self.enough

    def init(self, problem: Problem, search: Search) -> jax.Array:
        return jnp.int32(0)

    def step(self, problem: Problem, search: Search, state: jax.Array) -> Progress:
        width = self.width(problem)
        controls = lattice_block(self.axes, state, width)
        search = search.offer_best(controls, problem.cost(controls))
        search = search.spend(jnp.minimum(width, self.total - state) * problem.points)
        return Progress(search, state + width, (state + width >= self.total) | ~self.wanted(search))


def block_length(total: int, evaluations_each: int) -> int:
    """How many of `total` points one step takes, so that the steps are small and even."""
    steps = math.ceil(total / max(1, _POINTS_PER_STEP // evaluations_each))
    return math.ceil(total / steps)


def lattice_block(axes: Sequence[np.ndarray], first: jax.Array, length: int) -> jax.Array:
    """`length` combinations of the axes' values from number `first` on. The last one repeats."""
    total = math.prod(map(len, axes))
    numbers = jnp.minimum(first + jnp.arange(length, dtype=jnp.int32), total - 1)
    columns = []
    for axis in reversed(axes):
        size = np.int32(len(axis))
        columns.append(jnp.take(real_array(axis), jax.lax.rem(numbers, size), mode="clip"))
        numbers = jax.lax.div(numbers, size)
    return jnp.stack(columns[::-1], axis=-1)


def lattice_indices(shape: Sequence[int]) -> np.ndarray:
    """Every index of an array of this shape, `(size, len(shape))`."""
    return np.indices(shape).reshape(len(shape), -1).T


def lowest(values: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """The indices of the `count` lowest values, in order, and those values."""
    negated, indices = jax.lax.top_k(-values, min(count, len(values)))
    missing = (0, count - len(indices))
    return jnp.pad(indices, missing), jnp.pad(-negated, missing, constant_values=jnp.inf)
