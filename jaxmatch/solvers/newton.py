"""Bounded Levenberg-Marquardt on the complex reflection."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from jaxmatch.domain import ArrayLike, Model
from jaxmatch.solvers.base import THRESHOLD, Search, Solver, Stage, Step, check_settings, select
from jaxmatch.solvers.ims import InverseGuess, has_inverse
from jaxmatch.solvers.lattice import CoarseStarts
from jaxmatch.solvers.levels import best_levels, stepped_count
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.solvers.quadratic import Quadratic, damped_move, expand

_FIRST_DAMPING = 1e-4
# A descent ends when its next move promises less than this much |Γ|.
_SETTLED = 1e-4
# From the inverse's guess, a match that takes longer than this is better sought afresh.
_POLISH_ITERATIONS = 8


@struct.dataclass
class Newton(Solver):
    """Levenberg-Marquardt within the ranges, for any number of controls.

    It starts from the inverse network's answer if the model has one. Without one, or where that
    leads to no match, it descends from the best few points of a coarse grid, and so returns the
    best setting in range for a load that cannot be matched. An iteration counts as 1 + K
    evaluations.

    Attributes:
        starts: How many points of the coarse grid are tried. Changing it compiles again.
        iterations: The most updates from each start.
        threshold: Stop below this cost.
    """

    starts: int = struct.field(pytree_node=False, default=4)
    iterations: int = 30
    threshold: float = THRESHOLD

    def __post_init__(self) -> None:
        check_settings(self, starts=1, iterations=0, threshold=0)

    def start_count(self, model: Model) -> int:
        return self.starts

    def stages(self, model: Model, goal: Goal) -> list[Stage]:
        stages: list[Stage] = []
        if has_inverse(model) and goal == Goal():
            limit = jnp.minimum(self.iterations, _POLISH_ITERATIONS)
            stages += [InverseGuess(checked=True), Descend(self.threshold, limit, from_best=True)]
        # Corners between frequencies slow the descent down.
        iterations = self.iterations * (3 if goal.across else 1)
        stages += [CoarseStarts(self.threshold), Descend(self.threshold, iterations)]
        stages = best_levels(model.domain, stages, self.threshold)
        if 0 < stepped_count(model.domain) < len(model.domain.controls):
            stages.append(Descend(self.threshold, iterations, keep_levels=True))
        return stages


class Descent(NamedTuple):
    """`quadratic` holds at `unit`, the best point of this descent; `trial` is tried next."""

    unit: jax.Array
    quadratic: Quadratic
    trial: jax.Array
    damping: jax.Array
    iteration: jax.Array
    start: jax.Array


@dataclass(frozen=True, eq=False)
class Descend(Stage):
    """Descend from each start in turn, until the cost is below `enough`."""

    enough: ArrayLike
    iterations: ArrayLike
    from_best: bool = False
    keep_levels: bool = False

    iterative = True

    def width(self, problem: Problem) -> int:
        # Four times the true width: few scenarios get here, and idle slots cost as much as busy.
        return 4 * (1 + len(problem.domain.controls))

    def wanted(self, search: Search) -> jax.Array:
        return search.cost >= self.enough

    def init(self, problem: Problem, search: Search) -> Descent:
        return self._set_out(problem, search, jnp.int32(0))

    def step(self, problem: Problem, search: Search, state: Descent, key: jax.Array) -> Step:
        cost, quadratic = expand(problem, state.trial)
        search = search.offer(problem.setting(state.trial), cost)
        search = search.spend((1 + len(state.unit)) * problem.points, state.iteration > 0)

        better = quadratic.value < state.quadratic.value
        unit, quadratic = select(better, (state.trial, quadratic), (state.unit, state.quadratic))
        damping = jnp.where(
            better, jnp.maximum(state.damping / 8, 1e-6), jnp.maximum(state.damping * 6, 0.05)
        )
        frozen = [self.keep_levels and each.levels is not None for each in problem.domain.controls]
        move = damped_move(quadratic, unit, damping, jnp.array(frozen))
        onward = Descent(
            unit, quadratic, jnp.clip(unit + move, 0, 1), damping, state.iteration + 1, state.start
        )

        # Near |Γ| = 1 real progress shows as very little |Γ|.
        scale = jnp.sqrt(abs(quadratic.value)) * (abs(1 - quadratic.value) + 1e-3)
        promising = -jnp.sum(quadratic.gradient * move) > _SETTLED * scale
        ended = ~promising | (state.iteration >= self.iterations)
        state = select(ended, self._set_out(problem, search, state.start + 1), onward)
        starts = 1 if self.from_best else len(search.starts)
        return Step(search, state, ~self.wanted(search) | (state.start >= starts))

    def _set_out(self, problem: Problem, search: Search, start: jax.Array) -> Descent:
        chosen = jnp.take(search.starts, start, axis=0, mode="clip")
        unit = problem.unit(search.controls if self.from_best else chosen)
        zeros = jnp.zeros_like(unit)
        unknown = Quadratic(jnp.full((), jnp.inf, unit.dtype), zeros, jnp.diag(zeros))
        damping = jnp.full((), _FIRST_DAMPING, unit.dtype)
        return Descent(unit, unknown, unit, damping, jnp.int32(0), start)
