"""Numbers as files spell them, with a decimal point or a decimal comma."""

import re

from jaxmatch.formats.problems import quoted, refusal

NUMBER = r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][+-]?[0-9]+)?"

_SPELLED = re.compile(rf"{NUMBER}|[+-]?(?i:inf|infinity|nan)")
_PLAIN = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_PLAIN_ROW = re.compile(rf"\s*{_PLAIN}(?:\s+{_PLAIN})*\s*")
_GROUPED = re.compile(r"[+-]?\d{1,3}(?:[.,'\u2019 ]\d{3})+(?:[.,]\d+)?")
_TO_PLAIN = str.maketrans(",dD", ".ee")


def is_number(text: str) -> bool:
    """Whether the text is one number, in any spelling that `Numerals` reads."""
    return _SPELLED.fullmatch(text) is not None


def not_a_number(origin: object, line: int | None, text: str) -> ValueError:
    """The error for text that stands where a number belongs."""
    hint = ": write it without thousands separators" if is_grouped(text) else ""
    return refusal(origin, line, f"{quoted(text)} is not a number{hint}")


def is_grouped(text: str) -> bool:
    """Whether the text looks like a number with thousands separators."""
    return _GROUPED.fullmatch(text) is not None


class Numerals:
    """Reads the numbers of one file, which must keep to one decimal mark.

    Where both marks occur, one of them groups thousands, and 1,500 could be 1.5 or 1500.
    """

    def __init__(self, origin: object) -> None:
        self._origin = origin
        self._first_lines: dict[str, int | None] = {}

    def plain(self, line: int | None, text: str) -> str:
        """One number, spelled as `float` takes it."""
        if not is_number(text):
            raise not_a_number(self._origin, line, text)
        self.note_marks(line, text)
        return text.translate(_TO_PLAIN)

    def row(self, line: int, text: str) -> list[str]:
        """The numbers on a line, set apart by spaces, semicolons or commas."""
        if _PLAIN_ROW.fullmatch(text):
            self.note_marks(line, text)
            return text.split()
        words = re.sub(r",(?=\s|$)|;", " ", text).split()
        if len(words) == 1 and words[0].count(",") > 1:
            words = words[0].split(",")
        return [self.plain(line, word) for word in words]

    def note_marks(self, line: int | None, text: str) -> None:
        """Record the decimal marks in some numbers, and refuse a second kind."""
        for mark in ".,":
            if mark in text:
                self._first_lines.setdefault(mark, line)
        if len(self._first_lines) > 1:
            point, comma = (f" (line {n})" if n else "" for n in map(self._first_lines.get, ".,"))
            cause = f"numbers have both a point{point} and a comma{comma}"
            advice = "use one decimal mark, and no thousands separators"
            raise refusal(self._origin, line, f"{cause}: {advice}")
