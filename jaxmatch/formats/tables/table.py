"""CSV files as spreadsheets and instruments save them: finding the header, reading the cells."""

import csv
import math
import re
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

import numpy as np

from jaxmatch.formats.numerals import Numerals, is_grouped, is_number, not_a_number
from jaxmatch.formats.problems import quoted, refusal
from jaxmatch.formats.text import Line, read_lines
from jaxmatch.formats.units import known_unit, power_between, rescale, split_label, split_quantity

Cells = tuple[int, list[str]]

HEADER_WITHIN = 200

_DELIMITERS = ";\t,| "
_MISSING = {"", "-", "--", "na", "n/a", "#n/a", "#num!", "#div/0!", "#value!", "null", "none"}
_COMMENT = re.compile(r"\s*(?:!|#(?!N/A|NUM!|DIV/0!|VALUE!)|(?:END|BEGIN \w+)\s*$)")
_PLAIN_CELLS = re.compile(r"[-+0-9.eE ]*")


@dataclass(frozen=True)
class Header:
    """A table's column labels and their line, what sets its cells apart, and the lines above."""

    path: Path
    line: int
    labels: list[str]
    delimiter: str
    title: list[Line]


@dataclass
class Column:
    """One column of a table.

    Attributes:
        label: Its text in the header.
        values: `(N,)`, with NaN for a cell that is blank or text.
        unit: The unit that its cells spell out, as in "1.5 pF"; None if they are bare numbers.
        text: The line and the content of its first cell that is text.
        spelled: How many of its cells spell out a unit.
    """

    label: str
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    unit: str | None = None
    text: tuple[int, str] | None = None
    spelled: int = 0

    @property
    def is_numeric(self) -> bool:
        """Whether it is meant to hold numbers, and not remarks or times of day."""
        if self.text and (is_grouped(self.text[1]) or split_quantity(self.text[1])):
            return True
        is_left_blank = not self.text and known_unit(split_label(self.label)[1]) is not None
        return is_left_blank or not np.isnan(self.values).all()

    def numbers(self, header: Header, labelled: str) -> tuple[np.ndarray, str]:
        """Its values `(N,)` and their unit, given the unit in its label. Text is refused."""
        if self.text:
            raise not_a_number(header.path, *self.text)
        if self.unit in (None, labelled):
            return self.values, labelled
        if self.spelled < np.count_nonzero(~np.isnan(self.values)):
            cause = f"only some cells under {self.label!r} are in {self.unit}: give all one unit"
            raise refusal(header.path, header.line, cause)
        return self.values, self.unit or ""


def find_header(path: Path, fits: Callable[[list[str], list[str]], bool]) -> Header | None:
    """The first row that `fits`, given its cells and the next row's. Titles are passed over."""
    head = [(n, text) for n, text in islice(read_lines(path), HEADER_WITHIN) if text.strip(" ,;\t")]
    for index, (line, text) in enumerate(head):
        below = next((other for _, other in head[index + 1 :] if not _COMMENT.match(other)), "")
        for delimiter in _DELIMITERS:
            # NumPy and many instruments write the header as a comment.
            labels = _split(re.sub(r"^\s*[#!%]+ *", "", text), delimiter)
            if len(labels) > 1 and fits(labels, _split(below, delimiter)):
                return Header(path, line, labels, delimiter, head[:index])
    return None


def read_cells(header: Header) -> Iterator[Cells]:
    """Each row under the header with its line, as many cells wide as the header."""
    path, width = header.path, len(header.labels)
    named = max(index for index, label in enumerate(header.labels) if label) + 1
    lines = islice(read_lines(path), header.line, None)
    for line, text in lines:
        if not text.strip() or _COMMENT.match(text):
            continue
        # A quoted note may hold line breaks.
        while text.count('"') % 2 and re.search(rf'(^|[{header.delimiter}])"[^"]*$', text):
            if (more := next(lines, None)) is None or more[0] > line + HEADER_WITHIN:
                raise refusal(path, line, "a quotation mark is never closed")
            text += " " + more[1]
        cells = _split(text, header.delimiter)
        if cells == header.labels:
            continue
        if any(cells[width:]) or (len(cells) < named and _is_cut_short(header, cells)):
            hint = ": with decimal commas, separate cells by ';'" if len(cells) > width else ""
            hint = hint if header.delimiter == "," else ""
            raise refusal(path, line, f"{len(cells)} cells, but the header has {named}{hint}")
        yield line, cells[:width] + [""] * (width - len(cells))


def read_columns(header: Header, rows: Iterator[Cells]) -> tuple[list[Column], np.ndarray]:
    """The rows' numbers by column, and each row's line `(N,)`."""
    columns = [Column(label) for label in header.labels]
    first = next((row for row in rows if any(row[1])), None)
    if first and is_units_row(first[1]):
        for column, cell in zip(columns, first[1], strict=True):
            unit = cell.strip("()[]-")
            if unit and split_label(column.label)[1] != known_unit(unit):
                column.label += f" ({unit})"
        first = next((row for row in rows if any(row[1])), None)
    if first is None:
        raise refusal(header.path, header.line, "there are no rows under the header")
    numerals, values, lines = Numerals(header.path), array("d"), array("q")
    for line, cells in chain([first], rows):
        numbers = _plain_numbers(numerals, line, cells) or [
            _read_cell(header.path, numerals, line, cell, column)
            for cell, column in zip(cells, columns, strict=True)
        ]
        values.extend(numbers)
        lines.append(line)
    for column, own in zip(columns, np.frombuffer(values).reshape(len(lines), -1).T, strict=True):
        column.values = own
    return columns, np.array(lines)


def is_units_row(cells: list[str]) -> bool:
    """Whether a row holds nothing but units, as some tables have under their header."""
    units = [unit for cell in cells if (unit := cell.strip("()[]-"))]
    return any(cells) and all(map(known_unit, units))


def _split(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # A unit in brackets stays with its label.
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?: [(\[]\S*[)\]])?', text)]
    if '"' not in text:
        return [cell.strip() for cell in text.split(delimiter)]
    cells = next(
        csv.reader([text[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True)
    )
    return [cell.strip() for cell in cells]


def _is_cut_short(header: Header, cells: list[str]) -> bool:
    """Whether a short row lacks more than a last column of remarks."""
    lacking = header.labels[len(cells) :]
    return any(cells) and not all(re.match(r"(?i)note|comment|remark|$", x) for x in lacking)


def _plain_numbers(numerals: Numerals, line: int, cells: list[str]) -> list[float] | None:
    """The usual row, of nothing but plain numbers, read in one go."""
    joined = " ".join(cells)
    if not _PLAIN_CELLS.fullmatch(joined):
        return None
    try:
        numbers = list(map(float, cells))
    except ValueError:
        return None
    numerals.note_marks(line, joined)
    return numbers


def _read_cell(path: Path, numerals: Numerals, line: int, cell: str, column: Column) -> float:
    if is_number(cell):
        return float(numerals.plain(line, cell))
    quantity = split_quantity(cell)
    if quantity is None or not known_unit(quantity[1]):
        if cell.lower() not in _MISSING:
            column.text = column.text or (line, cell)
        return math.nan
    column.unit = column.unit or quantity[1]
    column.spelled += 1
    power = power_between(quantity[1], column.unit)
    if power is None:
        raise refusal(path, line, f"{quoted(cell)} is not in {column.unit}, like the cells above")
    return float(rescale(np.array(float(numerals.plain(line, quantity[0]))), power))
