"""`jaxmatch match`."""

import math
import sys
import warnings
from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.cli.bands import parse_bands, parse_frequency
from jaxmatch.cli.display import check_ending, check_outputs
from jaxmatch.cli.info import check_picture
from jaxmatch.cli.pictures import draw_match
from jaxmatch.cli.targets import describe_target, given_target, model_at_port, target_rows
from jaxmatch.domain import Domain, Model, describe_band, in_band
from jaxmatch.formats.numerals import spell_number
from jaxmatch.io.atomic import write_csv
from jaxmatch.io.read import read_load_or_readings
from jaxmatch.io.settings_table import settings_csv
from jaxmatch.match import match_batch, match_load
from jaxmatch.match.uncertainty import ANYWHERE
from jaxmatch.measurements import Load, Readings
from jaxmatch.planning.cases import Case, Curve, Points, Range, merged
from jaxmatch.planning.judge import Standard, Verdict, judge_points, overall, with_target_error
from jaxmatch.planning.search import Task, best_setting
from jaxmatch.planning.table import HARM_DB, decibels
from jaxmatch.result import MatchResult, Status
from jaxmatch.solvers.problem import Goal
from jaxmatch.solvers.whole_steps import in_whole_steps

Bands = dict[str, list[Range]]

# A band's worst |Γ| gets a row of its own if it is this much over that of the other rows.
_WORTH_A_ROW = 1e-3


class Outcome(NamedTuple):
    """A match at N points.

    Attributes:
        points: The load and the target at each.
        result: With one setting, or one for each point.
        before: The reflection that was given: the load, or the reading.
        remarks: Lines for the summary.
        listed: The points that the table has.
        weights: What each counts in a mean, unless they count alike.
    """

    points: Points
    result: MatchResult
    before: np.ndarray
    remarks: list[str]
    listed: Any = slice(None)
    weights: np.ndarray | None = None


def run(options: Namespace) -> None:
    table = options.targets or options.sources
    texts = [text for text in (options.target, options.source) if text]
    check_options(options, [options.data, table, *map(Path, texts)])
    if not 0 <= options.noise < math.inf:
        raise ValueError(f"--noise must be zero or positive, got {options.noise:g}")
    bands, target = parse_bands(options.band or []), given_target(options)
    if table:
        target = target_rows("source" if options.sources else "target", table)
    if target is None and options.data is None:
        raise ValueError("give an antenna's one-port or readings; or a --target, for load-pull")
    model = model_at_port(options)
    outcome = _match(model, target, bands, options)

    text = _table(outcome, model.domain, has_target=target is not None)
    if options.out:
        write_csv(options.out, text)
    else:
        sys.stdout.write(text)
    if options.plot:
        draw_match(options, outcome.points, outcome.before, outcome.result, model.domain, bands)
    summary = [] if target is None else [describe_target(target, options.port)]
    summary += [] if options.data else [f"port {3 - options.port} sees 50 ohm"]
    summary += _summary(outcome.result, model.domain, outcome.weights)
    summary += _gains(outcome, options) if options.data else []
    summary += outcome.remarks + [f"wrote {path}" for path in (options.out, options.plot) if path]
    print("\n".join(summary), file=sys.stdout if options.out else sys.stderr)


def check_options(options: Namespace, inputs: list[Path | None]) -> None:
    """Refuse, before any work, what `match` and `plan` cannot do."""
    check_outputs([options.out, options.plot], [Path(options.model), *filter(None, inputs)])
    check_ending(options.out, ".csv")
    check_picture(options.plot)
    if not 0 < options.limit <= 1:
        raise ValueError(f"--limit is a |Gamma| above 0 and up to 1, got {options.limit:g}")
    if not 0 <= options.tolerance < 1:
        raise ValueError(f"--tolerance is a share, such as 0.02 for 2%, got {options.tolerance:g}")


def _match(model: Model, target: Curve | None, bands: Bands, options: Namespace) -> Outcome:
    data = read_load_or_readings(options.data, model.domain) if options.data else None
    target, table = 0 if target is None else target, options.targets or options.sources
    if isinstance(data, Readings):
        return _match_readings(model, data, target, bands, options)
    if options.noise:
        warnings.warn("--noise has no effect on a load: it is for readings", stacklevel=1)
    if options.frequency and (table or bands):
        raise ValueError("--frequency goes with neither --band nor a table, which has its own")
    if table and options.across:
        raise ValueError("--across needs one target at each frequency: give the file as --target")
    case = Case(str(options.data), data or 0, target)
    if options.across and bands:
        return _match_bands(model, case, bands, options)
    if table:
        assert isinstance(target, Load)
        points = case._replace(target=0).at(target.frequency)._replace(target=target.gamma)
        return _match_points(model, points, table, bands, options)
    frequency, origin = _frequencies(model.domain, case, options)
    return _match_points(model, case.at(frequency), origin, bands, options)


def _frequencies(domain: Domain, case: Case, options: Namespace) -> tuple[np.ndarray, object]:
    """Where to match, and what says so."""
    if options.frequency:
        return np.array(list(map(parse_frequency, options.frequency))), "--frequency"
    if isinstance(case.load, Load):
        return case.load.frequency, options.data
    if isinstance(case.target, Load):
        return case.target.frequency, options.target or options.source
    if domain.band[0] == domain.band[1]:
        return np.array(domain.band[:1]), options.model
    raise ValueError(
        "give a --frequency for the target, or --band with --across: "
        f"the model covers {describe_band(domain.band)}"
    )


def _match_points(
    model: Model, points: Points, origin: object, bands: Bands, options: Namespace
) -> Outcome:
    """A setting for each point of a known load, or one for them all."""
    points = points.take(_in_bands(points.frequency, bands, model.domain, origin))
    reaches = {
        f"the band, {describe_band(model.domain.band)}": in_band(model.domain, points.frequency),
        f"the frequencies of {options.data}": np.isfinite(points.load),
        "the target's frequencies": np.isfinite(points.target),
    }
    # A table keeps its rows, so that the answers line up with it.
    keeps_rows = bool(options.targets or options.sources)
    usable, remarks = _within(reaches, origin, keeps_rows)
    points = points if keeps_rows else points.take(usable)
    result = match_load(
        model, points.frequency, points.load, across=options.across, **_goal(model, points, options)
    )
    errors = np.maximum(points.load_error, points.target_error)
    if errors.any():
        verdict = judge_points(model, points, np.asarray(result.controls), _standard(options))
        status = overall(verdict.status.tolist()) if options.across else verdict.status
        result = result._replace(**verdict._replace(status=np.asarray(status))._asdict())
    if sparse := np.sum((errors >= ANYWHERE) & np.isfinite(points.load + points.target)):
        remarks.append(f"at {sparse} points the antenna or the target is too sparse to interpolate")
    return Outcome(points, result, points.load, remarks)


def _match_bands(model: Model, case: Case, bands: Bands, options: Namespace) -> Outcome:
    """One setting for the whole of each band. The table has their edges and the data's points."""
    ranges = merged([each for own in bands.values() for each in own])
    goal = Goal(options.objective, options.across)
    answer = best_setting(model, Task([case], ranges), goal, options.solver, _standard(options))
    (trace,) = answer.traces
    measured = [case.measured(*each) for each in case.covered(model.domain, ranges)[0]]
    listed = np.isin(trace.points.frequency, np.concatenate(measured))
    magnitude = abs(trace.verdict.gamma)
    listed[magnitude.argmax()] |= magnitude.max() > magnitude[listed].max() + _WORTH_A_ROW
    found = trace.verdict._replace(status=np.asarray(answer.status))._asdict()
    found.update(
        controls=answer.controls, gamma_load=trace.points.load, evaluations=0, iterations=0
    )
    result = MatchResult(**found)
    return Outcome(trace.points, result, trace.points.load, trace.notes, listed, trace.weights)


def _match_readings(
    model: Model, data: Readings, target: Curve, bands: Bands, options: Namespace
) -> Outcome:
    for flag in ("across", "frequency", "targets", "sources"):
        if getattr(options, flag):
            raise ValueError(f"--{flag} needs a load, such as an antenna's one-port, not readings")
    wanted = _in_bands(data.frequency, bands, model.domain, options.data)
    data = Readings(*(getattr(data, field.name)[wanted] for field in fields(data)))
    points = Case("", 0, target).at(data.frequency)
    missing = ~np.isfinite(data.frequency)
    reaches = {
        f"the band, {describe_band(model.domain.band)}": in_band(model.domain, data.frequency),
        "the target's frequencies": np.isfinite(points.target),
    }
    _, remarks = _within(reaches, options.data, keeps_rows=True, missing=missing)
    goal = _goal(model, points, options)
    result = match_batch(
        model, data.frequency, data.gamma_in, data.controls, noise=options.noise, **goal
    )
    verdict = Verdict._make(np.asarray(getattr(result, name)) for name in Verdict._fields)
    verdict = with_target_error(verdict, points.target, points.target_error, options.limit)
    points = points._replace(load=np.asarray(result.gamma_load))
    return Outcome(points, result._replace(**verdict._asdict()), data.gamma_in, remarks)


def _standard(options: Namespace) -> Standard:
    return Standard(options.limit, options.tolerance or None)


def _goal(model: Model, points: Points, options: Namespace) -> dict[str, Any]:
    """The arguments that `match_load` and `match_batch` share."""
    return _standard(options)._asdict() | {
        "target": points.target if points.target.any() else 0,
        "solver": in_whole_steps(model.domain, options.solver),
        "objective": options.objective,
    }


def _in_bands(frequency: np.ndarray, bands: Bands, domain: Domain, origin: object) -> np.ndarray:
    """The points in any band. Each range needs a usable one, or it would seem to be covered."""
    wanted = np.full(len(frequency), not bands)
    for name, band in ((name, band) for name, own in bands.items() for band in own):
        inside = in_band(Domain(band, domain.controls), frequency)
        if not inside.any():
            raise ValueError(
                f"{origin} has no point within --band {name} ({describe_band(band)}); "
                "--across judges a band between the points"
            )
        if not in_band(domain, frequency[inside]).any():
            raise ValueError(f"--band {name} is outside the model's, {describe_band(domain.band)}")
        wanted |= inside
    return wanted


def _within(
    reaches: dict[str, np.ndarray], origin: object, keeps_rows: bool, missing: Any = False
) -> tuple[np.ndarray, list[str]]:
    """The points that lie within everything named, and a line about those that do not."""
    usable, remarks = np.ones(len(next(iter(reaches.values()))), bool), []
    for name, inside in reaches.items():
        if not (usable & inside).any():
            raise ValueError(f"none of the {len(usable)} points of {origin} is in {name}")
        if outside := np.sum(usable & ~inside & np.logical_not(missing)):
            fate = "marked INVALID" if keeps_rows else "left out"
            remarks.append(f"{outside} of {len(usable)} points are outside {name}: {fate}")
        usable &= inside
    return usable, remarks


def _table(outcome: Outcome, domain: Domain, has_target: bool) -> str:
    points, result = outcome.points.take(outcome.listed), outcome.result
    names = "gamma", "gamma_error", "gain"
    listed: dict[str, Any] = {n: np.asarray(getattr(result, n))[outcome.listed] for n in names}
    target = points.target if has_target else None
    return settings_csv(points.frequency, result._replace(**listed), domain, target)


def _summary(result: MatchResult, domain: Domain, weights: np.ndarray | None = None) -> list[str]:
    status = np.asarray(result.status)
    if status.ndim:
        counts = {each: int(np.sum(status == each)) for each in Status}
        return [f"{count:6} {each.name}: {each.message}" for each, count in counts.items() if count]
    values = zip(domain.controls, np.asarray(result.controls), strict=True)
    setting = ", ".join(
        f"{each.name} = {spell_number(value)} {each.unit}".strip() for each, value in values
    )
    magnitude, verdict = np.abs(result.gamma), Status(int(status))
    scope = f"{magnitude.size} points" if weights is None else "the whole of each band"
    mean = np.average(magnitude, weights=weights)
    return [
        f"one setting for {scope}: {setting}",
        f"|Gamma| worst {magnitude.max():.3f}, mean {mean:.3f}",
        f"{verdict.name}: {verdict.message}",
    ]


def _gains(outcome: Outcome, options: Namespace) -> list[str]:
    """The power that reaches the antenna, against what it would take with no tuner."""
    result = outcome.result
    usable = np.broadcast_to(result.status, outcome.before.shape) != Status.INVALID
    gains = np.array([np.asarray(result.gain)[usable], outcome.points.take(usable).bare_gain()])
    if not options.across:
        tuned, bare = decibels(gains)
        if not (harmed := tuned < bare - HARM_DB).any():
            return []
        return [
            f"the tuner does harm at {harmed.sum()} of {len(harmed)} points: the bare antenna "
            f"takes up to {(bare[harmed] - tuned[harmed]).max():.2f} dB more power"
        ]
    worst = decibels(gains.min(axis=1))
    mean = decibels(np.average(gains, axis=1, weights=outcome.weights))
    tuned, bare = mean if options.across == "mean" else worst
    lines = [
        f"gain worst {worst[0]:.2f} dB, mean {mean[0]:.2f} dB; "
        f"the bare antenna's {worst[1]:.2f} and {mean[1]:.2f} dB"
    ]
    if tuned < bare - HARM_DB:
        lines.append(
            f"the tuner does harm: the bare antenna takes {bare - tuned:.2f} dB more power"
        )
    return lines
