"""Numbers as files spell them: either decimal mark, thousands, signs, and complex values."""

import cmath
import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from jaxmatch.formats.problems import locate, quoted, refusal

_UNSIGNED = r"(?:[0-9]++(?:[.,][0-9]*+)?|[.,][0-9]++)(?:[eEdD][+-]?[0-9]++)?"
NUMBER = rf"[+-]?{_UNSIGNED}"

# Rows that are parsed at once: enough to pay for a call of NumPy, and few enough to hold as text.
BATCH = 1 << 14

_SPELLED = re.compile(rf"{NUMBER}|[+-]?(?ai:inf|infinity|nan)")
_C_RUNTIME_NAN = re.compile(r"(?ai)[+-]?(?:nan\(\w*\)|1[.,]#(?:ind|inf|[qs]nan)0*(?:e\+0+)?)")
_GROUPED = re.compile(
    r"(?a)[+-]?[1-9]\d{0,2}(?P<mark>[.,'\u2019 ])(?:\d{2,3}(?P=mark))*\d{3}"
    r"(?:(?!(?P=mark))[.,]\d+)?"
)
_ODD_MINUS = re.compile(r"\( ?-? ?([0-9.,][^()]*?) ?\)|\(-\) ?([0-9.,].*)|([0-9.,].*?) ?-")
_PART = rf"(?:{_UNSIGNED}|nan|inf)"
_RECTANGULAR = re.compile(
    rf"(?:(?P<re>[+-]?{_PART})(?=[+-]))?(?P<sign>\+-|[+-]?)"
    rf"(?:[ij]\*?(?P<after>-?{_PART})|(?P<before>{_PART})\*?(?:[ij]|im))"
)
_POLAR = re.compile(rf"(\+?{_UNSIGNED}|{NUMBER}(?=db))(db)?[/∠<@]({NUMBER})(?:°|deg)?")
_PAIR = re.compile(r"\(([^,]+),([^,]+)\)")
# Digits that a space sets apart are two numbers, unless it groups them in threes.
_TWO_NUMBERS = re.compile(r"[0-9.] +(?![0-9]{3}(?![0-9]))[0-9.]|\.[0-9]{0,2} +[0-9]")
_TO_PLAIN = str.maketrans(",dD", ".ee")


class MarksError(ValueError):
    """Numbers cannot be read without knowing which mark groups their thousands."""


def is_number(text: str) -> bool:
    """Whether the text is one number, in any spelling that `Numerals.plain` reads."""
    return _SPELLED.fullmatch(text) is not None


def parse_number(text: str) -> float:
    """One number on its own, with either decimal mark. In a file, use its `Numerals`."""
    if not is_number(text := text.strip()):
        raise ValueError(f"{quoted(text)} is not a number")
    return float(text.translate(_TO_PLAIN))


def spell_number(value: float) -> str:
    """A setting to the seven digits of float32, in any unit. A count or a code keeps them all."""
    return f"{value:.15g}" if float(value).is_integer() else f"{value:.7g}"


def not_a_number(origin: object, line: int | None, text: str) -> ValueError:
    """The error for text that stands where a number belongs."""
    hint = ": write it without thousands separators" if _GROUPED.fullmatch(text) else ""
    return refusal(origin, line, f"{quoted(text)} is not a number{hint}")


def with_leading_minus(text: str) -> str:
    """A spreadsheet's (1.5) or 1.5- as -1.5; any other text as it is."""
    match = _ODD_MINUS.fullmatch(text)
    return "-" + "".join(match.groups("")) if match else text


def grouping_mark(cells: Iterable[str]) -> str:
    """The point or comma that some column's cells show to group thousands; empty if none.

    1,500,000 and 1,500.0 show it. So does 1,000 beside 950, where no number has a lone digit.
    """
    marks, hundreds, others = set[str](), False, False
    for cell in filter(None, map(with_leading_minus, cells)):
        if (match := _GROUPED.fullmatch(cell)) and match["mark"] in ".,":
            if not is_number(cell):
                return match["mark"]
            marks.add(match["mark"])
        elif re.fullmatch(r"[+-]?[1-9][0-9]{2}(?:[.,][0-9]+)?", cell):
            hundreds = True
        else:
            others |= is_number(cell) and "." in cell.translate(_TO_PLAIN)
    return marks.pop() if len(marks) == 1 and hundreds and not others else ""


class Numerals:
    """Reads the numbers of one file, which must keep to one decimal mark.

    Where both marks occur, one of them groups thousands, and 1,500 could be 1.5 or 1500. Such a
    file is read only if `grouping` says which.
    """

    def __init__(self, origin: object, grouping: str = "") -> None:
        self.origin = origin
        self._grouping = grouping
        self._first: dict[str, int | None] = {}

    def plain(self, line: int | None, text: str) -> str:
        """One number, spelled as `float` takes it."""
        if not is_number(text):
            if _C_RUNTIME_NAN.fullmatch(text):
                return "nan"
            raise not_a_number(self.origin, line, text)
        self._note_marks(line, text)
        return text.translate(_TO_PLAIN)

    def real(self, line: int, text: str) -> float | None:
        """A table's number, which may have thousands separators; None for any other text."""
        if grouped := _GROUPED.fullmatch(text):
            if grouped["mark"] == self._grouping or grouped["mark"] not in ".,":
                text = text.replace(grouped["mark"], "")
            elif not is_number(text):
                cause = f"{quoted(text)} has other thousands separators than the numbers above"
                raise MarksError(f"{locate(self.origin, line)}: {cause}")
        if is_number(text) or _C_RUNTIME_NAN.fullmatch(text):
            return float(self.plain(line, text))
        return None

    def complex(self, line: int | None, text: str) -> complex | None:
        """A value such as (0.3-0.2j), 0.3 - j0.2, (0.3,-0.2) or 0.5 / 60 in degrees, or None."""
        if " " in text and _TWO_NUMBERS.search(text):
            return None
        text = text.lower().replace(" ", "")
        # (0,5) is one number, with a decimal comma.
        pair = _PAIR.fullmatch(text)
        if pair and all(map(is_number, pair.groups())) and not is_number(text[1:-1]):
            text = f"{pair[1]}+{pair[2].lstrip('+')}j"
        text = text[1:-1] if text[:1] + text[-1:] == "()" else text
        if match := _RECTANGULAR.fullmatch(text):
            parts = match["re"] or "0", match["after"] or match["before"]
            real, imaginary = (float(self.plain(line, part)) for part in parts)
            return complex(real, -imaginary if "-" in match["sign"] else imaginary)
        if match := _POLAR.fullmatch(text):
            size, degrees = (float(self.plain(line, part)) for part in (match[1], match[3]))
            size = float(np.power(10, size / 20)) if match[2] else size
            return cmath.rect(size, math.radians(degrees)) if math.isfinite(degrees) else cmath.nan
        return None

    def row(self, line: int, text: str) -> list[str]:
        """The numbers on a line, set apart by spaces, semicolons or commas."""
        tokens = re.sub(r",(?=\s|$)|;", " ", text).split()
        if len(tokens) == 1 and tokens[0].count(",") > 1:
            tokens = tokens[0].split(",")
        return [self.plain(line, token) for token in tokens]

    def bulk(
        self, lines: Sequence[int], texts: Sequence[str], delimiter: str | None = None
    ) -> np.ndarray | None:
        """Equal rows of plain numbers `(N, W)`, parsed at once; None if they are anything else."""
        joined = "\n".join(texts)
        marks = [mark for mark in ".," if mark != delimiter and mark in joined]
        if len(marks) > 1 or self._grouping in marks or not all(texts):
            return None
        if marks == [","] and re.search(r",(?![0-9])", joined):
            return None
        plain = joined.replace(",", ".").split("\n") if marks == [","] else texts
        try:
            values = np.loadtxt(plain, delimiter=delimiter, comments=None, ndmin=2)
        except ValueError:
            return None
        for mark in marks:
            self._note_marks(lines[joined.count("\n", 0, joined.index(mark))], mark)
        return values

    def _note_marks(self, line: int | None, text: str) -> None:
        for mark in ".,":
            if mark in text:
                self._first.setdefault(mark, line)
        if len(self._first) > 1 or self._grouping in self._first:
            point, comma = (f" (line {n})" if n else "" for n in map(self._first.get, ".,"))
            raise MarksError(
                f"{locate(self.origin, line)}: numbers have both a point{point} and a "
                f"comma{comma}, and it is ambiguous which marks decimals and which thousands: "
                "use one decimal mark, and no thousands separators"
            )
