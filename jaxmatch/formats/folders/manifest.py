"""A manifest: a CSV file that lists sweep files and the setting of each."""

import errno
import re
from collections.abc import Callable
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np

from jaxmatch.formats.files import format_by_suffix
from jaxmatch.formats.names import Settings
from jaxmatch.formats.problems import locate, refusal
from jaxmatch.formats.tables.columns import is_data_header
from jaxmatch.formats.tables.csv_data import column_settings
from jaxmatch.formats.tables.table import (
    HEADER_WITHIN,
    Header,
    find_header,
    is_units_row,
    read_cells,
    read_columns,
)
from jaxmatch.formats.text import read_lines

_FILE_LABEL = re.compile(r"(?i)(s2p|touchstone)?[\s_]*(file[\s_]*(name|path)?|path|s2p|touchstone)")


def find_manifest_header(path: Path) -> Header | None:
    """The header, if the table lists files and holds no network data of its own."""
    if find_header(path, is_data_header):
        return None
    header = find_header(path, _lists_files)
    # Passed over as a stray, a faulty manifest would leave the files' numbers as their settings.
    head = islice(read_lines(path), HEADER_WITHIN)
    listing = [line for line, text in head if re.search(r"(?i)\.s2p\b", text)]
    if len(listing) > 1 and (header is None or listing[1] < header.line):
        cause = "a list of files needs a header such as 'file,cp,cs', and numbers in every row"
        raise refusal(path, listing[0], cause)
    return header


def read_manifest(header: Header) -> dict[Path, Settings]:
    """Each listed file, found from the manifest's own folder, and its setting."""
    rows = [row for row in read_cells(header) if any(row[1])]
    columns, lines = read_columns(header, iter(rows))
    rows = rows[-len(lines) :]
    at = _file_column(header.labels, rows[0][1]) or 0
    numeric = [c for index, c in enumerate(columns) if index != at and c.is_numeric]
    # An unlabelled first column is the index of a data frame.
    controls = column_settings(header, [c for c in numeric if c.label or c is not columns[0]])
    if not controls:
        raise refusal(header.path, header.line, "a manifest needs a column of numbers per control")
    listed: dict[Path, Settings] = {}
    list_folder = cache(_by_folded_name)
    for row, (line, cells) in enumerate(rows):
        file = _find_file(header.path, line, cells[at], list_folder)
        if file in listed:
            raise refusal(header.path, line, f"{cells[at]} is listed twice")
        listed[file] = tuple(c._replace(value=float(np.asarray(c.value)[row])) for c in controls)
        for setting in listed[file]:
            if not np.isfinite(setting.value):
                raise refusal(header.path, line, f"{setting.name} is missing or not finite")
    return listed


def _lists_files(labels: list[str], below: list[str]) -> bool:
    aligned = len(below) > 1 and sum(map(bool, labels)) > 1 and not any(below[len(labels) :])
    at = _file_column(labels, below)
    # A title or a line such as "File, a.csv" may lie above the header, but has no number below.
    has_number = any(re.match(r"[-+.]?\d", cell) for i, cell in enumerate(below) if i != at)
    if at is None or not aligned or any(map(_names_a_file, labels)) or is_units_row(labels):
        return False
    return has_number or is_units_row(below)


def _file_column(labels: list[str], cells: list[str]) -> int | None:
    found = [index for index, label in enumerate(labels) if _FILE_LABEL.fullmatch(label)]
    found += [index for index, cell in enumerate(cells) if _names_a_file(cell)]
    return found[0] if found else None


def _names_a_file(cell: str) -> bool:
    return format_by_suffix(Path(cell)) is not None


def _find_file(
    manifest: Path, line: int, written: str, list_folder: Callable[[Path], dict[str, list[Path]]]
) -> Path:
    """The file as Windows would find it: with either slash, in any letter case."""
    if not written:
        raise refusal(manifest, line, "the file's name is missing")
    path = manifest.parent / written.replace("\\", "/")
    if path.is_file():
        return path
    beside, name = list_folder(path.parent), path.name.casefold()
    similar = beside.get(name) or beside.get(f"{name}.s2p", [])
    if len(similar) != 1:
        raise FileNotFoundError(errno.ENOENT, f"{locate(manifest, line)}: no such file", str(path))
    return similar[0]


def _by_folded_name(folder: Path) -> dict[str, list[Path]]:
    files: dict[str, list[Path]] = {}
    for file in filter(Path.is_file, folder.glob("*")):
        files.setdefault(file.name.casefold(), []).append(file)
    return files
