"""Pictures of a solver at work."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmatch.backend.pairs import Pair
from jaxmatch.domain import ArrayLike, Control, Domain, Model, real_array
from jaxmatch.match import LIMIT
from jaxmatch.match.checks import check_options
from jaxmatch.plot.axes import STYLES, axis_or_new, control_index, control_label, finish
from jaxmatch.result import History
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.study.scenarios import Scenarios
from jaxmatch.study.scoring import evaluate

_LANDSCAPE_POINTS = 201


def histories(
    runs: Mapping[str, History],
    ax: Axes | None = None,
    *,
    tuner: Model | None = None,
    cases: Scenarios | None = None,
    limit: float = LIMIT,
    target: ArrayLike = 0,
) -> Axes:
    """Compliance against evaluations: the share of scenarios under the limit within each budget.

    Args:
        runs: Each label's result of `match_history`.
        ax: Where to draw; a new figure by default.
        tuner: The true circuit, on which to score the settings. Without it, the model's own
            costs count.
        cases: The scenarios that were matched, to go with `tuner`.
        limit: The |Γ| under which a match complies.
        target: The one that was asked for, to go with `tuner`.

    Examples:
        >>> import jaxmatch as jm
        >>> tuner = jm.reference_tuner()
        >>> cases = jm.make_scenarios(tuner, 100)
        >>> history = jm.match_history(tuner, *cases[:3], solver="sapso")
        >>> jm.plot.histories({"SAPSO": history}, tuner=tuner, cases=cases).get_ylabel()
        'compliance on the true tuner (%)'
    """
    if (tuner is None) != (cases is None):
        raise ValueError("to score on the true tuner, give both tuner and cases")
    ax = axis_or_new(ax)
    most = max((int(np.max(run.evaluations, initial=1)) for run in runs.values()), default=1)
    for number, (label, run) in enumerate(runs.items()):
        cost = np.asarray(run.cost)
        if tuner is not None and cases is not None:
            cost = np.moveaxis(evaluate(tuner, cases, run, target=target).magnitudes, 0, -1)
        budgets, shares = _share_within_budget(np.asarray(run.evaluations), cost < limit)
        steps = np.r_[budgets[:1], budgets, 1.5 * most], 100 * np.r_[0, shares, shares[-1:]]
        ax.step(*steps, STYLES[number % 3], where="post", label=label)
    judge = "the model" if tuner is None else "the true tuner"
    ax.set(xscale="log", xlabel="evaluations allowed for each scenario", ylim=(0, 102))
    ax.set_ylabel(f"compliance on {judge} (%)")
    return finish(ax)


def search_paths(
    model: Model,
    frequency: float,
    gamma_load: complex,
    paths: Mapping[str, ArrayLike],
    ax: Axes | None = None,
    *,
    controls: Sequence[int | str] = (0, 1),
    target: complex = 0,
    objective: str = "reflection",
) -> Axes:
    """One scenario's searches, over the landscape of its cost. A ring starts each, a star ends it.

    Args:
        model: The tuner.
        frequency: In Hz.
        gamma_load: The scenario's load.
        paths: Each label's settings `(T, K)`, such as `history.controls[row]`.
        ax: Where to draw; a new figure by default.
        controls: The names or numbers of the two to show. Any others stay where the first path
            ends. A tuner with one control gets its cost as a curve.
        target: As in `match_batch`.
        objective: Likewise.

    Examples:
        >>> import jaxmatch as jm
        >>> path = [[5, 5], [2, 6], [1.44, 5.7]]
        >>> jm.plot.search_paths(jm.ideal_l_network(), 1.8e9, 0.5j, {"mine": path}).get_xlabel()
        'Cp (pF)'
    """
    domain, goal = model.domain, Goal(objective, has_target=True)
    check_options(goal, None)
    walks = {label: np.asarray(path, float) for label, path in paths.items()}
    shapes = [walk.shape for walk in walks.values()]
    if np.ndim(frequency) or np.ndim(gamma_load) or {s[1:] for s in shapes} != {domain.lower.shape}:
        raise ValueError(
            f"the picture is of one scenario: give one frequency, one load, and paths of shape "
            f"(T, {len(domain.controls)}) such as history.controls[0]; got paths {shapes}"
        )
    shown = [0] if len(domain.controls) == 1 else _two_controls(domain, controls)
    problem = Problem(model, real_array(frequency), Pair.of(gamma_load), goal, Pair.of(target))
    ticks = [_ticks(domain.controls[index]) for index in shown]
    settings = np.tile(next(iter(walks.values()))[-1], (*map(len, ticks[::-1]), 1))
    settings[..., shown] = np.stack(np.meshgrid(*ticks), axis=-1)
    cost, ax = np.asarray(problem.cost(real_array(settings))), axis_or_new(ax)
    names = [control_label(domain.controls[index]) for index in shown]
    cost_name = "|Γ|" if objective == "reflection" else "√(1 − gain)"
    if len(shown) == 1:
        ax.plot(*ticks, cost, color="0.5")
        ax.set(xlabel=names[0], ylabel=cost_name)
        walks = {key: np.c_[walk, problem.cost(real_array(walk))] for key, walk in walks.items()}
    else:
        shades: dict[str, Any] = {"vmin": 0, "vmax": 1, "cmap": "Greys_r"}
        mesh = ax.pcolormesh(*ticks, cost, rasterized=True, **shades)
        ax.figure.colorbar(mesh, ax=ax, label=cost_name)
        ax.set(xlabel=names[0], ylabel=names[1])
        walks = {label: walk[:, shown] for label, walk in walks.items()}
    for number, (label, walk) in enumerate(walks.items()):
        [line] = ax.plot(*walk.T, "." + STYLES[number % 3], markersize=4, label=label)
        ax.plot(*walk[0], "o", color=line.get_color(), fillstyle="none", markersize=9)
        ax.plot(
            *walk[-1], "*", color=line.get_color(), mec="white", markersize=max(18 - 4 * number, 8)
        )
    ax.legend(fontsize="small")
    return ax


def _share_within_budget(evaluations: np.ndarray, complies: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each count of evaluations that occurs, and the share of rows that comply with so many."""
    changes = np.diff(complies.astype(int), prepend=0)
    budgets, which = np.unique(evaluations.ravel().clip(1), return_inverse=True)
    return budgets, np.cumsum(np.bincount(which, changes.ravel())) / complies[..., 0].size


def _two_controls(domain: Domain, controls: Sequence[int | str]) -> list[int]:
    shown = [control_index(domain, each) for each in controls]
    if len(shown) != 2 or shown[0] == shown[1]:
        raise ValueError(f"controls must be two of {list(domain.names)}, got {controls!r}")
    return shown


def _ticks(control: Control) -> np.ndarray:
    if control.levels is None:
        return np.linspace(control.lower, control.upper, _LANDSCAPE_POINTS)
    return np.array(control.levels[:: 1 + len(control.levels) // _LANDSCAPE_POINTS])
