"""A tuning plan: one setting for each band and use case, and one for each band over all cases.

`cases` gives the antenna at any frequency, `search` finds a band's setting, `judge` follows it
from edge to edge, and `table` holds the figures.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxmatch.domain import EDGE_TOLERANCE, ArrayLike, Model, describe_band
from jaxmatch.match import LIMIT
from jaxmatch.match.checks import check_options, checked_model
from jaxmatch.measurements import Load
from jaxmatch.planning.cases import Case, Curve, Range, merged
from jaxmatch.planning.judge import Standard
from jaxmatch.planning.search import Task, best_setting
from jaxmatch.planning.table import ALL, TuningPlan, make_row
from jaxmatch.rows import LARGEST_TARGET, PLAUSIBLE, numbers
from jaxmatch.solvers.base import Solver
from jaxmatch.solvers.problem import Goal

# One share for all frequencies, or frequencies in Hz and the share at each.
Efficiency = float | tuple[ArrayLike, ArrayLike]


def plan(
    model: Model,
    antennas: Mapping[str, Load],
    bands: Mapping[str, Range | Sequence[Range]],
    *,
    efficiency: Efficiency | Mapping[str, Efficiency] = 1.0,
    target: Curve | Mapping[str, Curve] = 0,
    objective: str = "gain",
    across: str = "worst",
    solver: str | Solver = "auto",
    tolerance: float | None = None,
    limit: float = LIMIT,
) -> TuningPlan:
    """A setting for each band and use case, and for each band one that serves "all" the cases.

    Each band is judged from edge to edge, with the antenna interpolated between its points. Where
    those are too sparse, the row is `UNCERTAIN`. Efficiency is the share of the source's available
    power that is radiated. This call runs on the host, so not under `jax.jit`.

    Args:
        model: The tuner.
        antennas: By the name of each use case, the antenna as `read_load` gives it.
        bands: By name, the lowest and highest frequency in Hz; or several such ranges.
        efficiency: The antenna's radiation efficiency, above 0 and up to 1: one share, or a pair
            of frequencies in Hz and shares. A mapping gives each use case its own.
        target: The reflection that port 1 should present, as in `match_load`: one value, or a
            `Load` over frequency. A mapping gives bands their own, and the others get 50 ohm.
        objective: "gain" for the highest efficiency, or "reflection" for the least |Γ|.
        across: "worst" makes the worst point best; "mean" the mean over the band and the cases.
        solver: As in `match_load`.
        tolerance: σ of the relative error of a unit's parts, which the status allows for.
        limit: The |Γ| under which a band is `OK`. It decides the status only.

    Raises:
        ValueError: A range lies wholly outside the model's band or an antenna's data.

    Examples:
        >>> import jaxmatch as jm
        >>> antennas = {"free": jm.read_load("examples/antenna.s1p")}
        >>> table = jm.plan(jm.reference_tuner(), antennas, {"B3": (1710e6, 1785e6)})
        >>> [(row.band, row.case) for row in table]
        [('B3', 'free'), ('B3', 'all')]
        >>> row = table["B3", "free"]
        >>> row.tuned.worst_db > row.bare.worst_db
        True
    """
    checked_model(model)
    goal = Goal(objective, across)
    check_options(goal, None)
    if across is None:
        raise ValueError("across must be 'worst' or 'mean': a plan has one setting for a band")
    standard = _standard(limit, tolerance)
    _check_names("antennas", antennas, "{'free': jm.read_load('free.s1p')}")
    _check_names("bands", bands, "{'B5': [(824e6, 849e6), (869e6, 894e6)]}")
    if ALL in antennas:
        raise ValueError(f"no use case may be called {ALL!r}: that row serves every case")
    loads = {name: _checked_load(f"antenna {name}", load) for name, load in antennas.items()}
    shares = _by_name("efficiency", efficiency, antennas, None)
    targets = _by_name("target", target, bands, 0)

    tasks = {}
    for band, given in bands.items():
        ranges, aim = _checked_ranges(band, given), _checked_target(targets[band])
        cases = [
            Case(name, load, aim, _checked_efficiency(name, shares[name], ranges))
            for name, load in loads.items()
        ]
        for case in cases:
            try:
                case.covered(model.domain, ranges)
            except ValueError as error:
                raise ValueError(f"band {band}: {error}") from None
            tasks[band, case.name] = Task([case], ranges)
        tasks[band, ALL] = Task(cases, ranges)
    rows = [
        make_row(band, name, best_setting(model, task, goal, solver, standard), across, limit)
        for (band, name), task in tasks.items()
    ]
    return TuningPlan(tuple(rows), model.domain)


def _standard(limit: float, tolerance: float | None) -> Standard:
    if np.ndim(limit) or not numbers("limit", limit) > 0:
        raise ValueError(f"limit must be one |Gamma| above 0, got {limit}")
    if tolerance is not None and (
        np.ndim(tolerance) or not 0 <= numbers("tolerance", tolerance) < 1
    ):
        raise ValueError(f"tolerance must be one share, such as 0.02 for 2%, got {tolerance}")
    return Standard(float(limit), float(tolerance) if tolerance else None)


def _check_names(argument: str, given: object, example: str) -> None:
    if not (isinstance(given, Mapping) and given and all(isinstance(n, str) and n for n in given)):
        raise ValueError(f"{argument} must be a mapping with one or more names, such as {example}")


def _by_name(argument: str, given: Any, names: Mapping[str, Any], default: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{argument} names {unknown[0]!r}, which is not one of {', '.join(names)}")
    return {name: given.get(name, default) for name in names}


def _checked_ranges(band: str, given: Any) -> list[Range]:
    edges = np.atleast_2d(numbers(f"band {band}", given)).astype(float)
    is_pairs = edges.ndim == 2 and edges.shape[1] == 2 and np.isfinite(edges).all()
    if not (is_pairs and edges.size and (edges >= 0).all() and (np.diff(edges) >= 0).all()):
        raise ValueError(f"band {band} must be (lowest, highest) in Hz, or several, got {given}")
    return merged([(low, high) for low, high in edges.tolist()])


def _checked_load(name: str, load: Load, largest: float = PLAUSIBLE) -> Load:
    if not isinstance(load, Load):
        raise ValueError(f"{name} must be a Load, as read_load gives; got {type(load).__name__}")
    frequency = np.asarray(numbers(f"the frequency of {name}", load.frequency), float)
    gamma = np.asarray(numbers(f"the reflection of {name}", load.gamma, "biufc"), complex)
    if frequency.ndim != 1 or not frequency.size or gamma.shape != frequency.shape:
        raise ValueError(
            f"{name} needs frequency (N,) and gamma (N,), got {frequency.shape} and {gamma.shape}"
        )
    if not (np.isfinite(frequency).all() and (abs(gamma) <= largest).all()):
        raise ValueError(f"{name} must hold finite frequencies, and passive reflections at 50 ohm")
    return Load(frequency, gamma)


def _checked_target(target: Curve) -> Curve:
    if isinstance(target, Load):
        return _checked_load("the target", target, LARGEST_TARGET)
    if np.ndim(target) or not abs(numbers("target", target, "biufc")) <= LARGEST_TARGET:
        raise ValueError(
            f"a target must be a Load or one passive reflection, got {target}: "
            "for Z ohm, give (Z - 50) / (Z + 50)"
        )
    return complex(target)


def _checked_efficiency(
    case: str, given: Any, ranges: Sequence[Range]
) -> tuple[np.ndarray, np.ndarray]:
    name = f"the radiation efficiency of {case}"
    if given is None:
        raise ValueError(f"{name} is missing: give one for every use case, or for none")
    table = np.asarray(numbers(name, given), float)
    table = np.array([[0], [table]]) if (is_flat := table.ndim == 0) else table
    if table.ndim != 2 or len(table) != 2 or not table.size or not np.isfinite(table[0]).all():
        raise ValueError(f"{name} must be one share, or frequencies (N,) in Hz and shares (N,)")
    frequency, shares = table[:, table[0].argsort()]
    if not ((shares > 0) & (shares <= 1)).all():
        raise ValueError(f"{name} must be above 0 and up to 1: a share, and not in dB or percent")
    low, high = ranges[0][0], ranges[-1][1]
    reaches = (
        frequency[0] <= low * (1 + EDGE_TOLERANCE),
        high <= frequency[-1] * (1 + EDGE_TOLERANCE),
    )
    if not (is_flat or all(reaches)):
        raise ValueError(
            f"{name} is given for {describe_band((frequency[0], frequency[-1]))}, "
            f"but needed for {describe_band((low, high))}"
        )
    return frequency, shares
