"""Runs a solver's stages as the driver does, and writes down each scenario's every step.

A log is too long to move through the driver's buckets. So here all scenarios step together, and
those that are done stand still.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmatch.backend.trees import select, varying_like
from jaxmatch.domain import Model
from jaxmatch.solvers.base import Iterate
from jaxmatch.solvers.driver import Scenario, first_step, next_step
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.solvers.stages.base import Loop, Pass, Progress, Rounds, Search, Stage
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


def widest(stages: Sequence[Stage], problem: Problem) -> int:
    """The most settings that one scenario evaluates at once."""
    widths = (
        widest(each.stages(jnp.int32(0)), problem)
        if isinstance(each, Rounds)
        else each.width(problem)
        for each in stages
    )
    return max(widths, default=1)


@dataclass(frozen=True, eq=False)
class Logger:
    """Takes a block of scenarios through stages. `rows` holds all of them but their searches."""

    model: Model
    goal: Goal
    key: jax.Array
    rows: Scenario

    def run(self, stages: Sequence[Stage], search: Search, log: Log) -> tuple[Search, Log]:
        for stage in stages:
            search, log = self._run(stage, search, log)
        return search, log

    def _run(self, stage: Stage, search: Search, log: Log) -> tuple[Search, Log]:
        if isinstance(stage, Rounds):
            return jax.lax.fori_loop(
                0, stage.count, lambda n, last: self.run(stage.stages(n), *last), (search, log)
            )
        wanted = self.rows.active & jax.vmap(stage.wanted)(search)
        if isinstance(stage, Iterate):
            return self._iterate(stage, search, log, wanted)
        if isinstance(stage, Loop):
            state = self._each(lambda problem, row: stage.init(problem, row.search), search)

            def step(problem: Problem, row: Scenario, state: Any) -> Progress:
                return stage.step(problem, row.search, state)

            return self._loop(step, Progress(search, state, ~wanted), log)
        assert isinstance(stage, Pass)
        applied = self._each(lambda problem, row: stage.apply(problem, row.search), search)
        return select(wanted, applied, search), log.after(applied, wanted)

    def _iterate(
        self, stage: Iterate, search: Search, log: Log, wanted: jax.Array
    ) -> tuple[Search, Log]:
        def init(problem: Problem, row: Scenario) -> Progress:
            row, state = first_step(stage.solver, problem, self.key, row)
            return Progress(row.search, state, ~row.active)

        def step(problem: Problem, row: Scenario, state: Any) -> Progress:
            row, state = next_step(stage.solver, problem, self.key, row, state)
            return Progress(row.search, state, ~row.active)

        begun, state, done = self._each(init, search)
        first = Progress(select(wanted, begun, search), state, done | ~wanted)
        return self._loop(step, first, log.after(begun, wanted))

    def _loop(self, step: Callable[..., Progress], first: Progress, log: Log) -> tuple[Search, Log]:
        def advance(last: tuple[Progress, Log]) -> tuple[Progress, Log]:
            before, log = last
            after = self._each(step, before.search, before.state)
            return select(before.done, before, after), log.after(after.search, ~before.done)

        start = varying_like((first, log), first)
        last, log = jax.lax.while_loop(lambda last: ~last[0].done.all(), advance, start)
        return last.search, log

    def _each(self, function: Callable[..., Any], search: Search, *states: Any) -> Any:
        """`function(problem, row, *states)` of each scenario."""

        def one(row: Scenario, *states: Any) -> Any:
            return function(row.problem(self.model, self.goal), row, *states)

        return jax.vmap(one)(self.rows._replace(search=search), *states)
