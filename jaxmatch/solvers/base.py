"""What a solver is: an `init` and a `step`, both written for one scenario."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxmatch.domain import Model
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.solvers.stages.base import Stage
from jaxmatch.solvers.stages.levels import onto_levels

# The paper's solvers stop below this |Γ|, and so do ours.
THRESHOLD = 0.005


class Step(NamedTuple):
    """What `Solver.init` and `Solver.step` return.

    Attributes:
        state: Whatever the next step needs: a pytree of arrays that keep their shapes and types.
        controls: The answer if the search ends here, `(K,)`, in the tuner's units.
        done: Whether it ends here.
        evaluations: How many settings this call evaluated. A gradient counts as one more.
    """

    state: Any
    controls: ArrayLike
    done: ArrayLike
    evaluations: ArrayLike = 0


class Solver:
    """The base of all solvers. Subclass it with an `init` and a `step`, and pass it as `solver=`.

    Both are pure JAX functions of one scenario. The matcher adds the loop, batching, devices,
    stepped controls, the status and derivatives. A solver's floats and arrays are traced, so new
    values compile nothing. Its other attributes, whole numbers included, are static.

    Attributes:
        iterations: The most steps.
        width: About how many settings one step evaluates. It sizes the pool, and changes no result.

    Examples:
        >>> import jax, jaxmatch as jm
        >>> class Guess(jm.solvers.Solver):
        ...     def init(self, problem, key):
        ...         return self.step(problem, None, key)
        ...
        ...     def step(self, problem, state, key):
        ...         controls = problem.setting(jax.random.uniform(key, (2,)))
        ...         return jm.solvers.Step(None, controls, problem.cost(controls) < 0.15, 1)
        >>> result = jm.match_load(jm.ideal_l_network(), 1.8e9, 0.5j, solver=Guess())
        >>> jm.Status(int(result.status)).name
        'OK'
    """

    iterations: int = 1000
    width: int = 16

    def init(self, problem: Problem, key: jax.Array) -> Step:
        """Start the search. `key` is this scenario's own."""
        raise self._has_no("init")

    def step(self, problem: Problem, state: Any, key: jax.Array) -> Step:
        """Advance it once, from the last `Step.state`. `key` is new on every step."""
        raise self._has_no("step")

    def _has_no(self, method: str) -> NotImplementedError:
        name = type(self).__name__
        if type(self)._stages is Solver._stages:
            return NotImplementedError(f"solver {name} needs a method {method!r}")
        return NotImplementedError(
            f"{name} is a chain of stages, and has no {method} of its own. To follow it step by "
            f"step, use jaxmatch.match_history(..., solver={name}()). SAPSO and Adam have both "
            "init and step"
        )

    def _stages(self, model: Model, goal: Goal) -> list[Stage]:
        """The stages for this model, or a ValueError that says why the solver does not apply."""
        return [Iterate(self), *onto_levels(model.domain)]

    def _start_count(self, model: Model) -> int:
        """The rows of `Search.starts`."""
        return 0

    def _believed_model(self, model: Model) -> Model:
        """The model through which this solver sees the tuner."""
        return model


@dataclasses.dataclass(frozen=True, eq=False)
class Iterate(Stage):
    """A solver's own `init` and `step`, as a stage."""

    solver: Solver

    shrinks = (1, 1.5, 2.5, 6)
    steps_taken = "many"
    # The last scenarios run for many steps while the other slots are empty.
    rarity = 24

    @property
    def name(self) -> str:
        return type(self.solver).__name__

    def width(self, problem: Problem) -> int:
        return self.solver.width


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


def require_single_reflection(name: str, goal: Goal, any_target: bool = False) -> None:
    """For solvers that can only aim at one Γ at one frequency: zero, or else `any_target`."""
    if not goal.seeks_zero:
        asked = "one setting for several frequencies" if goal.across else "objective='gain'"
        raise ValueError(
            f"solver {name!r} aims at zero reflection at one frequency; for {asked} use 'auto'"
        )
    if goal.has_target and not any_target:
        raise ValueError(f"solver {name!r} matches to 50 ohm only; for a target use 'auto'")
