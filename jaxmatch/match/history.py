"""The matcher's phases when it keeps a history: the same search, with a log of its steps."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.backend.loops import map_blocks
from jaxmatch.backend.tables import row_like
from jaxmatch.backend.trees import is_traced, select
from jaxmatch.match.pipeline import Batch, Begun, Recovered, begin, opened_scenarios, settable
from jaxmatch.result import History, Status
from jaxmatch.solvers.base import Solver
from jaxmatch.solvers.driver import run_stages
from jaxmatch.solvers.log import Log, log_length
from jaxmatch.solvers.pool import CHUNK, Demand
from jaxmatch.solvers.problem import Problem

# Scenarios times steps. With two controls a history of so many entries takes 2 GB.
_MOST_ENTRIES = 2**27
# The cost of an invalid row, as its |Γ| in a `MatchResult`.
_INVALID_COST = 1.0
# The rows of a block take as many turns as its longest search, so there are several.
_BLOCKS = 16


def checked_iterations(solver: Solver, shape: tuple[int, ...]) -> int:
    """The most iterations of a solver, if a batch's history has room for them."""
    if is_traced(solver.iterations):
        raise ValueError("the solver's iterations are a history's length, so they cannot be traced")
    iterations, count = int(solver.iterations), math.prod(shape)
    # A short batch is padded to a chunk.
    most = _MOST_ENTRIES // max(count, CHUNK)
    if type(solver)._stages is Solver._stages and iterations > most:
        raise ValueError(
            f"a history of {count:,} scenarios has a limit of {most:,} steps, but the solver has "
            f"{iterations:,} iterations"
        )
    return iterations


def validity(history: History) -> np.ndarray:
    """`INVALID` or `OK` for each row. A valid one has at least recovered its load."""
    spent = np.asarray(history.evaluations)[..., -1]
    return np.where(spent > 0, Status.OK.value, Status.INVALID.value)


def solve_and_log(batch: Batch, begun: Begun) -> tuple[jax.Array, Log]:
    """Each row's answer, and the log of its steps."""
    assert batch.logged is not None
    rows, (opening, stages) = opened_scenarios(batch, begun), batch.stages()
    believed = batch.solver._believed_model(batch.model)
    length = log_length(stages, row_like(rows).problem(believed, batch.goal), batch.logged)
    log: Any = Log.blank(rows.search, length + (opening is not None))
    if opening is not None:
        log = log.after(rows.search, rows.active)
    search, log = run_stages(believed, batch.goal, batch.pool, batch.key, stages, rows, log)
    return search.controls, log


def summarise(batch: Batch, begun: Begun, solved: tuple[jax.Array, Log]) -> History:
    """Each row's history, from its log."""
    total = len(batch.places)
    block = batch.pool.block(batch.model, Demand(1, rarity=_BLOCKS), total)
    count = jnp.int32(total) if batch.real is None else batch.real
    return map_blocks(lambda rows: _best_so_far(batch, *rows), (begun.found, *solved), count, block)


LOGGED_PHASES: tuple[Callable[..., Any], ...] = begin, solve_and_log, summarise


def _best_so_far(batch: Batch, found: Recovered, answer: jax.Array, log: Log) -> History:
    """The best settable entry up to each step; and from a row's last step on, its answer."""
    row, valid, estimate = found
    length = log.evaluations.shape[1]
    last = jnp.clip(log.steps - 1, 0, length - 1)

    def cost_of(controls: jax.Array, frequency: jax.Array, load: Any, target: Any) -> jax.Array:
        return Problem(batch.model, frequency, load, batch.goal, target).cost(controls)

    def enter(step: jax.Array, entries: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        ended, before = step >= last, tuple(each[:, jnp.maximum(step - 1, 0)] for each in entries)
        offered = select(ended, answer, entries[0][:, step])
        controls = settable(batch.model, batch.goal, found, offered)
        cost = jax.vmap(cost_of)(controls, row.frequency, estimate.load, row.target)
        best = select(ended | (step == 0) | (cost < before[1]), (controls, cost), before)
        return tuple(each.at[:, step].set(new) for each, new in zip(entries, best, strict=True))

    first: tuple[jax.Array, ...] = log.controls, jnp.zeros_like(log.controls[..., 0])
    controls, cost = jax.lax.fori_loop(jnp.int32(0), last.max() + 1, enter, first)
    steps = jnp.minimum(jnp.arange(length, dtype=jnp.int32)[None], last[:, None])
    history = History(controls, jnp.where(valid[:, None], cost, _INVALID_COST), log.evaluations)
    return History(*(jax.vmap(lambda own, at: own[at])(field, steps) for field in history))
