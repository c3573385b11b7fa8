"""Which format a file is in, and reading it by that format."""

import errno
import os
import re
from itertools import islice
from pathlib import Path

from jaxmatch.formats.citi import read_citi
from jaxmatch.formats.mdif import read_mdif
from jaxmatch.formats.problems import Notes, refusal
from jaxmatch.formats.tables.csv_data import read_data_table
from jaxmatch.formats.tables.table import HEADER_WITHIN
from jaxmatch.formats.text import read_lines
from jaxmatch.formats.touchstone import ports_in_suffix, read_touchstone
from jaxmatch.formats.traces import Trace

_SUFFIXES = {".ts": "touchstone", ".mdf": "mdif", ".mdif": "mdif", ".cti": "citi", ".citi": "citi"}
_SUFFIXES |= {".csv": "csv", ".tsv": "csv"}
_SIGNATURES = {
    "citi": re.compile(r"(?im)^\s*citifile\b"),
    "mdif": re.compile(r"(?im)^\s*(begin\s+acdata|var\s.*=)"),
    "touchstone": re.compile(r"(?im)^\s*(\[version\]|#\s*([syzhg]\s+)?[kmg]?hz\s+\w{1,2}\s)"),
}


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
    """The format that a file's ending declares: "touchstone", "mdif", "citi" or "csv"."""
    return "touchstone" if ports_in_suffix(path) else _SUFFIXES.get(path.suffix.lower())


def format_of(path: Path) -> str:
    """The format by the file's ending or, for one such as ".txt", by its first lines."""
    if path.is_dir():
        raise refusal(path, None, "a folder, but a load or readings are one file")
    if declared := format_by_suffix(path):
        return declared
    head = "\n".join(text for _, text in islice(read_lines(path, 6), HEADER_WITHIN))
    return next((name for name, mark in _SIGNATURES.items() if mark.search(head)), "csv")


def read_file(path: Path, notes: Notes) -> list[Trace]:
    """The traces in one file of any format, with the settings that it holds itself."""
    match format_of(path):
        case "touchstone":
            return [read_touchstone(path, notes)]
        case "mdif":
            return read_mdif(path)
        case "citi":
            return read_citi(path)
        case _:
            return [read_data_table(path).trace()]
