"""A table's cells as columns of numbers, however a spreadsheet or an instrument spelled them."""

import math
import re
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby, islice
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from jaxmatch.formats.numerals import (
    BATCH,
    MarksError,
    Numerals,
    grouping_mark,
    is_number,
    not_a_number,
    with_leading_minus,
)
from jaxmatch.formats.problems import Notes, locate, quoted, refusal
from jaxmatch.formats.tables.header import Header, Row, read_rows, split_cells
from jaxmatch.formats.tables.labels import Label, read_label
from jaxmatch.formats.units import converted, known_unit, split_label, split_quantity

Cells = tuple[int, list[str]]

REMARK_LABEL = re.compile(r"(?i)note|comment|remark|$")

_MISSING = {"", "-", "--", "---", "\u2014", "?", "na", "n/a", "<na>", "null", "none"}
_MISSING |= {"#n/a", "#nv", "#num!", "#div/0!", "#value!", "#ref!"}
_SUMMARY = re.compile(
    r"(?i)\W{0,3}(?:"
    r"(?P<total>(?:\S{1,20} |sub-?)?totaa?l[es]?|sum|summe|gesamt|somme|итого|合[計计])|"
    r"(?P<mean>average|avg|mean|mittelwert|moyenne)|"
    r"m(?:in|ax)(?:imum)?|median|count|st\.?d\.? ?(?:d?ev)?"
    r")(?: ?\([^()]*\))?\W{0,3}"
)
_LONGEST_NUMBER = 400


@dataclass(eq=False)
class Column:
    """One column of a table.

    Attributes:
        label: Its text in the header.
        values: `(N,)`, with NaN for a cell that is blank or text; complex if some cell is.
        unit: The unit that its cells spell out, as in "1.5 pF"; None if they are bare numbers.
        text: The line and the content of its first cell that is text.
        has_other_text: Whether another cell has another text.
        has_bare: Whether some number lacks that unit.
    """

    label: str
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    unit: str | None = None
    text: tuple[int, str] | None = None
    has_other_text: bool = False
    has_bare: bool = False

    @property
    def meaning(self) -> Label:
        """What its label names."""
        return read_label(self.label)

    @property
    def is_numeric(self) -> bool:
        """Whether it is meant to hold numbers, and not remarks or times of day."""
        if self.text and split_quantity(self.text[1]):
            return True
        is_left_blank = not self.text and known_unit(split_label(self.label)[1]) is not None
        return is_left_blank or not np.isnan(self.values).all()

    def numbers(self, header: Header, labelled: str) -> tuple[np.ndarray, str]:
        """Its values `(N,)` and their unit, given the unit in its label. Text is refused."""
        if self.text:
            raise not_a_number(header.path, *self.text)
        if self.unit in (None, labelled):
            return self.values, labelled
        if self.has_bare:
            cause = f"only some cells under {self.label!r} are in {self.unit}: give all one unit"
            raise header.refusal(cause)
        return self.values, self.unit or ""


class CsvTable(NamedTuple):
    """The columns of a CSV file under one header, and each row's line `(N,)`."""

    header: Header
    columns: list[Column]
    lines: np.ndarray


def read_tables(header: Header, notes: Notes, unread: Container[int] = ()) -> list[CsvTable]:
    """The table under a header, and any that follow it. The columns at `unread` need no numbers."""
    try:
        tables, left_out = _read_tables(header, Numerals(header.path), unread)
    except MarksError:
        if not (mark := _find_grouping(header)):
            raise
        tables, left_out = _read_tables(header, Numerals(header.path, mark), unread)
    for line in left_out:
        note_summary(locate(header.path, line), notes)
    return tables


def note_summary(place: str, notes: Notes) -> None:
    """Warn that a row was left out as a total or the like."""
    notes.add("summary", place, "this row only sums up the others, such as a total: left out")


def is_units_row(cells: list[str]) -> bool:
    """Whether a row holds nothing but units, as some tables have under their header."""
    units = [unit for cell in cells if (unit := cell.strip("()[]-"))]
    return any(cells) and all(map(known_unit, units))


def _read_tables(
    first: Header, numerals: Numerals, unread: Container[int]
) -> tuple[list[CsvTable], list[int]]:
    left_out: list[int] = []
    tables = [
        _read_table(header, rows, numerals, left_out, unread)
        for header, rows in groupby(read_rows(first), itemgetter(0))
    ]
    if not tables:
        raise first.refusal("there are no rows under the header")
    return tables, left_out


def _read_table(
    header: Header,
    rows: Iterator[Row],
    numerals: Numerals,
    left_out: list[int],
    unread: Container[int],
) -> CsvTable:
    columns = [Column(label) for label in header.labels]
    top = _take_units(header, rows, columns)
    batch, all_lines, all_values = [top, *islice(rows, BATCH)], [], []
    while batch:
        following = list(islice(rows, BATCH))
        _, lines, texts = zip(*batch, strict=True)
        if (values := _plain_rows(header, numerals, lines, texts, columns)) is None:
            split = [(line, split_cells(text, header.delimiter)) for _, line, text in batch]
            summaries = _summaries(split, split_cells(top[2], header.delimiter), not following)
            left_out += sorted(summaries)
            split = [_fitted(header, *row) for row in split if row[0] not in summaries]
            lines = tuple(line for line, _ in split)
            values = [
                np.full(len(lines), np.nan)
                if at in unread
                else _read_column(numerals, lines, [cells[at] for _, cells in split], column)
                for at, column in enumerate(columns)
            ]
        all_lines.append(np.array(lines, int))
        all_values.append(values)
        batch = following
    for column, pieces in zip(columns, zip(*all_values, strict=True), strict=True):
        column.values = np.concatenate(pieces)
    return CsvTable(header, columns, np.concatenate(all_lines))


def _take_units(header: Header, rows: Iterator[Row], columns: list[Column]) -> Row:
    """The first row of data. A row of units above it is added to the labels."""
    has_units = False
    for row in rows:
        cells = split_cells(row[2], header.delimiter)
        if is_units_row(cells) and not has_units:
            has_units = True
            for column, cell in zip(columns, _fitted(header, row[1], cells)[1], strict=True):
                unit = cell.strip("()[]-")
                if unit and split_label(column.label)[1] != known_unit(unit):
                    column.label += f" ({unit})"
        elif any(cells):
            return row
    raise header.refusal("there are no rows under the header")


def _plain_rows(
    header: Header,
    numerals: Numerals,
    lines: Sequence[int],
    texts: Sequence[str],
    columns: list[Column],
) -> list[np.ndarray] | None:
    """The usual rows, of nothing but plain numbers, read in one go."""
    width = len(columns)
    if not header.labels[-1]:
        width, texts = width - 1, [text.rstrip().removesuffix(header.delimiter) for text in texts]
    values = numerals.bulk(lines, texts, None if header.delimiter == " " else header.delimiter)
    if values is None or values.shape != (len(lines), width):
        return None
    for column in columns[:width]:
        column.has_bare = True
    return [*values.T, np.full(len(lines), np.nan)][: len(columns)]


def _fitted(header: Header, line: int, cells: list[str]) -> Cells:
    """A row as wide as the header. It may lack only a last column of remarks."""
    width = len(header.labels)
    if len(cells) == width:
        return line, cells
    is_short = any(cells) and not all(map(REMARK_LABEL.match, header.labels[len(cells) :]))
    if is_short or any(cells[width:]):
        named = max(index for index, label in enumerate(header.labels) if label) + 1
        hints = {",": ": with decimal commas or thousands separators, separate cells by ';'"}
        hints[" "] = ": with spaces as thousands separators, separate cells by ';'"
        hint = "" if is_short else hints.get(header.delimiter, "")
        raise refusal(header.path, line, f"{len(cells)} cells, but the header has {named}{hint}")
    return line, cells[:width] + [""] * (width - len(cells))


def _summaries(rows: list[Cells], top: list[str], is_last: bool) -> set[int]:
    """The lines of totals and other statistics.

    A state may be called "min" and a note may say "average". So such a token counts only where a
    number belongs, or in the rows that close a table with a total or a mean.
    """
    distinct = {cell for _, cells in rows for cell in cells if not cell[-1:].isdigit()}
    tokens = {cell: match for cell in distinct - set(top) if (match := _SUMMARY.fullmatch(cell))}
    found, closing, is_closed = set(), set(), False
    for line, cells in reversed(rows if tokens else []):
        own = [(at, tokens[cell]) for at, cell in enumerate(cells) if cell in tokens]
        if any(match["total"] or is_number("".join(top[at : at + 1])) for at, match in own):
            found.add(line)
        is_last &= bool(own) or not any(cells)
        if is_last and own:
            closing.add(line)
            is_closed |= any(match.lastgroup for _, match in own)
    return found | closing if is_closed else found


def _read_column(
    numerals: Numerals, lines: Sequence[int], cells: list[str], column: Column
) -> np.ndarray:
    values = numerals.bulk(lines, cells, ";") if cells else np.empty((0, 1))
    if values is not None and values.shape == (len(cells), 1):
        column.has_bare |= not np.isnan(values).all()
        return values[:, 0]
    known: dict[str, complex] = {}
    for line, cell in zip(lines, cells, strict=True):
        if cell not in known:
            known[cell] = _read_cell(numerals, line, cell, column)
    negative = [cell for cell, value in known.items() if value.real < 0 and not value.imag]
    bracketed = [cell for cell in negative if cell[0] == "(" and "-" not in cell[:3]]
    has_signs = any(cell[0] == "-" for cell in negative)
    if bracketed and (has_signs or any(value.imag for value in known.values())):
        cause = f"{quoted(bracketed[0])} is ambiguous: its brackets may or may not be a minus sign"
        raise refusal(numerals.origin, lines[cells.index(bracketed[0])], cause)
    return np.array([known[cell] for cell in cells])


def _read_cell(numerals: Numerals, line: int, cell: str, column: Column) -> complex:
    if cell.lower() in _MISSING:
        return math.nan
    text = with_leading_minus(cell) if len(cell) < _LONGEST_NUMBER else ""
    value: complex | None = numerals.real(line, text)
    if value is None and text and column.meaning.quantity:
        value = numerals.complex(line, cell)
        # NumPy writes the frequency as complex too, when it shares an array with S.
        if value is not None and column.meaning.part != "whole":
            value = None if value.imag or "j" not in cell else value.real
    if value is not None:
        column.has_bare |= value == value
        return value
    number, unit = re.split(r"\s*(?=[^\W\d_]*$|[°%]$)", text, maxsplit=1)
    unit = known_unit(unit)
    if unit is None or (value := numerals.real(line, with_leading_minus(number))) is None:
        column.text = column.text or (line, cell[:_LONGEST_NUMBER])
        column.has_other_text |= cell != column.text[1]
        return math.nan
    column.unit = column.unit or unit
    if (scaled := converted(value, unit, column.unit)) is None:
        cause = f"{quoted(cell)} is not in {column.unit}, like the cells above"
        raise refusal(numerals.origin, line, cause)
    return float(scaled)


def _find_grouping(header: Header) -> str:
    """The mark that groups thousands, if some column shows it."""
    rows = (split_cells(text, header.delimiter) for _, _, text in read_rows(header))
    carried: list[list[str]] = []
    while batch := list(islice(rows, BATCH)):
        for at in range(len(header.labels)):
            cells = dict.fromkeys(cell for row in carried + batch for cell in row[at : at + 1])
            numbers = (re.sub(r" ?[^\W\d_]+$", "", cell[:_LONGEST_NUMBER]) for cell in cells)
            if mark := grouping_mark(numbers):
                return mark
        carried = batch[-1:]
    return ""
