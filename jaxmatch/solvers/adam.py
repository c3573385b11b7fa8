"""Projected Adam on the automatically differentiated cost: the paper's Algorithm 2."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import struct

from jaxmatch.domain import Model, real_array
from jaxmatch.solvers.base import THRESHOLD, Search, Solver, Stage, Step, check_settings
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.solvers.stages.levels import onto_levels


class Descent(NamedTuple):
    position: jax.Array
    moments: Any
    iteration: jax.Array


@struct.dataclass
class Adam(Solver, Stage):
    """AD-Adam: gradient descent from mid-range, which returns its last iterate.

    The defaults are the paper's. No setting compiles again. An iteration counts as two
    evaluations, one for the cost and one for its gradient.

    Attributes:
        learning_rate: As a share of each control's range: the paper's 0.013 pF of 10 pF.
        iterations: The most updates.
        b1: Decay of the gradient's mean.
        b2: Decay of its square.
        eps: Keeps the division finite.
        threshold: Stop below this cost.
    """

    learning_rate: float = 0.0013
    iterations: int = 500
    b1: float = 0.9
    b2: float = 0.999
    eps: float = 1e-8
    threshold: float = THRESHOLD

    iterative = True

    def __post_init__(self) -> None:
        check_settings(self, learning_rate=0, iterations=0, b1=0, b2=0, eps=0, threshold=0)

    def stages(self, model: Model, goal: Goal) -> list[Stage]:
        return [self, *onto_levels(model.domain)]

    @property
    def rarity(self) -> int:
        # The last scenarios run for hundreds of steps while the other slots are empty.
        return 4

    def width(self, problem: Problem) -> int:
        return 2

    def init(self, problem: Problem, search: Search) -> Descent:
        middle = real_array([control.middle for control in problem.domain.controls])
        return Descent(middle, optax.scale_by_adam().init(middle), jnp.int32(0))

    def step(self, problem: Problem, search: Search, state: Descent, key: jax.Array) -> Step:
        cost, gradient = jax.value_and_grad(problem.cost)(state.position)
        done = (cost < self.threshold) | (state.iteration >= self.iterations)
        search = search._replace(controls=state.position, cost=cost)
        search = search.spend(jnp.where(done, 1, 2) * problem.points, ~done)

        adam = optax.scale_by_adam(self.b1, self.b2, self.eps)
        direction: Any
        direction, moments = adam.update(jnp.nan_to_num(gradient), state.moments)
        lower, upper = real_array(problem.domain.lower), real_array(problem.domain.upper)
        position = state.position - self.learning_rate * (upper - lower) * direction
        position = optax.projections.projection_box(position, lower, upper)
        return Step(search, Descent(position, moments, state.iteration + 1), done)
