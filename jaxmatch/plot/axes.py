"""What the pictures share: their axes, line styles and legend."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmatch.domain import ArrayLike

GUIDE: dict[str, Any] = {"color": "0.35", "linestyle": ":", "linewidth": 1.2}
STYLES = ("-", "--", "-.")


def axis_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # Imported late: pyplot picks a display backend, which a caller with an axis may not want.
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot()


def frequency_axis(ax: Axes, frequency: ArrayLike) -> np.ndarray:
    hertz = np.asarray(frequency, float)
    scale, unit = (1e9, "GHz") if np.nanmax(hertz, initial=0) >= 1e9 else (1e6, "MHz")
    ax.set_xlabel(f"frequency ({unit})")
    return hertz / scale


def finish(ax: Axes) -> Axes:
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax
