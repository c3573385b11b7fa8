"""Bounded Levenberg-Marquardt descents."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxmatch.backend.trees import select
from jaxmatch.domain import real_array
from jaxmatch.solvers.problem import Problem
from jaxmatch.solvers.stages.base import Loop, Progress, Search
from jaxmatch.solvers.stages.levels import stepped_count
from jaxmatch.solvers.stages.quadratic import Damping, Descent, dot, expand
from jaxmatch.solvers.stages.starts import LOWEST_COST_ROW

_DAMPING = Damping(first=1e-4, factor_if_better=1 / 8, least=1e-6, factor_if_worse=6, retry=0.05)
# A descent ends when its next move promises less than this much |Γ|.
_SETTLED = 3e-4
# On the way to a zero, a move promises nearly all that is left; at least this share.
_SEEKING = 0.05
# Most descents settle in a few updates. All of a scenario's together may last this many long ones.
_DESCENTS_IN_FULL = 2.5


class _Attempt(NamedTuple):
    """A descent from the start of this number, which may be `seeking` a zero."""

    descent: Descent
    start: jax.Array
    seeking: jax.Array


@dataclass(frozen=True, eq=False)
class Descend(Loop):
    """Descend from each start in turn, until the cost is below `enough`.

    Attributes:
        enough: The cost at which to stop.
        iterations: The most updates in one descent.
        polish: Only seek Γ = 0, and from the best setting so far. Otherwise seek it from each
            start, and where there is none, lower the cost from where that search ended.
        keep_levels: Hold the stepped controls.
        steps: The most steps of all the descents together, if there is such a limit.
        rarity: See `Stage.rarity`.
        unrolled: Find the Jacobian a column at a time.
    """

    enough: ArrayLike
    iterations: ArrayLike
    polish: ArrayLike = False
    keep_levels: bool = False
    steps: ArrayLike = math.inf
    rarity: int = Loop.rarity
    unrolled: bool = False

    def for_accelerators(self) -> "Descend":
        return replace(self, unrolled=True)

    def width(self, problem: Problem) -> int:
        return 1 + len(problem.domain.controls)

    def wanted(self, search: Search) -> jax.Array:
        has_starts = self.polish | jnp.isfinite(search.starts[:2]).any()
        return (search.cost >= self.enough) & has_starts

    def init(self, problem: Problem, search: Search) -> tuple[_Attempt, jax.Array]:
        return self._set_out(problem, search, jnp.int32(0)), jnp.int32(0)

    def step(self, problem: Problem, search: Search, state: tuple[_Attempt, jax.Array]) -> Progress:
        attempt, taken = state
        search, attempt, done = self._advance(problem, search, attempt)
        return Progress(search, (attempt, taken + 1), done | (real_array(taken + 1) >= self.steps))

    def _advance(self, problem: Problem, search: Search, state: _Attempt) -> Progress:
        last = state.descent
        cost, tried = expand(problem, last.trial, state.seeking, self.unrolled)
        search = search.offer(problem.setting(jnp.stack(last.trial)), cost)
        search = search.spend((1 + len(last.unit)) * problem.points, last.iteration > 0)
        frozen = [self.keep_levels and each.levels is not None for each in problem.domain.controls]
        descent, move = last.advanced(tried, tried.value < last.quadratic.value, _DAMPING, frozen)
        quadratic, onward = descent.quadratic, state._replace(descent=descent)

        # Near |Γ| = 1 real progress shows as very little |Γ|.
        scale = jnp.sqrt(abs(quadratic.value)) * (abs(1 - quadratic.value) + 0.01)
        least = jnp.where(state.seeking, _SEEKING * quadratic.value, _SETTLED * scale)
        ended = ~(-dot(quadratic.gradient, move) > least) | (last.iteration >= self.iterations)
        lowering = _Attempt(Descent.at(descent.unit, _DAMPING), state.start, jnp.array(False))
        following = select(state.seeking, lowering, self._set_out(problem, search, state.start + 1))
        state = select(ended, following, onward)
        spent = real_array(search.iterations) >= _DESCENTS_IN_FULL * real_array(self.iterations)
        exhausted = ~jnp.isfinite(state.descent.unit[0]) | (spent & (not self.keep_levels))
        return Progress(
            search, state, jnp.where(self.polish, ended, exhausted) | (search.cost < self.enough)
        )

    def _set_out(self, problem: Problem, search: Search, start: jax.Array) -> _Attempt:
        # A selection, for a gather is slow on a TPU. Past the last start it gives infinity.
        chosen = jax.lax.broadcasted_iota(jnp.int32, search.starts.shape, 0) == start
        listed = jnp.where(chosen, search.starts, jnp.inf).min(axis=0)
        unit = list(problem.unit(jnp.where(self.polish, search.controls, listed)))
        if self.keep_levels:
            # A zero takes two free controls.
            may_seek = jnp.array(len(unit) - stepped_count(problem.domain) >= 2)
        else:
            may_seek = start != LOWEST_COST_ROW
        return _Attempt(Descent.at(unit, _DAMPING), start, may_seek & problem.goal.seeks_zero)
