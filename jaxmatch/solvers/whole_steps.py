"""Motors stop only at whole steps, which are too many to be a control's levels."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import struct

from jaxmatch.domain import Domain, Model, nearest_setting, real_array
from jaxmatch.solvers.base import Solver
from jaxmatch.solvers.choose import named_solver
from jaxmatch.solvers.newton import Newton
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.solvers.stages.base import Pass, Search, Stage
from jaxmatch.solvers.stages.lattice import lattice_indices


def motors(domain: Domain) -> list[bool]:
    """Whether each control counts a motor's steps, as those of a Maury file do."""
    return [
        each.unit == "steps" and each.levels is None and not (each.lower % 1 or each.upper % 1)
        for each in domain.controls
    ]


def in_whole_steps(domain: Domain, solver: str | Solver) -> str | Solver:
    """The solver, made to end on whole steps if the tuner has motors."""
    return _WholeSteps(named_solver(solver) or Newton()) if any(motors(domain)) else solver


@struct.dataclass
class _WholeSteps(Solver):
    solver: Any

    def _stages(self, model: Model, goal: Goal) -> list[Stage]:
        return [*self.solver._stages(model, goal), _Round()]

    def _start_count(self, model: Model) -> int:
        return self.solver._start_count(model)

    def _believed_model(self, model: Model) -> Model:
        return self.solver._believed_model(model)


@dataclass(frozen=True)
class _Round(Pass):
    """Round each motor up or down, whichever combination is best."""

    def width(self, problem: Problem) -> int:
        return 2 ** sum(motors(problem.domain))

    def apply(self, problem: Problem, search: Search) -> Search:
        whole = np.array(motors(problem.domain))
        below = jnp.where(whole, jnp.floor(search.controls), search.controls)
        corners = below[None] + real_array(lattice_indices((1 + whole).tolist()))
        corners = nearest_setting(problem.domain, corners)
        costs = problem.cost(corners)
        search = search._replace(controls=corners[costs.argmin()], cost=costs.min())
        return search.spend(len(corners) * problem.points)
