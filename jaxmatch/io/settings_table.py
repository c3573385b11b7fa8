"""A match as a CSV table for people."""

import csv
import io

import numpy as np

from jaxmatch.domain import Control, Domain
from jaxmatch.formats.numerals import spell_number
from jaxmatch.io.atomic import PathLike, write_csv
from jaxmatch.result import MatchResult, Status

_FIGURES = ("|Gamma|", "|Gamma| error", "return loss (dB)", "VSWR", "gain (dB)")


def settings_csv(frequency: np.ndarray, result: MatchResult, domain: Domain) -> str:
    """The text of the table that `write_settings` writes."""
    frequency = np.asarray(frequency, float)
    if frequency.ndim > 1 or frequency.shape != np.shape(result.gamma):
        raise ValueError(
            f"expected frequency (N,) and a result of N rows, got {frequency.shape} "
            f"and {np.shape(result.gamma)}"
        )
    frequency = frequency.ravel()
    magnitude, error, gain = (
        np.asarray(field, float).ravel()
        for field in (np.abs(result.gamma), result.gamma_error, result.gain)
    )
    with np.errstate(divide="ignore"):
        return_loss, gain_db = -20 * np.log10(magnitude), 10 * np.log10(gain.clip(0))
        vswr = (1 + magnitude) / (1 - magnitude).clip(0)
    figures = np.column_stack([magnitude, error, return_loss, vswr, gain_db])
    controls = np.broadcast_to(result.controls, (len(frequency), len(domain.controls)))
    statuses = np.broadcast_to(result.status, frequency.shape)

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["frequency (Hz)", *map(_heading, domain.controls), *_FIGURES, "status"])
    for hertz, setting, row, status in zip(frequency, controls, figures, statuses, strict=True):
        cells = [*map(spell_number, setting), *(f"{value:.5g}" for value in row)]
        # An invalid row has no answer, and a number there could be taken for one.
        cells = [""] * len(cells) if status == Status.INVALID else cells
        writer.writerow([f"{hertz:.15g}", *cells, Status(int(status)).name])
    return text.getvalue()


def write_settings(
    frequency: np.ndarray, result: MatchResult, domain: Domain, path: PathLike
) -> None:
    """Write each point's setting, |Γ|, return loss, VSWR, gain and status as CSV, atomically.

    Args:
        frequency: `(N,)` in Hz, as it was matched.
        result: The match.
        domain: The model's domain, for the controls' names and units.
        path: The file.

    Examples:
        >>> import jaxmatch as jm
        >>> import pathlib
        >>> model, frequency = jm.load_model("compact"), [1.7e9, 1.8e9]
        >>> result = jm.match_load(model, frequency, 0.3 - 0.6j)
        >>> jm.write_settings(frequency, result, model.domain, "settings.csv")
        >>> pathlib.Path("settings.csv").read_text().split(",")[:3]
        ['frequency (Hz)', 'Cp (pF)', 'Cs (pF)']
    """
    write_csv(path, settings_csv(frequency, result, domain))


def _heading(control: Control) -> str:
    heading = f"{control.name} ({control.unit})" if control.unit else control.name
    # A spreadsheet would run a name that starts like a formula.
    return f"'{heading}" if heading.startswith(("=", "+", "-", "@", "\t", "\r")) else heading
