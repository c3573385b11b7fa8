"""Projected Adam on the automatically differentiated cost: the paper's Algorithm 2."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float

from jaxmatch.domain import real_array
from jaxmatch.solvers.base import THRESHOLD, Solver, Step, check_settings
from jaxmatch.solvers.problem import Problem


class AdamState(NamedTuple):
    """The paper's θ, the gradient there, m, v and t."""

    position: Float[Array, " K"]
    gradient: Float[Array, " K"]
    mean: Float[Array, " K"]
    square: Float[Array, " K"]
    time: Float[Array, ""]


@struct.dataclass
class Adam(Solver):
    """AD-Adam: gradient descent from mid-range, which returns its last iterate.

    Algorithm 2 of arXiv:2504.14951. With g the cost's gradient at θ, iteration t is

        m ← β1 m + (1 - β1) g
        v ← β2 v + (1 - β2) g²
        θ ← clip(θ - rate * (m / (1 - β1^t)) / (sqrt(v / (1 - β2^t)) + ε))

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

    width = 2

    def __post_init__(self) -> None:
        check_settings(self, learning_rate=0, iterations=0, b1=0, b2=0, eps=0, threshold=0)

    def init(self, problem: Problem, key: jax.Array) -> Step:
        zeros = jnp.zeros(len(problem.domain.controls))
        middle = problem.setting(zeros + 0.5)
        cost, gradient = jax.value_and_grad(problem.cost)(middle)
        state = AdamState(middle, gradient, zeros, zeros, jnp.zeros(()))
        return Step(state, middle, cost < self.threshold, evaluations=1)

    def step(self, problem: Problem, state: AdamState, key: jax.Array) -> Step:
        lower, upper = real_array(problem.domain.lower), real_array(problem.domain.upper)
        gradient, time = jnp.nan_to_num(state.gradient), state.time + 1
        mean = self.b1 * state.mean + (1 - self.b1) * gradient
        square = self.b2 * state.square + (1 - self.b2) * gradient**2
        direction = mean / (1 - self.b1**time) / (jnp.sqrt(square / (1 - self.b2**time)) + self.eps)
        position = state.position - self.learning_rate * (upper - lower) * direction
        position = jnp.clip(position, lower, upper)
        # One pass gives the stop test its cost, and the next step its gradient.
        cost, gradient = jax.value_and_grad(problem.cost)(position)
        state = AdamState(position, gradient, mean, square, time)
        return Step(state, position, cost < self.threshold, evaluations=2)
