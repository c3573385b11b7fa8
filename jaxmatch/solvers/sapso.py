"""Simulated-annealing particle swarm optimisation: the paper's Algorithm 1."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from jaxmatch.domain import Model
from jaxmatch.solvers.base import THRESHOLD, Search, Solver, Stage, Step, check_settings
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.solvers.stages.levels import onto_levels

_FIRST_SPEED = 0.1
_COLDEST = 1e-30


class Swarm(NamedTuple):
    """Positions run from 0 to 1 along each range, and are `(K, particles)`."""

    position: jax.Array
    velocity: jax.Array
    personal_best: jax.Array
    personal_cost: jax.Array
    temperature: jax.Array
    iteration: jax.Array


@struct.dataclass
class SAPSO(Solver, Stage):
    """A particle swarm that follows a leader drawn by an annealed roulette.

    The defaults are the paper's. Only `particles` changes a shape, and so compiles again.

    Attributes:
        particles: The size of the swarm.
        iterations: The most updates.
        individual: The pull towards a particle's own best, κ1.
        social: The pull towards the leader, κ2. Constriction needs κ1 + κ2 above 4.
        cooling: The temperature's factor per iteration.
        penalty: Added to the cost of a particle that is out of range.
        threshold: Stop below this cost.
        follow_personal_best: Follow the drawn particle's best position, not its current one
            as the paper does. It takes about half the evaluations.
    """

    particles: int = struct.field(pytree_node=False, default=50)
    iterations: int = 100
    individual: float = 2.05
    social: float = 2.05
    cooling: float = 0.5
    penalty: float = 2000.0
    threshold: float = THRESHOLD
    follow_personal_best: bool = False

    iterative = True

    def __post_init__(self) -> None:
        check_settings(
            self,
            particles=1,
            iterations=0,
            individual=0,
            social=0,
            cooling=0,
            penalty=0,
            threshold=0,
        )

    def stages(self, model: Model, goal: Goal) -> list[Stage]:
        return [self, *onto_levels(model.domain)]

    def width(self, problem: Problem) -> int:
        return self.particles

    def init(self, problem: Problem, search: Search) -> Swarm:
        blank = jnp.zeros((len(problem.domain.controls), self.particles))
        unknown = jnp.full(self.particles, jnp.inf, blank.dtype)
        return Swarm(blank, blank, blank, unknown, jnp.ones(()), jnp.int32(0))

    def step(self, problem: Problem, search: Search, state: Swarm, key: jax.Array) -> Step:
        # Step 0 scatters the swarm, with the random numbers that later steps use for the pulls.
        first = state.iteration == 0
        bet, one, other = _draw(jax.random.fold_in(key, state.iteration), state.position.shape)
        velocity = self._constriction() * (
            state.velocity
            + self.individual * one[:1] * (state.personal_best - state.position)
            + self.social * other[:1] * (self._leader(state, bet) - state.position)
        )
        position = jnp.where(first, one, state.position + velocity)
        velocity = jnp.where(first, _FIRST_SPEED * (2 * other - 1), velocity)

        controls = problem.setting(position.T)
        outside = ((position < 0) | (position > 1)).any(axis=0)
        costs = problem.cost(controls)
        # However small the penalty, the answer is a setting in range.
        search = search.offer_best(controls, jnp.where(outside, jnp.inf, costs))
        search = search.spend(self.particles * problem.points, ~first)
        costs = costs + jnp.where(outside, self.penalty, 0)
        improved = costs < state.personal_cost
        temperature = jnp.where(
            first, search.cost / -math.log(0.2), state.temperature * self.cooling
        )
        swarm = Swarm(
            position,
            velocity,
            jnp.where(improved[None], position, state.personal_best),
            jnp.where(improved, costs, state.personal_cost),
            jnp.maximum(temperature, _COLDEST),
            state.iteration + 1,
        )
        done = (search.cost < self.threshold) | (state.iteration >= self.iterations)
        return Step(search, swarm, done)

    def _constriction(self) -> jax.Array:
        # Clerc's factor. The paper prints a plus before the root, with which the swarm diverges.
        pull = jnp.maximum(self.individual + self.social, 4)
        return 2 / abs(2 - pull - jnp.sqrt(pull**2 - 4 * pull))

    def _leader(self, swarm: Swarm, bet: jax.Array) -> jax.Array:
        odds = jnp.exp((swarm.personal_cost.min() - swarm.personal_cost) / swarm.temperature)
        wheel = jnp.cumsum(odds)
        drawn = jnp.sum(wheel < bet * wheel[-1])
        followed = jnp.where(self.follow_personal_best, swarm.personal_best, swarm.position)
        return jnp.take(followed, drawn[None], axis=1, mode="clip")


def _draw(key: jax.Array, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A uniform scalar and two uniform arrays, two numbers from each random word."""
    words = jax.random.bits(key, (math.prod(shape) + 1,), jnp.uint32)
    high, low = (((half & 0xFFFF).astype(float) + 0.5) / 2**16 for half in (words >> 16, words))
    return high[-1], high[:-1].reshape(shape), low[:-1].reshape(shape)
