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
from jaxmatch.backend.queue import Bucket, Work, work_off
from jaxmatch.backend.tables import Packing, row_like
from jaxmatch.backend.trees import select
from jaxmatch.domain import Model
from jaxmatch.solvers.base import Iterate, Solver, Step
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
        return Problem(model, self.frequency, self.load, goal, self.target)


def run_stages(
    model: Model, goal: Goal, pool: Pool, key: jax.Array, stages: Sequence[Stage], rows: Scenario
) -> Search:
    """Take every active scenario through the stages that it wants."""
    packing = Packing(row_like(rows), by_column=pool.accelerated)
    table = _Driver(model, goal, pool, key, packing).run(stages, packing.pack(rows))
    return packing.unpack(table).search


@dataclass(frozen=True, eq=False)
class _Driver:
    """Runs stages over a table that has a row for each `Scenario`."""

    model: Model
    goal: Goal
    pool: Pool
    key: jax.Array
    packing: Packing

    def run(self, stages: Sequence[Stage], table: jax.Array) -> jax.Array:
        for stage in stages:
            stage = stage.for_accelerators() if self.pool.accelerated else stage
            with jax.named_scope(stage.name):
                table = self._run(stage, table)
        return table

    def _run(self, stage: Stage, table: jax.Array) -> jax.Array:
        if isinstance(stage, Rounds):
            return jax.lax.fori_loop(
                0, stage.count, lambda number, table: self.run(stage.stages(number), table), table
            )
        if isinstance(stage, Iterate):
            return self._iterate(stage, table)
        rows = self.packing.unpack(table)
        wanted = rows.active & jax.vmap(stage.wanted)(rows.search)
        if isinstance(stage, Loop):
            return self._loop(stage, table, wanted)
        assert isinstance(stage, Pass)

        def apply(row: Scenario) -> tuple[Scenario, None]:
            return row._replace(search=stage.apply(self._problem(row), row.search)), None

        work = Work(apply, self.packing.unpack, self.packing.pack)
        return work_off(work, table, wanted, self._buckets(stage, table))

    def _loop(self, stage: Loop, table: jax.Array, wanted: jax.Array) -> jax.Array:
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

        table = jnp.pad(table, [(0, 0), (0, wide.width - self.packing.width)])
        table = work_off(Work(advance, enter, leave), table, wanted, self._buckets(stage, table))
        return table[:, : self.packing.width]

    def _iterate(self, stage: Iterate, table: jax.Array) -> jax.Array:
        """A solver's `init` for all scenarios, and then its `step` for those that go on."""

        @jax.jit
        def init(row: Scenario) -> tuple[Scenario, Any]:
            return first_step(stage.solver, self._problem(row), self.key, row)

        def advance(last: tuple[Scenario, Any]) -> tuple[tuple[Scenario, Any], jax.Array]:
            row, state = last
            stepped, following = next_step(stage.solver, self._problem(row), self.key, row, state)
            return (row._replace(search=stepped.search), following), ~stepped.active

        wide = self.packing._replace(like=jax.eval_shape(init, self.packing.like))

        def begin(block: jax.Array) -> jax.Array:
            return wide.pack(jax.vmap(init)(self.packing.unpack(block)))

        def solve(part: jax.Array) -> jax.Array:
            buckets, active = self._buckets(stage, part), self.packing.unpack(part).active
            # Padding comes last, and is skipped.
            count = jnp.where(active, jnp.arange(1, len(part) + 1, dtype=jnp.int32), 0).max()
            part = map_blocks(begin, part, count, buckets[0].slots)
            going_on = active & self.packing.unpack(part).active
            part = work_off(Work(advance, wide.unpack, wide.pack), part, going_on, buckets)
            return self.packing.pack(self.packing.unpack(part)._replace(active=active))

        # A swarm's state is large, so a long batch keeps only a part's at a time.
        length = max(self._buckets(stage, table)[0].slots, self.pool.memory // (4 * wide.width))
        return map_blocks(solve, table, jnp.int32(len(table)), int(length))

    def _buckets(self, stage: Stage, table: jax.Array) -> list[Bucket]:
        sample = self._problem(self.packing.like)
        width = stage.width(sample) * sample.points
        demand = Demand(width, stage.shrinks, stage.rarity, stage.steps_taken)
        return self.pool.buckets(self.model, demand, len(table))

    def _problem(self, row: Scenario) -> Problem:
        return row.problem(self.model, self.goal)


def first_step(
    solver: Solver, problem: Problem, key: jax.Array, row: Scenario
) -> tuple[Scenario, Any]:
    """The row after the solver's `init`, `active` if it goes on, and the solver's state."""
    return _record(solver, row, solver.init(problem, _step_key(key, row, 0)), 0)


def next_step(
    solver: Solver, problem: Problem, key: jax.Array, row: Scenario, state: Any
) -> tuple[Scenario, Any]:
    """The same after its `step`."""
    step = solver.step(problem, state, _step_key(key, row, row.search.iterations + 1))
    stepped, following = _record(solver, row, step, 1)
    _check_state(solver, state, following)
    return stepped, following


def _step_key(key: jax.Array, row: Scenario, number: Any) -> jax.Array:
    return jax.random.fold_in(jax.random.fold_in(key, row.place), number)


def _record(solver: Solver, row: Scenario, step: Step, iterations: int) -> tuple[Scenario, Any]:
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
