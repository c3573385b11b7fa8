"""Solvers whose settings can be changed, and the types for writing one. Pass it as `solver=`."""

from jaxmatch.solvers.adam import Adam
from jaxmatch.solvers.base import Solver, Step
from jaxmatch.solvers.closed_form import ClosedForm
from jaxmatch.solvers.grid import Grid
from jaxmatch.solvers.ideal import Ideal
from jaxmatch.solvers.ims import IMS
from jaxmatch.solvers.newton import Newton
from jaxmatch.solvers.problem import Problem
from jaxmatch.solvers.sapso import SAPSO

__all__ = [
    "IMS",
    "SAPSO",
    "Adam",
    "ClosedForm",
    "Grid",
    "Ideal",
    "Newton",
    "Problem",
    "Solver",
    "Step",
]
