"""How the best setting moves when the problem does, by the implicit function theorem.

An answer c satisfies a condition F(c, θ) = 0, where θ is the frequency, the load and the model.
So dc = -(∂F/∂c)⁻¹ ∂F/∂θ dθ. At a root F is Γ. At any other minimum it is the cost's gradient.
Controls that are stepped, or that press on a bound, are left out of c and stay where they are.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxmatch.backend.loops import map_blocks
from jaxmatch.backend.pairs import Pair
from jaxmatch.backend.trees import select, varying_like
from jaxmatch.domain import Model
from jaxmatch.match.minima import change_of, moves_of_minima
from jaxmatch.match.pipeline import (
    Recovered,
    Trial,
    find_load,
    report,
    try_present,
    try_setting,
)
from jaxmatch.reflection import TwoPort
from jaxmatch.rows import Rows, cleaned
from jaxmatch.solvers.pool import Demand, Pool
from jaxmatch.solvers.problem import Goal, Problem

# An answer is a root if Γ is under this, and Newton's step under this share of each range.
_NEARLY_ZERO = 0.02
_NEAR_ROOT = 0.002
_TINY = 1e-20

_Tuned = tuple[TwoPort, jax.Array]


class _Root(NamedTuple):
    """At a root that is `found`, a change g of Γ moves control k by Re(conj(g) pulls[k])."""

    found: jax.Array
    pulls: list[Pair]


class _Survey(NamedTuple):
    """What is found once about an answer, and is not differentiated.

    Attributes:
        sound: The row is valid, and the model finite there.
        seen: Its reading says something of the load.
        present: The trial of the setting at which it was read.
        there: S and its error at the answer.
        slopes: Their derivatives along the whole range of each continuous control.
    """

    sound: jax.Array
    seen: jax.Array
    present: Trial | None
    there: _Tuned
    slopes: list[_Tuned]
    root: _Root


def local_matcher(
    model: Model, goal: Goal, rows: Rows, controls: jax.Array, pool: Pool
) -> Callable[[Model, Rows], dict[str, jax.Array]]:
    """A function with the first derivatives of the matcher that answered these rows so."""
    smooth = np.array([control.levels is None for control in model.domain.controls])
    spans = (model.domain.upper - model.domain.lower).astype(controls.dtype)

    def evaluate(row: Rows, answer: jax.Array) -> tuple[Trial | None, Trial, Trial]:
        row, _ = cleaned(model.domain, row)
        there, along = jax.linearize(partial(try_setting, model, row.frequency), answer)
        strides = varying_like(jnp.asarray(np.diag(spans)[smooth]), (answer, there))
        return try_present(model, row), there, jax.vmap(along)(strides)

    def survey(
        row: Rows, answer: jax.Array, present: Trial | None, at: Trial, along: Trial
    ) -> _Survey:
        row, valid = cleaned(model.domain, row)
        estimate, there = find_load(row, present), _as_pairs(at)
        # A control at a time: a short last axis would keep the compiler from vectorising.
        slopes = [_as_pairs(Trial(along.s[k], along.sigma[k])) for k in range(smooth.sum())]
        problem = Problem(model, row.frequency, estimate.load, goal)
        root = _root(problem, problem.unit(answer)[smooth], there[0], [s for s, _ in slopes])
        sound = valid & _finite((estimate.load, there, slopes))
        return _Survey(sound, estimate.is_informative().all(), present, there, slopes, root)

    count = jnp.int32(len(controls))
    demand = Demand(2 * (2 + int(smooth.sum())) * rows.frequency[0].size)
    block = pool.buckets(model, demand, len(controls))[0].slots
    trials = map_blocks(lambda x: jax.vmap(evaluate)(*x), (rows, controls), count, block)
    known = jax.vmap(survey)(rows, controls, *trials)
    sound = known.sound
    # A sound row stands in for the others, since a NaN would pass through a slope of zero.
    stand_in = jnp.argmax(sound)

    def made_sound(tree: Any) -> Any:
        spare = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf[stand_in], leaf.shape), tree)
        return select(sound, tree, stop_gradient(spare))

    controls, blank = made_sound(controls), jax.tree.map(jnp.zeros_like, known)
    known = select(sound, known, blank)

    def nearby(model: Model, rows: Rows) -> dict[str, jax.Array]:
        rows, valid = jax.vmap(partial(cleaned, model.domain))(made_sound(rows))
        present = _known_as(known.present, jax.vmap(partial(try_present, model))(rows))
        # An open circuit gives the same load as a nearly open one, without its overflows.
        present = select(known.seen, present, jax.tree.map(jnp.zeros_like, present))
        found = Recovered(rows, valid, jax.vmap(find_load)(rows, present))
        load = found.estimate.load
        there = _as_pairs(jax.vmap(partial(try_setting, model))(rows.frequency, controls))
        there = _known_as(known.there, there)

        problems = Problem(model, rows.frequency, load, goal)
        minima = moves_of_minima(problems, controls, sound & ~known.root.found, smooth, pool)
        change, answers = change_of(there[0].input_reflection(load)), list(controls.T)
        for number, index in enumerate(np.flatnonzero(smooth)):
            move = minima[:, index]
            if known.root.pulls:
                move += (change.conj() * known.root.pulls[number]).re
            there = jax.tree.map(partial(_carried, move), there, known.slopes[number])
            answers[index] += move * spans[index]
        moved = jnp.stack(answers, axis=-1)
        fields = jax.vmap(partial(report, model))(found, moved, *there) | {"controls": moved}
        del fields["status"]
        return select(sound, fields, stop_gradient(fields))

    return nearby


def _root(problem: Problem, unit: jax.Array, s: TwoPort, slopes: list[TwoPort]) -> _Root:
    """Solve Γ + J dc = 0. With more than two free controls, take the shortest such move."""
    if problem.goal != Goal() or len(slopes) < 2:
        return _Root(jnp.array(False), [])
    gamma, reflect = jax.linearize(lambda s: s.input_reflection(problem.load), s)
    free = ((unit > 0) & (unit < 1)).astype(unit.dtype)
    jacobian = [reflect(slope) * free[k] for k, slope in enumerate(slopes)]
    # From the 2 x 2 minors (Cauchy-Binet), since J Jᵀ would square the condition number.
    minors = [[(one.conj() * other).im for other in jacobian] for one in jacobian]
    area = sum(minor**2 for row in minors for minor in row) / 2
    found, pulls = (abs(gamma) < _NEARLY_ZERO) & (area > _TINY), []
    for k, row in enumerate(minors):
        total = reduce(Pair.__add__, map(Pair.__mul__, jacobian, row))
        pulls.append(Pair(-total.im / area, total.re / area))
        step = (gamma.conj() * pulls[k]).re
        found &= (abs(step) < _NEAR_ROOT) & (unit[k] + step >= 0) & (unit[k] + step <= 1)
    return _Root(found, select(found, pulls, jax.tree.map(jnp.zeros_like, pulls)))


def _as_pairs(trial: Trial) -> _Tuned:
    return TwoPort.of(trial.s), trial.sigma


def _carried(move: jax.Array, value: jax.Array, slope: jax.Array) -> jax.Array:
    return value + slope * move.reshape(move.shape + (1,) * (value.ndim - 1))


@jax.custom_jvp
def _known_as(value: Any, computed: Any) -> Any:
    """The same value twice. If nothing moves the second, the compiler need not compute it."""
    return value


_known_as.defjvp(lambda values, moves: (values[0], varying_like(moves[1], values[0])))


def _finite(tree: Any) -> jax.Array:
    return jnp.isfinite(reduce(jnp.add, jax.tree.leaves(tree))).all()
