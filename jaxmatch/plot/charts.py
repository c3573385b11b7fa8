"""Smith charts."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from jaxmatch.domain import ArrayLike
from jaxmatch.match import LIMIT
from jaxmatch.plot.axes import GUIDE, axis_or_new


def smith(
    points: Mapping[str, ArrayLike], ax: Axes | None = None, *, limit: float | None = LIMIT
) -> Axes:
    """Complex reflections on a Smith chart.

    Args:
        points: Each label's reflections, of any shape.
        ax: Where to draw; a new figure by default.
        limit: Draws the circle of this |Γ|.
    """
    from skrf.plotting import smith as draw_chart

    ax = axis_or_new(ax)
    draw_chart(ax=ax)
    for patch in ax.patches:
        patch.set(edgecolor="0.75", linewidth=0.6)
    for label, gamma in points.items():
        values = np.ravel(gamma)
        size = float(np.clip(3000 / max(values.size, 1), 2, 25))
        ax.scatter(values.real, values.imag, s=size, linewidths=0, label=label, zorder=3)
    if limit is not None:
        ax.add_patch(Circle((0, 0), limit, fill=False, label=f"|Γ| = {limit:g}", zorder=4, **GUIDE))
    ax.set(xlim=(-1.05, 1.05), ylim=(-1.05, 1.05), aspect="equal")
    ax.set_axis_off()
    legend = ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False)
    for handle in legend.legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([30])  # type: ignore[union-attr]
    return ax
