"""Update the rows of a batch until each is done, a bucket of them at a time.

The waiting rows stand in a queue. A turn takes a bucket from its head, and those that are not done
go to its back. As the queue gets shorter, smaller buckets take over.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmatch.backend.loops import vmapped
from jaxmatch.backend.trees import select, varying_like

T = TypeVar("T")

_NOT_NEGATIVE = {"wrap_negative_indices": False}


class Bucket(NamedTuple):
    """One size of bucket.

    Attributes:
        slots: The rows that it updates at once.
        until: It is used until no more than so many rows wait.
        stride: Rows stay in it while no others wait, and are counted after every so many updates.
            With None, they leave after each update.
        once: One turn is sure to be enough.
    """

    slots: int
    until: int = 0
    stride: int | None = None
    once: bool = False

    def repeat(self, test: Callable[[T], jax.Array], turn: Callable[[T], T], state: T) -> T:
        """Take turns while the test holds."""
        if self.once:
            return jax.lax.cond(test(state), turn, lambda same: same, state)
        return jax.lax.while_loop(test, turn, state)


class Work(NamedTuple):
    """What is done to a bucket.

    Attributes:
        update: From one row to its next value, and whether it is done; or None, if it always is.
        enter: From a bucket as it is stored to the rows that `update` takes.
        leave: The way back.
    """

    update: Callable[[Any], tuple[Any, jax.Array | None]]
    enter: Callable[[Any], Any] = lambda rows: rows
    leave: Callable[[Any], Any] = lambda rows: rows


class _Queue(NamedTuple):
    """The numbers of the waiting rows lie in a ring, from `head` to `end`. An idle one ends it."""

    rows: Any
    ring: jax.Array
    head: jax.Array
    end: jax.Array

    @property
    def idle(self) -> int:
        """An idle slot's row number. It is out of bounds, so reads clamp and writes drop."""
        return len(self.ring) - 1

    def wrapped(self, places: jax.Array) -> jax.Array:
        return jnp.where(places < self.idle, places, places - self.idle)

    def longer_than(self, count: int) -> jax.Array:
        return self.end - self.head > count

    def joined_by(self, numbers: jax.Array, joining: jax.Array) -> "_Queue":
        ends = self.end + jnp.cumsum(joining, dtype=jnp.int32)
        places = jnp.where(joining, self.wrapped(ends - 1), len(self.ring))
        return self._replace(ring=_put(self.ring, places, numbers), end=ends[-1])


def work_off(work: Work, rows: T, wanted: jax.Array, buckets: Sequence[Bucket]) -> T:
    """Update each wanted row of a pytree until it is done. The buckets come largest first."""
    work = work._replace(update=vmapped(work.update))
    rows, wanted = varying_like((rows, wanted), (rows, wanted))
    if buckets[0].slots >= len(wanted):
        # The whole batch needs no queue.
        whole, *buckets = buckets
        rows, wanted = whole.repeat(
            lambda last: _count(last[1]) > whole.until,
            lambda last: _in_place(work, *last, whole.stride, whole.until),
            (rows, wanted),
        )
    if not buckets:
        return rows
    numbers = jnp.arange(len(wanted) + 1, dtype=jnp.int32)
    queue = _Queue(rows, numbers, jnp.int32(0), jnp.int32(0)).joined_by(numbers[:-1], wanted)
    queue = varying_like(queue, wanted)
    for bucket in buckets:
        go_on = partial(_Queue.longer_than, count=bucket.until)
        queue = bucket.repeat(go_on, partial(_turn, work, bucket), queue)
    return queue.rows


def work_once(
    work: Work, rows: T, wanted: jax.Array, buckets: Sequence[Bucket]
) -> tuple[T, jax.Array]:
    """The rows after one update of those that are wanted, and which of those are not done."""

    def update(last: tuple[Any, jax.Array]) -> tuple[tuple[Any, jax.Array], None]:
        row, done = work.update(last[0])
        return (row, last[1] & (False if done is None else ~done)), None

    flagged = Work(
        update,
        lambda last: (work.enter(last[0]), last[1]),
        lambda new: (work.leave(new[0]), new[1]),
    )
    single = [Bucket(bucket.slots, bucket.until) for bucket in buckets]
    return work_off(flagged, (rows, wanted), wanted, single)


def _turn(work: Work, bucket: Bucket, queue: _Queue) -> _Queue:
    places = queue.head + np.arange(bucket.slots, dtype=np.int32)
    numbers = _take(queue.ring, jnp.where(places < queue.end, queue.wrapped(places), queue.idle))
    head = jnp.minimum(queue.head + bucket.slots, queue.end)
    rows, busy = _take(queue.rows, numbers), numbers < queue.idle
    if bucket.stride is None:
        rows, done = work.update(work.enter(rows))
        rows, waiting = work.leave(rows), None if done is None else busy & ~done
    else:
        # While others wait, the rows leave after one stride.
        until = jnp.where(head < queue.end, bucket.slots, bucket.until)
        rows, waiting = _in_place(work, rows, busy, bucket.stride, until)
    # The lap comes off before any row joins, so that no place is ever two laps out.
    lap = head - queue.wrapped(head)
    queue = _Queue(_put(queue.rows, numbers, rows), queue.ring, head - lap, queue.end - lap)
    return queue if waiting is None else queue.joined_by(numbers, waiting)


def _in_place(
    work: Work, rows: T, waiting: jax.Array, stride: int | None, until: ArrayLike
) -> tuple[T, jax.Array]:
    """Update the waiting rows once; or by strides, until only so many wait."""

    def step(_: Any, last: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        rows, waiting = last
        updated, done = work.update(rows)
        return select(waiting, updated, rows), waiting & (False if done is None else ~done)

    def steps(last: tuple[Any, jax.Array, jax.Array]) -> tuple[Any, jax.Array, jax.Array]:
        rows, waiting = jax.lax.fori_loop(0, stride, step, last[:2])
        return rows, waiting, _count(waiting) > until

    if stride is None:
        rows, waiting = step(0, (work.enter(rows), waiting))
    else:
        first = varying_like((work.enter(rows), waiting, jnp.array(True)), waiting)
        rows, waiting, _ = jax.lax.while_loop(lambda last: last[2], steps, first)
    return work.leave(rows), waiting


def _count(flags: jax.Array) -> jax.Array:
    return flags.sum(dtype=jnp.int32)


def _take(rows: T, numbers: jax.Array) -> T:
    return jax.tree.map(lambda leaf: leaf.at[numbers].get(mode="clip", **_NOT_NEGATIVE), rows)


def _put(rows: T, numbers: jax.Array, bucket: T) -> T:
    return jax.tree.map(
        lambda leaf, new: leaf.at[numbers].set(new, mode="drop", **_NOT_NEGATIVE), rows, bucket
    )
