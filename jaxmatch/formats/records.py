"""The option line and the rows of numbers that Touchstone and its kin share."""

import re
from array import array
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmatch.formats.numerals import BATCH, Numerals
from jaxmatch.formats.problems import NO_PHASE, quoted, refusal
from jaxmatch.formats.remarks import parse_ohms
from jaxmatch.formats.traces import to_complex

_CHOICES = {"unit": ("Hz", "kHz", "MHz", "GHz"), "parameter": "syzhg", "form": ("ri", "ma", "db")}
_OPTIONS = {value.lower(): (field, value) for field in _CHOICES for value in _CHOICES[field]}
NO_REFERENCE = "R must be followed by a reference of over 0 ohm"


class Options(NamedTuple):
    """What an option line says; the defaults are the Touchstone specification's.

    `reference` is None for a line without R, and empty for an R without a number.
    """

    unit: str = "GHz"
    parameter: str = "s"
    form: str = "ma"
    reference: tuple[complex, ...] | None = None

    def agrees_with(self, other: "Options") -> bool:
        """Whether both mean the same, even if only one spells out 50 ohm."""
        return self[:3] == other[:3] and (self.reference or (50,)) == (other.reference or (50,))


def parse_options(origin: object, line: int, text: str) -> Options:
    """The options of a line such as "# MHz S RI R 50", in any order and letter case."""
    tokens = re.sub(r"\br\s*+=?\s*+(?=[\d+.])", "r ", text.lstrip("#").lower()).replace(";", " ")
    chosen: dict[str, str] = {}
    reference: list[complex] | None = None
    previous = ""
    for token in tokens.split():
        if previous == "r" and (ohms := parse_ohms(origin, line, token)) is not None:
            if not ohms.real > 0:
                raise refusal(origin, line, NO_REFERENCE)
            reference = [*(reference or ()), ohms]
        elif token == "r":
            previous, reference = token, reference or []
        elif token in _OPTIONS and chosen.setdefault(*_OPTIONS[token]).lower() == token:
            previous = token
        elif not (reference and token in ("ohm", "ohms", "ω")):
            cause = f"{quoted(token)} does not belong in an option line such as '# MHz S RI R 50'"
            raise refusal(origin, line, cause)
    return Options(**chosen, reference=None if reference is None else tuple(reference))


class NumberRows(NamedTuple):
    """N rows of numbers: each one's line and length `(N,)`, and all their numbers in order."""

    lines: np.ndarray
    counts: np.ndarray
    values: np.ndarray

    def first(self, count: int) -> "NumberRows":
        """The first `count` rows."""
        counts = self.counts[:count]
        return NumberRows(self.lines[:count], counts, self.values[: counts.sum()])

    def records(
        self, origin: object, width: int, *, whole_pairs: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Records `(M, width)` from rows that may wrap, and the line `(M,)` where each begins.

        With `whole_pairs`, a record wraps only between pairs. That keeps three rows of a one-port
        from passing as one record of a two-port.
        """
        before = (self.counts.cumsum() - self.counts) % width
        wrong = (before + self.counts > width) | (
            whole_pairs & (before > 0) & (self.counts % 2 > 0)
        )
        if wrong.any() or len(self.values) % width:
            row = wrong.argmax() if wrong.any() else len(wrong)
            held = before[row] if wrong.any() else len(self.values) % width
            start = np.flatnonzero(before[:row] == 0)[-1] if held else row
            cause = f"expected {width} numbers for a point, found {held or self.counts[row]}"
            hint = f": {NO_PHASE}" if (self.counts == 2).all() else ""
            raise refusal(origin, self.lines[start], cause + hint)
        return self.values.reshape(-1, width), self.lines[before == 0]


class RowReader:
    """Gathers lines of numbers, and parses them in bulk."""

    def __init__(self, numerals: Numerals) -> None:
        self._numerals = numerals
        self._lines = array("q")
        self._waiting: list[str] = []
        self._counts, self._values = [np.empty(0, int)], [np.empty(0)]

    def __len__(self) -> int:
        return len(self._lines)

    def add(self, line: int, text: str) -> None:
        """Take one more line, which is not blank."""
        self._lines.append(line)
        self._waiting.append(text)
        if len(self._waiting) == BATCH:
            self._parse()

    def rows(self) -> NumberRows:
        """All that was gathered, without the lines that held only separators."""
        if self._waiting:
            self._parse()
        counts = np.concatenate(self._counts)
        lines = np.array(self._lines, int)
        return NumberRows(lines[counts > 0], counts[counts > 0], np.concatenate(self._values))

    def _parse(self) -> None:
        texts, self._waiting = self._waiting, []
        numerals, lines = self._numerals, self._lines[-len(texts) :]
        if (values := numerals.bulk(lines, texts)) is not None:
            counts = np.full(len(texts), values.shape[1])
        elif (values := numerals.bulk(lines, [" ".join(texts)])) is not None:
            counts = np.array([len(text.split()) for text in texts])
        else:
            rows = list(map(numerals.row, lines, texts))
            counts = np.array(list(map(len, rows)))
            values = np.array([number for row in rows for number in row], float)
        self._counts.append(counts)
        self._values.append(values.ravel())


def matrices(
    origin: object, records: np.ndarray, lines: np.ndarray, form: str, pairs: Sequence[int]
) -> np.ndarray:
    """The matrices `(N, P, P)` whose entries, by rows, begin at the records' columns `pairs`."""
    at = np.array(pairs).reshape((1, 1) if len(pairs) == 1 else (2, 2))
    return to_complex(origin, lines, form, records[:, at], records[:, at + 1])
