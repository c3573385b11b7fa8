"""Runs one-scenario stages over a batch.

`vmap` of a `while_loop` would run every scenario as long as the slowest, with all their
activations in memory at once. Here only the scenarios that want a stage take it, in the buckets
that the pool gives.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmatch.backend.loops import map_blocks
from jaxmatch.backend.pairs import Pair
from jaxmatch.backend.queue import Bucket, Work, work_off, work_once
from jaxmatch.backend.tables import Packing, row_like
from jaxmatch.backend.trees import select
from jaxmatch.domain import Model
from jaxmatch.solvers.base import Iterate, Solver, Step
from jaxmatch.solvers.log import Log
from jaxmatch.solvers.measured import problem_type
from jaxmatch.solvers.pool import Demand, Pool
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.solvers.stages.base import Loop, Pass, Rounds, Search, Stage


class Scenario(NamedTuple):
    """One row's problem and search. Its `place` in the caller's batch seeds it."""

    frequency: jax.Array
    load: Pair
    target: Pair | None
    place: jax.Array
    active: jax.Array
    search: Search

    def problem(self, model: Model, goal: Goal) -> Problem:
        return problem_type(model)(model, self.frequency, self.load, goal, self.target)


class _Batch(NamedTuple):
    """A table with a row for each `Scenario`; and the log of their steps, if one is kept."""

    table: jax.Array
    log: Log | None


def run_stages(
    model: Model,
    goal: Goal,
    pool: Pool,
    key: jax.Array,
    stages: Sequence[Stage],
    rows: Scenario,
    log: Log | None = None,
) -> tuple[Search, Log | None]:
    """Take every active scenario through the stages that it wants, and add its steps to a log."""
    packing = Packing(row_like(rows), by_column=pool.accelerated)
    driver = _Driver(model, goal, pool, key, packing)
    table, log = driver.run(stages, _Batch(packing.pack(rows), log))
    return packing.unpack(table).search, log


@dataclass(frozen=True, eq=False)
class _Driver:
    """Runs stages over a batch."""

    model: Model
    goal: Goal
    pool: Pool
    key: jax.Array
    packing: Packing

    def run(self, stages: Sequence[Stage], batch: _Batch) -> _Batch:
        for stage in stages:
            stage = stage.for_accelerators() if self.pool.accelerated else stage
            with jax.named_scope(stage.name):
                batch = self._run(stage, batch)
        return batch

    def _run(self, stage: Stage, batch: _Batch) -> _Batch:
        if isinstance(stage, Rounds):
            return jax.lax.fori_loop(
                0, stage.count, lambda number, batch: self.run(stage.stages(number), batch), batch
            )
        if isinstance(stage, Iterate):
            return self._iterate(stage, batch)
        rows = self.packing.unpack(batch.table)
        wanted = rows.active & jax.vmap(stage.wanted)(rows.search)
        if isinstance(stage, Loop):
            return self._loop(stage, batch, wanted)
        assert isinstance(stage, Pass)

        def apply(row: Scenario) -> tuple[Scenario, None]:
            return row._replace(search=stage.apply(self._problem(row), row.search)), None

        work = Work(apply, self.packing.unpack, self.packing.pack)
        return self._work_off(stage, work, batch, wanted)

    def _loop(self, stage: Loop, batch: _Batch, wanted: jax.Array) -> _Batch:
        """Each row gets room for the loop's state, which is filled when it first takes a slot."""
        first = jax.jit(lambda row: stage.init(self._problem(row), row.search))
        like, flag = self.packing.like, jax.ShapeDtypeStruct((), bool)
        wide = self.packing._replace(like=(like, jax.eval_shape(first, like), flag))

        def enter(bucket: jax.Array) -> tuple[Scenario, Any]:
            rows, states, begun = wide.unpack(bucket)
            return rows, select(begun, states, jax.vmap(first)(rows))

        def advance(last: tuple[Scenario, Any]) -> tuple[tuple[Scenario, Any], jax.Array]:
            row, state = last
            search, state, done = stage.step(self._problem(row), row.search, state)
            return (row._replace(search=search), state), done

        def leave(last: tuple[Scenario, Any]) -> jax.Array:
            return wide.pack((*last, jnp.ones_like(last[0].active)))

        table = jnp.pad(batch.table, [(0, 0), (0, wide.width - self.packing.width)])
        batch = self._work_off(stage, Work(advance, enter, leave), _Batch(table, batch.log), wanted)
        return _Batch(batch.table[:, : self.packing.width], batch.log)

    def _iterate(self, stage: Iterate, batch: _Batch) -> _Batch:
        """A solver's `init` for all scenarios, and then its `step` for those that go on."""
        solver = stage.solver

        def key_of(row: Scenario, number: Any) -> jax.Array:
            return jax.random.fold_in(jax.random.fold_in(self.key, row.place), number)

        @jax.jit
        def init(row: Scenario) -> tuple[Scenario, Any]:
            return _record(solver, row, solver.init(self._problem(row), key_of(row, 0)), 0)

        def advance(last: tuple[Scenario, Any]) -> tuple[tuple[Scenario, Any], jax.Array]:
            row, state = last
            step = solver.step(self._problem(row), state, key_of(row, row.search.iterations + 1))
            stepped, following = _record(solver, row, step, 1)
            _check_state(solver, state, following)
            return (row._replace(search=stepped.search), following), ~stepped.active

        wide = self.packing._replace(like=jax.eval_shape(init, self.packing.like))

        def begin(block: jax.Array) -> jax.Array:
            return wide.pack(jax.vmap(init)(self.packing.unpack(block)))

        def solve(part: _Batch) -> _Batch:
            table, log = part
            active = self.packing.unpack(table).active
            # Padding comes last, and is skipped.
            count = jnp.where(active, jnp.arange(1, len(table) + 1, dtype=jnp.int32), 0).max()
            table = map_blocks(begin, table, count, self._buckets(stage, table)[0].slots)
            rows = self.packing.unpack(table)
            part = _Batch(table, log and log.after(rows.search, active))
            work = Work(advance, wide.unpack, wide.pack)
            table, log = self._work_off(stage, work, part, active & rows.active)
            return _Batch(
                self.packing.pack(self.packing.unpack(table)._replace(active=active)), log
            )

        # A swarm's state is large, so a long batch keeps only a part's at a time.
        slots = self._buckets(stage, batch.table)[0].slots
        length = max(slots, self.pool.memory // (4 * wide.width))
        return map_blocks(solve, batch, jnp.int32(len(batch.table)), int(length))

    def _work_off(self, stage: Stage, work: Work, batch: _Batch, wanted: jax.Array) -> _Batch:
        """Step the wanted rows until they are done. For a log, they all keep in step."""
        buckets = self._buckets(stage, batch.table)
        if batch.log is None:
            return _Batch(work_off(work, batch.table, wanted, buckets), None)

        def step(last: tuple[Any, jax.Array]) -> tuple[_Batch, jax.Array]:
            (table, log), waiting = last
            table, going_on = work_once(work, table, waiting, buckets)
            return _Batch(table, log.after(self.packing.unpack(table).search, waiting)), going_on

        return jax.lax.while_loop(lambda last: last[1].any(), step, (batch, wanted))[0]

    def _buckets(self, stage: Stage, table: jax.Array) -> list[Bucket]:
        sample = self._problem(self.packing.like)
        width = stage.width(sample) * sample.points
        demand = Demand(width, stage.shrinks, stage.rarity, stage.steps_taken)
        return self.pool.buckets(self.model, demand, len(table))

    def _problem(self, row: Scenario) -> Problem:
        return row.problem(self.model, self.goal)


def _record(solver: Solver, row: Scenario, step: Step, iterations: int) -> tuple[Scenario, Any]:
    """The row after a step, `active` while it goes on, and the step's state."""
    shape = row.search.controls.shape
    if not isinstance(step, Step) or jnp.shape(step.controls) != shape or jnp.ndim(step.done):
        raise ValueError(
            f"{type(solver).__name__}: init and step must return a jaxmatch.solvers.Step with "
            f"controls of shape {shape} and a scalar for done; got {jax.tree.map(jnp.shape, step)}"
        )
    search = row.search._replace(controls=jnp.asarray(step.controls, float))
    search = search.spend(step.evaluations * row.frequency.size, iterations)
    going_on = ~jnp.asarray(step.done, bool) & (search.iterations < solver.iterations)
    return row._replace(active=going_on, search=search), jax.tree.map(jnp.asarray, step.state)


def _check_state(solver: Solver, first: Any, later: Any) -> None:
    first, later = (
        jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", state)
        for state in (first, later)
    )
    if jax.tree.flatten(first) != jax.tree.flatten(later):
        raise ValueError(
            f"{type(solver).__name__}: step must keep the shapes and types of the state, "
            f"but init gives {first} and step gives {later}"
        )
