"""The small tables that go with a tuning plan: its bands, and an antenna's radiation efficiency."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmatch.formats.problems import Notes, quoted, refusal
from jaxmatch.formats.tables.header import Header, find_header, read_rows, split_cells
from jaxmatch.formats.tables.labels import read_label
from jaxmatch.formats.tables.table import REMARK_LABEL, Column, CsvTable, read_tables
from jaxmatch.formats.units import in_hertz, is_frequency_unit, split_label

# A bare frequency under this could as well be in kHz, MHz or GHz.
_SURELY_HZ = 3e6
_NAME = {"band", "name"}
_LOW = {"low", "lower", "lowest", "lo", "min", "start", "from", "fmin", "flow", "fstart"}
_HIGH = {"high", "upper", "highest", "hi", "max", "stop", "end", "to", "fmax", "fhigh", "fstop"}
_AIMS = {"target", "source"}
# Any other word makes it another column, such as "target VSWR".
_BESIDE_AN_AIM = {"impedance", "z", "zs", "zl", "load", "gamma", "reflection", "ohm", "ohms", "ω"}
_PARTS_OF_AN_AIM = {
    "r",
    "x",
    "re",
    "im",
    "real",
    "imag",
    "mag",
    "magnitude",
    "angle",
    "phase",
    "kohm",
}
# These efficiencies have the bare antenna's mismatch in them, which would count twice.
_WITH_MISMATCH = {"total", "tot", "system", "realized", "realised", "mismatch", "matching"}
_EFFICIENCY = {"efficiency", "eff", "eta", "η"}


class BandRow(NamedTuple):
    """A row of a table of bands: its ranges in Hz, and any text under "target" or "source"."""

    line: int
    name: str
    ranges: list[tuple[float, float]]
    aims: dict[str, str]


def read_band_rows(path: Path, notes: Notes) -> list[BandRow]:
    """Each row of a table with a name, and one or more pairs of columns for a range's edges."""
    header = find_header(path, lambda labels, _: all(_places(labels, w) for w in (_LOW, _HIGH)))
    if header is None:
        raise refusal(path, None, "expected a header such as 'band, low (MHz), high (MHz)'")
    lows, highs = (_edge_columns(header.labels, words) for words in (_LOW, _HIGH))
    aims = _aim_columns(header)
    names = [at for at in _places(header.labels, _NAME) if at not in lows + highs]
    if not names or len(lows) != len(highs) or set(lows) & set(highs):
        raise header.refusal("expected a column 'band', and a 'high' column for each 'low' one")
    table = _only_table(header, notes, unread=[*names, *aims])
    for at, column in enumerate(table.columns):
        is_unused = at not in [*lows, *highs, *names, *aims] and not REMARK_LABEL.match(
            column.label
        )
        if is_unused and (_words(column.label) & _AIMS or not np.isnan(column.values).all()):
            cause = f"{quoted(column.label)} is no band's edge or impedance, so it is left out"
            notes.add("unused columns", header.place, cause)
    edges = np.array([[_hertz(header, table.columns[at]) for at in own] for own in (lows, highs)])
    texts = {line: split_cells(text, header.delimiter) for _, line, text in read_rows(header)}

    rows: list[BandRow] = []
    for line, pairs in zip(table.lines.tolist(), edges.T, strict=True):
        cells = texts[line] + [""] * len(header.labels)
        pairs = pairs[~np.isnan(pairs).all(axis=1)]
        if not (pairs.size or cells[names[0]]):
            continue
        # Merged cells leave the name blank on a band's further rows.
        if not (name := cells[names[0]] or (rows[-1].name if rows else "")):
            raise refusal(path, line, "this range has no band's name")
        if not (pairs.size and np.isfinite(pairs).all() and (np.diff(pairs, prepend=0) >= 0).all()):
            raise refusal(path, line, f"band {quoted(name)} needs a low edge, and a higher one")
        own = {kind: cells[at] for at, kind in aims.items() if cells[at]}
        rows.append(BandRow(line, name, [(low, high) for low, high in pairs.tolist()], own))
    if not rows:
        raise header.refusal("there are no rows under the header")
    return rows


def read_efficiency_table(path: Path, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in Hz and the share that is radiated, from a column of shares, percent or dB."""

    def frequencies(labels: list[str]) -> list[int]:
        return [at for at, label in enumerate(labels) if read_label(label).quantity == "frequency"]

    header = find_header(
        path, lambda labels, _: bool(frequencies(labels) and _places(labels, _EFFICIENCY))
    )
    if header is None:
        raise refusal(path, None, "expected a header such as 'frequency (MHz), efficiency (dB)'")
    totals = _places(header.labels, _WITH_MISMATCH)
    places = [at for at in _places(header.labels, _EFFICIENCY) if at not in totals]
    if len(places) != 1:
        raise header.refusal("expected one column of radiation efficiency, without the mismatch")
    table = _only_table(header, notes)
    frequency = _hertz(header, table.columns[frequencies(header.labels)[0]])
    column = table.columns[places[0]]
    values, unit = column.numbers(header, split_label(column.label)[1])
    shares = as_share(values, unit)
    filled = ~(np.isnan(frequency) & np.isnan(values))
    for line in table.lines[filled & ~(np.isfinite(frequency) & (shares > 0) & (shares <= 1))][:1]:
        cause = "expected a frequency, and an efficiency such as 0.4, 40% or -4 dB with that unit"
        raise refusal(path, line, cause)
    if len(np.unique(frequency[filled])) < max(filled.sum(), 1):
        raise header.refusal("expected one row for each frequency: give each use case its own file")
    return frequency[filled], shares[filled]


def as_share(values: np.ndarray, unit: str) -> np.ndarray:
    """Values in dB, in percent or with no unit, as shares of the power. Other units give NaN."""
    if unit == "dB":
        return 10 ** (np.minimum(values, 10) / 10)
    return values * {"": 1, "%": 0.01}.get(unit, np.nan)


def _edge_columns(labels: list[str], words: set[str]) -> list[int]:
    """In the order of their other words, so that "UL low" is paired with "UL high"."""
    places = _places(labels, words)
    return sorted(places, key=lambda at: sorted(_words(split_label(labels[at])[0]) - words))


def _aim_columns(header: Header) -> dict[int, str]:
    """The place of any column that holds a whole "target" or "source", and which of the two."""
    found = {}
    for at in _places(header.labels, _AIMS):
        kind = min((words := _words(header.labels[at])) & _AIMS)
        if words & _PARTS_OF_AN_AIM:
            raise header.refusal(
                f"{quoted(header.labels[at])}: give the {kind} in one column, "
                "as ohms such as 25-10j or as a reflection such as 0.6@120"
            )
        if words - {kind} <= _BESIDE_AN_AIM:
            found[at] = kind
    if len(set(found.values())) < len(found):
        raise header.refusal("two columns give the target, or the source: keep one")
    return found


def _words(label: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).casefold()))


def _places(labels: list[str], words: set[str]) -> list[int]:
    return [at for at, label in enumerate(labels) if _words(label) & words]


def _only_table(header: Header, notes: Notes, unread: Sequence[int] = ()) -> CsvTable:
    table, *others = read_tables(header, notes, unread=unread)
    if others:
        raise others[0].header.refusal("a second table begins here: keep one")
    return table


def _hertz(header: Header, column: Column) -> np.ndarray:
    values, unit = column.numbers(header, column.meaning.unit or split_label(column.label)[1])
    if not is_frequency_unit(unit or "Hz") or (not unit and (values < _SURELY_HZ).any()):
        name = split_label(column.label)[0]
        raise header.refusal(f"the unit of {column.label!r} is unclear: label it '{name} (MHz)'")
    return in_hertz(values.real, unit)
