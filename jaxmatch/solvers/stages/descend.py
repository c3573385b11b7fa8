"""Bounded Levenberg-Marquardt descents."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxmatch.backend.trees import select
from jaxmatch.domain import real_array
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.solvers.stages.base import Loop, Progress, Search
from jaxmatch.solvers.stages.levels import stepped_count
from jaxmatch.solvers.stages.quadratic import Quadratic, Vector, damped_move, dot, expand
from jaxmatch.solvers.stages.starts import LOWEST_COST_ROW

_FIRST_DAMPING = 1e-4
# A descent ends when its next move promises less than this much |Γ|.
_SETTLED = 3e-4
# On the way to a zero, a move promises nearly all that is left; at least this share.
_SEEKING = 0.05
# Most descents settle in a few updates. All of a scenario's together may last this many long ones.
_DESCENTS_IN_FULL = 2.5


class Descent(NamedTuple):
    """`quadratic` holds at `unit`, the best point of this descent; `trial` is tried next."""

    unit: Vector
    quadratic: Quadratic
    trial: Vector
    damping: jax.Array
    iteration: jax.Array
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
    """

    enough: ArrayLike
    iterations: ArrayLike
    polish: ArrayLike = False
    keep_levels: bool = False
    steps: ArrayLike = 2**30
    rarity: int = Loop.rarity

    def width(self, problem: Problem) -> int:
        return 1 + len(problem.domain.controls)

    def wanted(self, search: Search) -> jax.Array:
        has_starts = self.polish | jnp.isfinite(search.starts[:2]).any()
        return (search.cost >= self.enough) & has_starts

    def init(self, problem: Problem, search: Search) -> tuple[Descent, jax.Array]:
        return self._set_out(problem, search, jnp.int32(0)), jnp.int32(0)

    def step(self, problem: Problem, search: Search, state: tuple[Descent, jax.Array]) -> Progress:
        descent, taken = state
        search, descent, done = self._advance(problem, search, descent)
        return Progress(search, (descent, taken + 1), done | (taken + 1 >= self.steps))

    def _advance(self, problem: Problem, search: Search, state: Descent) -> Progress:
        cost, quadratic = expand(problem, state.trial, state.seeking)
        search = search.offer(problem.setting(jnp.stack(state.trial)), cost)
        search = search.spend((1 + len(state.unit)) * problem.points, state.iteration > 0)

        better = quadratic.value < state.quadratic.value
        unit, quadratic = select(better, (state.trial, quadratic), (state.unit, state.quadratic))
        damping = jnp.where(
            better, jnp.maximum(state.damping / 8, 1e-6), jnp.maximum(state.damping * 6, 0.05)
        )
        frozen = [self.keep_levels and each.levels is not None for each in problem.domain.controls]
        move = damped_move(quadratic, unit, damping, frozen)
        trial = [jnp.clip(here + step, 0, 1) for here, step in zip(unit, move, strict=True)]
        onward = Descent(unit, quadratic, trial, damping, state.iteration + 1, *state[-2:])

        # Near |Γ| = 1 real progress shows as very little |Γ|.
        scale = jnp.sqrt(abs(quadratic.value)) * (abs(1 - quadratic.value) + 0.01)
        least = jnp.where(state.seeking, _SEEKING * quadratic.value, _SETTLED * scale)
        ended = ~(-dot(quadratic.gradient, move) > least) | (state.iteration >= self.iterations)
        lowering = _at(unit, state.start, jnp.array(False))
        following = select(state.seeking, lowering, self._set_out(problem, search, state.start + 1))
        state = select(ended, following, onward)
        spent = real_array(search.iterations) >= _DESCENTS_IN_FULL * real_array(self.iterations)
        exhausted = ~jnp.isfinite(state.unit[0]) | (spent & (not self.keep_levels))
        return Progress(
            search, state, jnp.where(self.polish, ended, exhausted) | (search.cost < self.enough)
        )

    def _set_out(self, problem: Problem, search: Search, start: jax.Array) -> Descent:
        # A selection, for a gather is slow on a TPU. Past the last start it gives infinity.
        chosen = jax.lax.broadcasted_iota(jnp.int32, search.starts.shape, 0) == start
        listed = jnp.where(chosen, search.starts, jnp.inf).min(axis=0)
        unit = list(problem.unit(jnp.where(self.polish, search.controls, listed)))
        if self.keep_levels:
            # A zero takes two free controls.
            may_seek = jnp.array(len(unit) - stepped_count(problem.domain) >= 2)
        else:
            may_seek = start != LOWEST_COST_ROW
        return _at(unit, start, may_seek & (problem.goal == Goal()))


def _at(unit: Vector, start: jax.Array, seeking: jax.Array) -> Descent:
    zeros = [real_array(0)] * len(unit)
    unknown = Quadratic(real_array(jnp.inf), zeros, [zeros] * len(unit))
    damping = real_array(_FIRST_DAMPING)
    return Descent(unit, unknown, unit, damping, jnp.int32(0), start, seeking)
