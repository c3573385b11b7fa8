"""The pure matcher on one device: recover the load, solve, judge the result."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmatch.backend.loops import map_blocks
from jaxmatch.backend.pairs import Pair
from jaxmatch.backend.trees import select
from jaxmatch.backend.words import from_table, row_like, to_table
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
from jaxmatch.solvers.base import Solver
from jaxmatch.solvers.driver import Driver, Pool, Scenario, work_off
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.solvers.stages.base import Opening, Search

# Even for a load that is not known at all, the setting should let the next reading through.
_COARSEST_RESOLUTION = 0.5
# A padded batch is worked on in at least so many blocks, and those of padding alone are skipped.
_BLOCKS = 4
_RARITY_OF_MOVES = 32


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


class Recovered(NamedTuple):
    """A row with whatever is unusable replaced, whether it was all usable, and its load."""

    row: Rows
    valid: jax.Array
    estimate: LoadEstimate


class Trial(NamedTuple):
    """The model's S at a setting, and the RMS error of one entry."""

    s: TwoPort
    sigma: jax.Array


def match_rows(
    model: Model,
    solver: Solver,
    goal: Goal,
    pool: Pool,
    rows: Rows,
    key: jax.Array,
    index: jax.Array,
    count: jax.Array | None,
) -> MatchResult:
    """Match the rows. If there is a `count`, those after it are padding. `index` seeds each."""
    stages, believed = solver._stages(model, goal), solver._believed_model(model)
    opening = [stage for stage in stages[:1] if isinstance(stage, Opening)]
    total, points = len(index), rows.frequency[0].size

    def begin(row: Rows, index: jax.Array) -> tuple[Recovered, Scenario, Trial | None]:
        found = recover(model, row)
        load = (found if believed is model else recover(believed, row)).estimate.load
        problem = Problem(believed, found.row.frequency, load, goal)
        search = _first_search(model.domain, found, solver._start_count(model))
        for stage in opening:
            search = stage.apply(problem, search)
        # After an opening most settings stay, so their S is found while the rows are at hand.
        trial = try_setting(model, problem.frequency, search.controls) if opening else None
        if trial is not None and opening[-1].needs_check:
            cost = problem.cost_of(problem.response_of(trial.s).shortfall)
            search = search._replace(cost=cost).spend(points)
        return found, Scenario(problem.frequency, load, index, found.valid, search), trial

    block = pool.slots(model, points, total, 1 if count is None else _BLOCKS)
    count = jnp.int32(total) if count is None else count
    found, scenarios, trials = map_blocks(
        lambda x: jax.vmap(begin)(*x), (rows, index), count, block
    )
    search = scenarios.search
    if later := stages[len(opening) :]:
        driver = Driver(believed, goal, pool, key, row_like(scenarios))
        search = from_table(driver.run(later, to_table(scenarios)), driver.like).search

    present = _middle(model.domain)[None] if rows.controls is None else found.row.controls
    controls = jnp.where(found.valid[:, None], jnp.nan_to_num(search.controls), present)
    if hasattr(model, "measured_setting") and not goal.across:
        inside = model.measured_setting(found.row.frequency, controls)
        controls = select(found.valid, inside, controls)
    controls = nearest_setting(model.domain, controls)
    evaluate = jax.vmap(lambda state: try_setting(model, *state))
    if trials is None:
        trials = map_blocks(evaluate, (found.row.frequency, controls), count, block)
    else:
        moved = found.valid & (controls != scenarios.search.controls).any(axis=1)
        slots = pool.slots(model, points, total, _RARITY_OF_MOVES)
        trials = _try_again(model, (found.row.frequency, controls, trials), moved, slots)
    work = {
        "evaluations": jnp.where(found.valid, search.evaluations, 0),
        "iterations": search.iterations,
    }
    return MatchResult(controls=controls, **work, **jax.vmap(report)(found, trials))


def recover(model: Model, row: Rows, readable: jax.Array | None = None) -> Recovered:
    """Check one row, and find its load.

    A row that is known not to be `readable` is read through an open circuit. That gives it the
    same load, but keeps the overflows of a nearly open one out of the derivatives.
    """
    domain = model.domain
    usable = in_band(domain, row.frequency) & jnp.isfinite(row.gamma.power())
    valid = usable.all() & jnp.isfinite(row.noise) & (row.noise >= 0) & (row.limit > 0)
    frequency = jnp.where(usable, row.frequency, domain.band[0])
    gamma = select(usable, row.gamma, Pair.of(jnp.zeros_like(frequency)))
    row = row._replace(frequency=frequency, gamma=gamma)
    if row.controls is None:
        return Recovered(row, valid, LoadEstimate.exactly(gamma))
    settable = in_range(domain, row.controls)
    controls = jnp.where(settable, row.controls, _middle(domain))
    present = try_setting(model, frequency, controls)
    if readable is not None:
        present = select(readable, present, jax.tree.map(jnp.zeros_like, present))
    estimate = estimate_load(present.s, gamma, row.noise, present.sigma)
    # With no knowledge of the load, aim at 50 ohm: that setting lets the next reading see it.
    load = select(estimate.error() < ANYWHERE, estimate.load, Pair.of(0))
    return Recovered(
        row._replace(controls=controls), valid & settable, estimate._replace(load=load)
    )


def try_setting(model: Model, frequency: jax.Array, controls: jax.Array) -> Trial:
    """What the model says of one setting, at one row's frequencies."""
    controls = jax.lax.broadcast_to_rank(controls, frequency.ndim + 1)
    sigma = jnp.broadcast_to(model_sigma(model, frequency, controls), frequency.shape)
    return Trial(TwoPort.of(model.s_params(frequency, controls)), sigma)


def report(found: Recovered, trial: Trial) -> dict[str, jax.Array]:
    """The fields of one row's result that follow from the trial of its setting."""
    row, valid, estimate = found
    gamma = trial.s.input_reflection(estimate.load)
    error = tuned_error(trial.s, estimate, trial.sigma)
    status = judge(abs(gamma), error, estimate, row.limit)
    # Across frequencies, one sure failure outweighs any doubt.
    status = jnp.where((status == Status.NO_MATCH.value).any(), Status.NO_MATCH.value, status.max())
    return {
        "gamma": jnp.where(valid, gamma.complex(), 1),
        "gamma_load": jnp.where(valid, estimate.load.complex(), 1),
        "status": jnp.where(valid, status, Status.INVALID.value),
        "gamma_error": jnp.where(valid, error, ANYWHERE),
        "gain": jnp.where(valid, trial.s.transducer_gain(estimate.load), 0),
    }


def _try_again(
    model: Model, rows: tuple[jax.Array, jax.Array, Trial], wanted: jax.Array, slots: int
) -> Trial:
    """The trials of (frequency, controls, trial), made anew for the wanted rows."""

    def again(row: tuple[jax.Array, jax.Array, Trial]) -> tuple[tuple, None]:
        return (*row[:2], try_setting(model, *row[:2])), None

    like = row_like(rows)
    return from_table(work_off(again, to_table(rows), like, wanted, slots), like)[2]


def _first_search(domain: Domain, found: Recovered, starts: int) -> Search:
    controls = found.row.controls
    return Search(
        controls=_middle(domain) if controls is None else controls,
        cost=real_array(jnp.inf),
        evaluations=jnp.int32(controls is not None),
        iterations=jnp.int32(0),
        starts=jnp.full((starts, len(domain.controls)), jnp.inf, float),
        resolution=jnp.minimum(found.estimate.doubt().min() / SIGMAS, _COARSEST_RESOLUTION),
    )


def _middle(domain: Domain) -> jax.Array:
    return real_array([control.middle for control in domain.controls])
