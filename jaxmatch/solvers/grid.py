"""Grid search."""

import numpy as np
from flax import struct

from jaxmatch.domain import Model
from jaxmatch.solvers.base import Solver
from jaxmatch.solvers.problem import Goal
from jaxmatch.solvers.stages.base import Stage
from jaxmatch.solvers.stages.lattice import Exhaustive

_DEFAULT_POINTS = {1: 1001, 2: 101, 3: 22, 4: 10}


@struct.dataclass
class Grid(Solver):
    """Try every point of an even grid, in memory that does not grow with it.

    The exhaustive baseline of arXiv:2504.14951: the c on the grid with the least cost(c).

    Attributes:
        points: Along each continuous control; a stepped one has all its levels. The default
            is 101 for two controls, and about as many in all for more. The paper's 0.01 pF
            grid is `points=1001`.
    """

    points: int | None = struct.field(pytree_node=False, default=None)

    def __post_init__(self) -> None:
        if self.points is not None and not (
            isinstance(self.points, int | np.integer) and self.points >= 2
        ):
            raise ValueError(f"Grid: points must be a whole number from 2 up, got {self.points!r}")

    def _stages(self, model: Model, goal: Goal) -> list[Stage]:
        controls = model.domain.controls
        points = self.points or _DEFAULT_POINTS.get(len(controls), 5)
        axes = [
            np.linspace(each.lower, each.upper, points) if each.levels is None else each.levels
            for each in controls
        ]
        return [Exhaustive([np.asarray(axis) for axis in axes])]
