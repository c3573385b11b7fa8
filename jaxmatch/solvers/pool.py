"""The schedules: which buckets a stage's scenarios are worked on in."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax

from jaxmatch.backend.queue import Bucket
from jaxmatch.domain import Model
from jaxmatch.models.abilities import abilities

# The rows that one core of a CPU takes at a time.
CHUNK = 4608
# A test for the end waits for the host, so it follows about so many evaluations...
_EVALUATIONS_PER_TEST = 2**18
# ...but no more steps than this, for the last of them may be idle.
_LONGEST_STRIDE = 8


class Demand(NamedTuple):
    """What a stage asks of the pool.

    Attributes:
        width: The model evaluations of one scenario in one step.
        shrinks: On an accelerator, the buckets hold the whole batch over each of these.
        rarity: On a CPU, the bucket holds at most one in so many of the batch.
        steps: Whether a scenario may take more than one step.
    """

    width: int
    shrinks: tuple[int, ...] = (1,)
    rarity: int = 1
    steps: bool = False


@dataclass(frozen=True)
class Pool:
    """The accelerators' schedule, and their default. Results do not depend on it beyond rounding.

    The whole batch takes each step together. As scenarios finish, the others move to smaller
    buckets, down to a sixteenth. Sizes are in model evaluations: a swarm of 50 counts as 50.

    Attributes:
        rows: The most evaluations in a bucket; None sets no limit.
        memory: A cap, in bytes, on the estimated memory of those evaluations.
        least: Within those caps, no bucket is made smaller than this. Raise it for a device on
            which idle rows cost little: there are then fewer sizes, and less to compile.
    """

    rows: int | None = None
    memory: int = 2**31
    least: int = 1024

    accelerated: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if min(self.memory, self.least, 1 if self.rows is None else self.rows) < 1:
            raise ValueError(f"a pool's rows, memory and least must be positive, got {self}")

    def buckets(self, model: Model, demand: Demand, length: int) -> list[Bucket]:
        """The buckets for a batch of `length` scenarios, largest first."""
        most = self._most_slots(model, demand.width, length)
        least = max(1, int(self.least) // demand.width)
        shrunk = {min(most, max(least, -(-length // each))) for each in demand.shrinks}
        sizes = sorted(shrunk | {most}, reverse=True)
        if not demand.steps:
            # Two turns of a much smaller bucket beat one of this.
            return [
                Bucket(size, 2 * smaller if 2 * smaller < size else smaller)
                for size, smaller in zip(sizes, [*sizes[1:], 0], strict=True)
            ]
        strides = [_EVALUATIONS_PER_TEST // (size * demand.width) for size in sizes]
        return [
            Bucket(size, smaller, max(1, min(stride, _LONGEST_STRIDE)))
            for size, smaller, stride in zip(sizes, [*sizes[1:], 0], strides, strict=True)
        ]

    def _most_slots(self, model: Model, width: int, length: int) -> int:
        looked_up = set(map(id, jax.tree.leaves(abilities(model).accuracy)))
        weights = [leaf for leaf in jax.tree.leaves(model) if id(leaf) not in looked_up]
        widest = max([32, *(size for leaf in weights for size in getattr(leaf, "shape", ()))])
        # A gradient keeps about eight float32 copies of the widest layer alive.
        rows = min(self.memory // (32 * widest), self.rows or self.memory)
        return max(1, min(int(rows) // width, length))


@dataclass(frozen=True)
class CpuPool(Pool):
    """A CPU's schedule. An idle slot costs it as much as a busy one, and a turn nearly nothing.

    So each stage has one small bucket, which is filled afresh for every step.
    """

    accelerated: ClassVar[bool] = False

    def buckets(self, model: Model, demand: Demand, length: int) -> list[Bucket]:
        # A short batch gets the buckets of a chunk: smaller ones would only take more turns.
        share = max(length, CHUNK) // demand.rarity
        return [Bucket(min(self._most_slots(model, demand.width, length), share))]


# For all cores together. Smaller buckets only wake threads, and larger ones leave the cache.
CPU_POOL = CpuPool(rows=9216, memory=2**25)
# For one core alone: its layers stay in that core's cache.
LANE_POOL = CpuPool(rows=768, memory=2**23)


def default_pool(platform: str) -> Pool:
    """The schedule for one of JAX's platforms."""
    return CPU_POOL if platform == "cpu" else Pool()
