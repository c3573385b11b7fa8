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
_SCATTERED_POINTS = 384
# Scattered starts differ by this share of some control's range.
_APART = 0.25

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
        unit = _towards_ends((lattice_indices(shape) + 0.5) / shape)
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
        return _with_starts(problem, search, controls, costs, starts)


@dataclass(frozen=True, eq=False)
class ScatteredStarts(CoarseStarts):
    """The same from scattered points, for a tuner that moves only some controls at a frequency.

    A grid would repeat its points along the others. These cover any few controls evenly.
    """

    def width(self, problem: Problem) -> int:
        return _SCATTERED_POINTS

    def apply(self, problem: Problem, search: Search) -> Search:
        # It is slow to import, and few matches need it.
        from scipy.stats import qmc

        shares = qmc.Halton(len(problem.domain.controls), seed=0).random(_SCATTERED_POINTS)
        controls = problem.setting(real_array(_towards_ends(shares)))
        response = problem.response(controls)
        costs = depths = problem.cost_of(response.shortfall)
        moves = controls.max(axis=0) > controls.min(axis=0)
        places, starts = jnp.where(moves[None], real_array(shares), 0), []
        for _ in search.starts[1:]:
            deepest = depths.argmin()
            starts.append(jnp.where(jnp.isfinite(depths[deepest]), controls[deepest], jnp.inf))
            near = abs(places - places[deepest][None]).max(axis=1) < _APART
            depths = jnp.where(near, jnp.inf, depths)
        return _with_starts(problem, search, controls, costs, jnp.stack(starts))


def _with_starts(
    problem: Problem, search: Search, controls: jax.Array, costs: jax.Array, valleys: jax.Array
) -> Search:
    best = controls[jnp.argmin(costs)]
    starts = jnp.concatenate([valleys[:LOWEST_COST_ROW], best[None], valleys[LOWEST_COST_ROW:]])
    search = search.offer(best, costs.min()).spend(len(controls) * problem.points)
    return search._replace(starts=starts)


def _towards_ends(shares: np.ndarray) -> np.ndarray:
    """Even shares of a range as Chebyshev points.

    A tuner changes fastest near the ends of its ranges, and at the very end it may be opaque, with
    no slope to follow.
    """
    return (1 - np.cos(np.pi * shares)) / 2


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
