"""Where a descent should set out from, judged on a coarse grid."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmatch.backend.pairs import Pair
from jaxmatch.domain import Domain, real_array
from jaxmatch.solvers.problem import Problem
from jaxmatch.solvers.stages.base import Pass, Search
from jaxmatch.solvers.stages.lattice import lattice_indices, lowest

_POINTS = {1: 32, 2: 13, 3: 6, 4: 4}

# The row of `Search.starts` that holds the grid's lowest cost. The others lie in valleys.
LOWEST_COST_ROW = 1


@dataclass(frozen=True, eq=False)
class CoarseStarts(Pass):
    """Where the cost is still at or over `enough`, pick starts in different valleys."""

    enough: ArrayLike
    rarity: int = Pass.rarity

    shrinks = (1, 8, 72)

    def width(self, problem: Problem) -> int:
        return math.prod(_shape(problem.domain))

    def wanted(self, search: Search) -> jax.Array:
        return search.cost >= jnp.maximum(self.enough, search.resolution)

    def apply(self, problem: Problem, search: Search) -> Search:
        shape = _shape(problem.domain)
        # Chebyshev points: a tuner changes fastest near the ends of its ranges, and at the very
        # end it may be opaque, with no slope to follow.
        unit = (1 - np.cos(np.pi * (lattice_indices(shape) + 0.5) / shape)) / 2
        controls = problem.setting(real_array(unit))
        response = problem.response(controls)
        costs = problem.cost_of(response.shortfall)
        places, depths = controls, costs
        if not problem.goal.across:
            top = Pair.of(1) if problem.goal.objective == "gain" else response.gamma
            places, depths = _between_points(top / response.transfer, controls, shape)
        bottoms = jnp.where(_local_minima(depths.reshape(shape)).ravel(), depths, jnp.inf)
        picked, values = lowest(bottoms, len(search.starts) - 1)
        starts = jnp.where(jnp.isfinite(values)[:, None], places[picked], jnp.inf)
        best = controls[jnp.argmin(costs)]
        starts = jnp.concatenate([starts[:LOWEST_COST_ROW], best[None], starts[LOWEST_COST_ROW:]])
        search = search.offer(best, costs.min()).spend(len(unit) * problem.points)
        return search._replace(starts=starts)


def _shape(domain: Domain) -> tuple[int, ...]:
    count = len(domain.controls)
    return (_POINTS.get(count, 3 if count < 8 else 2),) * count


def _between_points(
    ratio: Pair, controls: jax.Array, shape: tuple[int, ...]
) -> tuple[jax.Array, jax.Array]:
    """For each point, where |ratio|² is least on the way to its next neighbours, and its value.

    Γ, or for gain 1, over the transmitted wave moves on a nearly straight line as one element is
    tuned. So two points tell of a valley between them, however narrow it is.
    """
    indices = lattice_indices(shape)
    ahead = np.minimum(indices[None] + np.eye(len(shape), dtype=int)[:, None], np.array(shape) - 1)
    neighbours = np.ravel_multi_index(tuple(np.moveaxis(ahead, -1, 0)), shape)
    stride = ratio[neighbours] - ratio[None]
    share = -(ratio[None] / stride).re
    # A way that falls right to its end is the next point's to report.
    share = jnp.where((share > 0) & (share < 1), share, 0)
    depths = jnp.nan_to_num((stride * share + ratio[None]).power(), nan=jnp.inf)
    deepest = jnp.arange(len(shape))[:, None] == depths.argmin(axis=0)[None]
    moves = jnp.where(deepest, share, 0)[..., None] * (controls[neighbours] - controls[None])
    return controls + moves.sum(axis=0), depths.min(axis=0)


def _local_minima(values: jax.Array) -> jax.Array:
    around = values
    for axis, size in enumerate(values.shape):
        widths = [(1, 1) if each == axis else (0, 0) for each in range(values.ndim)]
        padded = jnp.pad(values, widths, constant_values=jnp.inf)
        before, after = (jax.lax.slice_in_dim(padded, at, at + size, axis=axis) for at in (0, 2))
        around = jnp.minimum(around, jnp.minimum(before, after))
    return values <= around
