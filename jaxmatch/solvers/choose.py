"""Solvers by name, and the automatic choice."""

from jaxmatch.domain import Model
from jaxmatch.solvers.adam import Adam
from jaxmatch.solvers.base import Solver
from jaxmatch.solvers.closed_form import ClosedForm, has_closed_form
from jaxmatch.solvers.grid import Grid
from jaxmatch.solvers.ideal import Ideal
from jaxmatch.solvers.ims import IMS
from jaxmatch.solvers.newton import Newton
from jaxmatch.solvers.problem import Goal
from jaxmatch.solvers.sapso import SAPSO

_NEWTON, _CLOSED_FORM = Newton(), ClosedForm()
_BY_NAME: dict[str, Solver | None] = {
    "auto": None,
    "sapso": SAPSO(),
    "adam": Adam(),
    "ims": IMS(),
    "grid": Grid(),
    "ideal": Ideal(),
    "newton": _NEWTON,
    "closed_form": _CLOSED_FORM,
}


def named_solver(solver: str | Solver) -> Solver | None:
    """The solver that an argument stands for; None for "auto", which depends on the model."""
    if isinstance(solver, Solver):
        return solver
    if not isinstance(solver, str) or solver not in _BY_NAME:
        raise ValueError(
            f"solver must be one of {', '.join(map(repr, _BY_NAME))}, "
            f"or an object such as jaxmatch.solvers.SAPSO(particles=20); got {solver!r}"
        )
    return _BY_NAME[solver]


def best_solver(model: Model, goal: Goal) -> Solver:
    """The most accurate fast solver that applies."""
    return _CLOSED_FORM if has_closed_form(model) and goal.seeks_zero else _NEWTON
