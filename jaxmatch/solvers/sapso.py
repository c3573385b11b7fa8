"""Simulated-annealing particle swarm optimisation: the paper's Algorithm 1."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float

from jaxmatch.backend.random import draw
from jaxmatch.domain import real_array
from jaxmatch.solvers.base import THRESHOLD, Solver, Step, check_settings
from jaxmatch.solvers.problem import Problem

_FIRST_SPEED = 0.1
_COLDEST = 1e-30


class Swarm(NamedTuple):
    """N particles, whose K coordinates run from 0 to 1 along each control's range."""

    position: Float[Array, "K N"]
    velocity: Float[Array, "K N"]
    personal_best: Float[Array, "K N"]
    personal_cost: Float[Array, " N"]
    global_best: Float[Array, " K"]
    global_cost: Float[Array, ""]
    temperature: Float[Array, ""]


@struct.dataclass
class SAPSO(Solver):
    """A particle swarm that follows a leader drawn by an annealed roulette.

    Algorithm 1 of arXiv:2504.14951. Particle n has the position x, the velocity v, and its own
    best position P, of cost Γn. With r1 and r2 uniform, each iteration is

        G = the x of a particle drawn with odds exp(-(Γn - Γbest) / T)
        v ← χ (v + κ1 r1 (P - x) + κ2 r2 (G - x))
        x ← x + v
        T ← λ T

    where χ = 2 / |2 - κ - sqrt(κ² - 4κ)| with κ = κ1 + κ2, and T starts at -Γbest / log 0.2.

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

    @property
    def width(self) -> int:  # type: ignore[override]
        return self.particles

    def init(self, problem: Problem, key: jax.Array) -> Step:
        _, position, spread = draw(key, (len(problem.domain.controls), self.particles))
        costs = problem.cost(problem.setting(position.T))
        swarm = Swarm(
            position,
            velocity=_FIRST_SPEED * (2 * spread - 1),
            personal_best=position,
            personal_cost=costs,
            global_best=_particle(position, costs.argmin()),
            global_cost=costs.min(),
            temperature=-costs.min() / math.log(0.2),
        )
        return self._report(problem, swarm)

    def step(self, problem: Problem, state: Swarm, key: jax.Array) -> Step:
        bet, r1, r2 = draw(key, state.position.shape)
        # A particle has one r1 and one r2 for all its coordinates.
        velocity = self._constriction() * (
            state.velocity
            + self.individual * r1[:1] * (state.personal_best - state.position)
            + self.social * r2[:1] * (self._leader(state, bet) - state.position)
        )
        position = state.position + velocity

        outside = ((position < 0) | (position > 1)).any(axis=0)
        costs = problem.cost(problem.setting(position.T)) + jnp.where(outside, self.penalty, 0.0)
        improved = costs < state.personal_cost
        # However small the penalty, the answer is a setting in range.
        candidates = jnp.where(outside, jnp.inf, costs)
        best, record = (
            _particle(position, candidates.argmin()),
            candidates.min() < state.global_cost,
        )
        swarm = Swarm(
            position,
            velocity,
            personal_best=jnp.where(improved[None], position, state.personal_best),
            personal_cost=jnp.where(improved, costs, state.personal_cost),
            global_best=jnp.where(record, best, state.global_best),
            global_cost=jnp.where(record, candidates.min(), state.global_cost),
            temperature=state.temperature * self.cooling,
        )
        return self._report(problem, swarm)

    def _constriction(self) -> jax.Array:
        # Clerc's factor. The paper prints a plus before the root, with which the swarm diverges.
        pull = jnp.maximum(real_array(self.individual + self.social), 4)
        return 2 / abs(2 - pull - jnp.sqrt(pull**2 - 4 * pull))

    def _leader(self, swarm: Swarm, bet: jax.Array) -> Float[Array, "K 1"]:
        temperature = jnp.maximum(swarm.temperature, _COLDEST)
        wheel = jnp.cumsum(jnp.exp((swarm.personal_cost.min() - swarm.personal_cost) / temperature))
        drawn = jnp.sum(wheel < bet * wheel[-1])
        followed = jnp.where(self.follow_personal_best, swarm.personal_best, swarm.position)
        return _particle(followed, drawn)[:, None]

    def _report(self, problem: Problem, swarm: Swarm) -> Step:
        done = swarm.global_cost < self.threshold
        return Step(swarm, problem.setting(swarm.global_best), done, self.particles)


def _particle(positions: Float[Array, "K N"], number: jax.Array) -> Float[Array, " K"]:
    """`positions[:, number]`. For a gather, a TPU would lay out the whole swarm badly."""
    chosen = jnp.arange(positions.shape[1], dtype=number.dtype)[None] == number
    return jnp.where(chosen, positions, 0).sum(axis=1)
