"""The one place where a measurement file's bytes become lines of text."""

import io
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxmatch.formats.problems import HEAD_LINES, NotTextError, locate, refusal
from jaxmatch.formats.workbook import NOT_TEXT, workbook_text

# A line's number, counted from 1, and its text.
Line = tuple[int, str]

MAX_LINE_LENGTH = 1_000_000

# UTF-32 first: its little-endian byte order mark begins with that of UTF-16.
_CODE_UNITS = {"utf-32-le": "<u4", "utf-32-be": ">u4", "utf-16-le": "<u2", "utf-16-be": ">u2"}
_DEEPEST_INDENT = 64

# What text editors, web pages and full-width keyboards put in place of plain characters.
_PLAIN = str.maketrans(
    dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u2010\u2011\u2013\u2212", "-")
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", "")
    | {chr(0x2080 + digit): str(digit) for digit in range(10)}
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}
)
_CURLY_PAIR = re.compile("[\u201c\u201d]([^\u201c\u201d]*)[\u201c\u201d]")
# In Shift-JIS and its kin, the bytes of curly quotes are halves of letters, and never pair so.
_LEGACY_CURLY_PAIR = re.compile("[\u201c\u201d]([ -~°µ]*)[\u201c\u201d](?![^\\s,;])")
_COMMA_IN_PROSE = re.compile("(?<=[\u3040-\u9fff])[\uff0c\uff1b](?=[\u3040-\u9fff])")


def read_lines(path: Path) -> Iterator[Line]:
    """Each line of a text file in whatever encoding, without its ending; or a workbook's rows."""
    return enumerate(chain.from_iterable(_blocks(path)), 1)


def read_head(path: Path) -> list[Line]:
    """The lines in which a file has to say what it is."""
    return list(islice(read_lines(path), HEAD_LINES))


def line_starts(path: Path) -> Iterator[np.ndarray]:
    """The code of each line's first character that is not blank, block by block.

    This decodes nothing and runs at the speed of the disk, so that lines can be counted first.
    """
    with _opened(path) as (file, encoding):
        unit = np.dtype(_CODE_UNITS.get(encoding, "u1"))
        last, count, run = ord("\n"), 0, 0
        while block := file.read(1 << 18):
            codes = np.frombuffer(block, unit, len(block) // unit.itemsize)
            codes = np.concatenate([np.array([last], unit), codes])
            last = codes[-1]
            at = np.flatnonzero((codes[:-1] == ord("\n")) | (codes[:-1] == ord("\r"))) + 1
            at = at[(codes[at - 1] != ord("\r")) | (codes[at] != ord("\n"))]
            count, run = count + len(at), 0 if len(at) else run + len(block)
            if run > 4 * MAX_LINE_LENGTH:
                raise _too_long(path, count)
            first = codes[at]
            indented = np.arange(len(at))
            for depth in range(1, _DEEPEST_INDENT):
                indented = indented[(first[indented] == ord(" ")) | (first[indented] == ord("\t"))]
                if not indented.size:
                    break
                first[indented] = codes.take(at[indented] + depth, mode="clip")
            yield first


def _blocks(path: Path) -> Iterator[list[str]]:
    with _opened(path) as (raw, encoding):
        count = 0
        errors = "surrogateescape" if encoding == "utf-8" else "replace"
        with io.TextIOWrapper(raw, encoding, errors) as file:
            while text := file.read(1 << 14):
                text += file.readline(MAX_LINE_LENGTH)
                lines = text.removesuffix("\n").split("\n")
                # DOS programs, and the analysers of their day, end a file with Ctrl-Z.
                if not text.isascii() or "\x1a" in text:
                    lines = [plain_text(line.rstrip("\x1a")) for line in lines]
                if "\0" in text:
                    sound = text.count("\n", 0, text.index("\0"))
                    yield lines[:sound]
                    at = count + sound + 1
                    raise NotTextError(f"{locate(path, at)}: binary data: export them as text", at)
                count += len(lines)
                if len(text) - text.rfind("\n", 0, -1) > MAX_LINE_LENGTH:
                    raise _too_long(path, count)
                yield lines


@contextmanager
def readable(path: Path) -> Iterator[None]:
    """Turns the system's error for a file or a folder into a refusal."""
    try:
        yield
    except OSError as error:
        raise refusal(path, None, f"cannot be read: {error.strerror}") from None


def _too_long(path: Path, line: int) -> ValueError:
    return refusal(path, line, f"a line is over the limit of {MAX_LINE_LENGTH:,} characters")


@contextmanager
def _opened(path: Path) -> Iterator[tuple[BinaryIO, str]]:
    """A file's text as bytes, and their encoding."""
    with readable(path), path.open("rb") as file:
        head = file.read(256)
        file.seek(0)
        if head.startswith(b"\xd0\xcf\x11\xe0"):
            raise NotTextError(f"{path}: {NOT_TEXT}")
        if head.startswith(b"PK\x03\x04"):
            yield io.BytesIO(workbook_text(path)), "utf-8"
        else:
            yield file, _encoding(head)


def _encoding(head: bytes) -> str:
    for encoding in _CODE_UNITS:
        if head.startswith("\ufeff".encode(encoding)):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset::2].count(0) > len(head) / 4 and 0 not in head[1 - offset :: 2]:
            return encoding
    return "utf-8"


def plain_text(text: str) -> str:
    """A line with ordinary spaces, signs, digits and quotation marks."""
    if text.isascii():
        return text
    quotes = _CURLY_PAIR
    try:
        text.encode()
    except UnicodeEncodeError:
        # Numbers are the same in every code page, so a wrong guess can only garble a label.
        text = text.encode(errors="surrogateescape").decode("cp1252", errors="replace")
        quotes = _LEGACY_CURLY_PAIR
    text = _COMMA_IN_PROSE.sub("\u3001", unicodedata.normalize("NFC", text))
    return quotes.sub(r'"\1"', text.translate(_PLAIN))
