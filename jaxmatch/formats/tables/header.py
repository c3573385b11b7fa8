"""A table's layout: finding its header, and telling its rows from all that lies between them."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from jaxmatch.formats.numerals import is_number
from jaxmatch.formats.problems import HEAD_LINES, locate, refusal
from jaxmatch.formats.remarks import stated_parameters
from jaxmatch.formats.tables.dialects import table_lines
from jaxmatch.formats.tables.labels import is_data_header
from jaxmatch.formats.text import Line

# Two spaces stand for a header in aligned columns, whose labels may hold single spaces.
_DELIMITERS = (";", "\t", ",", "|", "  ", " ")
_COMMENT = re.compile(
    r"\s*+(?:!|#(?!N/A|NUM!|DIV/0!|VALUE!|REF!|NV\b)|(?:END|BEGIN(?: \w+)?)[\s,;]*$|"
    r"[|+: ]*+[-=]{3}[-=|+: ]*$|\|[-|: ]*:-*[-|: ]*$)"
)
_FENCE = re.compile(r"\s*+(?:```+|~~~) ?\w*\s*$")
_MAY_BE_HEADER = re.compile(r"(?i)fr[eé][qc]|hz|stimulus|\bf\b")
_DIGITS = frozenset("0123456789")


@dataclass(frozen=True, eq=False)
class Header:
    """A table's labels and their line, what sets its cells apart, and the remarks around it.

    `title` has the remarks above the file's first table, which may hold for all that follow.
    """

    path: Path
    line: int
    labels: list[str]
    delimiter: str
    remarks: list[Line]
    title: Sequence[Line] = ()

    @property
    def place(self) -> str:
        """The file and the line, for a warning."""
        return locate(self.path, self.line)

    def refusal(self, cause: str) -> ValueError:
        """The error for a fault of the table as a whole."""
        return refusal(self.path, self.line, cause)


# A row of a table: its header, its line and its text.
Row = tuple[Header, int, str]


def find_header(path: Path, fits: Callable[[list[str], list[str]], bool]) -> Header | None:
    """The first row that `fits`, given its cells and the next row's. Titles are passed over."""
    head = [(n, text) for n, text in islice(table_lines(path), HEAD_LINES) if text.strip(" ,;\t")]
    for index, (line, text) in enumerate(head):
        below = next((other for _, other in head[index + 1 :] if not _COMMENT.match(other)), "")
        fitting = []
        for delimiter in _DELIMITERS:
            labels, cells = _labels(text, delimiter), split_cells(below, delimiter[0])
            is_padding = delimiter == "\t" and all(label[-1:] == "," for label in labels[:-1])
            if len(labels) > 1 and not is_padding and fits(labels, cells):
                fitting.append(Header(path, line, labels, delimiter[0], head[:index]))
                if len(cells) == len(labels):
                    return fitting[-1]
        if fitting:
            return _with_delimiter_of(below, fitting[0])
    return None


def read_rows(header: Header) -> Iterator[Row]:
    """Each row's header, line and text. Other labels or another run's parameters begin a table."""
    header = replace(header, remarks=list(header.remarks), title=header.remarks)
    lines = islice(table_lines(header.path), header.line, None)
    fenced, outside = sum(bool(_FENCE.match(text)) for _, text in header.remarks) % 2, False
    labels, between, has_rows = header.labels, list[Line](), False
    for line, text in lines:
        if text[:1] not in _DIGITS or '"' in text or outside:
            if _FENCE.match(text):
                outside = bool(fenced) and not outside
                continue
            if not text.strip():
                continue
            if (found := _as_header(text, header)) or outside or _COMMENT.match(text):
                if outside and _is_row(text, header):
                    raise refusal(header.path, line, "this row lies outside the table's fence")
                labels = found or labels
                between += [] if found else [(line, text)]
                continue
            text = _with_quoted_breaks(header, line, text, lines)
        if between or labels is not header.labels:
            if labels != header.labels or (has_rows and stated_parameters(between)):
                header = replace(header, line=line - 1, labels=labels, remarks=header.remarks[:0])
            header.remarks.extend(between)
            labels, between = header.labels, []
        has_rows = True
        yield header, line, text
    header.remarks.extend(between)


def split_cells(text: str, delimiter: str) -> list[str]:
    """A line's cells, without their quotation marks and padding."""
    if delimiter == " ":
        # A unit in brackets stays with its label.
        cells = re.findall(r'"[^"]*"|\S+(?: [(\[](?![-.0-9])\S*[)\]])?', text)
        return [cell.strip('"') for cell in cells]
    if '"' in text:
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [text]
    elif delimiter == "," and "(" in text:
        # The comma of S(1,1) or (0.3,-0.2) parts no cells.
        cells = re.sub(r"(\([\w.:+-]++),(?= ?[\w.:+-]++\))", "\\1\0", text).split(",")
        cells = [cell.replace("\0", ",") for cell in cells]
    else:
        cells = text.split(delimiter)
    return [cell.strip() for cell in cells]


def _labels(text: str, delimiter: str) -> list[str]:
    # NumPy and many instruments write the header as a comment.
    text = re.sub(r"^\s*+[#!%]+ *(?:DATA (?=Freq))?", "", text)
    if delimiter == "  ":
        return [label.strip('"') for label in re.split(r"\s{2,}", text.strip())]
    return split_cells(text, delimiter)


def _with_delimiter_of(row: str, header: Header) -> Header:
    """Some programs, such as AntScope, part their labels in one way and their cells in another."""
    for delimiter in ";\t, " if header.delimiter not in row else "":
        cells = split_cells(row, delimiter)
        if len(cells) == len(header.labels) and all(map(is_number, cells)):
            return replace(header, delimiter=delimiter)
    return header


def _as_header(text: str, header: Header) -> list[str] | None:
    if header.labels[-1] not in text and not _MAY_BE_HEADER.search(text):
        return None
    for delimiter in ("  ", " ") if header.delimiter == " " else header.delimiter:
        labels = _labels(text, delimiter)
        is_text = not any(map(is_number, labels)) and len(labels) > 2
        if labels == header.labels or (is_text and is_data_header(labels, [])):
            return labels
    return None


def _is_row(text: str, header: Header) -> bool:
    cells = split_cells(text, header.delimiter)
    numbers = sum(re.match(r"[-+(.]{0,3}[0-9]", cell) is not None for cell in cells)
    return len(cells) >= len(header.labels) - 1 and numbers > 1


def _with_quoted_breaks(header: Header, line: int, text: str, lines: Iterator[Line]) -> str:
    """A quoted note may hold line breaks, but a stray quotation mark must not swallow rows."""
    while text.count('"') % 2 and text[: text.rindex('"')].rstrip(" ")[-1:] in header.delimiter:
        at, more = next(lines, (line + HEAD_LINES, ""))
        inside = text.rpartition('"')[2], more.partition('"')[0]
        if at >= line + HEAD_LINES or any(_is_row(own, header) for own in inside):
            raise refusal(header.path, line, "a quotation mark is never closed")
        text += " " + more
    return text
