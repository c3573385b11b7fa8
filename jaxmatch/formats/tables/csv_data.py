"""Network data in a CSV file: a sweep, a load or a sensor's readings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jaxmatch.domain import Control
from jaxmatch.formats.problems import refusal
from jaxmatch.formats.tables.columns import (
    complex_part,
    frequency_unit,
    is_data_header,
    is_derived,
    is_reference,
    stated_reference,
)
from jaxmatch.formats.tables.csv_parameters import take_parameters
from jaxmatch.formats.tables.table import Column, Header, find_header, read_cells, read_columns
from jaxmatch.formats.traces import (
    Setting,
    Trace,
    make_trace,
)
from jaxmatch.formats.units import in_hertz, is_frequency_unit, split_label
from jaxmatch.reflection import REFERENCE_OHMS

# A bare frequency under this could as well be in kHz, MHz or GHz.
_SURELY_HZ = 3e6


@dataclass(frozen=True)
class DataTable:
    """A table's N rows in file order, with NaN where a number is missing.

    Attributes:
        header: The file and its labels.
        lines: `(N,)`, each row's line.
        frequency: `(N,)` in Hz.
        s: `(N, P, P)` complex, as written.
        reference: `(N,)`, the impedance that `s` refers to, in ohms.
        expected: For each control that was asked for and found, its column.
        others: The numeric columns that nothing explains.
        blank: `(N,)`, whether a row holds no number at all.
    """

    header: Header
    lines: np.ndarray
    frequency: np.ndarray
    s: np.ndarray
    reference: np.ndarray
    expected: dict[str, Column]
    others: list[Column]
    blank: np.ndarray

    def checked(self, rows: np.ndarray) -> Trace:
        """The rows under a mask `(N,)`, checked and at 50 ohm."""
        data = self.frequency[rows], self.s[rows], self.lines[rows]
        return make_trace(self.header.path, *data, reference=self.reference[rows, None])

    def trace(self) -> Trace:
        """The same for all rows that are not blank, with the other columns as their settings."""
        kept = ~self.blank
        trace = self.checked(kept)
        settings = column_settings(self.header, self.others)
        own = (setting._replace(value=np.asarray(setting.value)[kept]) for setting in settings)
        return replace(trace, settings=tuple(own))


def read_data_table(path: Path, controls: Sequence[Control] = ()) -> DataTable:
    """Read a CSV file of network data, and pick out the columns of the given controls."""
    header = find_header(path, is_data_header)
    if header is None:
        raise _no_header(path)
    columns, lines = read_columns(header, read_cells(header))
    expected = _expected_columns(header, columns, controls)
    columns = [c for c in columns if not any(c is taken for taken in expected.values())]
    frequency, columns = _take_frequency(header, columns)
    s, columns = take_parameters(header, columns, lines)
    reference, columns = _take_reference(header, columns, len(lines))
    blank = np.isnan(frequency) & np.isnan(s).all((1, 2))
    others = [c for c in columns if c.is_numeric and not is_derived(c.label)]
    for column in [*expected.values(), *others]:
        blank &= np.isnan(column.values)
    others = [column for column in others if not _is_row_number(column, ~blank)]
    return DataTable(header, lines, frequency, s, reference, expected, others, blank)


def column_settings(header: Header, columns: Sequence[Column]) -> tuple[Setting, ...]:
    """Each column as a control, with the name and the unit of its label."""
    labels = [split_label(column.label) for column in columns]
    if len({name.casefold() for name, _ in labels}) < len(labels):
        # In cap_e and cap_f, or pos_h and pos_v, the ending was no unit after all.
        labels = [(column.label, "") for column in columns]
    settings = []
    for column, (name, labelled) in zip(columns, labels, strict=True):
        if not name:
            raise refusal(header.path, header.line, "a column of numbers has no label")
        values, unit = column.numbers(header, labelled)
        settings.append(Setting(name, unit, values))
    return tuple(settings)


def _no_header(path: Path) -> ValueError:
    near = find_header(path, lambda labels, _: any(frequency_unit(x) is not None for x in labels))
    near = near or find_header(path, lambda labels, _: any(map(complex_part, labels)))
    cause = (
        "expected a header with a frequency and real/imaginary, magnitude/angle or dB/angle "
        "columns, such as 'frequency (MHz), s11_re, s11_im'"
    )
    return refusal(path, near.line if near else None, cause)


def _expected_columns(
    header: Header, columns: list[Column], controls: Sequence[Control]
) -> dict[str, Column]:
    found = {}
    for control in controls:
        name = control.name.casefold()
        own = [
            c for c in columns if name in (c.label.casefold(), split_label(c.label)[0].casefold())
        ]
        if len(own) > 1:
            raise refusal(header.path, header.line, f"two columns give {control.name!r}")
        if own:
            found[control.name] = own[0]
    return found


def _take_frequency(header: Header, columns: list[Column]) -> tuple[np.ndarray, list[Column]]:
    found = [(c, unit) for c in columns if (unit := frequency_unit(c.label)) is not None]
    if len(found) != 1:
        raise refusal(
            header.path, header.line, f"expected one frequency column, found {len(found)}"
        )
    column, labelled = found[0]
    values, unit = column.numbers(header, labelled)
    unclear = not unit and (values > 0).any() and not (values >= _SURELY_HZ).any()
    if unclear or not is_frequency_unit(unit or "Hz"):
        cause = f"the unit of {column.label!r} is unclear: label it like 'frequency (MHz)'"
        raise refusal(header.path, header.line, cause)
    return in_hertz(values, unit), [other for other in columns if other is not column]


def _take_reference(
    header: Header, columns: list[Column], rows: int
) -> tuple[np.ndarray, list[Column]]:
    for column in columns:
        if is_reference(column.label):
            return column.numbers(header, "ohm")[0], [c for c in columns if c is not column]
    stated = [ohms for _, text in header.title if (ohms := stated_reference(text))]
    references = {float(ohms.replace(",", ".")) for ohms in stated} or {REFERENCE_OHMS}
    if len(references) > 1:
        raise refusal(header.path, header.line, "the lines above give several reference impedances")
    return np.full(rows, references.pop()), columns


def _is_row_number(column: Column, filled: np.ndarray) -> bool:
    """Whether a column is the index that data-frame libraries and spreadsheets write."""
    label, values = column.label.lower().strip("."), column.values[filled]
    counts = label in ("", "unnamed: 0", "#", "row", "point", "no", "nr")
    return counts and bool((values % 1 == 0).all()) and len(np.unique(values)) == len(values)
