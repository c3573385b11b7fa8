"""Pictures of a fitted model."""

from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.patches import Patch, Rectangle
from scipy.ndimage import binary_opening

from jaxmatch.domain import ArrayLike
from jaxmatch.models.accuracy import UNKNOWN
from jaxmatch.models.fitted import FittedModel
from jaxmatch.models.neural import TrainedNetwork
from jaxmatch.plot.axes import (
    axis_or_new,
    control_index,
    control_label,
    finish,
    frequency_axis,
    frequency_scale,
)

# Places along the band and along a control, and the settings of the other controls at each.
_COLUMNS, _HEIGHTS, _OTHERS = 300, 64, 25
# The width of a lone measured frequency, as a share of the band.
_COLUMN_WIDTH = 0.08
# A gap of fewer columns is just the step between two points of a sweep.
_NARROWEST_GAP = 9
_NOT_MEASURED: dict[str, Any] = {"hatch": "///", "edgecolor": "0.55", "fill": False, "lw": 0}
_ABOVE: dict[str, Any] = {
    "loc": "lower right",
    "bbox_to_anchor": (1, 1),
    "ncols": 2,
    "frameon": False,
}


def predicted_against_true(
    predicted: ArrayLike,
    true: ArrayLike,
    ax: Axes | None = None,
    *,
    labels: tuple[str, str] = ("real part", "imaginary part"),
) -> Axes:
    """Complex predictions `(N,)` over their true values, with the axes' `labels`."""
    ax = axis_or_new(ax)
    ax.scatter(np.real(true), np.imag(true), s=60, facecolors="none", edgecolors="C0", label="true")
    ax.scatter(np.real(predicted), np.imag(predicted), s=20, c="C3", marker="x", label="predicted")
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.set_aspect("equal", adjustable="datalim")
    return finish(ax)


def loss_curves(network: TrainedNetwork, ax: Axes | None = None, *, unit: str = "") -> Axes:
    """The MSE through the training of `model.network` or `model.inverse`, in `unit`."""
    ax = axis_or_new(ax)
    steps, training, validation = np.asarray(network.history).T
    ax.semilogy(steps, training, label="training")
    ax.semilogy(steps, validation, "--", label="validation")
    ax.set(xlabel="step", ylabel=f"mean squared error ({unit})" if unit else "mean squared error")
    ax.locator_params(axis="x", nbins=5)
    return finish(ax)


def model_error(model: FittedModel, control: int | str = 0, ax: Axes | None = None) -> Axes:
    """A fitted model's estimated error in S, over frequency and one control.

    Each place shows the median over the other controls. Crosses mark the states set aside. What
    was not measured is hatched, and has no colour where the model says nothing at all.
    A model that holds only at its measured frequencies has a column at each.

    Args:
        model: From `fit` or `load_model`.
        control: The control's name or number.
        ax: Where to draw; a new figure by default.
    """
    domain, accuracy = model.domain, model.accuracy
    index, ax = control_index(domain, control), axis_or_new(ax)
    shown, edges = domain.controls[index], np.linspace(0, 1, _HEIGHTS + 1)
    edges = shown.lower + shown.span * edges
    heights = (edges[:-1] + edges[1:]) / 2
    sides, frequency = _columns(model)
    swept, boxes = _measured(model, frequency)
    shares = np.random.default_rng(0).random((_OTHERS, 1, 1, len(domain.controls)))
    controls = np.repeat(boxes[:, 0] + shares * (boxes[:, 1] - boxes[:, 0]), _HEIGHTS, axis=1)
    lowest, highest = boxes[:, :, index].T
    controls[..., index] = heights[:, None].clip(lowest, highest)
    sigma = np.asarray(accuracy.sigma_at(frequency, controls))
    sigma = np.median(np.broadcast_to(sigma, (_OTHERS, _HEIGHTS, len(frequency))), axis=0)
    outside = (edges[1:, None] < lowest) | (edges[:-1, None] > highest)
    calibrated = _holds_only_at(model)
    gaps = ~swept if len(calibrated) else binary_opening(~swept, np.ones(_NARROWEST_GAP))
    unmeasured = outside | gaps
    sigma = np.ma.masked_array(sigma, unmeasured if len(calibrated) else outside)

    x = frequency_axis(ax, sides)
    least = float(np.clip(sigma.min(), 1e-8, UNKNOWN / 100))
    norm = LogNorm(least, min(max(sigma.max(), 10 * least), UNKNOWN))
    mesh = ax.pcolormesh(x, edges, sigma.clip(least), norm=norm, cmap="magma_r", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="RMS error of S")
    keys: list[Any] = []
    if unmeasured.any():
        _hatch(ax, x, edges, unmeasured)
        keys.append(Patch(label="not measured", **_NOT_MEASURED))
    if accuracy.set_aside is not None:
        marks = np.asarray(accuracy.set_aside)[:, index]
        keys += ax.plot(np.full_like(marks, x.mean()), marks, "C0x", mew=2, label="set aside")
    if keys:
        ax.legend(handles=keys, fontsize="small", **_ABOVE)
    if 0 < len(calibrated) < 10:
        ax.set_xticks(calibrated / frequency_scale(sides)[0])
    ax.set_ylabel(control_label(shown))
    return ax


def _holds_only_at(model: FittedModel) -> np.ndarray:
    """The measured frequencies if nothing is known between them, or else none."""
    low, high = model.domain.band
    only = None if model.accuracy.map is None else model.accuracy.map.only_frequencies()
    return np.array([low] * (low == high)) if only is None else only


def _columns(model: FittedModel) -> tuple[np.ndarray, np.ndarray]:
    """The sides `(C + 1,)` of the picture's columns, and the frequency `(C,)` that each shows."""
    low, high = model.domain.band
    if not len(only := _holds_only_at(model)):
        sides = np.linspace(low, high, _COLUMNS + 1)
        return sides, (sides[:-1] + sides[1:]) / 2
    width = min([_COLUMN_WIDTH * (high - low or 0.01 * high), *(0.6 * np.diff(only))])
    sides = (only[:, None] + [-width / 2, width / 2]).ravel()
    return sides, (sides[:-1] + sides[1:]) / 2


def _measured(model: FittedModel, frequency: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether the band was swept at each frequency `(C,)`, and over which settings `(C, 2, K)`."""
    domain, chart, gaps = model.domain, model.accuracy.map, model.accuracy.gaps
    if chart is None:
        low, high, _ = np.reshape([] if gaps is None else gaps, (-1, 3, 1)).swapaxes(0, 1)
        whole = np.tile([domain.lower, domain.upper], (len(frequency), 1, 1))
        return ~((frequency > low) & (frequency < high)).any(axis=0), whole
    stretch = np.searchsorted(np.asarray(chart.edges, float)[1:-1], frequency)
    return np.asarray(chart.swept)[stretch] > 0, np.asarray(chart.boxes, float)[stretch]


def _hatch(ax: Axes, x: np.ndarray, y: np.ndarray, cells: np.ndarray) -> None:
    """Cover the chosen `cells` `(len(y) - 1, len(x) - 1)`, with a rectangle for each run."""
    changes = np.flatnonzero(np.diff(cells, axis=1).any(axis=0)) + 1
    for left, right in pairwise([0, *changes, cells.shape[1]]):
        runs = np.flatnonzero(np.diff(cells[:, left], prepend=False, append=False))
        for bottom, top in runs.reshape(-1, 2):
            size = x[right] - x[left], y[top] - y[bottom]
            ax.add_patch(Rectangle((x[left], y[bottom]), *size, **_NOT_MEASURED))
