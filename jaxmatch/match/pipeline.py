"""The pure matcher on one device: recover the load, solve, judge the result."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmatch.backend.loops import map_blocks, vmapped
from jaxmatch.backend.pairs import Pair, safe_sqrt
from jaxmatch.backend.queue import Work, work_off
from jaxmatch.backend.trees import select
from jaxmatch.domain import Domain, Model, nearest_setting, real_array
from jaxmatch.match.tolerance import strays
from jaxmatch.match.uncertainty import (
    ANYWHERE,
    SIGMAS,
    LoadEstimate,
    estimate_load,
    judge,
    mismatch_error,
    model_sigma,
    tuned_error,
)
from jaxmatch.models.abilities import abilities
from jaxmatch.reflection import TwoPort, mismatch
from jaxmatch.result import MatchResult, Status
from jaxmatch.rows import Rows, cleaned
from jaxmatch.solvers.base import Solver
from jaxmatch.solvers.driver import Scenario, run_stages
from jaxmatch.solvers.pool import Demand, Pool
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.solvers.stages.base import Opening, Search, Stage

# Even for a load that is not known at all, the setting should let the next reading through.
_COARSEST_RESOLUTION = 0.5
# A padded batch is worked on in at least so many blocks, and those of padding alone are skipped.
_BLOCKS = 4
_RARITY_OF_MOVES = 32


class Recovered(NamedTuple):
    """A row with whatever is unusable replaced, whether it was all usable, and its load."""

    row: Rows
    valid: jax.Array
    estimate: LoadEstimate


class Trial(NamedTuple):
    """The model's S at a setting, and the RMS error of one entry."""

    s: jax.Array
    sigma: jax.Array


class Batch(NamedTuple):
    """The rows, and what matches them. Any after `real` are padding. `places` seed them.

    `logged` is None, unless a history is kept: then it has the most iterations of the solver.
    """

    model: Model
    solver: Solver
    goal: Goal
    pool: Pool
    rows: Rows
    key: jax.Array
    places: jax.Array
    real: jax.Array | None
    logged: int | None = None

    @property
    def points(self) -> int:
        """The frequencies of one row."""
        return math.prod(self.rows.frequency.shape[1:])

    def stages(self) -> tuple[Opening | None, list[Stage]]:
        """The solver's opening, if it has one, and its other stages."""
        first, *rest = self.solver._stages(self.model, self.goal)
        return (first, rest) if isinstance(first, Opening) else (None, [first, *rest])

    def map(self, function: Callable[[Any], Any], rows: Any) -> Any:
        """Apply a function to each real row, a block at a time."""
        total, padded = len(self.places), self.real is not None
        demand = Demand(2 * self.points, rarity=_BLOCKS if padded else 1)
        block = self.pool.block(self.model, demand, total)
        count = jnp.int32(total) if self.real is None else self.real
        return map_blocks(vmapped(function), rows, count, block)


class Begun(NamedTuple):
    """Each row's load, and what the opening found.

    Attributes:
        found: The rows and their loads.
        believed: The loads as the solver sees them, if it has a model of its own.
        opened: The fields of `Search` that the opening set.
        trial: The trial of the opening's setting.
    """

    found: Recovered
    believed: Pair | None
    opened: dict[str, jax.Array]
    trial: Trial | None


class Solved(NamedTuple):
    """Each row's setting, and the work that it took."""

    controls: jax.Array
    evaluations: jax.Array
    iterations: jax.Array


def begin(batch: Batch) -> Begun:
    """Recover each load, and take the solver's opening."""
    model, (opening, _) = batch.model, batch.stages()
    believed = batch.solver._believed_model(model)

    def one(row: Rows) -> Begun:
        found = recover(model, row)
        if opening is None:
            return Begun(found, None, {}, None)
        load = (found if believed is model else recover(believed, row)).estimate.load
        problem = Problem(believed, found.row.frequency, load, batch.goal, found.row.target)
        search = opening.apply(problem, _first_search(batch, found))
        # After an opening most settings stay, so their S is found while the rows are at hand.
        trial = try_setting(model, problem.frequency, search.controls)
        if opening.needs_check:
            cost = problem.cost_of(problem.response_of(TwoPort.of(trial.s)).shortfall)
            search = search._replace(cost=cost).spend(batch.points)
        opened = {name: getattr(search, name) for name in ("controls", "cost", "evaluations")}
        return Begun(found, None if believed is model else load, opened, trial)

    return batch.map(one, batch.rows)


def solve(batch: Batch, begun: Begun) -> Solved:
    """Take the rows through the stages that they want."""
    scenarios, (_, stages) = opened_scenarios(batch, begun), batch.stages()
    search = scenarios.search
    if stages:
        believed = batch.solver._believed_model(batch.model)
        search, _ = run_stages(believed, batch.goal, batch.pool, batch.key, stages, scenarios)
    return Solved(search.controls, search.evaluations, search.iterations)


def finish(batch: Batch, begun: Begun, solved: Solved) -> MatchResult:
    """Judge each row's setting."""
    model, found, trials = batch.model, begun.found, begun.trial
    controls = settable(model, batch.goal, found, solved.controls)
    states = found.row.frequency, controls

    def evaluate(state: tuple[jax.Array, jax.Array]) -> Trial:
        return try_setting(model, *state)

    if trials is None:
        trials = batch.map(evaluate, states)
    elif batch.stages()[1] or abilities(model).measured_setting:
        moved = found.valid & (controls != begun.opened["controls"]).any(axis=1)
        demand = Demand(batch.points, rarity=_RARITY_OF_MOVES)
        _, trials = work_off(
            Work(lambda last: ((last[0], evaluate(last[0])), None)),
            (states, trials),
            moved,
            batch.pool.buckets(model, demand, len(controls)),
        )
    return MatchResult(
        controls=controls,
        evaluations=jnp.where(found.valid, solved.evaluations, 0),
        iterations=solved.iterations,
        **vmapped(partial(report, model))(found, controls, TwoPort.of(trials.s), trials.sigma),
    )


# The matcher. Each phase takes the batch, and the results of those before it.
PHASES: tuple[Callable[..., Any], ...] = begin, solve, finish


def opened_scenarios(batch: Batch, begun: Begun) -> Scenario:
    """The rows as the solver's stages take them."""
    row, valid, estimate = begun.found
    search = jax.vmap(partial(_first_search, batch))(begun.found)._replace(**begun.opened)
    load = begun.believed or estimate.load
    return Scenario(row.frequency, load, row.target, batch.places, valid, search)


def recover(model: Model, row: Rows) -> Recovered:
    """Check one row, and find its load."""
    row, valid = cleaned(model.domain, row)
    return Recovered(row, valid, find_load(row, try_present(model, row)))


def find_load(row: Rows, present: Trial | None) -> LoadEstimate:
    """The load of a clean row: as given, or behind the setting at which it was read."""
    if present is None:
        return LoadEstimate.exactly(row.gamma)
    estimate = estimate_load(TwoPort.of(present.s), row.gamma, row.noise, present.sigma)
    # With no knowledge of the load, aim at 50 ohm: that setting lets the next reading see it.
    return estimate._replace(load=select(estimate.is_informative(), estimate.load, Pair.of(0)))


def try_present(model: Model, row: Rows) -> Trial | None:
    """The trial of the setting at which a row was read, if it is a reading."""
    return None if row.controls is None else try_setting(model, row.frequency, row.controls)


def try_setting(model: Model, frequency: jax.Array, controls: jax.Array) -> Trial:
    """What the model says of one setting, at one row's frequencies."""
    controls = jax.lax.broadcast_to_rank(controls, frequency.ndim + 1)
    sigma = jnp.broadcast_to(model_sigma(model, frequency, controls), frequency.shape)
    return Trial(jnp.asarray(model.s_params(frequency, controls), complex), sigma)


def report(
    model: Model, found: Recovered, controls: jax.Array, s: TwoPort, sigma: jax.Array
) -> dict[str, jax.Array]:
    """The fields of one row's result that follow from S, and its error, at its setting."""
    row, valid, estimate = found
    gamma = s.input_reflection(estimate.load)
    stray = None
    if row.tolerance is not None:
        estimate, stray = _with_tolerance(model, found, controls)
    error = mismatch_error(gamma, tuned_error(s, estimate, sigma, stray), row.target)
    gamma = mismatch(gamma, row.target)
    status = judge(abs(gamma), error, estimate, row.limit)
    # Across frequencies, one sure failure outweighs any uncertain point.
    status = jnp.where((status == Status.NO_MATCH.value).any(), Status.NO_MATCH.value, status.max())
    return {
        "gamma": jnp.where(valid, gamma.complex(), 1),
        "gamma_load": jnp.where(valid, estimate.load.complex(), 1),
        "status": jnp.where(valid, status, Status.INVALID.value),
        "gamma_error": jnp.where(valid, error, ANYWHERE),
        "gain": jnp.where(valid, s.seen_from(row.target).transducer_gain(estimate.load), 0),
    }


def _with_tolerance(
    model: Model, found: Recovered, controls: jax.Array
) -> tuple[LoadEstimate, jax.Array]:
    """The load's estimate for a unit unlike the model, and the σ of its Γ at the new setting."""
    row, _, estimate = found
    settings = jnp.stack([controls] if row.controls is None else [controls, row.controls])
    at_point = partial(strays, model, settings)
    each = jax.vmap(at_point, out_axes=1) if row.frequency.ndim else at_point
    sigmas = each(row.frequency, estimate.load.complex())
    sigmas *= jax.lax.broadcast_to_rank(row.tolerance, sigmas.ndim)  # type: ignore[arg-type]
    if row.controls is None:
        return estimate, sigmas[0]
    present = try_setting(model, row.frequency, row.controls)
    noise = safe_sqrt(row.noise**2 + sigmas[1] ** 2)
    wider = estimate_load(TwoPort.of(present.s), row.gamma, noise, present.sigma)
    seen = estimate.error() < ANYWHERE
    return select(seen, wider, estimate), sigmas[0]


def settable(model: Model, goal: Goal, found: Recovered, controls: jax.Array) -> jax.Array:
    """The answers `(N, K)` as settings that the tuner can take. An invalid row keeps its own."""
    controls = jnp.nan_to_num(controls)
    if (measured_setting := abilities(model).measured_setting) and not goal.across:
        controls = measured_setting(found.row.frequency, controls)
    present = _middle(model.domain)[None] if found.row.controls is None else found.row.controls
    return nearest_setting(model.domain, jnp.where(found.valid[:, None], controls, present))


def _first_search(batch: Batch, found: Recovered) -> Search:
    domain, starts = batch.model.domain, batch.solver._start_count(batch.model)
    controls = found.row.controls
    return Search(
        controls=_middle(domain) if controls is None else controls,
        cost=real_array(jnp.inf),
        evaluations=jnp.int32(controls is not None),
        iterations=jnp.int32(0),
        starts=jnp.full((starts, len(domain.controls)), jnp.inf, float),
        resolution=jnp.minimum(
            found.estimate.reflection_error().min() / SIGMAS, _COARSEST_RESOLUTION
        ),
    )


def _middle(domain: Domain) -> jax.Array:
    return real_array([control.middle for control in domain.controls])
