"""What a solver is: a sequence of stages, each written for one scenario."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.domain import ArrayLike, Model
from jaxmatch.solvers.problem import Goal, Problem

# The paper's solvers stop below this |Γ|, and so do ours.
THRESHOLD = 0.005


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


class Step(NamedTuple):
    """A stage's progress on one scenario: the search, its own `state`, and whether it is over."""

    search: Search
    state: Any
    done: ArrayLike


class Stage:
    """One loop of a solver. The driver owns the loop, and batches it."""

    # False promises that the first step is the last, which spares the driver its bookkeeping.
    iterative: ClassVar[bool] = False

    @property
    def rarity(self) -> int:
        """How many times smaller the pool should be, if its slots would often stand idle."""
        return 1 if self.iterative else 2

    def width(self, problem: Problem) -> int:
        """The settings that one step evaluates, which decides how many scenarios run at once."""
        return 1

    def wanted(self, search: Search) -> ArrayLike:
        """Whether this scenario needs the stage."""
        return True

    def init(self, problem: Problem, search: Search) -> Any:
        """The first state. Every slot runs this on every step, so it must not use the model."""
        return None

    def step(self, problem: Problem, search: Search, state: Any, key: jax.Array) -> Step:
        """Advance once. `key` belongs to the scenario: fold the step's number into it."""
        raise NotImplementedError


class Check(Stage):
    """Learn the cost of the setting so far.

    The pipeline runs this itself and keeps S, which serves again for every setting that stays.
    """


class Solver:
    """A pytree of settings that lays out its stages. Leaves change without compiling again."""

    def stages(self, model: Model, goal: Goal) -> list[Stage]:
        """The stages for this model, or a ValueError that says why it does not apply."""
        raise NotImplementedError

    def start_count(self, model: Model) -> int:
        """The rows of `Search.starts`."""
        return 0

    def believed_model(self, model: Model) -> Model:
        """The model through which this solver sees the tuner."""
        return model


def check_settings(solver: Any, **smallest: float) -> None:
    """Check a solver's settings against their least values, and give each its default's type.

    One type for each means that `penalty=10` and `penalty=10.0` share a compilation.
    """
    for field in dataclasses.fields(solver):
        value: Any = getattr(solver, field.name)
        kind = int if isinstance(field.default, int) else float
        # JAX rebuilds pytrees around tracers and placeholders, which have no value to check.
        if field.name not in smallest or not isinstance(value, int | float | np.number | str):
            continue
        whole_if_needed = not isinstance(value, str) and (
            kind is float or float(value).is_integer()
        )
        if not (whole_if_needed and float(value) >= smallest[field.name]):
            raise ValueError(
                f"{type(solver).__name__}: {field.name} must be "
                f"{'a whole number' if kind is int else 'a number'} "
                f"of at least {smallest[field.name]:g}, got {value!r}"
            )
        object.__setattr__(solver, field.name, kind(value))


def require_single_reflection(name: str, goal: Goal) -> None:
    """For solvers that can only aim at Γ = 0 at one frequency."""
    if goal != Goal():
        asked = "one setting for several frequencies" if goal.across else "objective='gain'"
        raise ValueError(
            f"solver {name!r} aims at zero reflection at one frequency; for {asked} use 'auto'"
        )


def select(condition: jax.Array, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over pytrees, with the condition on the leading axes."""

    def pick(first: jax.Array, second: jax.Array) -> jax.Array:
        trailing = (1,) * (jnp.ndim(second) - condition.ndim)
        return jnp.where(condition.reshape(condition.shape + trailing), first, second)

    return jax.tree.map(pick, chosen, otherwise)
