"""The pure matcher on one device: recover the load, solve, judge the result."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmatch.backend.pairs import Pair
from jaxmatch.domain import Domain, Model, in_band, in_range, nearest_setting, real_array
from jaxmatch.match.uncertainty import (
    ANYWHERE,
    SIGMAS,
    LoadEstimate,
    estimate_load,
    judge,
    model_sigma,
    tuned_error,
)
from jaxmatch.reflection import TwoPort
from jaxmatch.result import MatchResult, Status
from jaxmatch.solvers.base import Check, Search, Solver, select
from jaxmatch.solvers.driver import Batch, Pool, map_blocks, run_stage, update_rows
from jaxmatch.solvers.problem import Goal, Problem

# Even for a load that is not known at all, the setting should let the next reading through.
_COARSEST_RESOLUTION = 0.5


class Rows(NamedTuple):
    """N scenarios. For one setting across P frequencies, the first two fields are `(N, P)`.

    Attributes:
        frequency: In Hz.
        gamma: The reading, or the load itself if `controls` is None.
        limit: The |Γ| under which a match complies.
        noise: The reading's σ.
        controls: The present setting, `(N, K)`.
    """

    frequency: jax.Array
    gamma: Pair
    limit: jax.Array
    noise: jax.Array
    controls: jax.Array | None


def match_rows(
    model: Model,
    solver: Solver,
    goal: Goal,
    pool: Pool,
    rows: Rows,
    key: jax.Array,
    index: jax.Array,
    count: jax.Array,
) -> MatchResult:
    """Match the first `count` rows; the others are padding. `index` seeds each row."""
    stages = solver.stages(model, goal)
    believed = solver.believed_model(model)
    block = pool.slots(model, rows.frequency[0].size, rarity=2)

    def recover(through: Model) -> tuple[Rows, jax.Array, LoadEstimate]:
        return map_blocks(jax.vmap(lambda row: _recover(through, row)), rows, count, block)

    clean, valid, estimates = recover(model)
    load = estimates.load if believed is model else recover(believed)[2].load
    active = valid & (jnp.arange(len(valid)) < count)
    batch = Batch(Problem(believed, clean.frequency, load, goal), index, active, count)
    searches = _first_searches(model.domain, clean, estimates, solver.start_count(model))

    @jax.vmap
    def s_at(state: tuple[jax.Array, jax.Array]) -> jax.Array:
        return model.s_params(*state)

    checked = None
    for stage in stages:
        if isinstance(stage, Check):
            s = map_blocks(s_at, (clean.frequency, searches.controls), count, block)
            cost = jnp.nan_to_num(abs(TwoPort.of(s).input_reflection(load)), nan=jnp.inf)
            searches, checked = searches._replace(cost=cost).spend(1), searches.controls
        else:
            searches = run_stage(stage, batch, searches, key, pool)

    controls = nearest_setting(model.domain, jnp.nan_to_num(searches.controls))
    if checked is None:
        s = map_blocks(s_at, (clean.frequency, controls), count, block)
    else:
        moved = active & (controls != checked).any(axis=1)
        few = pool.slots(model, 1, rarity=9)
        s = update_rows(s_at, (clean.frequency, controls), s, moved, few)
    searches = searches._replace(controls=controls, starts=searches.starts[:, :0])
    report = jax.vmap(lambda row: _report(model, *row))
    return map_blocks(report, (clean, valid, estimates, searches, s), count, block)


def _recover(model: Model, row: Rows) -> tuple[Rows, jax.Array, LoadEstimate]:
    """The row with whatever is unusable replaced, whether it was all usable, and its load."""
    domain = model.domain
    usable = in_band(domain, row.frequency) & jnp.isfinite(row.gamma.power())
    valid = usable.all() & jnp.isfinite(row.noise) & (row.noise >= 0) & (row.limit > 0)
    frequency = jnp.where(usable, row.frequency, domain.band[0])
    gamma = select(usable, row.gamma, Pair.of(jnp.zeros_like(frequency)))
    if row.controls is None:
        return row._replace(frequency=frequency, gamma=gamma), valid, LoadEstimate.exactly(gamma)
    settable = in_range(domain, row.controls)
    controls = jnp.where(settable, row.controls, _middle(domain))
    s = TwoPort.of(model.s_params(frequency, controls))
    estimate = estimate_load(s, gamma, row.noise, model_sigma(model, frequency, controls))
    # With no knowledge of the load, aim at 50 ohm: that setting lets the next reading see it.
    load = select(estimate.error() < ANYWHERE, estimate.load, Pair.of(0))
    clean = row._replace(frequency=frequency, gamma=gamma, controls=controls)
    return clean, valid & settable, estimate._replace(load=load)


def _first_searches(domain: Domain, rows: Rows, estimates: LoadEstimate, starts: int) -> Search:
    total, size = len(rows.limit), len(domain.controls)
    middle = jnp.broadcast_to(_middle(domain), (total, size))
    doubt = estimates.doubt().reshape(total, -1).min(axis=1)
    return Search(
        controls=middle if rows.controls is None else rows.controls,
        cost=jnp.full(total, jnp.inf, middle.dtype),
        evaluations=jnp.full(total, rows.controls is not None, jnp.int32),
        iterations=jnp.zeros(total, jnp.int32),
        starts=jnp.full((total, starts, size), jnp.inf, middle.dtype),
        resolution=jnp.minimum(doubt / SIGMAS, _COARSEST_RESOLUTION),
    )


def _report(
    model: Model,
    row: Rows,
    valid: jax.Array,
    estimate: LoadEstimate,
    search: Search,
    matrix: jax.Array,
) -> MatchResult:
    s = TwoPort.of(matrix)
    gamma = s.input_reflection(estimate.load)
    error = tuned_error(s, estimate, model_sigma(model, row.frequency, search.controls))
    status = judge(abs(gamma), error, estimate, row.limit)
    # Across frequencies, one sure failure outweighs any doubt.
    status = jnp.where((status == Status.NO_MATCH.value).any(), Status.NO_MATCH.value, status.max())
    return MatchResult(
        controls=search.controls,
        gamma=jnp.where(valid, gamma.complex(), 1),
        gamma_load=jnp.where(valid, estimate.load.complex(), 1),
        evaluations=jnp.where(valid, search.evaluations, 0),
        status=jnp.where(valid, status, Status.INVALID.value),
        gamma_error=jnp.where(valid, error, ANYWHERE),
        gain=jnp.where(valid, s.transducer_gain(estimate.load), 0),
        iterations=search.iterations,
    )


def _middle(domain: Domain) -> jax.Array:
    return real_array([control.middle for control in domain.controls])
