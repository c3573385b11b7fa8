"""Which format a file is in, and reading files by their formats within the limits."""

import errno
import math
import os
import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from jaxmatch.formats.citi import read_citi
from jaxmatch.formats.maury import read_maury, without_parked_motors
from jaxmatch.formats.mdif import read_mdif
from jaxmatch.formats.names import with_varying_parameters
from jaxmatch.formats.problems import Notes, check_lines, check_points, check_size, refusal
from jaxmatch.formats.tables.csv_data import find_data_header, read_data_tables
from jaxmatch.formats.tables.labels import read_label
from jaxmatch.formats.text import HEAD_LINES, line_starts, read_head, read_lines
from jaxmatch.formats.touchstone import ports_in_suffix, read_touchstone
from jaxmatch.formats.traces import Trace

# The traces that each file holds.
Contents = dict[Path, list[Trace]]

_SUFFIXES = {".ts": "touchstone", ".mdf": "mdif", ".mdif": "mdif", ".cti": "citi", ".citi": "citi"}
_SUFFIXES |= {".csv": "csv", ".tsv": "csv", ".tun": "maury", ".tunx": "maury"}
_SIGNATURES = {
    "citi": re.compile(r"(?i)citifile\b"),
    "mdif": re.compile(r"(?i)begin\s+acdata|var\s.*="),
    "touchstone": re.compile(r"(?i)\[version\]|#\s*([syzhg]\s+)?[kmg]?hz\s+\w{1,2}(\s|$)"),
    "maury": re.compile(r"(?i)(maury swept )?tuner file (adaptive|v\d)"),
}
# The most lines that a format spends on one point in one file, and any in a whole read.
_LINES_PER_POINT = {"mdif": 4, "citi": 6, "maury": 3}
_LINES_PER_POINT_IN_ALL = 8

# By the code of a line's first character, whether it is a row of data.
_BEGINS_NUMBERS = np.isin(np.arange(128), list(b"0123456789+-."))
_BEGINS_CELLS = ~np.isin(np.arange(128), list(b"\r\n#!"))


def existing_path(source: str | os.PathLike[str]) -> Path:
    """The path of a file or a folder that is there."""
    if not os.fspath(source):
        raise ValueError("expected the path of a file or a folder, got an empty one")
    path = Path(source).expanduser()
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, "No such file or folder", str(path))
    if not (path.is_file() or path.is_dir()):
        raise refusal(path, None, "neither a regular file nor a folder: save the data to a file")
    return path


def format_by_suffix(path: Path) -> str | None:
    """The format that a file's ending declares: "touchstone", "mdif", "citi", "maury" or "csv"."""
    return "touchstone" if ports_in_suffix(path) else _SUFFIXES.get(path.suffix.lower())


def format_of(path: Path) -> str:
    """The format by the file's ending or, for one such as ".txt", by its first lines."""
    if declared := format_by_suffix(path):
        return declared
    head = [text.strip() for _, text in read_head(path)]
    return next((name for name, mark in _SIGNATURES.items() if any(map(mark.match, head))), "csv")


def read_files(origin: Path, files: Sequence[Path], notes: Notes) -> Contents:
    """The traces in files of any format, with the settings that each file holds itself."""
    check_limits(origin, files)
    contents, points = {}, 0
    for file in files:
        contents[file] = with_varying_parameters(_read_file(file, notes))
        points += sum(len(trace.s) for trace in contents[file])
        check_points(origin, points)
    tuners = [file for file in files if format_of(file) == "maury"]
    moving = without_parked_motors([contents[file][0] for file in tuners], notes)
    return contents | {file: [trace] for file, trace in zip(tuners, moving, strict=True)}


def check_limits(origin: Path, files: Sequence[Path]) -> None:
    """Refuse too many files, bytes or points in all, before any number is parsed."""
    check_size(origin, files)
    points, all_lines = 0.0, 0
    for file in files:
        kind, lines, rows = format_of(file), 0, 0
        begins_row = _BEGINS_CELLS if kind == "csv" else _BEGINS_NUMBERS
        for first in line_starts(file):
            lines += len(first)
            rows += int(np.count_nonzero(begins_row.take(first, mode="clip")))
            check_lines(file, lines, _LINES_PER_POINT.get(kind, 1))
        all_lines += max(lines - HEAD_LINES, 0)
        check_lines(origin, all_lines, _LINES_PER_POINT_IN_ALL)
        points += _points_in(file, kind, rows)
        check_points(origin, int(points))


def _points_in(path: Path, kind: str, rows: int) -> float:
    """The points in a file's rows of data, if they are all laid out like the first."""
    if kind == "csv":
        if (header := find_data_header(path)) is None:
            return 0
        states = {read_label(label).state for label in header.labels} - {()}
        return (rows - header.line) * max(len(states), 1)
    if kind == "citi":
        head = "\n".join(text.strip().lower() for _, text in read_head(path))
        head = "".join(head.split("citifile")[1:2])
        counts = [int(count) for count in re.findall(r"(?m)^var\s.*\s([0-9]{1,12})$", head)[:9]]
        arrays, listed = len(re.findall(r"(?m)^data\s", head)), "var_list_begin" in head
        return rows / max(arrays + listed * sum(counts) / max(math.prod(counts), 1), 1)
    # A record that wraps ends where a row is as long as the first again.
    widths: list[int] = []
    for _, text in islice(read_lines(path), 10 * HEAD_LINES):
        if re.match(r"\s*+[-+.]?[0-9][^\s,;]*+[\s,;]++[-+.0-9]", text):
            widths.append(len(text.partition("!")[0].split()))
            if widths[-1] in widths[:-1][:1] or len(widths) > 9:
                break
        elif not widths and text.lstrip()[:1].isdigit():
            rows -= 1  # A title, such as a date.
    return rows / max(len(widths) - 1, 1)


def _read_file(path: Path, notes: Notes) -> list[Trace]:
    match format_of(path):
        case "touchstone":
            return [read_touchstone(path, notes)]
        case "mdif":
            return read_mdif(path)
        case "citi":
            return read_citi(path)
        case "maury":
            return [read_maury(path, notes)]
        case _:
            return [table.trace() for table in read_data_tables(path, notes)]
