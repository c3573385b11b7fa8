"""Reading what a plan or a load-pull needs beside the antenna: bands, efficiencies and targets."""

import re
from pathlib import Path

import numpy as np

from jaxmatch.formats.files import check_limits, existing_path, format_of
from jaxmatch.formats.problems import gathered_warnings, refusal
from jaxmatch.formats.tables.csv_data import read_data_tables
from jaxmatch.formats.tables.plan_tables import BandRow, read_band_rows, read_efficiency_table
from jaxmatch.io.atomic import PathLike
from jaxmatch.io.read import read_load
from jaxmatch.measurements import Load
from jaxmatch.rows import LARGEST_TARGET


def read_bands(path: PathLike) -> list[BandRow]:
    """The rows of a table such as "band, low (MHz), high (MHz)"."""
    with gathered_warnings() as notes:
        return read_band_rows(_checked(path), notes)


def read_efficiency(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in Hz and shares, from a table such as "frequency (MHz), efficiency (dB)"."""
    with gathered_warnings() as notes:
        return read_efficiency_table(_checked(path), notes)


def read_targets(path: PathLike) -> Load:
    """A one-port; or a table of frequency and reflection in file order, with any repeats."""
    file = _checked(path)
    if format_of(file) != "csv":
        targets, lines = read_load(file), None
    else:
        with gathered_warnings() as notes:
            table, *others = read_data_tables(file, notes)
            if others or table.network.s.shape[-1] != 1:
                raise table.header.refusal("expected one table, with one reflection in each row")
            if unused := ", ".join(column.label for column in table.others):
                if re.search("(?i)target|source", unused):
                    cause = "label the columns to read just 'magnitude' and 'angle', or 'R' and 'X'"
                    raise table.header.refusal(f"{unused} would be left out: {cause}")
                notes.add(
                    "unused columns", file, f"read as targets, without the column(s) {unused}"
                )
        trace = table.trace()
        targets, lines = Load(trace.frequency, trace.s[:, 0, 0]), trace.lines
    usable = np.isfinite(targets.frequency) & (abs(targets.gamma) <= LARGEST_TARGET)
    for row in np.flatnonzero(~usable)[:1]:
        cause = "each target needs a frequency, and a |Gamma| under 1 or a resistance above 0"
        raise refusal(file, None if lines is None else lines[row], cause)
    return targets


def _checked(path: PathLike) -> Path:
    file = existing_path(path)
    if file.is_dir():
        raise refusal(file, None, "a folder, but expected one file")
    check_limits(file, [file])
    return file
