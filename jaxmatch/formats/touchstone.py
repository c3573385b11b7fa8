"""Touchstone 1.x and 2.x files of one or two ports."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from jaxmatch.formats.numerals import Numerals, is_number
from jaxmatch.formats.problems import Notes, locate, quoted, refusal
from jaxmatch.formats.records import Options, Row, join_wrapped, parse_options, parse_records
from jaxmatch.formats.text import Line, read_lines
from jaxmatch.formats.traces import Trace, check_ports, make_trace

_KEYWORDS = {
    *("version", "number of ports", "two port data order", "number of frequencies"),
    *("number of noise frequencies", "reference", "matrix format", "network data"),
    *("noise data", "begin information", "end information", "end"),
}
_NOISE_WIDTH = 5


@dataclass
class _Parts:
    """A file's lines, sorted by what they are for."""

    options: Options | None = None
    keywords: dict[str, Line] = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)
    comments: list[Line] = field(default_factory=list)


def ports_in_suffix(path: Path) -> int | None:
    """The number of ports that an ending such as ".s2p" declares."""
    match = re.fullmatch(r"\.[syzhg](\d+)p", path.suffix.lower())
    return int(match[1]) if match else None


def read_touchstone(path: Path, notes: Notes) -> Trace:
    """The network data of a Touchstone file, without its noise data."""
    check_ports(path, None, ports_in_suffix(path) or 1)
    parts = _sort_lines(path, notes)
    if not parts.rows:
        raise refusal(path, None, "there are no data")
    if parts.options is None:
        message = "no option line, so the standard's defaults apply: GHz, S, MA, 50 ohm"
        notes.add("no option line", path, message)
    options = parts.options or Options()
    version_1 = not parts.keywords.get("version", (0, "1"))[1].startswith("2")
    ports = _count(path, parts, "number of ports") or ports_in_suffix(path)
    ports = ports or (1 if len(parts.rows[0][1]) == 3 else 2)
    check_ports(path, None, ports)
    pairs = [1] if ports == 1 else _two_port_pairs(path, parts, version_1)
    rows = _without_noise(parts.rows) if version_1 and ports == 2 else parts.rows
    declared = _count(path, parts, "number of frequencies")
    records = list(join_wrapped(path, rows, max(pairs) + 2, whole_pairs=declared is None))
    if declared not in (None, len(records)):
        cause = f"{declared} frequencies are declared, but the file holds {len(records)}"
        raise refusal(path, parts.keywords["number of frequencies"][0], cause)
    solved = _solver_impedances(path, parts.comments, ports, len(records))
    waves = re.search(r"uses the (power|pseudo) definition", str(parts.comments))
    return make_trace(
        path,
        *parse_records(path, records, options, pairs),
        (line for line, _ in records),
        parameter=options.parameter,
        reference=_reference(path, parts, options, ports) if solved is None else solved,
        normalised=version_1,
        waves=waves[1] if waves else "power" if solved is None else "traveling",
    )


def _sort_lines(path: Path, notes: Notes) -> _Parts:
    parts, numerals, section = _Parts(), Numerals(path), ""
    title: Line | None = None
    for line, whole in read_lines(path):
        text, _, comment = (part.strip() for part in whole.partition("!"))
        if comment:
            parts.comments.append((line, comment))
        if not text:
            continue
        keyword = re.fullmatch(r"\[(.*?)\]\s*(.*)", text) if text[0] == "[" else None
        name = " ".join(re.split(r"[\s_-]+", keyword[1].strip().lower())) if keyword else ""
        if section == "begin information" and name != "end information":
            continue
        if section == "end":
            raise refusal(path, line, "there is more after [End]: keep one network in a file")
        if keyword:
            if name not in _KEYWORDS or name in parts.keywords:
                raise refusal(path, line, f"[{keyword[1]}] is repeated, unknown or not supported")
            section, parts.keywords[name] = name, (line, keyword[2].lower())
        elif text[0] == "#":
            _take_options(path, line, parse_options(path, line, text), parts, notes)
        elif section == "reference" and "reference" in parts.keywords:
            start, given = parts.keywords["reference"]
            parts.keywords["reference"] = (start, f"{given} {text}")
        elif parts.options is None and not parts.rows and not is_number(text.split()[0]):
            title = title or (line, text)
        elif section != "noise data" and (numbers := numerals.row(line, text)):
            parts.rows.append((line, numbers))
    # Text above an option line is a title; without one, it may be what the numbers mean.
    if title and parts.options is None:
        raise refusal(path, title[0], f"{quoted(title[1])} is neither an option line nor data")
    return parts


def _take_options(path: Path, line: int, options: Options, parts: _Parts, notes: Notes) -> None:
    if parts.rows and options != parts.options:
        raise refusal(path, line, "this option line changes the options after data have begun")
    parts.options = parts.options or options
    if options != parts.options:
        message = "a second option line differs from the first, and is ignored as the standard says"
        notes.add("second option line", locate(path, line), message)


def _count(path: Path, parts: _Parts, keyword: str) -> int | None:
    if keyword not in parts.keywords:
        return None
    line, text = parts.keywords[keyword]
    if not re.fullmatch(r"0*[1-9][0-9]{0,11}", text):
        raise refusal(path, line, f"the {keyword} must be a whole number, not {quoted(text)}")
    return int(text)


def _two_port_pairs(path: Path, parts: _Parts, version_1: bool) -> list[int]:
    """Where in a record the pairs of S11, S12, S21 and S22 begin."""
    line, layout = parts.keywords.get("matrix format", (None, "full"))
    if layout in ("lower", "upper"):
        return [1, 3, 3, 5]
    if layout != "full":
        raise refusal(
            path, line, f"the matrix format is {quoted(layout)}: use Full, Lower or Upper"
        )
    line, order = parts.keywords.get("two port data order", (None, "21_12" if version_1 else ""))
    if order not in ("12_21", "21_12"):
        raise refusal(path, line, "a two-port needs [Two-Port Data Order] 12_21 or 21_12")
    return [1, 3, 5, 7] if order == "12_21" else [1, 5, 3, 7]


def _without_noise(rows: list[Row]) -> list[Row]:
    """Version 1 marks noise data only by shorter rows that start again at a lower frequency."""
    end = len(rows)
    while end and len(rows[end - 1][1]) == _NOISE_WIDTH:
        end -= 1
    frequencies = [float(numbers[0]) for _, numbers in rows[:end] if len(numbers) % 2]
    if end == len(rows) or not frequencies:
        return rows
    # In a falling sweep, a last row that was cut short looks just like one row of noise data.
    falling = frequencies[-1] < frequencies[0] and end == len(rows) - 1
    return rows if falling or float(rows[end][1][0]) > max(frequencies) else rows[:end]


def _reference(path: Path, parts: _Parts, options: Options, ports: int) -> tuple[complex, ...]:
    line, text = parts.keywords.get("reference", (0, None))
    ohms = (
        options.reference if text is None else tuple(map(complex, Numerals(path).row(line, text)))
    )
    if len(ohms) != ports and (text is not None or len(ohms) != 1):
        raise refusal(path, line or None, f"{len(ohms)} reference impedances for {ports} port(s)")
    return ohms


def _solver_impedances(
    path: Path, comments: list[Line], ports: int, points: int
) -> np.ndarray | None:
    """The references `(N, P)` that field solvers write in a comment under each point."""
    blocks: list[list[str]] = []
    start, last = 0, -1
    for line, comment in comments:
        words = re.sub(r"(?i)^port impedance", "", comment).split()
        if not words or not all(map(is_number, words)):
            continue
        if comment.lower().startswith("port impedance"):
            blocks.append([])
        elif line != last + 1:
            continue
        blocks[-1] += Numerals(path).row(line, " ".join(words))
        start, last = start or line, line
    if not blocks:
        return None
    if len(blocks) != points or set(map(len, blocks)) not in ({2 * ports}, {2 * ports**2}):
        raise refusal(path, start, "'Port Impedance' comments must cover every port and point")
    ohms = np.array(blocks, float).view(complex)
    return ohms if ohms.shape[1] == ports else ohms[:, :: ports + 1]
