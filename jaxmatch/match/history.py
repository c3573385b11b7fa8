"""A match, step by step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.backend.loops import map_blocks
from jaxmatch.backend.programs import domain_jit
from jaxmatch.backend.tables import row_like
from jaxmatch.backend.trees import is_traced, select
from jaxmatch.domain import ArrayLike, Model
from jaxmatch.match import LIMIT
from jaxmatch.match.batching import Job
from jaxmatch.match.checks import (
    check_options,
    check_s_params,
    checked_model,
    checked_seed,
    checked_solver,
    goal_of,
)
from jaxmatch.match.packing import Inputs, Layout, pack, warn_of_bad_rows
from jaxmatch.match.pipeline import Batch, Recovered, begin, opened_scenarios, settable
from jaxmatch.result import History, Status
from jaxmatch.rows import unless_zero
from jaxmatch.solvers.base import Solver
from jaxmatch.solvers.choose import best_solver, named_solver
from jaxmatch.solvers.driver import Scenario
from jaxmatch.solvers.log import Log, Logger, log_length, widest
from jaxmatch.solvers.pool import Demand, Pool, default_pool
from jaxmatch.solvers.problem import Goal, Problem

# Scenarios times steps. With two controls these take 2 GB.
_MOST_ENTRIES = 2**27
# The cost of an invalid row, as its |Γ| in a `MatchResult`.
_INVALID_COST = 1.0


def match_history(
    model: Model,
    frequency: ArrayLike,
    gamma_in: ArrayLike,
    controls: ArrayLike,
    *,
    solver: str | Solver = "auto",
    key: jax.Array | None = None,
    target: ArrayLike = 0,
    noise: ArrayLike = 0.0,
    objective: str = "reflection",
) -> History:
    """The best setting after each step of one run of `match_batch`, whose arguments it takes.

    The number of steps T follows from the solver and the model, not from the data. A solver with
    an `init` and a `step` has 1 + `iterations`, and one more for stepped controls. The others get
    room for their usual steps, and any further ones share the last entry.

    It works under `jax.jit` and `jax.vmap`, and has no derivatives.

    Examples:
        >>> import jaxmatch as jm
        >>> tuner = jm.reference_tuner()
        >>> cases = jm.make_scenarios(tuner, 100)
        >>> history = jm.match_history(tuner, *cases[:3], solver="sapso")
        >>> history.controls.shape
        (100, 101, 2)
        >>> history.evaluations[0, :3].tolist()
        [51, 101, 151]
        >>> compliance = jm.evaluate(tuner, cases, history).compliance
        >>> bool(compliance[0] < 0.9 < compliance[-1])
        True
    """
    if controls is None:
        raise ValueError("controls must be the setting at which gamma_in was read")
    inputs: Inputs = {"frequency": frequency, "gamma": gamma_in, "controls": controls}
    inputs |= {"noise": noise, "limit": LIMIT, "target": unless_zero(target)}
    parts, goal = checked_model(model), goal_of(inputs, objective)
    check_options(goal, None)
    packed = pack(model.domain, inputs, across=False)
    job = Job(parts, checked_solver(solver), packed.table, checked_seed(key))
    iterations = (named_solver(solver) or best_solver(model, goal)).iterations
    if is_traced(iterations):
        raise ValueError("the solver's iterations are a history's length, so they cannot be traced")
    run = domain_jit(model.domain, _run, static_argnums=(1, 2, 3, 4))
    pool = default_pool(jax.default_backend())
    history, valid = run(_without_derivatives(job), goal, packed.layout, pool, int(iterations))
    if isinstance(packed.table, np.ndarray) and not is_traced(valid):
        status = np.where(valid, Status.OK.value, Status.INVALID.value)
        warn_of_bad_rows(model.domain, packed, status, stacklevel=2)
    return History(*(each.reshape(packed.shape + each.shape[1:]) for each in history))


def _run(
    job: Job, goal: Goal, layout: Layout, pool: Pool, iterations: int
) -> tuple[History, jax.Array]:
    """The history of each column of the job's table, and whether it is valid."""
    model, table = job.model.whole(), jnp.concatenate(jax.tree.leaves(job.table))
    count = table.shape[1]
    # An empty batch gets a row, from which the shapes follow.
    rows = layout.unpack(jnp.pad(table, [(0, 0), (0, int(count == 0))]))
    solver = job.solver.whole() or best_solver(model, goal)
    key = jax.random.wrap_key_data(job.seed, impl="threefry2x32")
    places = jnp.arange(len(rows.frequency), dtype=jnp.int32)
    with jax.default_matmul_precision("highest"):
        check_s_params(job.model)
        found = _histories(Batch(model, solver, goal, pool, rows, key, places, None), iterations)
    return jax.tree.map(lambda field: field[:count], found)


def _histories(batch: Batch, iterations: int) -> tuple[History, jax.Array]:
    begun, (opening, stages) = begin(batch), batch.stages()
    scenarios, believed = opened_scenarios(batch, begun), batch.solver._believed_model(batch.model)
    sample, count = row_like(scenarios).problem(believed, batch.goal), len(batch.places)
    length = (opening is not None) + log_length(stages, sample, iterations)
    if count * length > _MOST_ENTRIES:
        raise ValueError(
            f"a history of {count:,} scenarios by {length:,} steps is past the limit of "
            f"{_MOST_ENTRIES:,} entries: take fewer scenarios, or lower the solver's iterations"
        )

    def of_block(block: tuple[Recovered, Scenario]) -> History:
        found, rows = block
        log = Log.blank(rows.search, length)
        if opening is not None:
            log = log.after(rows.search, rows.active)
        search, log = Logger(believed, batch.goal, batch.key, rows).run(stages, rows.search, log)
        return _best_so_far(batch, found, log, search.controls)

    size = batch.pool.block(believed, Demand(widest(stages, sample)), count)
    return map_blocks(of_block, (begun.found, scenarios), jnp.int32(count), size), scenarios.active


def _best_so_far(batch: Batch, found: Recovered, log: Log, answer: jax.Array) -> History:
    """The best settable entry up to each step; and from a row's last step on, its answer."""
    row, valid, estimate = found
    length = log.evaluations.shape[1]
    last = jnp.clip(log.steps - 1, 0, length - 1)

    def cost_of(controls: jax.Array, frequency: jax.Array, load: Any, target: Any) -> jax.Array:
        return Problem(batch.model, frequency, load, batch.goal, target).cost(controls)

    def enter(step: jax.Array, entries: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
        ended, before = step >= last, tuple(each[:, jnp.maximum(step - 1, 0)] for each in entries)
        controls = settable(
            batch.model, batch.goal, found, select(ended, answer, entries[0][:, step])
        )
        cost = jax.vmap(cost_of)(controls, row.frequency, estimate.load, row.target)
        best = select(ended | (step == 0) | (cost < before[1]), (controls, cost), before)
        return tuple(each.at[:, step].set(new) for each, new in zip(entries, best, strict=True))

    blank = log.controls, jnp.zeros_like(log.controls[..., 0])
    controls, cost = jax.lax.fori_loop(jnp.int32(0), last.max() + 1, enter, blank)
    steps = jnp.minimum(jnp.arange(length, dtype=jnp.int32)[None], last[:, None])
    history = History(controls, jnp.where(valid[:, None], cost, _INVALID_COST), log.evaluations)
    return History(*(jax.vmap(lambda own, at: own[at])(field, steps) for field in history))


@jax.custom_jvp
def _without_derivatives(job: Job) -> Job:
    return job


@_without_derivatives.defjvp
def _refuse_derivatives(primals: Any, tangents: Any) -> Any:
    raise ValueError("a history has no derivatives: differentiate match_batch, where it ends")
