"""The schedules: which buckets a stage's scenarios are worked on in."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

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
# A TPU works on so many rows at once, so a smaller bucket is a multiple of it.
_LANES = 128


class Demand(NamedTuple):
    """What a stage asks of the pool.

    Attributes:
        width: The model evaluations of one scenario in one step.
        shrinks: On an accelerator, the buckets hold the whole batch over each of these.
        rarity: On a CPU, the bucket holds at most one in so many of the batch.
        steps: How many a scenario takes.
    """

    width: int
    shrinks: tuple[float, ...] = (1,)
    rarity: int = 1
    steps: Literal["one", "few", "many"] = "one"


@dataclass(frozen=True)
class Pool:
    """The accelerators' schedule, and their default. Results do not depend on it beyond rounding.

    The whole batch takes each step together. As scenarios finish, the others move to smaller
    buckets, a few times. Sizes are in model evaluations: a swarm of 50 counts as 50.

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
        least = max(1, int(min(self.least / demand.width, length)))
        shrunk = (_LANES * math.ceil(length / each / _LANES) for each in demand.shrinks)
        sizes = sorted({most, *(min(most, max(least, size)) for size in shrunk)}, reverse=True)
        buckets = []
        for size, smaller in zip(sizes, [*sizes[1:], 0], strict=True):
            stride = max(1, min(_EVALUATIONS_PER_TEST // (size * demand.width), _LONGEST_STRIDE))
            # Inside a third loop a TPU would fetch a network's weights for every step. But a branch
            # that is not taken copies the batch, which only a long search makes up for.
            once = demand.steps == "many" and (size < most or size == length)
            buckets.append(Bucket(size, smaller, None if demand.steps == "one" else stride, once))
        return buckets

    def block(self, model: Model, demand: Demand, length: int) -> int:
        """How many scenarios the largest bucket holds."""
        return self.buckets(model, demand, length)[0].slots

    def _most_slots(self, model: Model, width: int, length: int) -> int:
        looked_up = set(map(id, jax.tree.leaves(abilities(model).accuracy)))
        weights = [leaf for leaf in jax.tree.leaves(model) if id(leaf) not in looked_up]
        # A switched model's accuracy borrows its network, which does take memory for each row.
        weights += [switched.network.matrix] if (switched := abilities(model).switched) else []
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
