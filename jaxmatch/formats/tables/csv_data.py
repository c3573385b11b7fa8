"""Network data in a CSV file: a sweep, a load or a sensor's readings."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jaxmatch.formats.names import without_times
from jaxmatch.formats.numerals import is_number
from jaxmatch.formats.problems import NO_PHASE, Notes, locate, quoted, refusal
from jaxmatch.formats.remarks import stated_frequency_unit, stated_parameters
from jaxmatch.formats.tables.csv_parameters import take_network
from jaxmatch.formats.tables.header import Header, find_header
from jaxmatch.formats.tables.labels import (
    is_data_header,
    read_labels,
    trace_numbers,
    with_trace_names,
)
from jaxmatch.formats.tables.table import REMARK_LABEL, Column, CsvTable, note_summary, read_tables
from jaxmatch.formats.traces import Setting, Trace
from jaxmatch.formats.units import in_hertz, is_frequency_unit, split_label

# A bare frequency under this could as well be in kHz, MHz or GHz.
_SURELY_HZ = 3e6
_ROW_NUMBERS = {"", "unnamed: 0", "#", "row", "point", "pnt", "no", "nr"}

# The variables of a run, each with its name and its value as text.
State = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class DataTable:
    """One run's N rows in file order, with NaN where a number is missing.

    Attributes:
        header: The file and its labels.
        network: The rows' frequencies and S-parameters.
        expected: For each control that was asked for and found, its column.
        others: The numeric columns that nothing explains.
        blank: `(N,)`, whether a row holds no number at all.
    """

    header: Header
    network: Trace
    expected: dict[str, Column]
    others: list[Column]
    blank: np.ndarray

    def trace(self) -> Trace:
        """The rows that are not blank, with the other columns as their settings."""
        if self.blank.all():
            raise refusal(self.header.path, None, "there are no data")
        trace = replace(self.network, settings=column_settings(self.header, self.others))
        return trace.take(~self.blank) if self.blank.any() else trace


def find_data_header(path: Path) -> Header | None:
    """The header of a table of complex network data, with the labels spelled out."""
    header = find_header(path, is_data_header)
    return header and replace(header, labels=_spelled_out(header, header.labels))


def read_csv(path: Path, notes: Notes) -> list[Trace]:
    """A trace for each run."""
    return [table.trace() for table in read_data_tables(path, notes)]


def read_data_tables(path: Path, notes: Notes, controls: Sequence[str] = ()) -> list[DataTable]:
    """Each run in a CSV file of network data, with the columns of the named controls apart."""
    header = find_header(path, is_data_header) or _nearest_header(path)
    runs: dict[State, CsvTable] = {}
    for table in read_tables(header, notes):
        for state, own in _by_state(table):
            runs[state] = _side_by_side(runs[state], own) if state in runs else own
    return [_interpret(table, dict(state), controls, notes) for state, table in runs.items()]


def column_settings(header: Header, columns: Sequence[Column]) -> tuple[Setting, ...]:
    """Each column as a control, with the name and the unit of its label."""
    labels = [split_label(column.label) for column in columns]
    if len({name.casefold() for name, _ in labels}) < len(labels):
        # In cap_e and cap_f, or pos_h and pos_v, the ending was no unit after all.
        labels = [(column.label, "") for column in columns]
    settings = []
    for column, (name, labelled) in zip(columns, labels, strict=True):
        if not name:
            raise header.refusal("a column of numbers has no label")
        values, unit = column.numbers(header, labelled)
        if np.iscomplexobj(values):
            raise header.refusal(f"{column.label!r} holds complex values")
        settings.append(Setting(name, unit, values))
    return tuple(settings)


def _nearest_header(path: Path) -> Header:
    """A header with a frequency and one part, whose columns will show what is lacking."""

    def names(*quantities: str) -> Header | None:
        def fits(labels: list[str], _: list[str]) -> bool:
            found = {"part" if own.part else own.quantity for own in read_labels(labels)}
            return found >= set(quantities)

        return find_header(path, fits)

    if header := names("frequency", "part") or names("frequency", "derived"):
        return header
    near = names("frequency") or names("part")
    cause = (
        "expected a header with a frequency and real/imaginary, magnitude/phase, dB/phase or R/X "
        "columns, such as 'frequency (MHz), s11_re, s11_im'"
    )
    if near:
        cause += f", but it has {', '.join(map(quoted, near.labels[:4]))}"
    rows = find_header(path, lambda cells, _: all(map(is_number, filter(None, cells))))
    if rows and sum(bool(cell.strip("+-0.,eE")) for cell in rows.labels) == 2:
        cause += f": {NO_PHASE}"
    raise refusal(path, near.line if near else None, cause)


def _spelled_out(header: Header, labels: list[str]) -> list[str]:
    """Anritsu numbers its traces in the labels, and names their parameters in a line above."""
    if not (numbers := trace_numbers(labels)):
        return labels
    lines = (re.match(r"(?i)\W*+parameters?:(.*)", text) for _, text in header.remarks)
    names = [name for match in lines if match for name in re.findall(r'[^\s,;"]+', match[1])]
    if len(names) == len(labels) - 1 != len(numbers):
        # The line may name the parameter over each of its columns.
        names = [n for label, n in zip(labels[1:], names, strict=True) if label[:4] == "FREQ"]
    if len(names) != len(numbers):
        return labels
    return with_trace_names(labels, names)


def _by_state(table: CsvTable) -> Iterator[tuple[State, CsvTable]]:
    """The table once for each run that has columns of its own, with those that all share."""
    labels = _spelled_out(table.header, [column.label for column in table.columns])
    if trace_numbers(labels):
        cause = "no line such as '!PARAMETER:,S11' says which parameter each numbered trace is"
        raise table.header.refusal(cause)
    states: dict[State, list[Column]] = {}
    for column, label in zip(table.columns, labels, strict=True):
        column.label = label
        states.setdefault(column.meaning.state, []).append(column)
    shared, parameters = states.pop((), []), stated_parameters(table.header.remarks)
    for state, columns in states.items() or [((), [])]:
        yield tuple((parameters | dict(state)).items()), table._replace(columns=shared + columns)


def _side_by_side(first: CsvTable, second: CsvTable) -> CsvTable:
    """CST and Keysight write each parameter of a run as a table of its own."""
    if len(first.lines) != len(second.lines):
        cause = "a second table begins here, with other labels and another number of rows"
        raise second.header.refusal(cause)
    header = replace(first.header, remarks=first.header.remarks + second.header.remarks)
    known = {column.label: column.values for column in first.columns}
    new = [
        column
        for column in second.columns
        if column.meaning.quantity not in ("", "derived")
        or not np.array_equal(known.get(column.label, ()), column.values, equal_nan=True)
    ]
    return CsvTable(header, first.columns + new, first.lines)


def _interpret(
    table: CsvTable, parameters: dict[str, str], controls: Sequence[str], notes: Notes
) -> DataTable:
    table = _without_total(table, notes)
    header = table.header
    expected = _expected_columns(header, table.columns, controls)
    columns = [c for c in table.columns if c not in expected.values()]
    frequency = _frequency(header, columns)
    network, columns = take_network(table._replace(columns=columns), frequency, notes)
    columns = [c for c in columns if c.meaning.quantity not in ("frequency", "derived")]
    others = [column for column in columns if column.is_numeric]
    # A direction that was not swept holds zeros.
    blank = np.isnan(frequency) & np.isnan(network.s).any((1, 2))
    blank &= ~(abs(network.s) > 0).any((1, 2))
    for column in [*expected.values(), *others]:
        blank &= np.isnan(column.values)
    others = [column for column in others if not _only_counts(column, ~blank)]
    textual = [c.label for c in columns if c.has_other_text and not REMARK_LABEL.match(c.label)]
    network = replace(network, parameters=parameters, text_columns=without_times(textual))
    return DataTable(header, network, expected, _controls(header, others, network, notes), blank)


def _without_total(table: CsvTable, notes: Notes) -> CsvTable:
    """A last row that is the sum of those above is a total, under whatever label."""
    filled = np.flatnonzero(~np.isnan([column.values for column in table.columns]).all(0))
    if len(filled) < 4:
        return table
    last = filled[-1]
    meant = [c for c in table.columns if c.meaning.part or c.meaning.unit]
    pairs = [(c.values[last], np.nansum(c.values[:last])) for c in meant if abs(c.values[last]) > 0]
    if len(pairs) < 3 or any(abs(cell / total - 1) > 1e-3 for cell, total in pairs):
        return table
    note_summary(locate(table.header.path, table.lines[last]), notes)
    columns = [replace(column, values=column.values[:last]) for column in table.columns]
    return CsvTable(table.header, columns, table.lines[:last])


def _expected_columns(
    header: Header, columns: list[Column], controls: Sequence[str]
) -> dict[str, Column]:
    found = {}
    for control in controls:
        name = control.casefold()
        own = [
            c for c in columns if name in (c.label.casefold(), split_label(c.label)[0].casefold())
        ]
        if len(own) > 1:
            raise header.refusal(f"two columns give {control!r}")
        if own:
            found[control] = own[0]
    return found


def _frequency(header: Header, columns: list[Column]) -> np.ndarray:
    """In Hz. Each trace may have a column of its own, if they all agree."""
    found = []
    for column in (c for c in columns if c.meaning.quantity == "frequency"):
        labelled = column.meaning.unit or stated_frequency_unit(header.remarks)
        values, unit = column.numbers(header, labelled)
        unclear = not unit and (values > 0).any() and not (values >= _SURELY_HZ).any()
        if unclear or not is_frequency_unit(unit or "Hz"):
            cause = f"the unit of {column.label!r} is unclear: label it like 'frequency (MHz)'"
            raise header.refusal(cause)
        found.append(in_hertz(values, unit))
    if not found or any((abs(other - found[0]) > 1e-9 * found[0]).any() for other in found[1:]):
        cause = f"expected one frequency column, found {len(found)}"
        raise header.refusal(cause + " that differ" * bool(found))
    return found[0]


def _only_counts(column: Column, filled: np.ndarray) -> bool:
    """Whether a column numbers the rows, or gives the number of EZNEC's only source."""
    label, values = column.label.lower().strip("."), column.values[filled]
    if label == "src #":
        return len(np.unique(values)) == 1
    is_whole = label in _ROW_NUMBERS and bool((values % 1 == 0).all())
    return is_whole and len(np.unique(values)) == len(values)


def _controls(header: Header, columns: list[Column], network: Trace, notes: Notes) -> list[Column]:
    """The columns without those that were measured rather than set.

    A control keeps its value while the frequency is swept. A column that does not is left out if
    its label is a parameter's, and is pointed out if the states are complete without it.
    """
    rows = len(network.frequency)
    count = len(np.unique(network.frequency)) if columns else 0
    steady = [c for c in columns if count > 1 and len(np.unique(c.values)) * count <= rows]
    is_grid = False
    if steady and len(steady) < len(columns) and network.s.shape[-1] == 2:
        points = np.column_stack([network.frequency, *(column.values for column in steady)])
        states = len(np.unique(points[:, 1:], axis=0))
        is_grid = states > 1 and states * count == rows == len(np.unique(points, axis=0))
    kept = []
    for column in columns:
        is_result = column.meaning.quantity == "doubtful" or (is_grid and column.meaning.part)
        if column not in steady and is_result:
            message = f"{column.label!r} seems to be a result and no control, so it is left out"
            notes.add("result", header.place, message)
            continue
        if column not in steady and is_grid:
            message = f"{column.label!r} changes during a sweep: remove it unless it is a control"
            notes.add("unsteady", header.place, message)
        kept.append(column)
    return kept
