"""How the best setting moves when the problem does, by the implicit function theorem.

The answer u, in shares of each range, meets a condition F(u, θ) = 0, where θ is the frequency, the
load, the target and the model. The condition goes on holding as θ moves, so
∂F/∂u du + ∂F/∂θ dθ = 0:

    at a root of Γ         du = −J⁺ (∂Γ/∂θ) dθ,   J = ∂Γ/∂u
    at any other minimum   du = −H⁻¹ (∂g/∂θ) dθ,  in `minima`

A control that is stepped, or on a bound, is left out of u. The other fields of a result follow from

    dS = (∂S/∂θ) dθ + (∂S/∂u) du

Shapes: N rows, and K controls, of which C are continuous. A list over C takes the place of a short
last axis, which would keep the compiler from vectorising.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from jaxmatch.backend.loops import map_blocks
from jaxmatch.backend.pairs import Pair
from jaxmatch.backend.trees import select, varying_like
from jaxmatch.domain import Domain, Model
from jaxmatch.match.minima import differential, moves_of_minima
from jaxmatch.match.pipeline import Recovered, Trial, find_load, report, try_present, try_setting
from jaxmatch.reflection import TwoPort, mismatch
from jaxmatch.rows import Rows, cleaned
from jaxmatch.solvers.pool import Demand, Pool
from jaxmatch.solvers.problem import Goal, Problem

T = TypeVar("T")

# A solver stops short. Its answer is a root if |Γ| is under the first, and Newton's step to the
# root under the second, as a share of each range.
_NEARLY_ZERO, _NEAR_ROOT = 0.02, 0.002
# With det(J Jᵀ) under this, the free controls move Γ along one line at most.
_SINGULAR = 1e-20


class _Tuned(NamedTuple):
    """S at an answer, and its RMS error."""

    s: TwoPort
    sigma: jax.Array

    @staticmethod
    def of(trial: Trial) -> "_Tuned":
        return _Tuned(TwoPort.of(trial.s), trial.sigma)


class _Linearisation(NamedTuple):
    """What is found once about an answer, and is not differentiated.

    Attributes:
        finite: The row is valid, and the model finite there.
        informative: Its reading says something of the load.
        present: The trial of the setting at which it was read.
        tuned: That of the answer.
        partials: ∂tuned/∂u, C of them.
        is_root: Whether the answer is a root.
        pseudo_inverse: The C rows of J⁺ if so, or else zeros. There are none if no answer can be.
    """

    finite: Bool[Array, ""]
    informative: Bool[Array, ""]
    present: Trial | None
    tuned: _Tuned
    partials: list[_Tuned]
    is_root: Bool[Array, ""]
    pseudo_inverse: list[Pair]


def local_matcher(
    model: Model, goal: Goal, rows: Rows, controls: Float[Array, "N K"], pool: Pool
) -> Callable[[Model, Rows], dict[str, jax.Array]]:
    """A function with the first derivatives of the matcher that gave these rows these controls."""
    domain, continuous = model.domain, _continuous(model.domain)
    known = _linearised(model, goal, rows, controls, pool)
    known = select(known.finite, known, _zeros(known))
    controls = _with_stand_ins(known.finite, controls)

    def nearby(model: Model, rows: Rows) -> dict[str, jax.Array]:
        rows, valid = jax.vmap(partial(cleaned, domain))(_with_stand_ins(known.finite, rows))
        present = _known_as(known.present, jax.vmap(partial(try_present, model))(rows))
        # An open circuit gives the same load as a nearly open one, without its overflows.
        present = select(known.informative, present, _zeros(present))
        found = Recovered(rows, valid, jax.vmap(find_load)(rows, present))
        load = found.estimate.load

        # With u held: (∂S/∂θ) dθ, and (∂Γ/∂θ) dθ.
        held = jax.vmap(partial(try_setting, model))(rows.frequency, controls)
        tuned = _known_as(known.tuned, _Tuned.of(held))
        d_gamma = differential(mismatch(tuned.s.input_reflection(load), rows.target))

        problems = Problem(model, rows.frequency, load, goal, rows.target)
        u = _shares(domain, controls)
        at_minima = moves_of_minima(problems, u, known.finite & ~known.is_root, continuous, pool)
        columns = list(controls.T)
        for c, k in enumerate(np.flatnonzero(continuous).tolist()):
            du = at_minima[:, k]
            if known.pseudo_inverse:
                du -= _dot(known.pseudo_inverse[c], d_gamma)
            tuned = _plus_product(tuned, known.partials[c], du)
            columns[k] += du * domain.controls[int(k)].span
        moved = jnp.stack(columns, axis=-1)
        fields = jax.vmap(partial(report, model))(found, moved, *tuned) | {"controls": moved}
        del fields["status"]
        return select(known.finite, fields, stop_gradient(fields))

    return nearby


def pseudo_inverse(jacobian: list[Pair]) -> tuple[list[Pair], jax.Array]:
    """The rows of J⁺ = Jᵀ (J Jᵀ)⁻¹, and det(J Jᵀ), for the real 2 × C matrix with these columns.

    Forming J Jᵀ would square the condition number. With the 2 × 2 minors m_kl = Im(conj(J_k) J_l),
    the Cauchy-Binet formula gives det(J Jᵀ) = Σ m_kl² / 2, and row k is −i Σ_l m_kl J_l / det.
    """
    minors = [[(j_k.conj() * j_l).im for j_l in jacobian] for j_k in jacobian]
    det = sum(m**2 for row in minors for m in row) / 2
    sums = [reduce(Pair.__add__, map(Pair.__mul__, jacobian, row)) for row in minors]
    return [Pair(each.im / det, -each.re / det) for each in sums], jnp.asarray(det)


def _linearised(
    model: Model, goal: Goal, rows: Rows, controls: Float[Array, "N K"], pool: Pool
) -> _Linearisation:
    """Each row's. Only the model's part needs much memory, and runs in blocks."""
    domain, continuous = model.domain, _continuous(model.domain)
    whole_ranges = np.diag(domain.upper - domain.lower).astype(controls.dtype)[continuous]

    def evaluate(row: Rows, answer: jax.Array) -> tuple[Trial | None, Trial, Trial]:
        row, _ = cleaned(domain, row)
        at, derivative = jax.linearize(partial(try_setting, model, row.frequency), answer)
        directions = varying_like(jnp.asarray(whole_ranges), (answer, at))
        return try_present(model, row), at, jax.vmap(derivative)(directions)

    def linearise(row: Rows, u: Array, present: Trial | None, at: Trial, along: Trial) -> Any:
        row, valid = cleaned(domain, row)
        estimate, tuned = find_load(row, present), _Tuned.of(at)
        partials = [_Tuned.of(Trial(*each)) for each in zip(*along, strict=True)]
        root: tuple[jax.Array, list[Pair]] = jnp.array(False), []
        if goal.seeks_zero and len(partials) >= 2:
            d_s = [each.s for each in partials]
            root = _root(tuned.s, d_s, estimate.load, row.target, u[continuous])
        finite = valid & _all_finite((estimate.load, tuned, partials))
        informative = estimate.is_informative().all()
        return _Linearisation(finite, informative, present, tuned, partials, *root)

    demand = Demand(2 * (2 + len(whole_ranges)) * rows.frequency[0].size)
    block, count = pool.block(model, demand, len(controls)), jnp.int32(len(controls))
    trials = map_blocks(lambda part: jax.vmap(evaluate)(*part), (rows, controls), count, block)
    return jax.vmap(linearise)(rows, _shares(domain, controls), *trials)


def _root(
    s: TwoPort, partials: list[TwoPort], load: Pair, target: Pair | None, u: Float[Array, " C"]
) -> tuple[Bool[Array, ""], list[Pair]]:
    """Whether Γ has a root in range next to u; and the rows of J⁺ if so, or else zeros."""
    gamma, d_gamma = jax.linearize(lambda s: mismatch(s.input_reflection(load), target), s)
    free = ((u > 0) & (u < 1)).astype(u.dtype)
    inverse, det = pseudo_inverse([d_gamma(ds) * free[c] for c, ds in enumerate(partials)])
    is_root = (abs(gamma) < _NEARLY_ZERO) & (det > _SINGULAR)
    for c, row in enumerate(inverse):
        step = -_dot(row, gamma)
        is_root &= (abs(step) < _NEAR_ROOT) & (u[c] + step >= 0) & (u[c] + step <= 1)
    return is_root, select(is_root, inverse, _zeros(inverse))


def _continuous(domain: Domain) -> Bool[np.ndarray, " K"]:
    return np.array([control.levels is None for control in domain.controls])


def _shares(domain: Domain, controls: Float[Array, "N K"]) -> Float[Array, "N K"]:
    """u. A setting that only rounding keeps off a bound gets exactly 0 or 1."""
    ends = [[each.lower, each.upper, each.slack] for each in domain.controls]
    lower, upper, slack = np.array(ends, controls.dtype).T[:, None]
    u = jnp.where(controls <= lower + slack, 0, (controls - lower) / (upper - lower))
    return jnp.where(controls >= upper - slack, 1, u)


def _dot(a: Pair, b: Pair) -> jax.Array:
    """Of two complex numbers as real vectors."""
    return a.re * b.re + a.im * b.im


def _plus_product(value: T, partial: T, du: Float[Array, " N"]) -> T:
    """`value + partial du`, for pytrees with the rows on their first axis."""
    return jax.tree.map(
        lambda x, dx: x + dx * jnp.expand_dims(du, range(1, x.ndim)), value, partial
    )


def _with_stand_ins(finite: Bool[Array, " N"], rows: T) -> T:
    """A finite row in place of each other one, since a NaN would pass through a zero derivative."""
    first = jnp.argmax(finite)
    stand_in = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf[first], leaf.shape), rows)
    return select(finite, rows, stop_gradient(stand_in))


@jax.custom_jvp
def _known_as(value: Any, computed: Any) -> Any:
    """The value, with the derivatives of the same value `computed` again.

    Where nothing moves that one, as when only the readings do, the compiler drops its computation.
    """
    return value


_known_as.defjvp(lambda primals, tangents: (primals[0], varying_like(tangents[1], primals[0])))


def _zeros(tree: T) -> T:
    return jax.tree.map(jnp.zeros_like, tree)


def _all_finite(tree: Any) -> jax.Array:
    """One test of the leaves' sum, in place of one for each."""
    return jnp.isfinite(reduce(jnp.add, jax.tree.leaves(tree))).all()
