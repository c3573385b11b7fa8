"""How the readers refuse a file, warn of one, and bound the work they take on."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

# 5,000 sweeps of 1601 points, written with all of an analyser's digits, stay under all three.
MAX_BYTES = 2_000_000_000
MAX_FILES = 20_000
MAX_POINTS = 10_000_000
# The lines in which a file has to say what it is.
HEAD_LINES = 200

NO_PHASE = "the file holds only a magnitude, with no phase: save complex data, such as a .s1p"


class LimitError(ValueError):
    """An input is larger than any real one."""


class NotTextError(ValueError):
    """A file cannot be read as text, from this line on."""

    def __init__(self, message: str, line: int = 1) -> None:
        super().__init__(message)
        self.line = line


def locate(origin: object, line: int | None = None) -> str:
    """A place as text, such as "sweep.csv, line 7"."""
    return f"{origin}" if line is None else f"{origin}, line {line}"


def refusal(origin: object, line: int | None, cause: str) -> ValueError:
    """The one-line error that names the file, the line and the cause."""
    return ValueError(f"{locate(origin, line)}: {cause}")


def quoted(text: str) -> str:
    """A file's own text, short and on one line, for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def check_files(origin: object, count: int) -> None:
    """Refuse more files than any real sweep has."""
    if count > MAX_FILES:
        raise LimitError(f"{origin}: the files are over the limit of {MAX_FILES:,}")


def check_size(origin: object, files: Sequence[Path]) -> None:
    """Refuse files that are too many or too large, without opening any."""
    check_files(origin, len(files))
    check_bytes(origin, sum(file.stat().st_size for file in files))


def check_bytes(origin: object, size: int) -> None:
    """Refuse more bytes than any real sweep has."""
    if size > MAX_BYTES:
        raise LimitError(f"{origin}: {size:,} bytes are over the limit of {MAX_BYTES:,}")


def check_points(origin: object, count: int) -> None:
    """Refuse more measured points than any real sweep has."""
    if count > MAX_POINTS:
        raise LimitError(f"{origin}: the data are over the limit of {MAX_POINTS:,} points")


def check_lines(origin: object, count: int, per_point: int) -> None:
    """Refuse more lines than the most points would take."""
    if count > MAX_POINTS * per_point * 1.001:
        raise LimitError(f"{origin}: so many lines are over the limit of {MAX_POINTS:,} points")


class Notes:
    """The warnings of one read, so that a fault in every file of a folder is told once."""

    def __init__(self) -> None:
        self._first: dict[str, str] = {}
        self._counts: Counter[str] = Counter()

    def add(self, kind: str, place: object, message: str) -> None:
        """Record one more case of `kind`; only the first is quoted."""
        self._first.setdefault(kind, f"{place}: {message}")
        self._counts[kind] += 1

    def messages(self) -> Iterator[str]:
        """One message for each kind."""
        for kind, message in self._first.items():
            others = self._counts[kind] - 1
            yield f"{message} (and {others} more like it)" if others else message


@contextmanager
def gathered_warnings() -> Iterator[Notes]:
    """Collect a read's notes, and give them to its caller as warnings if it succeeds."""
    notes = Notes()
    # Missing and absurd numbers pass through the arithmetic, and are reported with their lines.
    with np.errstate(all="ignore"):
        yield notes
    for message in notes.messages():
        warnings.warn(message, UserWarning, stacklevel=4)
