"""Pictures of a fitted model."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from jaxmatch.domain import ArrayLike
from jaxmatch.models.accuracy import UNKNOWN
from jaxmatch.models.fitted import FittedModel
from jaxmatch.models.neural import TrainedNetwork
from jaxmatch.plot.axes import axis_or_new, finish, frequency_axis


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
    shown, ax = domain.controls[index], axis_or_new(ax)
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

    x = frequency_axis(ax, frequency)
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
