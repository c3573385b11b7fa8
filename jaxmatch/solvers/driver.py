"""Runs one-scenario stages over a batch.

`vmap` of a `while_loop` would run every scenario as long as the slowest, with all their
activations in memory at once. Here a fixed pool of slots runs in one loop, and a slot that
finishes takes the next scenario from a queue.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmatch.domain import Model
from jaxmatch.solvers.base import Search, Stage, Step, select
from jaxmatch.solvers.problem import Problem


@dataclass(frozen=True)
class Pool:
    """How much of a batch one device works on at once. Results do not depend on it.

    The default is `Pool()` on an accelerator. On a CPU each core gets a small pool of its own;
    or, inside `jit` or with `devices`, they share `Pool(rows=9216, memory=2**25)`.

    Attributes:
        rows: Model evaluations at once; None for the whole batch.
        memory: A cap, in bytes, on the estimated memory of those evaluations.
    """

    rows: int | None = None
    memory: int = 2**31

    def __post_init__(self) -> None:
        if self.memory < 1 or (self.rows is not None and self.rows < 1):
            raise ValueError(f"a pool's rows and memory must be positive, got {self}")

    def slots(self, model: Model, width: int, rarity: int = 1) -> int:
        """How many scenarios fit, if each evaluates the model `width` times per step.

        `rarity` shrinks a pool of limited rows by this factor: an idle slot costs as much as a
        busy one.
        """
        sizes = [size for leaf in jax.tree.leaves(model) for size in jnp.shape(leaf)]
        # A gradient keeps about eight float32 copies of the widest layer alive.
        rows = self.memory // (32 * max([32, *sizes]))
        return max(1, (rows if self.rows is None else min(rows, self.rows // rarity)) // width)


# Smaller blocks spend their time waking threads, and larger ones fall out of the cache.
CPU_POOL = Pool(rows=9216, memory=2**25)
# For one core alone: its layers stay in that core's cache.
LANE_POOL = Pool(rows=1536, memory=2**23)
ACCELERATOR_POOL = Pool()


@dataclass(frozen=True)
class Batch:
    """The scenarios on one device.

    Attributes:
        problems: One `Problem` whose frequency and load have a leading axis of N.
        index: Each scenario's place in the caller's batch, which seeds its random numbers.
        active: Which scenarios are to be solved.
        count: None is active from this row on.
    """

    problems: Problem
    index: jax.Array
    active: jax.Array
    count: jax.Array


def map_blocks(function: Callable[[Any], Any], rows: Any, count: jax.Array, block: int) -> Any:
    """Apply a batched function to the first `count` rows, `block` at a time."""
    total = len(jax.tree.leaves(rows)[0])
    if block >= total:
        return function(rows)

    # Jitted so that finding the results' shapes does not trace it a second time.
    function = jax.jit(function)

    def part(start: Any) -> Any:
        return function(jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, block), rows))

    def run(number: jax.Array, results: Any) -> Any:
        # Slices clamp, so a last block that would overhang repeats a few rows.
        start = number * block
        return jax.tree.map(
            lambda whole, new: jax.lax.dynamic_update_slice_in_dim(whole, new, start, 0),
            results,
            part(start),
        )

    blank = jax.tree.map(
        lambda one: jnp.zeros((total, *one.shape[1:]), one.dtype), jax.eval_shape(part, 0)
    )
    return jax.lax.fori_loop(jnp.zeros_like(count), -(-count // block), run, blank)


def run_stage(stage: Stage, batch: Batch, searches: Search, key: jax.Array, pool: Pool) -> Search:
    """Run a stage to its end on every active scenario that wants it."""
    problems = batch.problems
    rows = problems.frequency, problems.load, batch.index

    def problem_of(row: Any) -> Problem:
        return Problem(problems.model, row[0], row[1], problems.goal)

    @jax.vmap
    def begin(row: Any, search: Search) -> Step:
        return Step(search, stage.init(problem_of(row), search), False)

    @jax.vmap
    def advance(row: Any, last: Step) -> Step:
        return stage.step(problem_of(row), last.search, last.state, jax.random.fold_in(key, row[2]))

    sample = problem_of(_take(rows, 0))
    slots = pool.slots(problems.model, stage.width(sample) * sample.points, stage.rarity)
    wanted = batch.active & jax.vmap(stage.wanted)(searches)

    def once(row: Any, search: Search) -> Search:
        return advance(row, begin(row, search)).search

    if stage.iterative and slots < len(wanted):
        return _run_queue(begin, advance, rows, searches, wanted, slots)
    if not stage.iterative and type(stage).wanted is Stage.wanted:
        done = map_blocks(lambda part: once(*part), (rows, searches), batch.count, slots)
        return select(batch.active, done, searches)
    if not stage.iterative:
        return update_rows(lambda part: once(*part), (rows, searches), searches, wanted, slots)

    def all_at_once() -> Search:
        return jax.lax.while_loop(
            lambda steps: ~steps.done.all(),
            lambda steps: select(steps.done, steps, advance(rows, steps)),
            begin(rows, searches)._replace(done=~wanted),
        ).search

    # For a lone scenario, setting up a loop that it does not need is much of the time.
    return jax.lax.cond(wanted.any(), all_at_once, lambda: searches)


def _queue(wanted: jax.Array, spare: int) -> tuple[jax.Array, jax.Array]:
    """The wanted scenarios' numbers, then at least `spare` idle ones; and how many are wanted.

    The idle number is N, which is out of bounds: reads of it clamp, and writes to it drop.
    """
    idle = len(wanted)
    places = jnp.cumsum(wanted, dtype=jnp.int32)
    numbers = jnp.arange(idle, dtype=jnp.int32)
    queue = jnp.full(idle + spare, idle, jnp.int32)
    return queue.at[jnp.where(wanted, places - 1, len(queue))].set(numbers, mode="drop"), places[-1]


def update_rows(
    function: Callable[[Any], Any], rows: Any, results: Any, wanted: jax.Array, block: int
) -> Any:
    """Replace the wanted rows of `results` by a batched function of `rows`, `block` at a time."""
    if block >= len(wanted):
        return jax.lax.cond(
            wanted.any(), lambda: select(wanted, function(rows), results), lambda: results
        )
    queue, length = _queue(wanted, block)

    def turn(number: jax.Array, results: Any) -> Any:
        scenario = jax.lax.dynamic_slice_in_dim(queue, number * block, block)
        return _put(results, scenario, function(_take(rows, scenario)))

    return jax.lax.fori_loop(jnp.int32(0), -(-length // block), turn, results)


class _Loop(NamedTuple):
    results: Search
    steps: Step
    scenario: jax.Array
    taken: jax.Array


def _run_queue(
    begin: Callable[[Any, Search], Step],
    advance: Callable[[Any, Step], Step],
    rows: Any,
    searches: Search,
    wanted: jax.Array,
    slots: int,
) -> Search:
    idle = len(wanted)
    queue, length = _queue(wanted, 1)

    def unfinished(loop: _Loop) -> jax.Array:
        return (loop.taken < length) | ~loop.steps.done.all()

    def turn(loop: _Loop) -> _Loop:
        free = loop.steps.done
        taken = loop.taken + jnp.cumsum(free, dtype=jnp.int32)
        scenario = jnp.where(free, _take(queue, taken - 1), loop.scenario)
        mine = _take(rows, scenario)
        steps = advance(mine, select(free, begin(mine, _take(searches, scenario)), loop.steps))
        steps = steps._replace(done=steps.done | (scenario == idle))
        return _Loop(_put(loop.results, scenario, steps.search), steps, scenario, taken[-1])

    nobody = jnp.full(slots, idle, jnp.int32)
    empty = begin(*_take((rows, searches), nobody))._replace(done=nobody == idle)
    return jax.lax.while_loop(
        unfinished, turn, _Loop(searches, empty, nobody, jnp.int32(0))
    ).results


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.take(leaf, index, axis=0, mode="clip"), tree)


def _put(tree: Any, index: jax.Array, rows: Any) -> Any:
    return jax.tree.map(lambda whole, new: whole.at[index].set(new, mode="drop"), tree, rows)
