"""The pictures of `match`, `plan` and `info --coverage`."""

import math
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxmatch import plot
from jaxmatch.cli.bands import parse_frequency
from jaxmatch.cli.info import write_picture
from jaxmatch.domain import Domain, Model
from jaxmatch.io.settings_table import presented
from jaxmatch.models.abilities import abilities
from jaxmatch.planning.cases import Points, Range
from jaxmatch.planning.table import TuningPlan
from jaxmatch.plot.axes import BEFORE, STATUS_COLOURS, literal
from jaxmatch.result import MatchResult, Status

_BANDS_IN_A_ROW = 3
# Without --frequency, coverage is drawn at no more frequencies than this.
_CHARTS = 3


def draw_match(
    options: Namespace,
    points: Points,
    before: np.ndarray,
    result: MatchResult,
    domain: Domain,
    bands: Mapping[str, Sequence[Range]],
) -> None:
    """Reflection, gain and each control over frequency, beside a Smith chart."""
    count, frequency = len(domain.controls), points.frequency
    figure = Figure(figsize=(13, 5.5 + 0.9 * count), layout="constrained")
    halves = figure.add_gridspec(1, 2, width_ratios=[4, 3])
    left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    axes = left.subplots(2 + count, sharex=True, height_ratios=[2.5, 2.5, *[1] * count])
    mismatch = points._replace(load=before).bare_mismatch()
    plot.reflection(frequency, mismatch, result, axes[0], limit=options.limit, db=True, bands=bands)
    unnamed = {"": [each for own in bands.values() for each in own]}
    plot.gain(frequency, points.bare_gain(), result, axes[1], bands=unnamed)
    for index, ax in enumerate(axes[2:]):
        plot.settings(frequency, result, domain, ax, control=index, bands=unnamed)
    for ax in axes:
        ax.label_outer()

    status = np.broadcast_to(result.status, frequency.shape)
    usable, has_target = status != Status.INVALID, bool(points.target.any())
    tuned = presented(np.asarray(result.gamma), points.target)
    shown, colours = {"before": before[usable]}, {"before": BEFORE}
    for each, colour in STATUS_COLOURS.items():
        if (status == each).any():
            shown[f"tuned: {each.name}"] = tuned[status == each]
            colours[f"tuned: {each.name}"] = colour
    chart = right.add_subplot()
    if has_target:
        axes[0].set_ylabel("mismatch to the target (dB)")
        targets = np.unique(points.target[usable])
        chart.plot(targets.real, targets.imag, "ko", mfc="none", mew=0.6, ms=8, label="target")
    plot.smith(shown, chart, limit=None if has_target else options.limit, colours=colours)

    goal = "highest gain" if options.objective == "gain" else "least reflection"
    goal = f"one setting, {goal} ({options.across})" if options.across else goal
    load = options.data.name if options.data else "50 ohm"
    figure.suptitle(
        literal(f"{Path(options.model).name}, port {options.port}, into {load}: {goal}")
    )
    write_picture(figure, options.plot)


def draw_plan(options: Namespace, table: TuningPlan) -> None:
    """Efficiency over each band, with and without the tuner."""
    bands = list(dict.fromkeys(row.band for row in table))
    width = min(len(bands), _BANDS_IN_A_ROW)
    height = math.ceil(len(bands) / width)
    figure = Figure(figsize=(3.5 + 3.6 * width, 1.2 + 3 * height), layout="constrained")
    for number, band in enumerate(bands):
        ax = plot.efficiency(table, figure.add_subplot(height, width, number + 1), band=band)
        legend: Any = ax.get_legend()
        legend.remove()
    labels = [text.get_text() for text in legend.get_texts()]
    figure.legend(legend.legend_handles, labels, loc="outside right center", frameon=False)
    figure.suptitle(literal(f"{Path(options.model).name}: efficiency with and without the tuner"))
    write_picture(figure, options.plot)


def draw_coverage(model: Model, options: Namespace) -> None:
    """The best |Γ| and the least loss for every load, at each `--frequency`."""
    frequencies = list(map(parse_frequency, options.frequency or [])) or _telling(model)
    figure = Figure(figsize=(11, 0.4 + 4.9 * len(frequencies)), layout="constrained")
    for axes, hertz in zip(
        figure.subplots(len(frequencies), 2, squeeze=False), frequencies, strict=True
    ):
        for ax, by in zip(axes, ("reflection", "loss"), strict=True):
            plot.coverage(model, hertz, ax, by=by)
    figure.suptitle(literal(f"{Path(options.model).name}: the loads that it can match"))
    write_picture(figure, options.coverage)
    print(f"wrote {options.coverage}")


def _telling(model: Model) -> list[float]:
    """The ends and the middle of the band, or of the frequencies at which the model holds."""
    chart = abilities(model).error_map
    known = None if chart is None else chart.only_frequencies()
    known = np.linspace(*model.domain.band, _CHARTS) if known is None else known
    places = np.linspace(0, len(known) - 1, _CHARTS).round().astype(int)
    return np.unique(known[places].clip(*model.domain.band)).tolist()
