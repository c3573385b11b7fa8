"""`jaxmatch info`, and what `jaxmatch fit` says and draws of a model."""

import io
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxmatch.cli.display import check_outputs
from jaxmatch.domain import describe_band
from jaxmatch.io.atomic import write_atomically
from jaxmatch.io.model_file import load_model
from jaxmatch.models.accuracy import UNKNOWN
from jaxmatch.models.fitted import FittedModel, describe_setting

_PICTURES = (".png", ".pdf", ".svg")
# From here up, the error takes a good part of the usual limit on |Γ|.
_WEAK = 0.01
_MOST_WEAK_PLACES = 4


def run(options: Namespace) -> None:
    check_outputs([options.plot], [Path(options.model)])
    check_picture(options.plot)
    model = load_model(options.model)
    print_model(model)
    draw_error(model, options.plot)


def print_model(model: FittedModel) -> None:
    """A model's kind, domain, cables and error."""
    print(f"model:    {model.describe()}")
    print(f"band:     {describe_band(model.domain.band)}")
    for control in model.domain.controls:
        print(f"control:  {control}")
    print(f"cables:   {f'one-way {model.cables}' if model.cables else 'no delay taken out'}")
    print(f"inverse:  {model.inverse or 'none'}")
    accuracy = model.accuracy
    print(f"error:    held-out MAE {accuracy.held_out_mae:.3g}, noise included; "
          f"its own RMS error is about {accuracy.sigma:.2g}")  # fmt: skip
    for state in [] if accuracy.set_aside is None else accuracy.set_aside.tolist():
        print(f"state:    {describe_setting(model.domain, state)} was set aside")
    for low, high, error in [] if accuracy.gaps is None else accuracy.gaps.tolist():
        print(f"gap:      {describe_band((low, high))} was not measured; error up to {error:.1g}")
    for place in _weak_places(model):
        print(f"weak:     {place}")


def check_picture(path: Path | None) -> None:
    """Refuse, before any work, a picture that cannot be drawn."""
    if path and path.suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot {path}: the name must end in {', '.join(_PICTURES)}")


def draw_error(model: FittedModel, path: Path | None) -> None:
    """Write the error over frequency and each control, if a picture was asked for."""
    if path is None:
        return
    # Imported late: Matplotlib takes longer to load than the rest of the command does to run.
    from matplotlib.figure import Figure

    from jaxmatch import plot

    count, picture = len(model.domain.controls), io.BytesIO()
    figure = Figure(figsize=(8, 1 + 2.4 * count), layout="constrained")
    for index, ax in enumerate(figure.subplots(count, squeeze=False)[:, 0]):
        plot.model_error(model, index, ax)
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=120)
    write_atomically(path, picture.getvalue())
    print(f"wrote {path}")


def _weak_places(model: FittedModel) -> Iterator[str]:
    """The worst runs of the band in which some setting is weak; or else the weakest place."""
    chart = model.accuracy.map
    if chart is None:
        return
    edges = np.asarray(chart.edges, float).clip(*model.domain.band)
    sigma = np.minimum(float(model.accuracy.sigma) + np.asarray(chart.excess), UNKNOWN)
    rows = np.arange(len(sigma))
    if len(rows) > 1 and chart.only_frequencies() is not None:
        rows = np.flatnonzero(chart.swept)
        yield f"nothing is known between the {len(rows)} measured frequencies"
    worst = sigma[rows].reshape(len(rows), -1).max(axis=1)

    def described(run: np.ndarray) -> str:
        row, *cell = np.unravel_index(sigma[run].argmax(), sigma[run].shape)
        lower, upper = np.asarray(chart.boxes[run[row]])
        middle = lower + (np.array(cell) + 0.5) / sigma.shape[1] * (upper - lower)
        setting = describe_setting(model.domain, [float(f"{value:.3g}") for value in middle])
        low, high = (float(f"{edge:.4g}") for edge in edges[[run[0], run[-1] + 1]])
        return f"{sigma[run].max():.1g}, near {setting} at {describe_band((low, high))}"

    weak = worst > _WEAK
    if not weak.any():
        yield f"nowhere; the largest error is {described(rows[[worst.argmax()]])}"
        return
    changes = np.flatnonzero(np.diff(weak)) + 1
    runs = np.split(rows, changes)[not weak[0] :: 2]
    runs.sort(key=lambda run: -sigma[run].mean())
    for run in runs[:_MOST_WEAK_PLACES]:
        share = np.mean(sigma[run] > _WEAK)
        yield f"{max(share, 0.01):.0%} of settings have an error over {_WEAK}, up to {described(run)}"
    if len(runs) > _MOST_WEAK_PLACES:
        yield f"and {len(runs) - _MOST_WEAK_PLACES} more places; --plot draws them all"
