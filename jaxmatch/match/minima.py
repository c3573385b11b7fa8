"""How a minimum that is no root moves. The cost's gradient g stays zero, so

    du = −H⁻¹ (∂g/∂θ) dθ

where H is the cost's Hessian in the free controls. A solver stops short of the minimum, where H
may be far from its value there. So a few damped Newton steps come first.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from jaxmatch.backend.queue import Work, work_off
from jaxmatch.backend.trees import Partitioned, select, varying_like
from jaxmatch.solvers.pool import Demand, Pool
from jaxmatch.solvers.problem import Problem
from jaxmatch.solvers.stages.quadratic import (
    SOFTNESS,
    Damping,
    Descent,
    Quadratic,
    presses_on_bound,
    solve_small,
)

# The start is near the minimum and the Hessian exact, so the steps begin undamped.
_DAMPING = Damping(first=0.0, factor_if_better=1 / 30, least=0.0, factor_if_worse=30, retry=1e-3)
# Newton's method converges in a few steps or not at all. Moves are in shares of each range.
_MOST_STEPS, _FINEST_MOVE = 12, 1e-5
# It has found the answer's minimum if the next step is this short, and the way was no longer.
_SETTLED, _NEAR_MINIMUM = 1e-3, 0.25
# Most answers are roots, so a CPU takes the others a few at a time.
_RARITY = 128
# Each block has a fixed cost, busy or not, so there are about so many on a CPU.
_BLOCKS = 16


def moves_of_minima(
    problems: Problem,
    u: Float[Array, "N K"],
    wanted: Bool[Array, " N"],
    continuous: Bool[np.ndarray, " K"],
    pool: Pool,
) -> Float[Array, "N K"]:
    """Zeros whose derivatives, in the wanted rows, are du. `problems` has a row for each."""
    if not continuous.any():
        return jnp.zeros_like(u)
    fixed = stop_gradient(Partitioned.of(problems)).whole()
    minima, inverse_hessians = _nearest_minima(fixed, u, wanted, continuous, pool)

    def du(live: jax.Array, row: Problem, u: Array, inverse: Array) -> Array:
        # A row that is not live may be singular, so nothing may flow through it.
        idle = replace(stop_gradient(row), load=row.load * 0)
        problem = replace(select(live, row, idle), model=problems.model)
        g = jax.grad(_smooth_cost, argnums=1)(problem, jnp.where(live, u, 0.5))
        return jnp.where(live, -jnp.sum(inverse * differential(g)[None], axis=1), 0)

    demand = Demand(2 * problems.frequency[0].size, rarity=_BLOCKS)
    block = pool.block(fixed.model, demand, len(u))
    rows = _without_model(problems), minima, inverse_hessians
    return _map_wanted(du, rows, wanted & (inverse_hessians != 0).any(axis=(1, 2)), block, u)


def differential(value: Any) -> Any:
    """Zero, with the derivatives of the value."""
    return value - stop_gradient(value)


def _nearest_minima(
    problems: Problem, u: Float[Array, "N K"], wanted: Array, continuous: np.ndarray, pool: Pool
) -> tuple[Float[Array, "N K"], Float[Array, "N K K"]]:
    """The minimum next to each wanted answer, and H⁻¹ there; or zero for H⁻¹, if there is none."""

    def newton_step(state: tuple[Descent, Problem]) -> tuple[Any, jax.Array]:
        last, row = state
        tried = _taylor(replace(row, model=problems.model), last.trial)
        # So near the minimum, the cost falls by less than its rounding.
        better = tried.value <= last.quadratic.value * (1 + 4 * jnp.finfo(u.dtype).eps)
        descent, _ = last.advanced(tried, better, _DAMPING, (~continuous).tolist())
        longest = abs(jnp.stack(descent.trial) - jnp.stack(descent.unit)).max()
        done = (longest < _FINEST_MOVE) | (descent.iteration >= _MOST_STEPS)
        return (descent, row), done

    width = 2 * (1 + len(continuous)) * problems.frequency[0].size
    buckets = pool.buckets(problems.model, Demand(width, (1, 16), _RARITY, steps="few"), len(u))
    first = jax.vmap(lambda start: Descent.at(list(start), _DAMPING))(u)
    last = work_off(Work(newton_step), (first, _without_model(problems)), wanted, buckets)[0]
    return jnp.stack(last.unit, axis=-1), jax.vmap(partial(_inverse_hessian, continuous))(u, last)


def _without_model(problems: Problem) -> Problem:
    """What is left has a row for each problem in every leaf."""
    return replace(problems, model=None)  # type: ignore[arg-type]


def _taylor(problem: Problem, u: list[jax.Array]) -> Quadratic:
    """The cost, g and H at u, from one pass of forward over reverse mode."""

    def gradient(at: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        cost, g = jax.value_and_grad(_smooth_cost, argnums=1)(problem, at)
        return g, (cost, g)

    hessian, (cost, g) = jax.jacfwd(gradient, has_aux=True)(jnp.stack(u))
    return Quadratic.of(cost, g, hessian)


def _inverse_hessian(
    continuous: np.ndarray, start: Float[Array, " K"], descent: Descent
) -> Float[Array, "K K"]:
    """H⁻¹ among the free controls, and zero elsewhere. All zero unless this is a minimum."""
    quadratic = descent.quadratic
    u, g, hessian = map(jnp.array, (descent.unit, quadratic.gradient, quadratic.square()))
    free = continuous & ~presses_on_bound(u, g)
    both, identity = free[:, None] & free[None], jnp.eye(len(u), dtype=u.dtype)
    # Along a valley of equally good settings, the ridge picks the shortest move.
    ridge = 2 * jnp.finfo(u.dtype).eps * jnp.sum(jnp.where(both, hessian * identity, 0))
    hessian = jnp.where(both, hessian + ridge * identity, identity)
    inverse = jnp.where(both, solve_small(hessian, identity), 0)
    next_step = jnp.sum(inverse * g[None], axis=1)
    settled = (abs(next_step) < _SETTLED) & (abs(u - start) < _NEAR_MINIMUM)
    is_minimum = (settled & (jnp.diag(inverse) >= 0)).all() & jnp.isfinite(inverse).all()
    return jnp.where(is_minimum, inverse, 0)


def _smooth_cost(problem: Problem, u: Float[Array, " K"]) -> Float[Array, ""]:
    """A function with the cost's minima, and with its corners rounded off."""
    shortfall = problem.response(problem.setting(u)).shortfall
    if problem.goal.across is None or problem.goal.averages_power:
        return shortfall.mean()
    magnitude = jnp.sqrt(abs(shortfall) + SOFTNESS**2)
    if problem.goal.across == "mean":
        return magnitude.mean()
    return SOFTNESS * jax.nn.logsumexp(magnitude / SOFTNESS)


def _map_wanted(
    function: Callable[..., Array], rows: Any, wanted: Bool[Array, " N"], block: int, like: Array
) -> Array:
    """`function(True, *row)` of each wanted row and zero for the others, shaped `like` this.

    The wanted rows are gathered into the first blocks, and the other blocks are skipped. A spare
    place gets `function(False, *any_row)`. Unlike `work_off`, this works in reverse mode.
    """
    total = len(wanted)
    order = jnp.full(total + -total % block, total, jnp.int32)
    places = jnp.where(wanted, jnp.cumsum(wanted, dtype=jnp.int32) - 1, order.size)
    order = order.at[places].set(jnp.arange(total, dtype=jnp.int32), mode="drop").reshape(-1, block)

    # Checkpointed, or reverse mode would keep every block's activations, busy or not.
    @jax.checkpoint
    def one_block(results: Array, numbers: Array) -> tuple[Array, None]:
        def add() -> Array:
            part = jax.tree.map(lambda leaf: jnp.take(leaf, numbers, 0, mode="clip"), rows)
            return results.at[numbers].add(jax.vmap(function)(numbers < total, *part), mode="drop")

        return jax.lax.cond(numbers[0] < total, add, lambda: results), None

    return jax.lax.scan(one_block, varying_like(jnp.zeros_like(like), rows), order)[0]
