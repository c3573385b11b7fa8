"""Stages: the parts of a solver, each written for one scenario. The driver batches them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxmatch.solvers.problem import Problem


class Search(NamedTuple):
    """What one stage hands to the next.

    Attributes:
        controls: The best setting so far, `(K,)`.
        cost: Its cost; infinite until it is known.
        evaluations: Forward passes of a model so far.
        iterations: Updates of an iterative solver so far.
        starts: Settings from which a later stage may set out, `(M, K)`. The unused ones come
            last, and are infinite.
        resolution: A cost that is lost in the load's own uncertainty, and so not worth a
            search of the whole range to improve on.
    """

    controls: jax.Array
    cost: jax.Array
    evaluations: jax.Array
    iterations: jax.Array
    starts: jax.Array
    resolution: jax.Array

    def offer(self, controls: jax.Array, cost: jax.Array) -> "Search":
        """Keep a setting if it beats the best."""
        better = cost < self.cost
        return self._replace(
            controls=jnp.where(better, controls, self.controls),
            cost=jnp.where(better, cost, self.cost),
        )

    def offer_best(self, controls: jax.Array, costs: jax.Array) -> "Search":
        """Keep the best of several settings `(N, K)` if it beats the best."""
        best = jnp.argmin(costs)
        return self.offer(controls[best], costs[best])

    def spend(self, evaluations: ArrayLike, iterations: ArrayLike = 0) -> "Search":
        """Count work. The counts stop at the largest int32."""
        room = jnp.iinfo(jnp.int32).max - self.evaluations
        return self._replace(
            evaluations=self.evaluations + jnp.minimum(jnp.asarray(evaluations, jnp.int32), room),
            iterations=self.iterations + jnp.asarray(iterations, jnp.int32),
        )


class Progress(NamedTuple):
    """A loop's progress on one scenario: the search, its own `state`, and whether it is over."""

    search: Search
    state: Any
    done: jax.Array


class Stage:
    """What the driver needs to know to fill a stage's bucket of scenarios.

    Attributes:
        shrinks: On an accelerator, its buckets hold the whole batch over each of these. Every
            size is compiled, so only a long loop has many.
        rarity: On a CPU, its bucket holds at most one in so many of the batch. A stage that few
            scenarios want, or whose loops end unevenly, raises it.
        steps_taken: By one scenario.
    """

    shrinks: tuple[float, ...] = (1, 16)
    rarity: int = 16
    steps_taken: Literal["one", "few", "many"] = "one"

    @property
    def name(self) -> str:
        """What a profiler's trace calls it."""
        return type(self).__name__.lstrip("_")

    def for_accelerators(self) -> "Stage":
        """The stage with the same results, in the form that suits a GPU or a TPU."""
        return self

    def width(self, problem: Problem) -> int:
        """The settings that one scenario evaluates at once."""
        return 1

    def wanted(self, search: Search) -> ArrayLike:
        """Whether this scenario needs the stage."""
        return True


class Pass(Stage):
    """A stage of one step."""

    def apply(self, problem: Problem, search: Search) -> Search:
        raise NotImplementedError


@dataclass(frozen=True)
class Opening(Pass):
    """A cheap first pass that every scenario takes. It runs together with the load recovery.

    Attributes:
        needs_check: It leaves the cost unknown, and the later stages need it.
    """

    needs_check: bool = False


class Loop(Stage):
    """A stage that steps until it is done."""

    shrinks = (1, 4, 16)
    steps_taken = "few"

    def init(self, problem: Problem, search: Search) -> Any:
        """The first state. Every slot runs this on every turn, so it must not use the model."""
        raise NotImplementedError

    def step(self, problem: Problem, search: Search, state: Any) -> Progress:
        raise NotImplementedError


@dataclass(frozen=True)
class Rounds(Stage):
    """Run `stages(number)` for each number below `count`, and compile them only once."""

    count: int
    stages: Callable[[jax.Array], list[Stage]]
