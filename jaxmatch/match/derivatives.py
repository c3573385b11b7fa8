"""Gives a batch its derivatives: those of the answer, never of the search."""

from functools import partial
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxmatch.backend.programs import domain_jit
from jaxmatch.backend.trees import Partitioned
from jaxmatch.domain import Model
from jaxmatch.match.batching import Job, Plan, run_batch
from jaxmatch.match.implicit import local_matcher
from jaxmatch.match.packing import Layout
from jaxmatch.result import MatchResult
from jaxmatch.solvers.ideal import Ideal
from jaxmatch.solvers.pool import Pool
from jaxmatch.solvers.problem import Goal


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def differentiable_batch(job: Job, plan: Plan) -> Any:
    """`run_batch`. Nothing more is traced or compiled until it is differentiated."""
    return run_batch(job, plan)


@partial(differentiable_batch.defjvp, symbolic_zeros=True)
def _with_tangents(
    plan: Plan, primals: tuple[Job], tangents: tuple[Job]
) -> tuple[MatchResult, MatchResult]:
    job, (tangent,) = _first_order_only(*primals), tangents
    if plan.logged is not None:
        raise ValueError("a history has no derivatives: differentiate match_batch, where it ends")
    if isinstance(job.solver.whole(), Ideal):
        raise ValueError(
            "solver 'ideal' has no derivative, because its answer is not an optimum of the model: "
            "differentiate solver 'auto' on jaxmatch.ideal_l_network() instead"
        )
    result = run_batch(job, plan)
    given = [
        None if isinstance(each, SymbolicZero) else each
        for each in jax.tree.leaves((tangent.model, tangent.table))
    ]
    found = {}
    if result.status.size and any(each is not None for each in given):
        flat = plan.placement.gathered(result.controls).reshape(result.status.size, -1)
        push_forward = domain_jit(plan.domain, _tangents, static_argnums=(4, 5, 6))
        found = push_forward(job.model, job.table, flat, given, plan.goal, plan.layout, plan.pool)

    def tangent_of(name: str, field: jax.Array) -> Any:
        if name in found:
            return found[name].reshape(field.shape)
        return zero_from_primal(field, symbolic_zeros=True)

    return result, MatchResult(*map(tangent_of, result._fields, result))


def _tangents(
    model: Partitioned[Model],
    table: jax.Array | list[jax.Array],
    controls: jax.Array,
    given: list[jax.Array | None],
    goal: Goal,
    layout: Layout,
    pool: Pool,
) -> dict[str, jax.Array]:
    """The tangents of the result's fields, from those `given` of the model's arrays and the table.

    A leaf with None is held, so that nothing is computed for it.
    """
    values, structure = jax.tree.flatten((model, table))
    moving = [place for place, tangent in enumerate(given) if tangent is not None]

    with jax.default_matmul_precision("highest"):
        nearby = local_matcher(model.whole(), goal, layout.unpack(table), controls, pool)

        def match(*moved: jax.Array) -> dict[str, jax.Array]:
            changed = dict(zip(moving, moved, strict=True))
            leaves = [changed.get(place, each) for place, each in enumerate(values)]
            model, table = jax.tree.unflatten(structure, leaves)
            return nearby(model.whole(), layout.unpack(table))

        return jax.jvp(match, [values[at] for at in moving], [given[at] for at in moving])[1]


@jax.custom_jvp
def _first_order_only(job: Job) -> Job:
    return job


@_first_order_only.defjvp
def _refuse_second_order(primals: Any, tangents: Any) -> Any:
    raise ValueError(
        "a match has first derivatives only: for second ones, take finite differences of its "
        "gradient in float64"
    )
