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

from jaxmatch.backend.loops import map_blocks, work_off
from jaxmatch.backend.pairs import Pair
from jaxmatch.backend.trees import select
from jaxmatch.backend.words import from_table, to_table, word_count
from jaxmatch.domain import Model
from jaxmatch.models.abilities import abilities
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
        looked_up = set(map(id, jax.tree.leaves(abilities(model).accuracy)))
        weights = [leaf for leaf in jax.tree.leaves(model) if id(leaf) not in looked_up]
        widest = max([32, *(size for leaf in weights for size in getattr(leaf, "shape", ()))])
        # A gradient keeps about eight float32 copies of the widest layer alive.
        rows = min(self.memory // (32 * widest), self.rows or self.memory)
        return max(1, min(rows // width, length, max(length, CHUNK) // rarity))


# Smaller blocks spend their time waking threads, and larger ones fall out of the cache.
CPU_POOL = Pool(rows=9216, memory=2**25)
# For one core alone: its layers stay in that core's cache.
LANE_POOL = Pool(rows=768, memory=2**23)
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

        return work_off(_on_words(apply, self.like), table, wanted, slots)

    def _loop(self, stage: Loop, table: jax.Array, wanted: jax.Array, slots: int) -> jax.Array:
        first = jax.jit(lambda row: stage.init(self._problem(row), row.search))
        like = self.like, jax.ShapeDtypeStruct((), bool), jax.eval_shape(first, self.like)

        def advance(last: Any) -> tuple[Any, jax.Array]:
            row, begun, state = last
            state = select(begun, state, first(row))
            search, state, done = stage.step(self._problem(row), row.search, state)
            return (row._replace(search=search), jnp.array(True), state), done

        wide = work_off(_on_words(advance, like), _widened(table, like), wanted, slots)
        return wide[:, : table.shape[1]]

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
            wide = work_off(
                _on_words(lambda blank: (init(blank[0]), None), like), wide, active, slots
            )
            going_on = from_table(wide, self.like).active
            wide = work_off(_on_words(advance, like), wide, going_on, slots)
            return to_table(from_table(wide, self.like)._replace(active=active))

        # A swarm's state is large, so a long batch keeps only a part's at a time.
        part = max(slots, self.pool.memory // (4 * word_count(like)))
        return map_blocks(solve, table, jnp.int32(len(table)), part)

    def _problem(self, row: Scenario) -> Problem:
        return Problem(self.model, row.frequency, row.load, self.goal)


def _on_words(function: Callable[[Any], tuple[Any, Any]], like: Any) -> Callable[[jax.Array], Any]:
    """A function of one row, shaped `like` this, as an update of a table."""

    def update(table: jax.Array) -> tuple[jax.Array, Any]:
        rows, done = jax.vmap(function)(from_table(table, like))
        return to_table(rows), done

    return update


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
