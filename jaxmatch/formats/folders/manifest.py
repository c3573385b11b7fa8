"""A manifest: a CSV file that lists sweep files and the setting of each."""

import errno
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmatch.formats.files import format_by_suffix
from jaxmatch.formats.folders.directions import (
    FORWARD,
    REVERSE,
    directed_files,
    direction_of,
    split_direction,
)
from jaxmatch.formats.names import Settings
from jaxmatch.formats.problems import Notes, check_files, check_size, locate, quoted, refusal
from jaxmatch.formats.tables.csv_data import column_settings
from jaxmatch.formats.tables.header import Header, find_header, read_rows, split_cells
from jaxmatch.formats.tables.labels import read_labels
from jaxmatch.formats.tables.table import is_units_row, read_tables
from jaxmatch.formats.text import read_head

_FILE_LABEL = re.compile(
    r"(?i)(s2p|touchstone)?[\s_]*+(file[\s_]*(name|path)?|path|s2p|touchstone)"
)
_YES = ("yes", "y", "true", "x")


class MissingFileError(FileNotFoundError, ValueError):
    """A manifest lists a file that is not there, which may be the fault of either."""


class Listed(NamedTuple):
    """A file's setting, and the direction in which it was swept; empty if none is given."""

    settings: Settings
    direction: str


def find_manifest_header(path: Path) -> Header | None:
    """The header, if a table that holds no network data of its own lists files."""
    header = find_header(path, _lists_files)
    # Passed over as a stray, a faulty manifest would leave the files' numbers as their settings.
    listing = [line for line, text in read_head(path) if re.search(r"(?i)\.s2p\b", text)]
    if len(listing) > 1 and (header is None or listing[1] < header.line):
        cause = "a list of files needs a header such as 'file,cp,cs', and numbers in every row"
        raise refusal(path, listing[0], cause)
    return header


def check_empty_manifest(path: Path) -> None:
    """Refuse a table that has a manifest's labels, but no row of a file and its numbers."""

    def names_files(labels: list[str], _: list[str]) -> bool:
        return any(
            _FILE_LABEL.fullmatch(label) or _way_in_label(label) == REVERSE for label in labels
        )

    def names_frequency(labels: list[str], _: list[str]) -> bool:
        return any(own.quantity == "frequency" or own.ports for own in read_labels(labels))

    if (header := find_header(path, names_files)) and not find_header(path, names_frequency):
        cause = "this manifest lists no sweeps: give each a row, with its file and its setting"
        raise header.refusal(cause)


def read_manifest(header: Header, notes: Notes) -> dict[Path, Listed]:
    """Each listed file, found from the manifest's own folder, with its setting and direction."""
    check_size(header.path, [header.path])
    rows: dict[int, list[str]] = {}
    for _, line, text in read_rows(header):
        if any(cells := split_cells(text, header.delimiter)):
            rows[line] = cells + [""] * len(header.labels)
            check_files(header.path, len(rows) - 1)
    _, columns, lines = read_tables(header, notes)[0]
    rows = {line: rows[line] for line in lines.tolist() if line in rows}
    files = _file_columns(header.labels, next(iter(rows.values()), header.labels))
    textual = [at for at, c in enumerate(columns) if at not in files and not c.is_numeric]
    stated = _stated_ways(header.labels, rows, textual)
    numeric = [c for at, c in enumerate(columns) if at not in files and c.is_numeric]
    # An unlabelled first column is the index of a data frame.
    controls = column_settings(header, [c for c in numeric if c.label or c is not columns[0]])
    if not controls:
        raise header.refusal("a manifest needs a column of numbers per control")
    listed: dict[Path, Listed] = {}
    list_folder, list_directed = cache(_by_folded_name), cache(directed_files)
    for row, line in ((row, line) for row, line in enumerate(lines) if line in rows):
        cells = rows[line]
        settings = tuple(c._replace(value=float(np.asarray(c.value)[row])) for c in controls)
        for at, way in files.items():
            file = _find_file(header.path, line, cells[at], list_folder, list_directed)
            if file in listed:
                raise refusal(header.path, line, f"{cells[at]} is listed twice")
            listed[file] = Listed(settings, way or stated.get(line) or direction_of(file))
        for setting in settings:
            if not np.isfinite(setting.value):
                raise refusal(header.path, line, f"{setting.name} is missing or not finite")
    return listed


def _way_in_label(label: str) -> str:
    way, rest = split_direction(label[:100])
    return way if not rest or _FILE_LABEL.fullmatch(rest) or rest.lower() == "sweep" else ""


def _stated_ways(
    labels: list[str], rows: dict[int, list[str]], textual: list[int]
) -> dict[int, str]:
    """By line, the directions in a column of them, or of yes and no under "reversed"."""
    for at in textual:
        cells = {line: own[at].lower() for line, own in rows.items()}
        if flag := _way_in_label(labels[at]):
            other = FORWARD if flag == REVERSE else REVERSE
            return {line: flag if cell in _YES else other for line, cell in cells.items()}
        ways = {line: _way_in_label(f"_{cell}") for line, cell in cells.items() if cell}
        if set(ways.values()) in ({FORWARD, REVERSE}, {REVERSE}):
            return ways
    return {}


def _file_columns(labels: list[str], cells: list[str]) -> dict[int, str]:
    """The columns of files, each with its direction: one, or a forward and a reverse one."""
    pairs = enumerate(zip(labels, cells, strict=False))
    directed = {
        at: way
        for at, (label, cell) in pairs
        if (way := _way_in_label(label)) and (_names_a_file(cell) or "file" in label.lower())
    }
    found = [at for at, label in enumerate(labels) if _FILE_LABEL.fullmatch(label)]
    found += [at for at, cell in enumerate(cells) if _names_a_file(cell)]
    return dict.fromkeys(found[:1], "") | directed


def _lists_files(labels: list[str], below: list[str]) -> bool:
    aligned = len(below) > 1 and sum(map(bool, labels)) > 1 and not any(below[len(labels) :])
    files = _file_columns(labels, below)
    # A title or a line such as "File, a.csv" may lie above the header, but has no number below.
    has_number = any(re.match(r"[-+.]?\d", cell) for i, cell in enumerate(below) if i not in files)
    if not files or not aligned or any(map(_names_a_file, labels)) or is_units_row(labels):
        return False
    return has_number or is_units_row(below)


def _names_a_file(cell: str) -> bool:
    return format_by_suffix(Path(cell)) is not None


def _find_file(
    manifest: Path,
    line: int,
    written: str,
    list_folder: Callable[[Path], dict[str, list[Path]]],
    list_directed: Callable[[Path], dict[tuple[str, str], list[Path]]],
) -> Path:
    """The file as Windows would find it, with either slash and in any case; or its forward half."""
    if not written:
        raise refusal(manifest, line, "the file's name is missing")
    path = manifest.parent / written.replace("\\", "/")
    try:
        if path.is_file():
            return path
        beside, name = list_folder(path.parent), path.name.casefold()
        names = name, f"{name}.s2p"
        found = [beside[own] for own in names if own in beside]
        found = found or [list_directed(path.parent).get((own, FORWARD), []) for own in names]
    except OSError as error:
        raise refusal(manifest, line, f"{quoted(written)}: {error.strerror}") from None
    similar = next(filter(None, found), [])
    if len(similar) != 1:
        raise MissingFileError(errno.ENOENT, f"{locate(manifest, line)}: no such file", str(path))
    return similar[0]


def _by_folded_name(folder: Path) -> dict[str, list[Path]]:
    files: dict[str, list[Path]] = {}
    for file in filter(Path.is_file, folder.glob("*")):
        files.setdefault(file.name.casefold(), []).append(file)
    return files
