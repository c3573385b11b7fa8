"""Which format a file is in, and reading files by their formats within the limits."""

import errno
import math
import os
import re
from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmatch.formats.antscope import read_antscope
from jaxmatch.formats.citi import read_citi
from jaxmatch.formats.maury import read_maury, without_parked_motors
from jaxmatch.formats.mdif import read_mdif
from jaxmatch.formats.names import with_varying_parameters
from jaxmatch.formats.problems import (
    HEAD_LINES,
    Notes,
    check_bytes,
    check_lines,
    check_points,
    check_size,
    refusal,
)
from jaxmatch.formats.qucs import read_qucs
from jaxmatch.formats.tables.csv_data import find_data_header, read_csv
from jaxmatch.formats.tables.labels import read_label
from jaxmatch.formats.text import line_starts, read_head, read_lines
from jaxmatch.formats.touchstone import ports_in_suffix, read_touchstone
from jaxmatch.formats.traces import Trace
from jaxmatch.formats.workbook import WORKBOOK_SUFFIXES, unpacked_size

# The traces that each file holds.
Contents = dict[Path, list[Trace]]


class _Format(NamedTuple):
    """How to know a format and to read it, and the most lines that it spends on a point."""

    read: Callable[[Path, Notes], list[Trace]]
    suffixes: tuple[str, ...]
    signature: str
    lines_per_point: int = 1


_LINES_PER_POINT_IN_ALL = 8
_FORMATS = {
    "citi": _Format(read_citi, (".cti", ".citi"), r"citifile\b", 6),
    "mdif": _Format(read_mdif, (".mdf", ".mdif"), r"begin\s+acdata|var\s.*=", 4),
    "touchstone": _Format(
        read_touchstone, (".ts",), r"\[version\]|#\s*([syzhg]\s+)?[kmg]?hz\s+\w{1,2}(\s|$)"
    ),
    "maury": _Format(read_maury, (".tun", ".tunx"), r"(maury swept )?tuner file (adaptive|v\d)", 3),
    "qucs": _Format(read_qucs, (), r"<qucs dataset|<indep\s", _LINES_PER_POINT_IN_ALL),
    "antscope": _Format(read_antscope, (".asd",), r'(\{.*)?"measurements" ?: ?\[', 5),
    "csv": _Format(read_csv, (".csv", ".tsv", *WORKBOOK_SUFFIXES), r"(?!)"),
}
_SUFFIXES = {suffix: name for name, own in _FORMATS.items() for suffix in own.suffixes}

# By the code of a line's first character, whether it is a row of data.
_BEGINS_NUMBERS = np.isin(np.arange(128), list(b"0123456789+-."))
_BEGINS_ROW = {"csv": ~np.isin(np.arange(128), list(b"\r\n#!"))}
_BEGINS_ROW["antscope"] = np.arange(128) == ord("{")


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
    """The format that a file's ending declares, such as "touchstone". Any table is "csv"."""
    return "touchstone" if ports_in_suffix(path) else _SUFFIXES.get(path.suffix.lower())


def format_of(path: Path) -> str:
    """The format by the file's ending or, for one such as ".txt", by its first lines."""
    if declared := format_by_suffix(path):
        return declared
    head = [text.strip() for _, text in read_head(path)]
    marks = {name: re.compile(own.signature, re.IGNORECASE) for name, own in _FORMATS.items()}
    return next((name for name, mark in marks.items() if any(map(mark.match, head))), "csv")


def read_files(origin: Path, files: Sequence[Path], notes: Notes) -> Contents:
    """The traces in files of any format, with the settings that each file holds itself."""
    check_limits(origin, files)
    contents, points = {}, 0
    for file in files:
        contents[file] = with_varying_parameters(_FORMATS[format_of(file)].read(file, notes))
        points += sum(len(trace.s) for trace in contents[file])
        check_points(origin, points)
    tuners = [file for file in files if format_of(file) == "maury"]
    moving = without_parked_motors([contents[file][0] for file in tuners], notes)
    return contents | {file: [trace] for file, trace in zip(tuners, moving, strict=True)}


def check_limits(origin: Path, files: Sequence[Path]) -> None:
    """Refuse too many files, bytes or points in all, before any number is parsed."""
    check_size(origin, files)
    check_bytes(f"{origin}, unpacked", sum(map(unpacked_size, files)))
    points, all_lines = 0.0, 0
    for file in files:
        kind, lines, rows = format_of(file), 0, 0
        begins_row = _BEGINS_ROW.get(kind, _BEGINS_NUMBERS)
        for first in line_starts(file):
            lines += len(first)
            rows += int(np.count_nonzero(begins_row.take(first, mode="clip")))
            check_lines(file, lines, _FORMATS[kind].lines_per_point)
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
    if kind == "antscope":
        return max(rows - 1, 0)
    if kind == "qucs":
        return 0  # Each array declares its size, which is checked before it is parsed.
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
