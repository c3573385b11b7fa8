"""Bounded Levenberg-Marquardt on the complex reflection."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from jaxmatch.domain import ArrayLike, Model
from jaxmatch.solvers.base import (
    THRESHOLD,
    Check,
    Search,
    Solver,
    Stage,
    Step,
    check_settings,
    select,
)
from jaxmatch.solvers.ims import InverseGuess, has_inverse
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.solvers.stages.levels import best_levels, stepped_count
from jaxmatch.solvers.stages.quadratic import Quadratic, damped_move, expand
from jaxmatch.solvers.stages.starts import LOWEST_COST_ROW, CoarseStarts
from jaxmatch.solvers.stages.zoom import ZOOM_STARTS

_FIRST_DAMPING = 1e-4
# A descent ends when its next move promises less than this much |Γ|.
_SETTLED = 3e-4
# On the way to a zero, a move promises nearly all that is left; at least this share.
_SEEKING = 0.05
# From the inverse's guess, a match that takes longer than this is better sought afresh.
_POLISH_ITERATIONS = 6
# Most descents settle in a few updates. All of a scenario's together may last this many long ones.
_DESCENTS_IN_FULL = 2.5


@struct.dataclass
class Newton(Solver):
    """Levenberg-Marquardt within the ranges, for any number of controls.

    It starts from the inverse network's answer if the model has one. Without one, or where that
    leads to no match, it descends from the best few points of a coarse grid, and so returns the
    best setting in range for a load that cannot be matched. An iteration counts as 1 + K
    evaluations.

    Attributes:
        starts: The most points of the coarse grid that are tried. Changing it compiles again.
        iterations: The most updates in one descent.
        threshold: Stop below this cost.
    """

    starts: int = struct.field(pytree_node=False, default=5)
    iterations: int = 12
    threshold: float = THRESHOLD

    def __post_init__(self) -> None:
        check_settings(self, starts=2, iterations=0, threshold=0)

    def start_count(self, model: Model) -> int:
        return self.starts + (ZOOM_STARTS if _mixed(model) else 0)

    def stages(self, model: Model, goal: Goal) -> list[Stage]:
        stages: list[Stage] = []
        if has_inverse(model) and goal == Goal():
            limit = jnp.minimum(self.iterations, _POLISH_ITERATIONS)
            stages += [InverseGuess(), Check(), Descend(self.threshold, limit, "polish", 12)]
        # Only the way to a zero is quadratic, and corners between frequencies slow it further.
        iterations = self.iterations * (3 if goal != Goal() else 1) * (2 if goal.across else 1)
        explore = Descend(self.threshold, iterations, "explore", 48 if stages else 1)
        stages += [CoarseStarts(self.threshold), explore]
        stages = best_levels(model.domain, stages, self.threshold)
        if _mixed(model):
            stages.append(Descend(self.threshold, iterations, "keep_levels"))
        return stages


def _mixed(model: Model) -> bool:
    return 0 < stepped_count(model.domain) < len(model.domain.controls)


class Descent(NamedTuple):
    """`quadratic` holds at `unit`, the best point of this descent; `trial` is tried next."""

    unit: jax.Array
    quadratic: Quadratic
    trial: jax.Array
    damping: jax.Array
    iteration: jax.Array
    start: jax.Array
    seeking: jax.Array


@dataclass(frozen=True, eq=False)
class Descend(Stage):
    """Descend from each start in turn, until the cost is below `enough`.

    Attributes:
        enough: The cost at which to stop.
        iterations: The most updates in one descent.
        plan: "polish": seek Γ = 0 from the best setting so far. "explore": seek it from each
            start, and where there is none, lower the cost from where that search ended.
            "keep_levels": the same, with stepped controls held.
        rarity: See `Stage.rarity`.
    """

    enough: ArrayLike
    iterations: ArrayLike
    plan: Literal["polish", "explore", "keep_levels"]
    rarity: int = 1

    iterative = True

    def width(self, problem: Problem) -> int:
        return 1 + len(problem.domain.controls)

    def wanted(self, search: Search) -> jax.Array:
        has_starts = self.plan == "polish" or jnp.isfinite(search.starts[:2]).any()
        return (search.cost >= self.enough) & has_starts

    def init(self, problem: Problem, search: Search) -> Descent:
        return self._set_out(problem, search, jnp.int32(0))

    def step(self, problem: Problem, search: Search, state: Descent, key: jax.Array) -> Step:
        held = self.plan == "keep_levels"
        seek_zero = self.plan == "polish" or state.seeking
        cost, quadratic = expand(problem, state.trial, seek_zero)
        search = search.offer(problem.setting(state.trial), cost)
        search = search.spend((1 + len(state.unit)) * problem.points, state.iteration > 0)

        better = quadratic.value < state.quadratic.value
        unit, quadratic = select(better, (state.trial, quadratic), (state.unit, state.quadratic))
        damping = jnp.where(
            better, jnp.maximum(state.damping / 8, 1e-6), jnp.maximum(state.damping * 6, 0.05)
        )
        frozen = [held and each.levels is not None for each in problem.domain.controls]
        move = damped_move(quadratic, unit, damping, jnp.array(frozen))
        onward = Descent(
            unit, quadratic, jnp.clip(unit + move, 0, 1), damping, state.iteration + 1, *state[-2:]
        )

        # Near |Γ| = 1 real progress shows as very little |Γ|.
        scale = jnp.sqrt(abs(quadratic.value)) * (abs(1 - quadratic.value) + 0.01)
        least = jnp.where(seek_zero, _SEEKING * quadratic.value, _SETTLED * scale)
        ended = ~(-jnp.sum(quadratic.gradient * move) > least) | (
            state.iteration >= self.iterations
        )
        if self.plan == "polish":
            return Step(search, onward, ended | (search.cost < self.enough))
        lowering = _at(unit, state.start, jnp.array(False))
        following = select(state.seeking, lowering, self._set_out(problem, search, state.start + 1))
        state = select(ended, following, onward)
        spent = search.iterations >= _DESCENTS_IN_FULL * self.iterations
        exhausted = ~jnp.isfinite(state.unit[0]) | (spent & (self.plan == "explore"))
        return Step(search, state, exhausted | (search.cost < self.enough))

    def _set_out(self, problem: Problem, search: Search, start: jax.Array) -> Descent:
        listed = jnp.take(search.starts, start, axis=0, mode="fill", fill_value=jnp.inf)
        unit = problem.unit(search.controls if self.plan == "polish" else listed)
        if self.plan == "keep_levels":
            # A zero takes two free controls.
            may_seek = jnp.array(len(unit) - stepped_count(problem.domain) >= 2)
        else:
            may_seek = (start != LOWEST_COST_ROW) & (self.plan == "explore")
        return _at(unit, start, may_seek & (problem.goal == Goal()))


def _at(unit: jax.Array, start: jax.Array, seeking: jax.Array) -> Descent:
    zeros = jnp.zeros_like(unit)
    unknown = Quadratic(jnp.full((), jnp.inf, unit.dtype), zeros, jnp.diag(zeros))
    damping = jnp.full((), _FIRST_DAMPING, unit.dtype)
    return Descent(unit, unknown, unit, damping, jnp.int32(0), start, seeking)
