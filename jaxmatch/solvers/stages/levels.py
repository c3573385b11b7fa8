"""From a continuous answer to the levels of stepped controls."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmatch.domain import Domain, real_array
from jaxmatch.solvers.problem import Problem
from jaxmatch.solvers.stages.base import Pass, Search, Stage
from jaxmatch.solvers.stages.lattice import Exhaustive, lattice_indices, lowest
from jaxmatch.solvers.stages.zoom import Zoom

# Up to this many combinations, trying them all is cheaper than being clever.
_FEW_COMBINATIONS = 1024
# What a scenario may spend on all the levels, if its neighbourhood held no near-perfect match.
_MOST_EVALUATIONS = 2**22
_WIDE_NEIGHBOURHOOD = 4096


@dataclass(frozen=True)
class Neighbours(Pass):
    """Replace the setting by the best among the `reach` levels around it on each control.

    Rounding is not enough: a match lies in a narrow valley that runs across the levels.
    """

    reach: int

    def width(self, problem: Problem) -> int:
        return math.prod(self._shape(problem.domain))

    def apply(self, problem: Problem, search: Search) -> Search:
        shape = self._shape(problem.domain)
        offsets = lattice_indices(shape)
        columns = []
        for index, (control, size) in enumerate(zip(problem.domain.controls, shape, strict=True)):
            value = search.controls[index]
            if control.levels is None:
                columns.append(jnp.full(len(offsets), value))
                continue
            levels = real_array(control.levels)
            first = jnp.clip(jnp.sum(levels < value) - size // 2, 0, len(levels) - size)
            columns.append(levels[first + offsets[:, index]])
        controls = jnp.stack(columns, axis=-1)
        costs = problem.cost(controls)
        order, best = lowest(costs, max(1, len(search.starts)))
        search = search._replace(
            controls=controls[order[0]],
            cost=best[0],
            starts=controls[order[: len(search.starts)]],
        )
        return search.spend(len(offsets) * problem.points)

    def _shape(self, domain: Domain) -> list[int]:
        return [min(self.reach, len(control.levels or [0])) for control in domain.controls]


def stepped_count(domain: Domain) -> int:
    """How many of the controls are stepped."""
    return sum(control.levels is not None for control in domain.controls)


def onto_levels(domain: Domain) -> list[Stage]:
    """What follows a continuous solver: a look at the nearest levels, if there are any."""
    count = stepped_count(domain)
    return [Neighbours(4 if count <= 3 else 2)] if count else []


def best_levels(domain: Domain, continuous: list[Stage], enough: ArrayLike) -> list[Stage]:
    """The stages that find the best levels, given those that find the best continuous setting."""
    count = stepped_count(domain)
    if not count:
        return continuous
    wide = Neighbours(max(2, round(_WIDE_NEIGHBOURHOOD ** (1 / count))))
    if count < len(domain.controls):
        zoom = Zoom(domain, enough)
        affordable = zoom.evaluations <= _MOST_EVALUATIONS
        return [*continuous, *onto_levels(domain), zoom] if affordable else [*continuous, wide]
    axes = [np.array(control.levels) for control in domain.controls]
    combinations = math.prod(map(len, axes))
    if combinations <= _FEW_COMBINATIONS:
        return [Exhaustive(axes, enough)]
    if combinations <= _MOST_EVALUATIONS:
        return [*continuous, *onto_levels(domain), Exhaustive(axes, enough)]
    return [*continuous, wide]
