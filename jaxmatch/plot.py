"""Pictures of models and matches. Each takes an optional Matplotlib axis, and returns it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.patches import Circle

from jaxmatch.domain import ArrayLike, Domain
from jaxmatch.match import LIMIT
from jaxmatch.models.accuracy import UNKNOWN
from jaxmatch.models.fitted import FittedModel
from jaxmatch.models.neural import TrainedNetwork
from jaxmatch.result import MatchResult, Status

__all__ = [
    "compliance_curves",
    "ecdf",
    "loss_curves",
    "model_error",
    "predicted_against_true",
    "reflection",
    "settings",
    "smith",
]

_GUIDE: dict[str, Any] = {"color": "0.35", "linestyle": ":", "linewidth": 1.2}
_STYLES = ("-", "--", "-.")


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

    ax = _axis(ax)
    draw_chart(ax=ax)
    for patch in ax.patches:
        patch.set(edgecolor="0.75", linewidth=0.6)
    for label, gamma in points.items():
        values = np.ravel(gamma)
        size = float(np.clip(3000 / max(values.size, 1), 2, 25))
        ax.scatter(values.real, values.imag, s=size, linewidths=0, label=label, zorder=3)
    if limit is not None:
        ax.add_patch(
            Circle((0, 0), limit, fill=False, label=f"|Γ| = {limit:g}", zorder=4, **_GUIDE)
        )
    ax.set(xlim=(-1.05, 1.05), ylim=(-1.05, 1.05), aspect="equal")
    ax.set_axis_off()
    legend = ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False)
    for handle in legend.legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([30])  # type: ignore[union-attr]
    return ax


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
    ax = _axis(ax)
    ordered = {label: np.sort(np.ravel(values)) for label, values in samples.items()}
    if floor is None:
        positive = [values[values > 0] for values in ordered.values() if (values > 0).any()]
        floor = 0.7 * min((float(np.quantile(each, 0.005)) for each in positive), default=1.0)
    for number, (label, values) in enumerate(ordered.items()):
        shares = np.arange(values.size + 1) / max(values.size, 1)
        steps = np.maximum(np.concatenate([values[:1], values]), floor / 2)
        ax.step(steps, shares[: steps.size], _STYLES[number % 3], where="post", label=label)
    if limit is not None:
        ax.axvline(limit, label=f"limit {limit:g}", **_GUIDE)
    ax.set(xscale="log", xlabel=xlabel, ylabel="share at or below", ylim=(0, 1.02))
    ax.set_xlim(left=floor)
    return _finish(ax)


def predicted_against_true(
    predicted: ArrayLike,
    true: ArrayLike,
    ax: Axes | None = None,
    *,
    labels: tuple[str, str] = ("real part", "imaginary part"),
) -> Axes:
    """Complex predictions `(N,)` over their true values, with the axes' `labels`."""
    ax = _axis(ax)
    ax.scatter(np.real(true), np.imag(true), s=60, facecolors="none", edgecolors="C0", label="true")
    ax.scatter(np.real(predicted), np.imag(predicted), s=20, c="C3", marker="x", label="predicted")
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.set_aspect("equal", adjustable="datalim")
    return _finish(ax)


def loss_curves(network: TrainedNetwork, ax: Axes | None = None, *, unit: str = "") -> Axes:
    """The MSE through the training of `model.network` or `model.inverse`, in `unit`."""
    ax = _axis(ax)
    steps, training, validation = np.asarray(network.history).T
    ax.semilogy(steps, training, label="training")
    ax.semilogy(steps, validation, "--", label="validation")
    ax.set(xlabel="step", ylabel=f"mean squared error ({unit})" if unit else "mean squared error")
    ax.locator_params(axis="x", nbins=5)
    return _finish(ax)


def compliance_curves(
    curves: Mapping[str, tuple[ArrayLike, ArrayLike]],
    ax: Axes | None = None,
    *,
    xlabel: str = "measured tuner states",
) -> Axes:
    """Each label's (x, compliance from 0 to 1), over a logarithmic x."""
    ax = _axis(ax)
    for number, (label, (x, compliance)) in enumerate(curves.items()):
        style = "os^Dv"[number % 5] + _STYLES[number % 3]
        ax.semilogx(x, 100 * np.asarray(compliance), style, label=label)
    ax.set(xlabel=xlabel, ylabel="compliance (%)")
    return _finish(ax)


def reflection(
    frequency: ArrayLike,
    before: ArrayLike,
    result: MatchResult,
    ax: Axes | None = None,
    *,
    limit: float = LIMIT,
) -> Axes:
    """|Γ| over `frequency` `(N,)` in Hz: `before` `(N,)` tuning, and as `result` predicts it."""
    ax = _axis(ax)
    x, status = _frequency_axis(ax, frequency), np.broadcast_to(result.status, np.shape(frequency))
    usable = status != Status.INVALID
    ax.plot(x[usable], np.abs(before)[usable], ".", color="0.6", markersize=4, label="before")
    for each, colour in ((Status.OK, "C2"), (Status.NO_MATCH, "C3"), (Status.UNCERTAIN, "C1")):
        if (rows := status == each).any():
            tuned = np.abs(result.gamma)[rows]
            ax.plot(x[rows], tuned, ".", color=colour, markersize=4, label=f"tuned: {each.name}")
    ax.axhline(limit, label=f"limit {limit:g}", **_GUIDE)
    ax.set(ylabel="|Γ|", ylim=(-0.02, 1.05))
    return _finish(ax)


def settings(
    frequency: ArrayLike, result: MatchResult, domain: Domain, ax: Axes | None = None
) -> Axes:
    """A result's settings over `frequency` `(N,)` in Hz, for a model with this `domain`."""
    ax = _axis(ax)
    x = _frequency_axis(ax, frequency)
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
    return _finish(ax)


def model_error(model: FittedModel, control: int | str = 0, ax: Axes | None = None) -> Axes:
    """A fitted model's estimated error in S, over frequency and one control.

    Each place shows the median over the other controls. Crosses mark the states set aside. Where
    the model holds only at its measured frequencies, those are drawn as columns.

    Args:
        model: From `fit` or `load_model`.
        control: The control's name or number.
        ax: Where to draw; a new figure by default.
    """
    domain, accuracy = model.domain, model.accuracy
    if control not in (*domain.names, *range(len(domain.names))):
        raise ValueError(f"control is {control!r}, but the controls are {list(domain.names)}")
    index = domain.names.index(control) if isinstance(control, str) else control
    shown, ax = domain.controls[index], _axis(ax)
    frequency = np.unique(np.linspace(*domain.band, 300))
    calibrated = None if accuracy.map is None else accuracy.map.only_frequencies()
    frequency = frequency if calibrated is None else calibrated
    heights = np.linspace(shown.lower, shown.upper, 64)
    boxes = np.array([[domain.lower, domain.upper]])
    if accuracy.map is not None and calibrated is not None:
        boxes = np.asarray(accuracy.map.boxes)[np.asarray(accuracy.map.swept) > 0]
    shares = np.random.default_rng(0).random((25, 1, 1, len(domain.controls)))
    controls = np.repeat(boxes[:, 0] + shares * (boxes[:, 1] - boxes[:, 0]), len(heights), axis=1)
    controls[..., index] = heights[:, None]
    sigma = np.asarray(accuracy.sigma_at(frequency, controls))
    sigma = np.median(np.broadcast_to(sigma, (25, len(heights), len(frequency))), axis=0)

    x = _frequency_axis(ax, frequency)
    if len(x) < 10:
        ax.set_xticks(x)
    if len(x) == 1:
        x, sigma = x * np.array([0.999, 1.001]), np.tile(sigma, 2)
    least = float(np.clip(sigma.min(), 1e-8, UNKNOWN / 100))
    norm = LogNorm(least, min(max(sigma.max(), 10 * least), UNKNOWN))
    mesh = ax.pcolormesh(x, heights, sigma.clip(least), norm=norm, cmap="magma_r", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="RMS error of S")
    if accuracy.set_aside is not None:
        marks = np.asarray(accuracy.set_aside)[:, index]
        ax.plot(np.full_like(marks, x.mean()), marks, "x", color="C0", mew=2, label="set aside")
        ax.legend(fontsize="small")
    if calibrated is not None and len(calibrated) > 1:
        ax.set_title("at the measured frequencies; unknown between them", fontsize="small")
    ax.set_ylabel(f"{shown.name} ({shown.unit})" if shown.unit else shown.name)
    return ax


def _axis(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # Imported late: pyplot picks a display backend, which a caller with an axis may not want.
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot()


def _frequency_axis(ax: Axes, frequency: ArrayLike) -> np.ndarray:
    hertz = np.asarray(frequency, float)
    scale, unit = (1e9, "GHz") if np.nanmax(hertz, initial=0) >= 1e9 else (1e6, "MHz")
    ax.set_xlabel(f"frequency ({unit})")
    return hertz / scale


def _finish(ax: Axes) -> Axes:
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax
