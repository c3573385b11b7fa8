"""Pictures of a match and of a tuning plan, over frequency."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxmatch.domain import ArrayLike, Domain
from jaxmatch.match import LIMIT
from jaxmatch.planning.cases import Range
from jaxmatch.planning.judge import Trace
from jaxmatch.planning.table import ALL, TuningPlan, decibels
from jaxmatch.plot.axes import (
    BEFORE,
    GUIDE,
    STATUS_COLOURS,
    axis_or_new,
    control_index,
    control_label,
    finish,
    frequency_axis,
    frequency_scale,
    literal,
)
from jaxmatch.result import MatchResult, Status

Bands = Mapping[str, Range | Sequence[Range]]

# Lower values are drawn here. A perfect match would otherwise squeeze the rest of the scale.
_FLOOR_DB = -50.0
_MARKERS = "os^Dv"
# The lines of a use case: its own setting, the one for all cases, and none.
_OWN, _SHARED, _BARE = "-", "--", ":"
# The same, in a range of one frequency.
_LONE = {_OWN: "o", _SHARED: "s", _BARE: "x"}


def reflection(
    frequency: ArrayLike,
    before: ArrayLike,
    result: MatchResult,
    ax: Axes | None = None,
    *,
    limit: float = LIMIT,
    db: bool = False,
    bands: Bands | None = None,
) -> Axes:
    """|Γ| over `frequency` `(N,)` in Hz: `before` `(N,)` tuning, and as `result` predicts it.

    With `db` the scale is 20 log |Γ|, down to -50 dB. `bands` are shaded, as `plan` takes them.
    """
    ax = axis_or_new(ax)
    levels = [np.abs(each) for each in (before, result.gamma, limit)]
    untuned, tuned, line = (_floored(each**2) for each in levels) if db else levels
    _before_and_tuned(ax, frequency, {"before": untuned, "tuned": tuned}, result, bands)
    ax.axhline(float(line), label=f"limit {limit:g}", **GUIDE)
    ax.set(**{"ylabel": "|Γ| (dB)"} if db else {"ylabel": "|Γ|", "ylim": (-0.02, 1.05)})
    return finish(ax)


def gain(
    frequency: ArrayLike,
    bare: ArrayLike,
    result: MatchResult,
    ax: Axes | None = None,
    *,
    bands: Bands | None = None,
) -> Axes:
    """The power that reaches the load in dB, over `frequency` `(N,)` in Hz.

    Args:
        frequency: As it was matched.
        bare: `(N,)`: the share that the load takes with no tuner, which is 1 - |ΓL|² from 50 ohm.
        result: The match.
        ax: Where to draw; a new figure by default.
        bands: To shade, as `plan` takes them.

    Examples:
        >>> import jaxmatch as jm
        >>> frequency, load = [1.7e9, 1.8e9], 0.3 - 0.6j
        >>> result = jm.match_load(jm.load_model("compact"), frequency, load)
        >>> jm.plot.gain(frequency, 1 - abs(load) ** 2, result).get_ylabel()
        'gain (dB)'
    """
    ax = axis_or_new(ax)
    values = {"no tuner": _floored(np.asarray(bare)), "tuned": _floored(np.asarray(result.gain))}
    _before_and_tuned(ax, frequency, values, result, bands)
    ax.set_ylabel("gain (dB)")
    return finish(ax)


def settings(
    frequency: ArrayLike,
    result: MatchResult,
    domain: Domain,
    ax: Axes | None = None,
    *,
    control: int | str | None = None,
    bands: Bands | None = None,
) -> Axes:
    """A result's settings over `frequency` `(N,)` in Hz, for a model with this `domain`.

    `control` picks one by its name or number. `bands` are shaded, as `plan` takes them.
    """
    ax = axis_or_new(ax)
    x = frequency_axis(ax, frequency)
    usable = np.broadcast_to(result.status, x.shape) != Status.INVALID
    values = np.broadcast_to(result.controls, (len(x), len(domain.controls)))[usable]
    _shade(ax, frequency, bands)
    if control is not None:
        index = control_index(domain, control)
        shown = domain.controls[index]
        ax.plot(x[usable], values[:, index], ".", color="C0", markersize=4)
        ax.set_ylim(shown.lower - 0.08 * shown.span, shown.upper + 0.08 * shown.span)
        ax.set_ylabel(control_label(shown, "\n"))
        return finish(ax)
    units = {each.unit for each in domain.controls}
    for index, (each, column) in enumerate(zip(domain.controls, values.T, strict=True)):
        heights = column if len(units) == 1 else 100 * (column - each.lower) / each.span
        # Hollow, and each smaller than the last, so that equal settings all show.
        ax.plot(
            x[usable],
            heights,
            _MARKERS[index % len(_MARKERS)],
            fillstyle="none",
            markersize=2.5 + 5 * (1 - index / max(len(domain.controls) - 1, 1)),
            markeredgewidth=0.7,
            label=literal(each.name if len(units) == 1 else str(each)),
        )
    unit = units.pop() if len(units) == 1 else "% of range"
    ax.set_ylabel(f"setting ({unit})" if unit else "setting")
    return finish(ax)


def efficiency(plan: TuningPlan, ax: Axes | None = None, *, band: str | None = None) -> Axes:
    """A plan's efficiency in dB over frequency, with and without the tuner.

    Each use case has a colour, and three lines: with its own setting, with the setting for all
    cases, and with no tuner.

    Args:
        plan: From `jaxmatch.plan`.
        ax: Where to draw; a new figure by default.
        band: Draws only this band, and says in the title where the tuner does harm.

    Examples:
        >>> import jaxmatch as jm
        >>> antennas = {"free": jm.read_load("examples/antenna.s1p")}
        >>> table = jm.plan(jm.reference_tuner(), antennas, {"B3": (1710e6, 1785e6)})
        >>> jm.plot.efficiency(table, band="B3").get_title()
        'B3'
    """
    rows = [row for row in plan if band in (None, row.band)]
    if not rows:
        names = list(dict.fromkeys(row.band for row in plan))
        raise ValueError(f"band is {band!r}, but the plan's bands are {names}")
    ax = axis_or_new(ax)
    cases = list(dict.fromkeys(row.case for row in rows if row.case != ALL))
    frequency = np.concatenate([row.traces[0].points.frequency for row in rows])
    frequency_axis(ax, frequency)
    scale, bands = frequency_scale(frequency)[0], {}

    def draw(trace: Trace, gain: np.ndarray, case: int, style: str) -> None:
        x, y = trace.points.frequency / scale, _floored(gain * trace.points.efficiency)
        for inside in _ranges_of(trace):
            marker = "" if inside.sum() > 1 else _LONE[style]
            ax.plot(x[inside], y[inside], style, color=f"C{case}", marker=marker, fillstyle="none")

    for row in rows:
        if row.case == ALL:
            for case, trace in enumerate(row.traces):
                draw(trace, trace.verdict.gain, case, _SHARED)
            continue
        (trace,) = row.traces
        draw(trace, trace.verdict.gain, cases.index(row.case), _OWN)
        draw(trace, trace.points.bare_gain(), cases.index(row.case), _BARE)
        edges = [trace.points.frequency[inside][[0, -1]] for inside in _ranges_of(trace)]
        bands["" if band else row.band] = edges
    _shade(ax, frequency, bands)
    if band:
        remarks = {"tuner does harm": [row.case for row in rows if row.does_harm]}
        remarks["uncertain"] = [row.case for row in rows if row.status == Status.UNCERTAIN]
        lines = [f"{remark}: {', '.join(own)}" for remark, own in remarks.items() if own]
        ax.set_title(literal("\n".join([band, *lines])), fontsize="medium")
    marked = {line.get_marker() for line in ax.get_lines()}
    styles: dict[str, Any] = {
        "its own setting": _OWN,
        "one setting for all": _SHARED,
        "no tuner": _BARE,
    }
    keys = [Line2D([], [], color=f"C{number}", linewidth=5) for number in range(len(cases))]
    for style in styles.values():
        marker = _LONE[style] if _LONE[style] in marked else ""
        keys.append(Line2D([], [], color="k", linestyle=style, marker=marker, fillstyle="none"))
    ax.legend(keys, [*map(literal, cases), *styles], fontsize="small")
    ax.set_ylabel("efficiency (dB)")
    ax.locator_params(axis="x", nbins=5)
    ax.grid(alpha=0.3)
    return ax


def _ranges_of(trace: Trace) -> list[np.ndarray]:
    return [trace.ranges == number for number in np.unique(trace.ranges)]


def _floored(power: np.ndarray) -> np.ndarray:
    return np.maximum(decibels(power), _FLOOR_DB)


def _before_and_tuned(
    ax: Axes,
    frequency: ArrayLike,
    values: Mapping[str, np.ndarray],
    result: MatchResult,
    bands: Bands | None,
) -> None:
    """Dots for the first of the values in grey, and for the "tuned" ones by their status."""
    x, status = frequency_axis(ax, frequency), np.broadcast_to(result.status, np.shape(frequency))
    usable, first = status != Status.INVALID, next(iter(values))
    before, tuned = (np.broadcast_to(each, x.shape) for each in values.values())
    ax.plot(x[usable], before[usable], ".", color=BEFORE, markersize=4, label=first)
    for each, colour in STATUS_COLOURS.items():
        if (rows := status == each).any():
            label = f"tuned: {each.name}"
            ax.plot(x[rows], tuned[rows], ".", color=colour, markersize=4, label=label)
    _shade(ax, frequency, bands)


def _shade(ax: Axes, frequency: ArrayLike, bands: Mapping[str, ArrayLike] | None) -> None:
    scale = frequency_scale(frequency)[0]
    for name, ranges in (bands or {}).items():
        edges = np.reshape(ranges, (-1, 2)) / scale
        for low, high in edges:
            ax.axvspan(low, high, color="C0", alpha=0.1, linewidth=0, zorder=0)
        if name:
            along = ax.get_xaxis_transform()
            text = ax.text(edges[0].mean(), 1.01, literal(name), transform=along, size="small")
            text.set(ha="center", va="bottom")
