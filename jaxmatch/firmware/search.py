"""Which search the C runs for a model, and how far that may go."""

import math
from typing import NamedTuple

import numpy as np

from jaxmatch.firmware.kinds import Tables
from jaxmatch.models.abilities import abilities
from jaxmatch.models.fitted import FittedModel
from jaxmatch.solvers.closed_form import has_closed_form

# Along each control of a coarse grid, by how many controls there are.
_GRID_POINTS = {1: 32, 2: 13, 3: 6, 4: 4, 5: 3, 6: 3, 7: 3}
# The points of a coarse grid lie on the stack, at 12 bytes each.
_LARGEST_GRID = 4096
# What a search of the levels may spend: in multiplications, but within these numbers of settings.
_MOST_WORK, _FEWEST_SETTINGS, _MOST_SETTINGS = 2**26, 2**8, 2**17
# About the settings that the descents from one grid try.
_SETTINGS_IN_DESCENTS = 60
# The levels of each control that are tried first, beside the best setting between them.
_NEAR_REACH = 4


class Plan(NamedTuple):
    """The C files of a search, their tables, and whether it starts from the inverse network."""

    parts: set[str]
    tables: Tables
    uses_inverse: bool = False


def search_plan(model: FittedModel, work: int, has_target: bool) -> Plan:
    """As Python's "auto" chooses, for a model whose S takes `work` multiplications."""
    sizes = [len(control.levels) for control in model.domain.controls if control.levels]
    count, switched = len(model.domain.controls), abilities(model).switched
    free = count - len(sizes)
    if sizes and switched:
        return Plan({"words", "descent"} if free else {"words"}, {})

    parts: set[str] = set()
    tables: Tables = {}
    held_grid = _grid_size(free) if sizes and free else 0
    if sizes:
        affordable = int(np.clip(_MOST_WORK // work, _FEWEST_SETTINGS, _MOST_SETTINGS))
        each = held_grid + _SETTINGS_IN_DESCENTS if free else 1
        wide = _widest_reach(sizes, affordable // each)
        # Unless there are about as many points in a coarse grid as there are combinations.
        few = wide == max(sizes) and math.prod(sizes) * each <= 2 * _grid_size(count)
        parts, tables = {"levels"}, {"WIDE_REACH": wide, "NEAR_REACH": min(_NEAR_REACH, wide)}
        if few:
            tables["NEAR_REACH"] = 0
    if not sizes or tables["NEAR_REACH"]:
        parts.add("closed_form" if has_closed_form(model) else "newton")
    if held_grid or "newton" in parts:
        parts |= {"starts", "descent"}
        tables |= {
            "GRID_SIZE": max(held_grid, _grid_size(count) * ("newton" in parts)),
            "FREE_POINTS": len(_grid_shares(count)),
            "FREE_GRID": _grid_shares(count),
            "HELD_POINTS": len(_grid_shares(free or 1)),
            "HELD_GRID": _grid_shares(free or 1),
        }
    # An inverse network aims at 50 ohm.
    uses_inverse = "newton" in parts and model.inverse is not None and not has_target
    return Plan(parts, tables | {"HAS_INVERSE": uses_inverse}, uses_inverse)


def _grid_shares(count: int) -> np.ndarray:
    """Chebyshev points, since a tuner changes fastest near the ends of its ranges."""
    points = _GRID_POINTS.get(count, 2)
    return (1 - np.cos(np.pi * (np.arange(points) + 0.5) / points)) / 2


def _grid_size(count: int) -> int:
    size = len(_grid_shares(count)) ** count
    if size > _LARGEST_GRID:
        raise ValueError(
            f"cannot export a model with {count} controls: its search starts from a grid of "
            f"{size:,} settings, and the C holds at most {_LARGEST_GRID:,}"
        )
    return size


def _widest_reach(sizes: list[int], combinations: int) -> int:
    """The most levels of each control that make no more than so many combinations; at least 2."""
    reach = min(2, max(sizes))
    while reach < max(sizes) and math.prod(min(reach + 1, n) for n in sizes) <= combinations:
        reach += 1
    return reach
