"""A local quadratic model of the cost, and its minimum within the ranges.

Vectors and matrices over the few controls are lists of scalars. Across a batch each scalar is one
long array, so a compiler fuses all this into a few kernels; a short axis would cut it into dozens.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmatch.backend.pairs import Pair
from jaxmatch.backend.trees import select, varying_like
from jaxmatch.domain import real_array
from jaxmatch.solvers.problem import Goal, Problem

Vector = list[jax.Array]

# The worst of several frequencies has corners. It is rounded off over this much |Γ|.
SOFTNESS = 1e-3
_TINY = 1e-12


class Quadratic(NamedTuple):
    """`value + gradient·d + d·curvature·d / 2` for a move `d`, in coordinates from 0 to 1.

    The curvature is symmetric, so each of its rows ends at the diagonal.
    """

    value: jax.Array
    gradient: Vector
    curvature: list[Vector]

    @staticmethod
    def of(value: jax.Array, gradient: jax.Array, curvature: jax.Array) -> "Quadratic":
        rows = [list(row[: number + 1]) for number, row in enumerate(curvature)]
        return Quadratic(value, list(gradient), rows)

    def square(self) -> list[Vector]:
        """The whole curvature."""
        controls = range(len(self.gradient))
        return [[self.curvature[max(i, j)][min(i, j)] for j in controls] for i in controls]


class Damping(NamedTuple):
    """How Marquardt's λ changes. It stays over `least`; after a worse trial, over `retry`."""

    first: float
    factor_if_better: float
    least: float
    factor_if_worse: float
    retry: float


class Descent(NamedTuple):
    """Damped Newton. `quadratic` holds at `unit`, the best point so far; `trial` is tried next."""

    unit: Vector
    quadratic: Quadratic
    trial: Vector
    damping: jax.Array
    iteration: jax.Array

    @staticmethod
    def at(unit: Vector, rule: Damping) -> "Descent":
        zeros = [real_array(0)] * len(unit)
        unknown = Quadratic(real_array(jnp.inf), zeros, [zeros[: n + 1] for n in range(len(unit))])
        return Descent(unit, unknown, unit, real_array(rule.first), jnp.int32(0))

    def advanced(
        self, tried: Quadratic, better: jax.Array, rule: Damping, frozen: Sequence[bool]
    ) -> tuple["Descent", Vector]:
        """The descent after its trial gave the model `tried`, and the move to its next trial."""
        unit, quadratic = select(better, (self.trial, tried), (self.unit, self.quadratic))
        damping = jnp.where(
            better,
            jnp.maximum(self.damping * rule.factor_if_better, rule.least),
            jnp.maximum(self.damping * rule.factor_if_worse, rule.retry),
        )
        move = damped_move(quadratic, unit, damping, frozen)
        trial = [jnp.clip(here + step, 0, 1) for here, step in zip(unit, move, strict=True)]
        return Descent(unit, quadratic, trial, damping, self.iteration + 1), move


def expand(
    problem: Problem, unit: Vector, seek_zero: ArrayLike, unrolled: bool
) -> tuple[jax.Array, Quadratic]:
    """The cost at a point, and a Gauss-Newton model of a smooth function that rises with it.

    Far from a match Γ mostly circles the rim of the Smith chart, and its own Jacobian would
    make the steps tiny. The residual r = Γ / t, with t the transmitted wave, is nearly linear in
    a ladder's reactances and has the same zeros. So the curvature comes from

        J = t ∂r = ∂Γ - r ∂t

    With `seek_zero` the model is of |r|² itself. It leads to a sharp match from afar, where loss
    hides the way in |Γ|; but where there is no match, its minimum is not the best.
    """
    point = jnp.stack(unit)
    at, derivative = jax.linearize(lambda at: problem.response(problem.setting(at)), point)
    residual = at.gamma / at.transfer

    def column(direction: jax.Array) -> tuple[Pair, jax.Array]:
        partial = derivative(direction)
        return (partial.gamma - residual * partial.transfer).stored(), partial.shortfall

    directions = varying_like(np.eye(len(unit), dtype=point.dtype), point)
    jacobian, partials = zip(*_map(column, directions, unrolled), strict=True)
    gram = [
        [2 * (row * other.conj()).re for other in jacobian[: number + 1]]
        for number, row in enumerate(jacobian)
    ]
    curvature = _scaled(gram, abs(1 - at.shortfall) + 1e-5)
    quadratic = Quadratic(at.shortfall, list(partials), curvature)
    if problem.goal.across:
        quadratic = _combine(quadratic, problem.goal)
    else:
        gradient = [2 * (each * at.gamma.conj()).re for each in jacobian]
        ratio = Quadratic(at.gamma.power(), gradient, gram)
        ratio = _scaled(ratio, 1 / (at.transfer.power() + _TINY))
        quadratic = select(jnp.asarray(seek_zero), ratio, quadratic)
    return problem.cost_of(at.shortfall), quadratic


def presses_on_bound(unit: jax.Array, gradient: jax.Array) -> jax.Array:
    """Which controls are at an end of their range, with the cost falling beyond it."""
    return ((unit <= 0) & (gradient > 0)) | ((unit >= 1) & (gradient < 0))


def damped_move(
    quadratic: Quadratic, unit: Vector, damping: jax.Array, frozen: Sequence[bool]
) -> Vector:
    """The Levenberg-Marquardt move, with controls held that are frozen or press on a bound.

    A control that would leave its range stops at the bound, and the others make up for it.
    """
    gradient, curvature = quadratic.gradient, quadratic.square()
    controls = range(len(unit))

    def best_move(held: Vector, imposed: Vector) -> Vector:
        rows = [[jnp.where(held[i], 0, curvature[i][j]) for j in controls] for i in controls]
        for i in controls:
            rows[i][i] = jnp.where(held[i], 1, curvature[i][i] * (1 + damping) + _TINY)
        move = _eliminate(rows, [jnp.where(held[i], imposed[i], -gradient[i]) for i in controls])
        return [jnp.where(jnp.isfinite(each), each, 0) for each in move]

    held = [frozen[i] | presses_on_bound(unit[i], gradient[i]) for i in controls]
    free = best_move(held, [0 * each for each in unit])
    reach = [jnp.where(free[i] > 0, 1 - unit[i], -unit[i]) for i in controls]
    room = [abs(reach[i]) / jnp.maximum(abs(free[i]), _TINY) for i in controls]
    # Only the first bound that is met: the correction may keep the other controls inside.
    first = reduce(jnp.minimum, room)
    stopped = [(room[i] < 1) & (room[i] == first) & ~held[i] for i in controls]
    return best_move(
        [held[i] | stopped[i] for i in controls],
        [jnp.where(stopped[i], reach[i], 0) for i in controls],
    )


def solve_small(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """`jnp.linalg.solve` without pivoting. It spans a batch, where LAPACK takes a call per row."""
    return jnp.stack(_eliminate([list(row) for row in matrix], list(right)))


def _eliminate(matrix: list[Vector], right: Vector) -> Vector:
    """Solve by Gaussian elimination: the first unknown from the others, and those recursively."""
    if not matrix:
        return []
    (pivot, *top), *below = matrix
    top, target = [each / pivot for each in top], right[0] / pivot
    others = _eliminate(
        [[a - first * b for a, b in zip(row, top, strict=True)] for first, *row in below],
        [each - row[0] * target for each, row in zip(right[1:], below, strict=True)],
    )
    return [target - dot(top, others), *others]


def dot(first: Vector, second: Vector) -> Any:
    """The inner product."""
    return sum(a * b for a, b in zip(first, second, strict=True))


def _map(function: Callable[[Any], Any], rows: Any, unrolled: bool) -> list[Any]:
    """The function of each row. An accelerator fuses them if `unrolled`; a CPU compiles longer."""
    if unrolled:
        return [function(row) for row in rows]
    stacked = jax.vmap(function)(rows)
    return [jax.tree.map(itemgetter(number), stacked) for number in range(len(rows))]


def _scaled(tree: Any, factor: jax.Array) -> Any:
    return jax.tree.map(lambda leaf: leaf * factor, tree)


def _combine(each: Quadratic, goal: Goal) -> Quadratic:
    """One model from those of P frequencies, whose scalars are `(P,)`."""
    if goal.averages_power:
        return jax.tree.map(jnp.mean, each)
    magnitude = jnp.sqrt(jnp.maximum(each.value, _TINY))
    gradients = jnp.array(each.gradient) / (2 * magnitude[None])
    curvatures = jnp.array(each.square()) / (2 * magnitude[None, None])
    if goal.across == "mean":
        value, gradient, curvature = magnitude.mean(), gradients.mean(-1), curvatures.mean(-1)
    else:
        share = jax.nn.softmax(magnitude / SOFTNESS)
        value = SOFTNESS * jax.nn.logsumexp(magnitude / SOFTNESS)
        gradient = jnp.sum(share[None] * gradients, axis=-1)
        spread = gradients - gradient[:, None]
        corner = spread[:, None] * spread[None] / SOFTNESS
        curvature = jnp.sum(share[None, None] * (curvatures + corner), axis=-1)
    return Quadratic.of(value**2, 2 * value * gradient, 2 * value * curvature)
