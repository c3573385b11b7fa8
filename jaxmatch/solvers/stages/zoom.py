"""Every combination of levels, each with its own search of the continuous controls."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmatch.domain import Domain, real_array
from jaxmatch.solvers.problem import Problem
from jaxmatch.solvers.stages.base import Loop, Progress, Search
from jaxmatch.solvers.stages.lattice import block_length, lattice_block, lattice_indices, lowest

# The best combinations, which go to the front of `Search.starts`.
ZOOM_STARTS = 4

_ROUNDS = 6
# Along each continuous control, by how many there are.
_POINTS = {1: 8, 2: 13}


class Leaders(NamedTuple):
    """The best settings among the combinations before number `first`."""

    first: jax.Array
    controls: jax.Array
    costs: jax.Array


@dataclass(frozen=True, eq=False)
class Zoom(Loop):
    """For each combination of levels, scan the other controls, and zoom in on the best point.

    As one lumped element is tuned, Γ moves on a circle and the cost has one minimum. That lies
    next to the scan's best point, however narrow it is.
    """

    domain: Domain
    enough: ArrayLike

    @property
    def evaluations(self) -> int:
        """Settings tried for a scenario that never gets under `enough`."""
        return self._combinations * len(self._scan) * _ROUNDS

    def width(self, problem: Problem) -> int:
        return self._block(problem) * len(self._scan)

    def wanted(self, search: Search) -> jax.Array:
        return search.cost >= self.enough

    def init(self, problem: Problem, search: Search) -> Leaders:
        blank = jnp.zeros_like(search.starts[: min(ZOOM_STARTS, self._combinations)])
        return Leaders(jnp.int32(0), blank, jnp.full_like(blank[:, 0], jnp.inf))

    def step(self, problem: Problem, search: Search, state: Leaders) -> Progress:
        block, scan = self._block(problem), real_array(self._scan)
        free = [control.levels is None for control in self.domain.controls]
        lower, upper = (real_array(edge[None]) for edge in (self.domain.lower, self.domain.upper))

        def zoom(number: jax.Array, last: tuple) -> tuple:
            low, high, _, _ = last
            controls = low[:, None] + scan[None] * (high - low)[:, None]
            costs = problem.cost(controls)
            best = controls[jnp.arange(block), costs.argmin(axis=1)]
            stride = (high - low) / (self._points - 1)
            window = jnp.maximum(best - stride, lower), jnp.minimum(best + stride, upper)
            return *window, best, costs.min(axis=1)

        low = lattice_block(self._axes, state.first, block)
        high = jnp.where(jnp.array([free]), upper, low)
        *_, best, costs = jax.lax.fori_loop(0, _ROUNDS, zoom, (low, high, low, low[:, 0]))
        search = search.offer_best(best, costs)
        order, costs = lowest(jnp.concatenate([state.costs, costs]), len(state.costs))
        leaders = Leaders(state.first + block, jnp.vstack([state.controls, best])[order], costs)

        tried = jnp.minimum(block, self._combinations - state.first) * len(scan) * _ROUNDS
        done = (leaders.first >= self._combinations) | ~self.wanted(search)
        starts = jnp.vstack([leaders.controls, search.starts])[: len(search.starts)]
        search = search._replace(starts=jnp.where(done, starts, search.starts))
        return Progress(search.spend(tried * problem.points), leaders, done)

    @property
    def _axes(self) -> list[np.ndarray]:
        return [np.array(control.levels or [control.lower]) for control in self.domain.controls]

    @property
    def _combinations(self) -> int:
        return math.prod(map(len, self._axes))

    @property
    def _points(self) -> int:
        return _POINTS.get(sum(control.levels is None for control in self.domain.controls), 5)

    @property
    def _scan(self) -> np.ndarray:
        """`(N, K)` shares of a window."""
        shape = [1 if control.levels else self._points for control in self.domain.controls]
        return lattice_indices(shape) / (self._points - 1)

    def _block(self, problem: Problem) -> int:
        return block_length(self._combinations, len(self._scan) * problem.points)
