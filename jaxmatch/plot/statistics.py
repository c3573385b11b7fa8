"""Distributions and curves of a study."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from jaxmatch.domain import ArrayLike
from jaxmatch.plot.axes import GUIDE, STYLES, axis_or_new, finish


def ecdf(
    samples: Mapping[str, ArrayLike],
    ax: Axes | None = None,
    *,
    xlabel: str = "tuned |Γ|",
    limit: float | None = None,
    floor: float | None = None,
) -> Axes:
    """Empirical distribution functions on a logarithmic axis.

    Args:
        samples: Each label's values, which are not negative.
        ax: Where to draw; a new figure by default.
        xlabel: What the values are, with their unit.
        limit: Marks this value.
        floor: The left end of the axis; by default it leaves out the lowest half percent.
    """
    ax = axis_or_new(ax)
    ordered = {label: np.sort(np.ravel(values)) for label, values in samples.items()}
    if floor is None:
        positive = [values[values > 0] for values in ordered.values() if (values > 0).any()]
        floor = 0.7 * min((float(np.quantile(each, 0.005)) for each in positive), default=1.0)
    for number, (label, values) in enumerate(ordered.items()):
        shares = np.arange(values.size + 1) / max(values.size, 1)
        steps = np.maximum(np.concatenate([values[:1], values]), floor / 2)
        ax.step(steps, shares[: steps.size], STYLES[number % 3], where="post", label=label)
    if limit is not None:
        ax.axvline(limit, label=f"limit {limit:g}", **GUIDE)
    ax.set(xscale="log", xlabel=xlabel, ylabel="share at or below", ylim=(0, 1.02))
    ax.set_xlim(left=floor)
    return finish(ax)


def compliance_curves(
    curves: Mapping[str, tuple[ArrayLike, ArrayLike]],
    ax: Axes | None = None,
    *,
    xlabel: str = "measured tuner states",
) -> Axes:
    """Each label's (x, compliance from 0 to 1), over a logarithmic x."""
    ax = axis_or_new(ax)
    for number, (label, (x, compliance)) in enumerate(curves.items()):
        style = "os^Dv"[number % 5] + STYLES[number % 3]
        ax.semilogx(x, 100 * np.asarray(compliance), style, label=label)
    ax.set(xlabel=xlabel, ylabel="compliance (%)")
    return finish(ax)
