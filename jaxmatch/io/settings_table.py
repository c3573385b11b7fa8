"""A match or a tuning plan as a CSV table for people."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any, overload

import numpy as np

from jaxmatch.domain import ArrayLike, Control, Domain
from jaxmatch.formats.numerals import spell_number
from jaxmatch.io.atomic import PathLike, write_csv
from jaxmatch.planning.table import Figures, TuningPlan, decibels, vswr
from jaxmatch.reflection import mismatch
from jaxmatch.result import MatchResult, Status

_FIGURES = ("|Gamma|", "|Gamma| error", "return loss (dB)", "VSWR", "gain (dB)")
_OF_A_TARGET = [
    f"{which} {part}" for which in ("target", "presented") for part in ("magnitude", "angle (deg)")
]
_OF_A_BAND = ("worst efficiency (dB)", "mean efficiency (dB)", "worst VSWR", "status")


@overload
def write_settings(frequency: TuningPlan, result: PathLike, /) -> None: ...
@overload
def write_settings(frequency: TuningPlan, *, path: PathLike) -> None: ...
@overload
def write_settings(
    frequency: ArrayLike,
    result: MatchResult | TuningPlan,
    domain: Domain,
    path: PathLike,
    *,
    target: ArrayLike | None = None,
) -> None: ...
def write_settings(
    frequency: Any,
    result: Any = None,
    domain: Domain | None = None,
    path: PathLike | None = None,
    *,
    target: ArrayLike | None = None,
) -> None:
    """Write each point's setting, |Γ|, return loss, VSWR, gain and status as CSV, atomically.

    `write_settings(plan, path)` writes a `TuningPlan`, with a row for each band and case.

    Args:
        frequency: `(...)` in Hz, as it was matched.
        result: The match, of any shape. Its points become rows, the last axis running fastest.
        domain: The model's domain, for the controls' names and units.
        path: The file.
        target: That of the match, if it had one. It gets columns, as does what is presented.

    Examples:
        >>> import jaxmatch as jm
        >>> import pathlib
        >>> model, frequency = jm.load_model("compact"), [1.7e9, 1.8e9]
        >>> result = jm.match_load(model, frequency, 0.3 - 0.6j)
        >>> jm.write_settings(frequency, result, model.domain, "settings.csv")
        >>> pathlib.Path("settings.csv").read_text().split(",")[:3]
        ['frequency (Hz)', 'Cp (pF)', 'Cs (pF)']
    """
    if isinstance(frequency, TuningPlan):
        result, path = frequency, result if path is None else path
    if isinstance(result, TuningPlan) and path is not None:
        write_csv(path, plan_csv(result))
    elif isinstance(domain, Domain) and path is not None:
        write_csv(path, settings_csv(frequency, result, domain, target))
    else:
        raise ValueError("expected (frequency, result, model.domain, path), or (plan, path)")


def settings_csv(
    frequency: ArrayLike, result: MatchResult, domain: Domain, target: ArrayLike | None = None
) -> str:
    """The text of a match's table."""
    shape = np.shape(result.gamma)

    def column(name: str, values: Any, kind: type = float) -> np.ndarray:
        try:
            return np.broadcast_to(np.asarray(values, kind), shape).ravel()
        except ValueError:
            cause = f"expected {name} of the result's shape {shape}, got {np.shape(values)}"
            raise ValueError(cause) from None

    frequency, gamma = column("frequency", frequency), column("gamma", result.gamma, complex)
    magnitude, error = abs(gamma), column("errors", result.gamma_error)
    figures = [magnitude, error, -decibels(magnitude**2), vswr(magnitude)]
    figures.append(decibels(column("gains", result.gain)))
    if target is not None:
        target = column("target", target, complex)
        for each in (target, presented(gamma, target)):
            figures += [abs(each), np.angle(each, deg=True)]
    # With one setting across frequencies, each setting and status stands for several rows.
    statuses = np.ravel(result.status)
    owners = np.arange(len(frequency)) * len(statuses) // max(len(frequency), 1)
    controls = np.reshape(result.controls, (len(statuses), len(domain.controls)))

    names = [*map(control_heading, domain.controls), *_FIGURES]
    rows = [["frequency (Hz)", *names, *(() if target is None else _OF_A_TARGET), "status"]]
    for hertz, owner, row in zip(frequency, owners, np.transpose(figures), strict=True):
        cells = [*map(spell_number, controls[owner]), *(f"{value:.5g}" for value in row)]
        rows.append([f"{hertz:.15g}", *_with_status(cells, Status(int(statuses[owner])))])
    return _csv(rows)


def plan_csv(plan: TuningPlan) -> str:
    """The text of a plan's table."""
    units = "; ".join(f"{each.name} in {each.unit}" for each in plan.domain.controls if each.unit)
    figures = [*_OF_A_BAND, *(f"bare {name}" for name in _OF_A_BAND), "notes"]
    rows = [["band", "case", *map(_as_text, plan.domain.names), *figures]]
    for row in plan:
        tuned = _with_status([*map(spell_number, row.controls), *_spelled(row.tuned)], row.status)
        bare = _with_status(_spelled(row.bare), row.bare.status)
        notes = _as_text("; ".join(row.notes))
        rows.append([_as_text(row.band), _as_text(row.case), *tuned, *bare, notes])
    if units:
        rows = [[*rows[0], "units"], *([*row, _as_text(units)] for row in rows[1:])]
    return _csv(rows)


def presented(gamma: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The reflection at 50 ohm whose mismatch to a target is `gamma`."""
    with np.errstate(invalid="ignore"):
        return mismatch(gamma, -target)


def control_heading(control: Control) -> str:
    """A control's name with its unit."""
    return _as_text(f"{control.name} ({control.unit})" if control.unit else control.name)


def _spelled(figures: Figures) -> list[str]:
    return [f"{value:.5g}" for value in (figures.worst_db, figures.mean_db, figures.vswr)]


def _with_status(cells: list[str], status: Status) -> list[str]:
    # An invalid row has no answer, and a number there could be taken for one.
    return [*([""] * len(cells) if status == Status.INVALID else cells), status.name]


def _as_text(text: str) -> str:
    # A spreadsheet would run a name that starts like a formula.
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def _csv(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
