"""How the best setting moves when the problem does, by the implicit function theorem.

An answer c satisfies a condition F(c, θ) = 0, where θ is the frequency, the load and the model.
So dc = -(∂F/∂c)⁻¹ ∂F/∂θ dθ. At a root F is Γ. At any other minimum it is the cost's gradient.
Controls that are stepped, or that press on a bound, are left out of c and stay where they are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxmatch.backend.loops import map_blocks
from jaxmatch.backend.pairs import Pair
from jaxmatch.backend.trees import Partitioned, select, varying_like
from jaxmatch.domain import Model
from jaxmatch.match.pipeline import Recovered, Rows, Trial, recover, report, try_setting
from jaxmatch.match.uncertainty import ANYWHERE
from jaxmatch.reflection import TwoPort
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.solvers.stages.quadratic import SOFTNESS, Quadratic, damped_move, solve_small

# An answer is a root if Γ is under this, and Newton's step under this share of each range.
_NEARLY_ZERO = 0.02
_NEAR_ROOT = 0.002
# Any other answer is refined, since a solver stops short of the minimum. It has a slope only if
# that settles, within this share of each range.
_REFINEMENTS = 12
_SETTLED = 1e-3
_NEAR_MINIMUM = 0.25
# Rows whose answer is no root need second derivatives. They go a few at a time.
_BLOCK = 64
_ROWS_AT_ONCE = 1024
_TINY = 1e-20


class _Root(NamedTuple):
    """Whether an answer is a root. Then a change g of Γ moves control k by Re(conj(g) pull[k])."""

    found: jax.Array
    pull: Pair


def local_matcher(
    model: Model, goal: Goal, rows: Rows, controls: jax.Array
) -> Callable[[Model, Rows], dict[str, jax.Array]]:
    """A function with the first derivatives of the matcher that answered these rows so."""
    smooth = np.array([control.levels is None for control in model.domain.controls])
    spans = (model.domain.upper - model.domain.lower).astype(controls.dtype)

    def survey(row: Rows, answer: jax.Array) -> tuple[Recovered, jax.Array, Trial, Trial, _Root]:
        found = recover(model, row)
        trial, slopes = _trial_and_slopes(model, found.row.frequency, answer, smooth * spans)
        problem = Problem(model, found.row.frequency, found.estimate.load, goal)
        sound = found.valid & _finite((found.estimate.load, trial, slopes))
        return found, sound, trial, slopes, _root(problem, answer, trial, slopes, smooth)

    count = jnp.int32(len(controls))
    found, sound, _, slopes, roots = map_blocks(
        lambda part: jax.vmap(survey)(*part), (rows, controls), count, _ROWS_AT_ONCE
    )
    slopes = select(sound, slopes, jax.tree.map(jnp.zeros_like, slopes))
    seen = (found.estimate.error() < ANYWHERE).reshape(len(sound), -1).all(axis=1)

    # A sound row stands in for the others, since a NaN would pass through a slope of zero.
    stand_in = jnp.argmax(sound)

    def made_sound(tree: Any) -> Any:
        spare = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf[stand_in], leaf.shape), tree)
        return select(sound, tree, stop_gradient(spare))

    controls = made_sound(controls)

    def nearby(model: Model, rows: Rows) -> dict[str, jax.Array]:
        found = jax.vmap(lambda *row: recover(model, *row))(made_sound(rows), sound & seen)
        frequency, load = found.row.frequency, found.estimate.load
        trials = jax.vmap(lambda *state: try_setting(model, *state))(frequency, controls)
        moves = jnp.zeros_like(controls)
        if roots.pull is not None:
            change = _change(TwoPort.of(trials.s).input_reflection(load))[:, None]
            moves = select(sound & roots.found, (change.conj() * roots.pull).re, moves)
        if smooth.any():
            problems = Problem(model, frequency, load, goal)
            moves += _moves_of_minima(problems, controls, sound & ~roots.found, smooth)
        trials = jax.tree.map(_carried(moves), trials, slopes)
        moved = controls + moves * spans[None]
        fields = jax.vmap(lambda *row: report(model, *row))(found, moved, trials)
        del fields["status"]
        fields["controls"] = moved
        return select(sound, fields, stop_gradient(fields))

    return nearby


def _trial_and_slopes(
    model: Model, frequency: jax.Array, controls: jax.Array, strides: np.ndarray
) -> tuple[Trial, Trial]:
    """The trial, and on a leading axis its derivative along each control's stride."""

    def along(direction: jax.Array) -> tuple[Trial, Trial]:
        return jax.jvp(lambda at: try_setting(model, frequency, at), (controls,), (direction,))

    directions = varying_like(jnp.asarray(np.diag(strides), controls.dtype), controls)
    return jax.vmap(along, out_axes=(None, 0))(directions)


def _root(
    problem: Problem, controls: jax.Array, trial: Trial, slopes: Trial, smooth: np.ndarray
) -> _Root:
    """Solve Γ + J dc = 0. With more than two free controls, take the shortest such move."""
    if problem.goal != Goal() or smooth.sum() < 2:
        return _Root(jnp.array(False), None)  # type: ignore[arg-type]
    gamma, reflect = jax.linearize(lambda s: TwoPort.of(s).input_reflection(problem.load), trial.s)
    unit = problem.unit(controls)
    jacobian = jax.vmap(reflect)(slopes.s) * ((unit > 0) & (unit < 1)).astype(unit.dtype)
    # From the 2 x 2 minors (Cauchy-Binet), since J Jᵀ would square the condition number.
    minors = (jacobian[:, None].conj() * jacobian[None]).im
    area = jnp.sum(minors**2) / 2
    total = jax.tree.map(lambda part: jnp.sum(minors * part[None], axis=1), jacobian)
    pull = Pair(-total.im, total.re) * (1 / jnp.maximum(area, _TINY))
    step = (gamma[None].conj() * pull).re
    inside = (unit + step >= 0) & (unit + step <= 1)
    found = (abs(gamma) < _NEARLY_ZERO) & (area > _TINY) & ((abs(step) < _NEAR_ROOT) & inside).all()
    return _Root(found, select(found, pull, pull * 0))


def _moves_of_minima(
    problems: Problem, controls: jax.Array, wanted: jax.Array, smooth: np.ndarray
) -> jax.Array:
    """Zeros `(N, K)` whose derivatives, in the wanted rows, are the moves of their minima."""
    total, goal = len(wanted), problems.goal
    block = min(max(_BLOCK, total // 256), total)
    # The wanted rows come first, so that most blocks have nothing to do.
    order = jnp.pad(jnp.argsort(~wanted), (0, -total % block), constant_values=total)
    order = order.reshape(-1, block)
    rows = problems.frequency, problems.load, controls
    parts = jax.tree.map(lambda leaf: jnp.take(leaf, order, axis=0, mode="clip"), rows)
    live = jnp.take(wanted, order, mode="fill", fill_value=False)

    fixed = stop_gradient(Partitioned.of(problems.model)).whole()

    def settle(frequency: jax.Array, load: Pair, controls: jax.Array) -> tuple[jax.Array, ...]:
        return _settle(Problem(fixed, frequency, load, goal), controls, smooth)

    def settle_block(part: Any) -> Any:
        return jax.vmap(settle)(*jax.tree.map(lambda leaf: leaf[0], part))

    busy = live.any(axis=1)
    units, inverses = map_blocks(
        lambda part: jax.tree.map(lambda leaf: leaf[None], settle_block(part)),
        stop_gradient(parts),
        busy.sum(dtype=jnp.int32),
        1,
    )
    live &= (inverses != 0).any(axis=(2, 3))

    def move(live: jax.Array, row: Any, unit: jax.Array, inverse: jax.Array) -> jax.Array:
        # What is not live may be singular, so nothing may flow through it.
        frequency, load = select(live, row[:2], (stop_gradient(row[0]), row[1] * 0))
        problem = Problem(problems.model, frequency, load, goal)
        gradient = jax.grad(_smooth_cost, argnums=1)(problem, jnp.where(live, unit, 0.5))
        return jnp.where(live, -jnp.sum(inverse * _change(gradient)[None], axis=1), 0)

    # Checkpointed, or reverse mode would keep every block's activations, busy or not.
    @jax.checkpoint
    def move_block(part: Any) -> jax.Array:
        busy, *rest = part
        return jax.lax.cond(busy, lambda: jax.vmap(move)(*rest), lambda: 0 * rest[2])

    moves = jax.lax.map(move_block, (busy, live, parts, units, inverses))
    moves = moves.reshape(order.size, -1)
    return jnp.zeros_like(controls).at[order.ravel()].add(moves, mode="drop")


def _settle(
    problem: Problem, controls: jax.Array, smooth: np.ndarray
) -> tuple[jax.Array, jax.Array]:
    """The minimum next to an answer, and the inverse curvature there: zero if there is none."""
    start = jnp.clip(problem.unit(controls), 0, 1)

    def expand(unit: jax.Array) -> Quadratic:
        def slope(at: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            value, gradient = jax.value_and_grad(_smooth_cost, argnums=1)(problem, at)
            return gradient, (value, gradient)

        curvature, (value, gradient) = jax.jacfwd(slope, has_aux=True)(unit)
        return Quadratic(value, gradient, curvature)

    def refine(_: Any, last: tuple) -> tuple:
        unit, quadratic, trial, damping = last
        tried = expand(trial)
        better = tried.value <= quadratic.value * (1 + 4 * jnp.finfo(unit.dtype).eps)
        unit, quadratic = select(better, (trial, tried), (unit, quadratic))
        damping = jnp.where(better, damping / 30, jnp.maximum(damping * 30, 1e-3))
        move = damped_move(quadratic, unit, damping, jnp.asarray(~smooth))
        return unit, quadratic, jnp.clip(unit + move, 0, 1), damping

    unknown = Quadratic(start[0] + jnp.inf, 0 * start, jnp.diag(0 * start))
    first = varying_like((start, unknown, start, 0 * start[0]), (start, problem.load))
    unit, (_, gradient, curvature), *_ = jax.lax.fori_loop(0, _REFINEMENTS, refine, first)

    free = smooth & ~(((unit <= 0) & (gradient > 0)) | ((unit >= 1) & (gradient < 0)))
    both, identity = free[:, None] & free[None], jnp.eye(len(unit), dtype=unit.dtype)
    # Along a valley of equally good settings, the ridge picks the shortest move.
    ridge = 2 * jnp.finfo(unit.dtype).eps * jnp.sum(jnp.where(both, curvature * identity, 0))
    matrix = jnp.where(both, curvature + ridge * identity, identity)
    inverse = jnp.where(both, solve_small(matrix, identity), 0)
    remaining = jnp.sum(inverse * gradient[None], axis=1)
    settled = (abs(remaining) < _SETTLED) & (abs(unit - start) < _NEAR_MINIMUM)
    minimum = (settled & (jnp.diag(inverse) >= 0)).all() & jnp.isfinite(inverse).all()
    return jnp.where(minimum, unit, start), jnp.where(minimum, inverse, 0)


def _smooth_cost(problem: Problem, unit: jax.Array) -> jax.Array:
    """A function with the cost's minima, and with its corners rounded off."""
    shortfall = problem.response(problem.setting(unit)).shortfall
    if problem.goal.across is None or problem.goal == Goal("gain", "mean"):
        return shortfall.mean()
    magnitude = jnp.sqrt(abs(shortfall) + SOFTNESS**2)
    if problem.goal.across == "mean":
        return magnitude.mean()
    return SOFTNESS * jax.nn.logsumexp(magnitude / SOFTNESS)


def _change(value: Any) -> Any:
    """Zero, with the derivatives of the value."""
    return value - stop_gradient(value)


def _carried(moves: jax.Array) -> Callable[[jax.Array, jax.Array], jax.Array]:
    def carry(value: jax.Array, slopes: jax.Array) -> jax.Array:
        shaped = moves.reshape(moves.shape + (1,) * (value.ndim - 1)).astype(value.dtype)
        return value + jnp.sum(slopes * shaped, axis=1)

    return carry


def _finite(tree: Any) -> jax.Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
