"""A record of each scenario's setting and work after every step."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmatch.backend.trees import varying_like
from jaxmatch.solvers.base import Iterate
from jaxmatch.solvers.problem import Problem
from jaxmatch.solvers.stages.base import Loop, Rounds, Search, Stage
from jaxmatch.solvers.stages.lattice import Exhaustive

# The entries that a log keeps for a descent, and at most for a lattice.
_DESCENT_STEPS, _LATTICE_STEPS = 48, 1024


class Log(NamedTuple):
    """Of N scenarios, with room for T steps. Any further steps overwrite the last entry."""

    controls: Float[Array, "N T K"]
    evaluations: Int[Array, "N T"]
    steps: Int[Array, " N"]

    @staticmethod
    def blank(search: Search, length: int) -> "Log":
        count, controls = search.controls.shape
        counts = jnp.zeros((count, length), jnp.int32)
        log = Log(jnp.zeros((count, length, controls)), counts, counts[:, 0])
        return varying_like(log, search)

    def after(self, search: Search, stepped: Bool[Array, " N"]) -> "Log":
        """With an entry for each scenario that has stepped."""
        count, length = self.evaluations.shape
        # A write past the end is dropped.
        at = jnp.arange(count), jnp.where(stepped, jnp.minimum(self.steps, length - 1), length)
        return Log(
            self.controls.at[at].set(search.controls, mode="drop"),
            self.evaluations.at[at].set(search.evaluations, mode="drop"),
            self.steps + stepped.astype(jnp.int32),
        )


def log_length(stages: Sequence[Stage], problem: Problem, iterations: int) -> int:
    """The entries that these stages need, if a solver's own loop has so many iterations."""

    def length(stage: Stage) -> int:
        if isinstance(stage, Rounds):
            return stage.count * log_length(stage.stages(jnp.int32(0)), problem, iterations)
        if isinstance(stage, Iterate):
            return 1 + iterations
        if isinstance(stage, Exhaustive):
            return min(math.ceil(stage.total / stage.width(problem)), _LATTICE_STEPS)
        return _DESCENT_STEPS if isinstance(stage, Loop) else 1

    return sum(map(length, stages))
