"""Pictures of a match over frequency."""

import numpy as np
from matplotlib.axes import Axes

from jaxmatch.domain import ArrayLike, Domain
from jaxmatch.match import LIMIT
from jaxmatch.plot.axes import GUIDE, axis_or_new, finish, frequency_axis
from jaxmatch.result import MatchResult, Status


def reflection(
    frequency: ArrayLike,
    before: ArrayLike,
    result: MatchResult,
    ax: Axes | None = None,
    *,
    limit: float = LIMIT,
) -> Axes:
    """|Γ| over `frequency` `(N,)` in Hz: `before` `(N,)` tuning, and as `result` predicts it."""
    ax = axis_or_new(ax)
    x, status = frequency_axis(ax, frequency), np.broadcast_to(result.status, np.shape(frequency))
    usable = status != Status.INVALID
    ax.plot(x[usable], np.abs(before)[usable], ".", color="0.6", markersize=4, label="before")
    for each, colour in ((Status.OK, "C2"), (Status.NO_MATCH, "C3"), (Status.UNCERTAIN, "C1")):
        if (rows := status == each).any():
            tuned = np.abs(result.gamma)[rows]
            ax.plot(x[rows], tuned, ".", color=colour, markersize=4, label=f"tuned: {each.name}")
    ax.axhline(limit, label=f"limit {limit:g}", **GUIDE)
    ax.set(ylabel="|Γ|", ylim=(-0.02, 1.05))
    return finish(ax)


def settings(
    frequency: ArrayLike, result: MatchResult, domain: Domain, ax: Axes | None = None
) -> Axes:
    """A result's settings over `frequency` `(N,)` in Hz, for a model with this `domain`."""
    ax = axis_or_new(ax)
    x = frequency_axis(ax, frequency)
    usable = np.broadcast_to(result.status, x.shape) != Status.INVALID
    values = np.broadcast_to(result.controls, (len(x), len(domain.controls)))[usable]
    units = {control.unit for control in domain.controls}
    for control, column in zip(domain.controls, values.T, strict=True):
        if len(units) == 1:
            ax.plot(x[usable], column, ".", markersize=4, label=control.name)
        else:
            share = 100 * (column - control.lower) / control.span
            ax.plot(x[usable], share, ".", markersize=4, label=str(control))
    unit = units.pop() if len(units) == 1 else "% of range"
    ax.set_ylabel(f"setting ({unit})" if unit else "setting")
    return finish(ax)
