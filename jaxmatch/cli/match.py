"""`jaxmatch match`."""

import math
import sys
import warnings
from argparse import Namespace
from contextlib import suppress
from dataclasses import fields
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jaxmatch import plot
from jaxmatch.cli.display import check_ending, check_outputs
from jaxmatch.cli.info import check_picture, write_picture
from jaxmatch.domain import Domain, Model, describe_band, in_band
from jaxmatch.formats.numerals import spell_number
from jaxmatch.formats.units import parse_quantity, unit_of
from jaxmatch.io.model_file import load_model
from jaxmatch.io.read import read_load_or_readings
from jaxmatch.io.settings_table import settings_csv, write_settings
from jaxmatch.match import match_batch, match_load
from jaxmatch.measurements import Load, Readings
from jaxmatch.result import MatchResult, Status


def run(options: Namespace) -> None:
    _check(options)
    bands = {text: parse_band(text) for text in options.band or []}
    model = load_model(options.model)
    data = read_load_or_readings(options.data, model.domain)
    if bands:
        data = _rows(data, _in_bands(data.frequency, bands, model.domain, options.data))
    inside, band = in_band(model.domain, data.frequency), describe_band(model.domain.band)
    if not inside.any():
        raise ValueError(
            f"none of the {len(inside)} points of {options.data} is in the band, {band}"
        )
    outside = int(np.sum(~inside & np.isfinite(data.frequency)))
    # Readings keep their rows, so that the table lines up with the file.
    data = _rows(data, inside) if isinstance(data, Load) else data
    result = _match(model, data, options)

    if options.out:
        write_settings(data.frequency, result, model.domain, options.out)
    else:
        sys.stdout.write(settings_csv(data.frequency, result, model.domain))
    if options.plot:
        _draw(options.plot, data, result, model.domain, options.limit)
    summary = _summary(result, model.domain)
    if outside:
        fate = "left out" if isinstance(data, Load) else "marked INVALID"
        summary.append(f"{outside} of {len(inside)} points are outside the band, {band}: {fate}")
    summary += [f"wrote {path}" for path in (options.out, options.plot) if path]
    print("\n".join(summary), file=sys.stdout if options.out else sys.stderr)


def parse_frequency(text: str, bare: str = "Hz") -> float:
    """A frequency in Hz, from a number with its unit, or else in `bare`."""
    with suppress(ValueError):
        # 1,800MHz may be either of two frequencies.
        if "," not in text and 0 <= (hertz := parse_quantity(text, "Hz", bare)) < math.inf:
            return hertz
    raise ValueError(f"--frequency {text}: expected a frequency, such as 1.8GHz or 14.2MHz")


def parse_band(text: str) -> tuple[float, float]:
    """LOW:HIGH in Hz. A unit after HIGH alone holds for both."""
    edges = text.split(":")
    with suppress(ValueError):
        low, high = (parse_frequency(edge, unit_of(edges[-1])) for edge in edges)
        if low <= high:
            return low, high
    raise ValueError(f"--band {text}: expected LOW:HIGH, ascending, such as 1.71GHz:1785MHz")


def _check(options: Namespace) -> None:
    check_outputs([options.out, options.plot], [options.data, Path(options.model)])
    check_ending(options.out, ".csv")
    check_picture(options.plot)
    if not 0 < options.limit <= 1:
        raise ValueError(f"--limit is a |Gamma| above 0 and up to 1, got {options.limit:g}")
    if not 0 <= options.noise < math.inf:
        raise ValueError(f"--noise must be zero or positive, got {options.noise:g}")
    if not 0 <= options.tolerance < 1:
        raise ValueError(f"--tolerance is a share, such as 0.02 for 2%, got {options.tolerance:g}")


def _in_bands(
    frequency: np.ndarray, bands: dict[str, tuple[float, float]], domain: Domain, path: Path
) -> np.ndarray:
    """The points in any band. Each band needs a usable one, or it would seem to be covered."""
    wanted = np.zeros(len(frequency), bool)
    for text, band in bands.items():
        inside = in_band(Domain(band, domain.controls), frequency)
        if not inside.any():
            raise ValueError(f"{path} has no point within --band {text} ({describe_band(band)})")
        if not in_band(domain, frequency[inside]).any():
            raise ValueError(f"--band {text} is outside the model's, {describe_band(domain.band)}")
        wanted |= inside
    return wanted


def _rows(data: Load | Readings, mask: np.ndarray) -> Load | Readings:
    return type(data)(*(getattr(data, field.name)[mask] for field in fields(data)))


def _match(model: Model, data: Load | Readings, options: Namespace) -> MatchResult:
    shared = {"solver": options.solver, "objective": options.objective, "limit": options.limit}
    shared["tolerance"] = options.tolerance or None
    if isinstance(data, Load):
        if options.noise:
            warnings.warn("--noise has no effect on a load: it is for readings", stacklevel=1)
        return match_load(model, data.frequency, data.gamma, across=options.across, **shared)
    if options.across:
        raise ValueError("--across needs a load, such as an antenna's one-port, not readings")
    return match_batch(
        model, data.frequency, data.gamma_in, data.controls, noise=options.noise, **shared
    )


def _summary(result: MatchResult, domain: Domain) -> list[str]:
    status = np.asarray(result.status)
    if status.ndim:
        counts = {each: int(np.sum(status == each)) for each in Status}
        return [f"{count:6} {each.name}: {each.message}" for each, count in counts.items() if count]
    values = zip(domain.controls, np.asarray(result.controls), strict=True)
    setting = ", ".join(
        f"{each.name} = {spell_number(value)} {each.unit}".strip() for each, value in values
    )
    magnitude, verdict = np.abs(result.gamma), Status(int(status))
    return [
        f"one setting for {magnitude.size} points: {setting}",
        f"|Gamma| worst {magnitude.max():.3f}, mean {magnitude.mean():.3f}",
        f"{verdict.name}: {verdict.message}",
    ]


def _draw(
    path: Path, data: Load | Readings, result: MatchResult, domain: Domain, limit: float
) -> None:
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    axes = figure.subplot_mosaic([["reflection", "smith"], ["settings", "smith"]])
    before = data.gamma if isinstance(data, Load) else data.gamma_in
    usable = np.broadcast_to(result.status, before.shape) != Status.INVALID
    plot.reflection(data.frequency, before, result, axes["reflection"], limit=limit)
    plot.settings(data.frequency, result, domain, axes["settings"])
    tuned = np.asarray(result.gamma)[usable]
    plot.smith({"before": before[usable], "tuned": tuned}, axes["smith"], limit=limit)
    write_picture(figure, path)
