"""Smith charts: of reflections, and of the loads that a tuner can match."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm
from matplotlib.patches import Circle, Patch
from matplotlib.patheffects import withStroke
from matplotlib.tri import Triangulation

from jaxmatch.domain import ArrayLike, Model, describe_band, in_band
from jaxmatch.match import LIMIT, match_load
from jaxmatch.planning.table import ROUGH, decibels
from jaxmatch.plot.axes import GUIDE, axis_or_new
from jaxmatch.reflection import REFERENCE_OHMS

# The resistances and reactances of the grid, in ohms.
_GRID_OHMS = (10, 25, 50, 100, 250)
# Coverage is found for loads on so many rings, out to this |Γ|.
_RINGS, _LARGEST_LOAD = 16, 0.96
# For each figure: what the search makes best, its label, and the edges of its colours.
_COVERAGE = {
    "reflection": ("reflection", "best |Γ|", (0, 0.05, 0.1, 0.2, 0.33, 0.5, 0.7, 1)),
    "loss": ("gain", "least loss, mismatch included (dB)", (0, 0.1, 0.25, 0.5, 1, 2, 3, 6, 10)),
}
_BELOW: dict[str, Any] = {
    "loc": "upper center",
    "bbox_to_anchor": (0.5, 0),
    "ncols": 3,
    "frameon": False,
}
_DOUBT = "///"


def smith(
    points: Mapping[str, ArrayLike],
    ax: Axes | None = None,
    *,
    limit: float | None = LIMIT,
    colours: Mapping[str, str] | None = None,
) -> Axes:
    """Complex reflections on a Smith chart, whose grid is labelled in ohms.

    Args:
        points: Each label's reflections, of any shape.
        ax: Where to draw; a new figure by default.
        limit: Draws the circle of this |Γ|.
        colours: For some of the labels. The others take Matplotlib's next.
    """
    ax = axis_or_new(ax)
    _grid(ax, "0.75")
    for label, gamma in points.items():
        values, colour = np.ravel(gamma), (colours or {}).get(label)
        size = float(np.clip(3000 / max(values.size, 1), 2, 25))
        ax.scatter(values.real, values.imag, size, color=colour, lw=0, label=label, zorder=3)
    if limit is not None:
        ax.add_patch(Circle((0, 0), limit, fill=False, label=f"|Γ| = {limit:g}", zorder=4, **GUIDE))
    legend = ax.legend(**_BELOW)
    for handle in legend.legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([30])  # type: ignore[union-attr]
    return ax


def coverage(
    model: Model,
    frequency: float,
    ax: Axes | None = None,
    *,
    by: str = "reflection",
    target: complex = 0,
    limit: float = LIMIT,
) -> Axes:
    """A Smith chart of loads, coloured by the best that the tuner can do for each.

    Loads for which the model may be off by over 0.05 in Γ are hatched.

    Args:
        model: The tuner.
        frequency: In Hz.
        ax: Where to draw; a new figure by default.
        by: "reflection" for the least |Γ|, or "loss" for the least transducer loss in dB.
        target: The reflection that port 1 should present, as in `match_load`.
        limit: By reflection, the contour of this |Γ| is drawn.

    Examples:
        >>> import jaxmatch as jm
        >>> jm.plot.coverage(jm.reference_tuner(), 1.8e9).get_title()
        'loads at 1.8 GHz'
    """
    if by not in _COVERAGE:
        raise ValueError(f"by must be 'reflection' or 'loss', got {by!r}")
    if np.ndim(frequency) or not in_band(model.domain, np.asarray(frequency)):
        band = describe_band(model.domain.band)
        raise ValueError(f"coverage needs one frequency in the band, {band}; got {frequency} Hz")
    objective, label, levels = _COVERAGE[by]
    counts = [max(6 * ring, 1) for ring in range(_RINGS + 1)]
    rings = [ring * np.exp(2j * np.pi * np.arange(n) / n) for ring, n in enumerate(counts)]
    loads = _LARGEST_LOAD / _RINGS * np.concatenate(rings)
    result = match_load(model, frequency, loads, objective=objective, target=target)
    values = -decibels(np.asarray(result.gain)) if by == "loss" else np.abs(result.gamma)
    beyond: Literal["max", "neither"] = "max" if by == "loss" else "neither"
    values = values.clip(0, levels[-1] * (2 if by == "loss" else 1))

    ax, mesh = axis_or_new(ax), Triangulation(loads.real, loads.imag)
    colours = BoundaryNorm(levels, 256, extend=beyond)
    filled = ax.tricontourf(mesh, values, levels, cmap="YlGnBu", norm=colours, extend=beyond)
    ax.figure.colorbar(filled, ax=ax, label=label, shrink=0.8, format="%g")
    keys: dict[str, Patch] = {}
    if by == "reflection" and values.min() < limit < values.max():
        ax.tricontour(mesh, values, [limit], colors="C3", linewidths=1.2)
        keys[f"|Γ| = {limit:g}"] = Patch(fill=False, edgecolor="C3")
    if (doubted := np.asarray(result.gamma_error) > ROUGH).any():
        ax.tricontourf(mesh, doubted.astype(float), [0.5, 1.5], colors="none", hatches=[_DOUBT])
        keys[f"may be off by over {ROUGH:g}"] = Patch(fill=False, hatch=_DOUBT)
    _grid(ax, "0.55")
    if keys:
        ax.legend(keys.values(), keys, **_BELOW)
    ax.set_title(f"loads at {describe_band((float(frequency), float(frequency)))}")
    return ax


def _grid(ax: Axes, colour: str) -> None:
    """The circles of constant resistance and reactance, each with its value."""
    rim = ax.add_patch(Circle((0, 0), 1, fill=False, edgecolor=colour, linewidth=0.8))
    ax.plot([-1, 1], [0, 0], color=colour, linewidth=0.6, zorder=1)
    font: dict[str, Any] = {"fontsize": "x-small", "color": "0.3", "zorder": 2}
    for ohms in _GRID_OHMS:
        z = ohms / REFERENCE_OHMS
        circles = [((z / (1 + z), 0), 1 / (1 + z)), ((1, 1 / z), 1 / z), ((1, -1 / z), 1 / z)]
        for centre, radius in circles:
            circle = Circle(centre, radius, fill=False, edgecolor=colour, linewidth=0.6)
            ax.add_patch(circle).set_clip_path(rim)
        text = ax.text((z - 1) / (z + 1) + 0.01, 0.01, f"{ohms} Ω" if z == 1 else str(ohms), **font)
        text.set_path_effects([withStroke(linewidth=1.5, foreground="w")])
        for sign, name in ((1, f"+j{ohms}"), (-1, f"−j{ohms}")):
            place = 1.09 * (sign * 1j * z - 1) / (sign * 1j * z + 1)
            ax.text(place.real, place.imag, name, ha="center", va="center", **font)
    ax.set(xlim=(-1.15, 1.15), ylim=(-1.15, 1.15), aspect="equal")
    ax.set_axis_off()
