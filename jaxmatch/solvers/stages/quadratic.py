"""A local quadratic model of the cost, and its minimum within the ranges."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmatch.backend.pairs import Pair
from jaxmatch.backend.trees import select
from jaxmatch.solvers.problem import Goal, Problem

# The worst of several frequencies has corners. It is rounded off over this much |Γ|.
SOFTNESS = 1e-3
_TINY = 1e-12


class Quadratic(NamedTuple):
    """`value + gradient·d + d·curvature·d / 2` for a move `d`, in coordinates from 0 to 1."""

    value: jax.Array
    gradient: jax.Array
    curvature: jax.Array


def expand(problem: Problem, unit: jax.Array, seek_zero: ArrayLike) -> tuple[jax.Array, Quadratic]:
    """The cost at a point, and a Gauss-Newton model of a smooth function that rises with it.

    Far from a match Γ mostly circles the rim of the Smith chart, and its own Jacobian would
    make the steps tiny. Γ over the transmitted wave is nearly linear in a ladder's reactances
    and has the same zeros, so the curvature comes from that. Near a match the two agree.

    With `seek_zero` the model is of that ratio itself. It leads to a sharp match from afar,
    where loss hides the way in |Γ|; but where there is no match, its minimum is not the best.
    """

    def along(direction: jax.Array) -> tuple:
        return jax.jvp(lambda at: problem.response(problem.setting(at)), (unit,), (direction,))

    response, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(unit), dtype=unit.dtype))
    at = jax.tree.map(lambda leaf: leaf[None], response)
    jacobian: Pair = slopes.gamma - at.gamma * (slopes.transfer / at.transfer)
    products = (jacobian[:, None] * jacobian[None].conj()).re
    curvature = 2 * (abs(1 - response.shortfall) + 1e-5)[None, None] * products
    quadratic = Quadratic(response.shortfall, slopes.shortfall, curvature)
    if problem.goal.across:
        quadratic = _combine(quadratic, problem.goal)
    else:
        slope = 2 * (jacobian * at.gamma.conj()).re
        scale = 1 / (response.transfer.power() + _TINY)
        ratio = Quadratic(response.gamma.power() * scale, slope * scale, 2 * products * scale)
        quadratic = select(jnp.asarray(seek_zero), ratio, quadratic)
    return problem.cost_of(response.shortfall), quadratic


def presses_on_bound(unit: jax.Array, gradient: jax.Array) -> jax.Array:
    """Which controls are at an end of their range, with the cost falling beyond it."""
    return ((unit <= 0) & (gradient > 0)) | ((unit >= 1) & (gradient < 0))


def damped_move(
    quadratic: Quadratic, unit: jax.Array, damping: jax.Array, frozen: jax.Array
) -> jax.Array:
    """The Levenberg-Marquardt move, with controls held that are frozen or press on a bound.

    A control that would leave its range stops at the bound, and the others make up for it.
    """
    gradient, identity = quadratic.gradient, np.eye(len(unit), dtype=unit.dtype)
    matrix = quadratic.curvature * (1 + damping * identity) + _TINY * identity

    def best_move(held: jax.Array, imposed: jax.Array) -> jax.Array:
        rows = jnp.where(held[:, None], identity, matrix)
        move = solve_small(rows, jnp.where(held, imposed, -gradient)[:, None])[:, 0]
        return jnp.where(jnp.isfinite(move), move, 0)

    held = frozen | presses_on_bound(unit, gradient)
    free = best_move(held, jnp.zeros_like(unit))
    room = jnp.where(free > 0, 1 - unit, unit) / jnp.maximum(abs(free), _TINY)
    # Only the first bound that is met: the correction may keep the other controls inside.
    stopped = (room < 1) & (room == room.min()) & ~held
    return best_move(held | stopped, jnp.where(stopped, jnp.clip(unit + free, 0, 1) - unit, 0))


def _combine(each: Quadratic, goal: Goal) -> Quadratic:
    """One model from those of P frequencies, which are on the last axis."""
    if goal == Goal("gain", "mean"):
        return Quadratic(*(part.mean(axis=-1) for part in each))
    magnitude = jnp.sqrt(jnp.maximum(each.value, _TINY))
    slope = each.gradient / (2 * magnitude[None])
    curvature = each.curvature / (2 * magnitude[None, None])
    if goal.across == "mean":
        value, gradient, bend = magnitude.mean(), slope.mean(axis=-1), curvature.mean(axis=-1)
    else:
        share = jax.nn.softmax(magnitude / SOFTNESS)
        value = SOFTNESS * jax.nn.logsumexp(magnitude / SOFTNESS)
        gradient = jnp.sum(share[None] * slope, axis=-1)
        spread = slope - gradient[:, None]
        corner = spread[:, None] * spread[None] / SOFTNESS
        bend = jnp.sum(share[None, None] * (curvature + corner), axis=-1)
    return Quadratic(value**2, 2 * value * gradient, 2 * value * bend)


def solve_small(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """Gauss-Jordan, without pivoting. It spans a batch, where LAPACK takes a call per scenario."""
    size = len(matrix)
    table, numbers = jnp.concatenate([matrix, right], axis=1), np.arange(size)[:, None]
    for pivot in range(size):
        row = table[pivot, None] / table[pivot, pivot]
        table = jnp.where(numbers == pivot, row, table - table[:, pivot, None] * row)
    return table[:, size:]
