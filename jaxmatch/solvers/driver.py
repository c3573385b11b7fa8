"""Runs one-scenario stages over a batch.

`vmap` of a `while_loop` would run every scenario as long as the slowest, with all their
activations in memory at once. Here the scenarios that want a stage wait in a queue. Each turn
steps one small bucket of them, and those that are not done go to the back. So work follows need
on every platform, and the host is never asked.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmatch.backend.loops import map_blocks, running_total
from jaxmatch.backend.pairs import Pair
from jaxmatch.backend.trees import select, varying_like
from jaxmatch.backend.words import from_table, to_table, word_count
from jaxmatch.domain import Model
from jaxmatch.solvers.base import Iterate, Solver, Step
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.solvers.stages.base import Loop, Pass, Rounds, Search, Stage

# A shorter batch gets the buckets of this length: smaller ones would only take more turns.
CHUNK = 4608


@dataclass(frozen=True)
class Pool:
    """How much of a batch one device works on at once. Results do not depend on it.

    The default is `Pool()` on an accelerator. On a CPU each core gets a small pool of its own;
    or, inside `jit` or with `devices`, they share `Pool(rows=9216, memory=2**25)`.

    Attributes:
        rows: The most model evaluations at once; None sets no limit.
        memory: A cap, in bytes, on the estimated memory of those evaluations.
    """

    rows: int | None = None
    memory: int = 2**31

    def __post_init__(self) -> None:
        if self.memory < 1 or (self.rows is not None and self.rows < 1):
            raise ValueError(f"a pool's rows and memory must be positive, got {self}")

    def slots(self, model: Model, width: int, length: int, rarity: int) -> int:
        """The size of a bucket, for `length` scenarios that each evaluate `width` settings."""
        looked_up = set(map(id, jax.tree.leaves(getattr(model, "accuracy", None))))
        weights = [leaf for leaf in jax.tree.leaves(model) if id(leaf) not in looked_up]
        widest = max([32, *(size for leaf in weights for size in getattr(leaf, "shape", ()))])
        # A gradient keeps about eight float32 copies of the widest layer alive.
        rows = min(self.memory // (32 * widest), self.rows or self.memory)
        return max(1, min(rows // width, length, max(length, CHUNK) // rarity))


# Smaller blocks spend their time waking threads, and larger ones fall out of the cache.
CPU_POOL = Pool(rows=9216, memory=2**25)
# For one core alone: its layers stay in that core's cache.
LANE_POOL = Pool(rows=1536, memory=2**23)
ACCELERATOR_POOL = Pool()


class Scenario(NamedTuple):
    """One row's problem and search. Its `place` in the caller's batch seeds it."""

    frequency: jax.Array
    load: Pair
    place: jax.Array
    active: jax.Array
    search: Search


@dataclass(frozen=True, eq=False)
class Driver:
    """Runs stages over a table that has each `Scenario`, shaped `like` this, as a row of words."""

    model: Model
    goal: Goal
    pool: Pool
    key: jax.Array
    like: Scenario

    def run(self, stages: Sequence[Stage], table: jax.Array) -> jax.Array:
        """Take every active scenario through the stages that it wants."""
        for stage in stages:
            table = self._run(stage, table)
        return table

    def _run(self, stage: Stage, table: jax.Array) -> jax.Array:
        if isinstance(stage, Rounds):
            return jax.lax.fori_loop(
                0, stage.count, lambda number, table: self.run(stage.stages(number), table), table
            )
        sample = self._problem(self.like)
        width = stage.width(sample) * sample.points
        slots = self.pool.slots(self.model, width, len(table), stage.rarity)
        if isinstance(stage, Iterate):
            return self._iterate(stage.solver, table, slots)
        rows = from_table(table, self.like)
        wanted = rows.active & jax.vmap(stage.wanted)(rows.search)
        if isinstance(stage, Loop):
            return self._loop(stage, table, wanted, slots)
        assert isinstance(stage, Pass)

        def apply(row: Scenario) -> tuple[Scenario, None]:
            return row._replace(search=stage.apply(self._problem(row), row.search)), None

        return work_off(apply, table, self.like, wanted, slots)

    def _loop(self, stage: Loop, table: jax.Array, wanted: jax.Array, slots: int) -> jax.Array:
        first = jax.jit(lambda row: stage.init(self._problem(row), row.search))
        like = self.like, jax.ShapeDtypeStruct((), bool), jax.eval_shape(first, self.like)

        def advance(last: Any) -> tuple[Any, jax.Array]:
            row, begun, state = last
            state = select(begun, state, first(row))
            search, state, done = stage.step(self._problem(row), row.search, state)
            return (row._replace(search=search), jnp.array(True), state), done

        return work_off(advance, _widened(table, like), like, wanted, slots)[:, : table.shape[1]]

    def _iterate(self, solver: Solver, table: jax.Array, slots: int) -> jax.Array:
        """A solver's `init` for all scenarios, and then its `step` for those that go on."""

        def key_of(row: Scenario, number: Any) -> jax.Array:
            return jax.random.fold_in(jax.random.fold_in(self.key, row.place), number)

        @jax.jit
        def init(row: Scenario) -> tuple[Scenario, Any]:
            return _record(solver, row, solver.init(self._problem(row), key_of(row, 0)), 0)

        def advance(last: tuple[Scenario, Any]) -> tuple[tuple[Scenario, Any], jax.Array]:
            row, state = last
            step = solver.step(self._problem(row), state, key_of(row, row.search.iterations + 1))
            row, following = _record(solver, row, step, 1)
            _check_state(solver, state, following)
            return (row, following), ~row.active

        like = jax.eval_shape(init, self.like)

        def solve(part: jax.Array) -> jax.Array:
            active, wide = from_table(part, self.like).active, _widened(part, like)
            wide = work_off(lambda blank: (init(blank[0]), None), wide, like, active, slots)
            wide = work_off(advance, wide, like, from_table(wide, self.like).active, slots)
            return to_table(from_table(wide, self.like)._replace(active=active))

        # A swarm's state is large, so a long batch keeps only a part's at a time.
        part = max(slots, self.pool.memory // (4 * word_count(like)))
        return map_blocks(solve, table, jnp.int32(len(table)), part)

    def _problem(self, row: Scenario) -> Problem:
        return Problem(self.model, row.frequency, row.load, self.goal)


def work_off(
    function: Callable[[Any], tuple[Any, jax.Array | None]],
    table: jax.Array,
    like: Any,
    wanted: jax.Array,
    slots: int,
) -> jax.Array:
    """Update the wanted rows of a table, `slots` at a time, each until it is done.

    `function` takes a row, shaped `like` this. It returns the row's next value and whether that
    is done; or None, if once is enough.
    """
    # An idle slot has this row number. It is out of bounds, so reads clamp and writes drop.
    idle = len(table)
    slot = jnp.arange(slots, dtype=jnp.int32)

    def join(ring: jax.Array, end: Any, rows: jax.Array, joining: jax.Array) -> tuple[Any, Any]:
        ends = end + running_total(joining)
        places = jnp.where(joining, jax.lax.rem(ends - 1, jnp.int32(idle)), idle)
        return ring.at[places].set(rows, mode="drop", wrap_negative_indices=False), ends[-1]

    def turn(loop: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        table, ring, head, end = loop
        rows = jnp.where(head + slot < end, _take(ring, (head + slot) % idle), idle)
        updated, done = jax.vmap(function)(from_table(_take(table, rows), like))
        table = table.at[rows].set(to_table(updated), mode="drop", wrap_negative_indices=False)
        head = jnp.minimum(head + slots, end)
        if done is not None:
            ring, end = join(ring, end, rows, (rows < idle) & ~done)
        # Counted from the present lap, so that they never overflow.
        laps = jnp.where(head < idle, 0, jnp.int32(idle))
        return table, ring, head - laps, end - laps

    numbers = jnp.arange(idle, dtype=jnp.int32)
    ring, end = join(numbers, 0, numbers, wanted)
    first: tuple[jax.Array, ...] = varying_like((table, ring, jnp.int32(0), end), (table, wanted))
    return jax.lax.while_loop(lambda loop: loop[2] < loop[3], turn, first)[0]


def _take(array: jax.Array, rows: jax.Array) -> jax.Array:
    return array.at[rows].get(mode="clip", wrap_negative_indices=False)


def _widened(table: jax.Array, like: Any) -> jax.Array:
    return jnp.pad(table, [(0, 0), (0, word_count(like) - table.shape[1])])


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
