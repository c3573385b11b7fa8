"""Stages that try the points of a lattice of settings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.domain import ArrayLike, Domain, real_array
from jaxmatch.solvers.base import Search, Stage, Step
from jaxmatch.solvers.problem import Problem

_POINTS_PER_STEP = 1024
_COARSE_POINTS = {1: 32, 2: 10, 3: 6, 4: 4}


@dataclass(frozen=True, eq=False)
class Exhaustive(Stage):
    """Try every combination of the axes' values, a block at a time, until one is good enough.

    Attributes:
        axes: The values of each control.
        enough: A cost below which the search may stop, or need not start.
    """

    axes: Sequence[np.ndarray]
    enough: ArrayLike = 0.0

    iterative = True

    def __post_init__(self) -> None:
        if self.total >= 2**31 - _POINTS_PER_STEP:
            raise ValueError(f"a grid of {self.total:,} points is too large: use fewer points")

    @property
    def total(self) -> int:
        return math.prod(map(len, self.axes))

    def width(self, problem: Problem) -> int:
        steps = math.ceil(self.total / max(1, _POINTS_PER_STEP // problem.points))
        return math.ceil(self.total / steps)

    def wanted(self, search: Search) -> jax.Array:
        return search.cost >= self.enough

    def init(self, problem: Problem, search: Search) -> jax.Array:
        return jnp.int32(0)

    def step(self, problem: Problem, search: Search, state: jax.Array, key: jax.Array) -> Step:
        width = self.width(problem)
        numbers = jnp.minimum(state + jnp.arange(width, dtype=jnp.int32), self.total - 1)
        columns = []
        for axis in reversed(self.axes):
            columns.append(jnp.take(real_array(axis), jax.lax.rem(numbers, np.int32(len(axis))), mode="clip"))
            numbers = jax.lax.div(numbers, np.int32(len(axis)))
        controls = jnp.stack(columns[::-1], axis=-1)
        search = search.offer_best(controls, problem.cost(controls))
        search = search.spend(jnp.minimum(width, self.total - state) * problem.points)
        return Step(search, state + width, (state + width >= self.total) | ~self.wanted(search))


@dataclass(frozen=True, eq=False)
class CoarseStarts(Stage):
    """Where the cost is still at or over `enough`, pick starts from a coarse grid."""

    enough: ArrayLike

    def width(self, problem: Problem) -> int:
        return math.prod(coarse_shape(problem.domain))

    def wanted(self, search: Search) -> jax.Array:
        return search.cost >= self.enough

    def step(self, problem: Problem, search: Search, state: None, key: jax.Array) -> Step:
        shape = coarse_shape(problem.domain)
        # Cell centres: at an end of its range a tuner may be opaque, with no slope to follow.
        centres = (lattice_indices(shape) + 0.5) / shape
        controls = problem.setting(real_array(centres))
        costs = problem.cost(controls)
        # The bottoms of different valleys come first, so that the starts do not all meet.
        rank = jnp.minimum(costs, 10) + jnp.where(_local_minima(costs.reshape(shape)).ravel(), 0, 20)
        search = search.offer_best(controls, costs).spend(len(centres) * problem.points)
        return Step(search._replace(starts=controls[lowest(rank, len(search.starts))]), None, True)


def coarse_shape(domain: Domain) -> tuple[int, ...]:
    """The points along each control of the coarse grid."""
    count = len(domain.controls)
    return (_COARSE_POINTS.get(count, 3 if count < 8 else 2),) * count


def lattice_indices(shape: Sequence[int]) -> np.ndarray:
    """Every index of an array of this shape, `(size, len(shape))`."""
    return np.indices(shape).reshape(len(shape), -1).T


def lowest(values: jax.Array, count: int) -> jax.Array:
    """The indices of the `count` lowest values, in order. For a few, faster than a sort."""
    indices = []
    for _ in range(count):
        indices.append(jnp.argmin(values))
        values = jnp.where(jnp.arange(len(values)) == indices[-1], jnp.inf, values)
    return jnp.stack(indices)


def _local_minima(costs: jax.Array) -> jax.Array:
    around = costs
    for axis, size in enumerate(costs.shape):
        widths = [(1, 1) if each == axis else (0, 0) for each in range(costs.ndim)]
        padded = jnp.pad(around, widths, constant_values=jnp.inf)
        for start in (0, 2):
            around = jnp.minimum(around, jax.lax.slice_in_dim(padded, start, start + size, axis=axis))
    return costs <= around
