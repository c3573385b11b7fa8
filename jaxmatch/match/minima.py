"""How an answer that is no root moves: so that the cost's gradient stays zero."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxmatch.backend.pairs import Pair
from jaxmatch.backend.queue import Work, work_off
from jaxmatch.backend.trees import Partitioned, select, varying_like
from jaxmatch.solvers.pool import Demand, Pool
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.solvers.stages.quadratic import (
    SOFTNESS,
    Quadratic,
    damped_move,
    presses_on_bound,
    solve_small,
)

# An answer is refined, since a solver stops short of the minimum. It has a slope only if
# that settles, within this share of each range.
_REFINEMENTS = 12
_FINEST_MOVE = 1e-5
_SETTLED = 1e-3
_NEAR_MINIMUM = 0.25
# That takes second derivatives, so only the rows that need them go, a few at a time.
_RARITY = 128
_RARITY_OF_BLOCKS = 16


class _Refinement(NamedTuple):
    """`quadratic` holds at `unit`, the best point so far; `trial` is tried next."""

    unit: jax.Array
    quadratic: Quadratic
    trial: jax.Array
    damping: jax.Array
    steps: jax.Array


def moves_of_minima(
    problems: Problem, controls: jax.Array, wanted: jax.Array, smooth: np.ndarray, pool: Pool
) -> jax.Array:
    """Zeros `(N, K)` whose derivatives, in the wanted rows, are the moves of their minima."""
    if not smooth.any():
        return jnp.zeros_like(controls)
    total, goal = len(wanted), problems.goal
    fixed = stop_gradient(Partitioned.of(problems.model)).whole()
    rows = problems.frequency, problems.load
    still = Problem(fixed, *stop_gradient(rows), goal)
    units, inverses = _settle(still, controls, wanted, smooth, pool)
    wanted &= (inverses != 0).any(axis=(1, 2))

    # The wanted rows come first, so that most blocks have nothing to do.
    demand = Demand(2 * problems.points // total, rarity=_RARITY_OF_BLOCKS)
    block = pool.buckets(fixed, demand, total)[0].slots
    order = jnp.full(total + -total % block, total, jnp.int32)
    places = jnp.where(wanted, jnp.cumsum(wanted, dtype=jnp.int32) - 1, order.size)
    order = order.at[places].set(jnp.arange(total, dtype=jnp.int32), mode="drop").reshape(-1, block)

    def move(live: jax.Array, row: Any, unit: jax.Array, inverse: jax.Array) -> jax.Array:
        # What is not live may be singular, so nothing may flow through it.
        frequency, load = select(live, row, (stop_gradient(row[0]), row[1] * 0))
        problem = Problem(problems.model, frequency, load, goal)
        gradient = jax.grad(_smooth_cost, argnums=1)(problem, jnp.where(live, unit, 0.5))
        return jnp.where(live, -jnp.sum(inverse * change_of(gradient)[None], axis=1), 0)

    # Checkpointed, or reverse mode would keep every block's activations, busy or not.
    @jax.checkpoint
    def move_block(moves: jax.Array, numbers: jax.Array) -> tuple[jax.Array, None]:
        def add() -> jax.Array:
            part = jax.tree.map(
                lambda x: jnp.take(x, numbers, 0, mode="clip"), (rows, units, inverses)
            )
            return moves.at[numbers].add(jax.vmap(move)(numbers < total, *part), mode="drop")

        return jax.lax.cond(numbers[0] < total, add, lambda: moves), None

    return jax.lax.scan(move_block, varying_like(jnp.zeros_like(units), units), order)[0]


def _settle(
    problems: Problem, controls: jax.Array, wanted: jax.Array, smooth: np.ndarray, pool: Pool
) -> tuple[jax.Array, jax.Array]:
    """The minimum next to each wanted answer, and the inverse curvature there, or else zero."""

    def refine(
        last: _Refinement, frequency: jax.Array, load: Pair
    ) -> tuple[_Refinement, jax.Array]:
        problem = Problem(problems.model, frequency, load, problems.goal)

        def slope(at: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            value, gradient = jax.value_and_grad(_smooth_cost, argnums=1)(problem, at)
            return gradient, (value, gradient)

        curvature, (value, gradient) = jax.jacfwd(slope, has_aux=True)(last.trial)
        tried = last.trial, Quadratic(value, list(gradient), list(map(list, curvature)))
        better = value <= last.quadratic.value * (1 + 4 * jnp.finfo(value.dtype).eps)
        unit, quadratic = select(better, tried, (last.unit, last.quadratic))
        damping = jnp.where(better, last.damping / 30, jnp.maximum(last.damping * 30, 1e-3))
        move = damped_move(quadratic, list(unit), damping, (~smooth).tolist())
        trial = jnp.clip(unit + jnp.stack(move), 0, 1)
        done = (abs(trial - unit) < _FINEST_MOVE).all() | (last.steps + 1 >= _REFINEMENTS)
        return _Refinement(unit, quadratic, trial, damping, last.steps + 1), done

    start = jnp.clip(problems.unit(controls), 0, 1)
    zeros = list(jnp.zeros_like(start).T)
    unknown = Quadratic(zeros[0] + jnp.inf, zeros, [zeros] * len(zeros))
    first = _Refinement(start, unknown, start, zeros[0], zeros[0])
    width = 2 * (1 + len(zeros)) * problems.points // len(wanted)
    buckets = pool.buckets(problems.model, Demand(width, (1, 16), _RARITY, True), len(wanted))

    def advance(row: Any) -> tuple[Any, jax.Array]:
        state, done = refine(*row)
        return (state, *row[1:]), done

    rows = first, problems.frequency, problems.load
    last = work_off(Work(advance), rows, wanted, buckets)[0]
    return last.unit, jax.vmap(partial(_inverse_curvature, smooth))(start, last)


def _inverse_curvature(smooth: np.ndarray, start: jax.Array, last: _Refinement) -> jax.Array:
    unit, (_, gradient, curvature) = last.unit, map(jnp.array, last.quadratic)
    free = smooth & ~presses_on_bound(unit, gradient)
    both, identity = free[:, None] & free[None], jnp.eye(len(unit), dtype=unit.dtype)
    # Along a valley of equally good settings, the ridge picks the shortest move.
    ridge = 2 * jnp.finfo(unit.dtype).eps * jnp.sum(jnp.where(both, curvature * identity, 0))
    matrix = jnp.where(both, curvature + ridge * identity, identity)
    inverse = jnp.where(both, solve_small(matrix, identity), 0)
    remaining = jnp.sum(inverse * gradient[None], axis=1)
    settled = (abs(remaining) < _SETTLED) & (abs(unit - start) < _NEAR_MINIMUM)
    minimum = (settled & (jnp.diag(inverse) >= 0)).all() & jnp.isfinite(inverse).all()
    return jnp.where(minimum, inverse, 0)


def _smooth_cost(problem: Problem, unit: jax.Array) -> jax.Array:
    """A function with the cost's minima, and with its corners rounded off."""
    shortfall = problem.response(problem.setting(unit)).shortfall
    if problem.goal.across is None or problem.goal == Goal("gain", "mean"):
        return shortfall.mean()
    magnitude = jnp.sqrt(abs(shortfall) + SOFTNESS**2)
    if problem.goal.across == "mean":
        return magnitude.mean()
    return SOFTNESS * jax.nn.logsumexp(magnitude / SOFTNESS)


def change_of(value: Any) -> Any:
    """Zero, with the derivatives of the value."""
    return value - stop_gradient(value)
