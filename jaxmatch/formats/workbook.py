"""An .xlsx workbook as the CSV text of its table, with a line for each row."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

from jaxmatch.formats.problems import HEAD_LINES, LimitError, NotTextError, check_bytes, check_lines
from jaxmatch.formats.units import known_unit

# Only the rows of a sheet are streamed. Any other part, and each row, is parsed whole in memory.
MAX_PART_BYTES = 100_000_000

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
NOT_TEXT = "an archive, or a workbook of another kind or with a password: save it as .xlsx or CSV"

_BLOCK = 1 << 20
_OVERLAP = 32
# A script saves a formula with no value or with 0, and asks for all to be calculated on opening.
_CALCULATE = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
_NO_VALUE = re.compile(rb"</f>(?:<v ?/>|<v>0?</v>)?</c>")
_NAMES_ROWS = re.compile(r"(?i)fr[eé][qc]|hz|stimulus|\bf\b|file|band")

Row = list[str]


def unpacked_size(path: Path) -> int:
    """A file's bytes, as they are once it is unpacked if it is a workbook."""
    if path.suffix.lower() in WORKBOOK_SUFFIXES:
        with suppress(BadZipFile, OSError), ZipFile(path) as archive:
            return sum(part.file_size for part in archive.infolist())
    return path.stat().st_size


def workbook_text(path: Path) -> bytes:
    """The table in UTF-8. The first rows of any other sheet follow it as comments."""
    try:
        with ZipFile(path) as archive:
            parts = archive.infolist()
        if "xl/workbook.xml" not in (part.filename for part in parts):
            raise NotTextError(f"{path}: {NOT_TEXT}")
        check_bytes(f"{path}, unpacked", sum(part.file_size for part in parts))
        return _text(path, tuple(part.CRC for part in parts))
    except (LimitError, NotTextError, MemoryError, PermissionError):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        cause = " ".join(str(error.__cause__ or error).split())[:100]
        raise NotTextError(
            f"{path}: the workbook is damaged, and cannot be read: {cause}"
        ) from None


@lru_cache(maxsize=1)
def _text(path: Path, checksums: tuple[int, ...]) -> bytes:
    """Kept while the file's content stays the same, for a read goes through it several times."""
    import openpyxl

    _check_parts(path)
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", module="openpyxl")  # Of styles and the like.
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with closing(book):
            shown = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
            heads = {sheet.title: list(islice(_rows(path, sheet), HEAD_LINES)) for sheet in shown}
            title = _table_title(path, heads)
            rows = [(len(row), _line(row)) for row in _rows(path, book[title])]
    while rows and not rows[-1][0]:
        rows.pop()
    width = max((count for count, _ in rows), default=0)
    check_bytes(f"{path}, as text", width * len(rows))
    lines = [line + ";" * (width - max(count, 1)) for count, line in rows]
    notes = (row for name, head in heads.items() if name != title for row in head if row)
    return "\n".join([*lines, *(f"# {';'.join(row)}" for row in notes), ""]).encode()


def _check_parts(path: Path) -> None:
    """Count the rows, and look for formulas without values, before anything is parsed."""
    rows, is_uncalculated, lacks_value = 0, False, False
    with ZipFile(path) as archive:
        for name in (name for name in archive.namelist() if name.endswith((".xml", ".rels"))):
            with archive.open(name) as part:
                unbroken, tail = 0, b""
                while block := part.read(_BLOCK):
                    ends = block.count(b"row>")
                    rows, unbroken = rows + ends, 0 if ends else unbroken + len(block)
                    check_lines(path, rows, 1)
                    if unbroken > MAX_PART_BYTES:
                        cause = f"{name} is over the limit of {MAX_PART_BYTES:,} bytes in one piece"
                        raise LimitError(f"{path}: {cause}")
                    is_uncalculated |= bool(_CALCULATE.search(block))
                    lacks_value |= bool(_NO_VALUE.search(tail + block))
                    tail = block[-_OVERLAP:]
    if is_uncalculated and lacks_value:
        cause = "its formulas have no saved values: open it in a spreadsheet program, and save it"
        raise NotTextError(f"{path}: {cause}")


def _rows(path: Path, sheet: Any) -> Iterator[Row]:
    """Each row's cells as text, without the empty ones at its end."""
    sheet.reset_dimensions()  # Some programs declare too few rows.
    for count, cells in enumerate(sheet.rows):
        check_lines(path, count, 1)
        row = list(map(_cell_text, cells))
        while row and not row[-1]:
            row.pop()
        yield row


def _cell_text(cell: Any) -> str:
    """A number has all its digits, and the unit that its format shows."""
    if type(cell.value) not in (int, float):
        return "" if cell.value is None else re.sub(r"[\r\n]", " ", str(cell.value))
    if not (unit := _shown_unit(cell.number_format)):
        return str(cell.value)
    return f"{cell.value * (100 if unit == '%' else 1):.15g} {unit}"


@lru_cache(maxsize=256)
def _shown_unit(number_format: str) -> str | None:
    """That of a format such as 0.0% or 0.00 "pF". A percent sign in quotes scales nothing."""
    match = re.fullmatch(r'[#0.,]*[#0](?: ?(%)|[\\ ]*"([^"%]+)")', number_format)
    return known_unit(match[1] or match[2]) if match else None


def _line(row: Row) -> str:
    # A CSV file that was opened with the wrong delimiter has its whole lines in the first column.
    if len(row) == 1:
        return row[0]
    line = io.StringIO()
    csv.writer(line, delimiter=";", lineterminator="").writerow(row)
    return line.getvalue()


def _table_title(path: Path, heads: dict[str, list[Row]]) -> str:
    """The one sheet that is not empty, or else the one with a header."""
    filled = [title for title, head in heads.items() if any(head)] or list(heads)[:1]
    tables = [title for title in filled if _has_table(heads[title])] or filled
    if len(tables) != 1:
        names = ", ".join(map(repr, tables[:4]))
        raise NotTextError(f"{path}: the sheets {names} could each be the table: keep one")
    return tables[0]


def _has_table(head: list[Row]) -> bool:
    """Whether labels that name a frequency, a file or a band lie above a row with a number."""
    numeric = [any(re.match(r"[-+(.]{0,3}[0-9]", cell) for cell in row) for row in head]
    return any(
        sum(map(bool, row)) > 1 and _NAMES_ROWS.search(" ".join(row)) and any(numeric[at + 1 :])
        for at, row in enumerate(head)
        if not numeric[at]
    )
