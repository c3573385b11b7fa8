"""The one place where a measurement file's bytes become lines of text."""

import codecs
import unicodedata
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from jaxmatch.formats.problems import check_points, check_size, locate, refusal

# A line's number, counted from 1, and its text.
Line = tuple[int, str]

MAX_LINE_LENGTH = 100_000

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

# What word processors, web pages and full-width keyboards put in place of plain characters.
_PLAIN = str.maketrans(
    dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u2010\u2011\u2013\u2212", "-")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", "")
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}
)


class NotTextError(ValueError):
    """A file holds binary data."""


def read_lines(path: Path, lines_per_point: int = 1) -> Iterator[Line]:
    """Each line of a text file, without its ending, in whatever encoding it was saved.

    Args:
        path: The file. It is streamed, so its size does not count against memory.
        lines_per_point: The most lines that its format spends on one point, for the size limit.
    """
    check_size(path, [path])
    try:
        encoding = _survey(path, lines_per_point)
        errors = "surrogateescape" if encoding == "utf-8" else "replace"
        with path.open(encoding=encoding, errors=errors) as file:
            for number, text in enumerate(iter(partial(file.readline, MAX_LINE_LENGTH), ""), 1):
                if len(text) == MAX_LINE_LENGTH:
                    raise refusal(path, number, f"a line of over {MAX_LINE_LENGTH:,} characters")
                # DOS programs, and the analysers of their day, end a file with Ctrl-Z.
                text = text.rstrip("\n\x1a")
                if "\0" in text:
                    raise NotTextError(f"{locate(path, number)}: binary data: export them as text")
                yield number, text if text.isascii() else _plain(text)
    except OSError as error:
        raise refusal(path, None, f"cannot be read: {error.strerror}") from None


def _survey(path: Path, lines_per_point: int) -> str:
    """The file's encoding. Counting its lines is quick, so a huge one is refused unparsed."""
    with path.open("rb") as file:
        head = file.read(256)
        file.seek(0)
        count = 0
        for chunk in iter(partial(file.read, 1 << 20), b""):
            count += chunk.count(b"\n")
            check_points(path, count // lines_per_point)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise NotTextError(f"{path}: a workbook or an archive: save it as CSV, or unpack it")
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset::2].count(0) > len(head) / 4 and 0 not in head[1 - offset :: 2]:
            return encoding
    return "utf-8"


def _plain(text: str) -> str:
    try:
        text.encode()
    except UnicodeEncodeError:
        # Numbers are the same in every code page, so a wrong guess can only garble a label.
        text = text.encode(errors="surrogateescape").decode("cp1252", errors="replace")
    return unicodedata.normalize("NFC", text).translate(_PLAIN)
