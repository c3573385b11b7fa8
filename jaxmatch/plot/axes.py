"""What the pictures share: their axes, line styles and legend."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmatch.domain import ArrayLike, Control, Domain
from jaxmatch.result import Status

GUIDE: dict[str, Any] = {"color": "0.35", "linestyle": ":", "linewidth": 1.2}
STYLES = ("-", "--", "-.")
# The colours of a reflection before tuning, and after it.
BEFORE = "0.6"
STATUS_COLOURS = {Status.OK: "C2", Status.NO_MATCH: "C3", Status.UNCERTAIN: "C1"}


def axis_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # Imported late: pyplot picks a display backend, which a caller with an axis may not want.
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot()


def frequency_scale(frequency: ArrayLike) -> tuple[float, str]:
    highest = np.nanmax(np.asarray(frequency, float), initial=0)
    return (1e9, "GHz") if highest >= 1e9 else (1e6, "MHz")


def frequency_axis(ax: Axes, frequency: ArrayLike) -> np.ndarray:
    scale, unit = frequency_scale(frequency)
    ax.set_xlabel(f"frequency ({unit})")
    return np.asarray(frequency, float) / scale


def control_index(domain: Domain, control: int | str) -> int:
    if control not in (*domain.names, *range(len(domain.names))):
        raise ValueError(f"control is {control!r}, but the controls are {list(domain.names)}")
    return domain.names.index(control) if isinstance(control, str) else control


def control_label(control: Control, between: str = " ") -> str:
    return literal(f"{control.name}{between}({control.unit})" if control.unit else control.name)


def literal(text: str) -> str:
    """A user's text, in which Matplotlib sees no formula."""
    return text.replace("$", r"\$")


def finish(ax: Axes) -> Axes:
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax
