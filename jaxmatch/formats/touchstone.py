"""Touchstone 1.x and 2.x files of one or two ports."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from jaxmatch.formats.numerals import Numerals, is_number
from jaxmatch.formats.problems import Notes, locate, quoted, refusal
from jaxmatch.formats.records import (
    NO_REFERENCE,
    NumberRows,
    Options,
    RowReader,
    matrices,
    parse_options,
)
from jaxmatch.formats.remarks import (
    UNKNOWN_REFERENCE,
    stated_entries,
    stated_parameters,
    stated_reference,
    transmission_line,
    unnormalised_line,
)
from jaxmatch.formats.text import Line, read_lines
from jaxmatch.formats.traces import REFERENCE_OHMS, Trace, check_ports, check_reflection, make_trace
from jaxmatch.formats.units import in_hertz

_KEYWORDS = {
    *("version", "number of ports", "two port data order", "number of frequencies"),
    *("number of noise frequencies", "reference", "matrix format", "network data"),
    *("noise data", "begin information", "end information", "end"),
}
_NOISE_WIDTH = 5
_LONGEST_COMMENT = 1000


@dataclass
class _Parts:
    """A file's lines, sorted by what they are for."""

    rows: RowReader
    options: Options | None = None
    options_line: int | None = None
    keywords: dict[str, Line] = field(default_factory=dict)
    remarks: list[Line] = field(default_factory=list)
    impedances: list[Line] = field(default_factory=list)


def ports_in_suffix(path: Path) -> int | None:
    """The number of ports that an ending such as ".s2p" declares."""
    match = re.fullmatch(r"\.[syzhg](\d{1,9})p", path.suffix.lower())
    return int(match[1]) if match else None


def read_touchstone(path: Path, notes: Notes) -> list[Trace]:
    """The network data of a Touchstone file, without its noise data."""
    check_ports(path, None, ports_in_suffix(path) or 1)
    parts = _sort_lines(path, notes)
    rows = parts.rows.rows()
    if not len(rows.lines):
        raise refusal(path, None, "there are no data")
    if parts.options is None:
        message = "no option line, so the standard's defaults apply: GHz, S, MA, 50 ohm"
        notes.add("no option line", path, message)
    options = parts.options or Options()
    version_1 = not parts.keywords.get("version", (0, "1"))[1].startswith("2")
    ports = _count(path, parts, "number of ports") or ports_in_suffix(path)
    ports = ports or (1 if rows.counts[0] == 3 else 2)
    check_ports(path, None, ports)
    if ports == 1:
        _check_trace(path, parts.remarks, notes)
    pairs = [1] if ports == 1 else _two_port_pairs(path, parts, version_1)
    rows = _without_noise(rows) if version_1 and ports == 2 else rows
    declared = _count(path, parts, "number of frequencies")
    records, lines = rows.records(path, max(pairs) + 2, whole_pairs=declared is None)
    if declared not in (None, len(records)):
        cause = f"{declared} frequencies are declared, but the file holds {len(records)}"
        raise refusal(path, parts.keywords["number of frequencies"][0], cause)
    solved = _solver_impedances(path, parts.impedances, ports, len(records))
    waves = re.search(r"uses the (power|pseudo) definition", str(parts.remarks))
    trace = make_trace(
        path,
        in_hertz(records[:, 0], options.unit),
        matrices(path, records, lines, options.form, pairs),
        lines,
        parameter=options.parameter,
        reference=_reference(path, parts, options, ports, notes) if solved is None else solved,
        normalised=version_1,
        waves=waves[1] if waves else "power" if solved is None else "traveling",
    )
    return [replace(trace, parameters=stated_parameters(parts.remarks))]


def _sort_lines(path: Path, notes: Notes) -> _Parts:
    parts, section, in_data = _Parts(RowReader(Numerals(path))), "", False
    title: Line | None = None
    for line, whole in read_lines(path):
        text, _, comment = whole.partition("!")
        if comment:
            _take_comment(line, comment.strip(), parts)
        if not (text := text.strip()):
            continue
        if in_data and text[0] not in "[#":
            parts.rows.add(line, text)
            continue
        in_data = False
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
        elif section == "reference":
            start, given = parts.keywords["reference"]
            parts.keywords["reference"] = (start, f"{given} {text}")
        elif parts.options is None and not parts.rows and not is_number(text.split()[0]):
            title = title or (line, text)
        elif section != "noise data" and text.strip(",; \t"):
            parts.rows.add(line, text)
            in_data = True
    # Text above an option line is a title; without one, it may be what the numbers mean.
    if title and parts.options is None:
        raise refusal(path, title[0], f"{quoted(title[1])} is neither an option line nor data")
    return parts


def _take_comment(line: int, comment: str, parts: _Parts) -> None:
    """Field solvers write each point's port impedances in a comment, which may wrap."""
    lead = comment[:14].lower()
    if lead == "port impedance" and _begins_with_number(comment[14:]):
        parts.impedances.append((line, comment))
    elif parts.impedances and parts.impedances[-1][0] == line - 1 and _begins_with_number(comment):
        parts.impedances[-1] = (line, f"{parts.impedances[-1][1]} {comment}"[:_LONGEST_COMMENT])
    elif not lead.startswith("gamma"):
        parts.remarks.append((line, comment))


def _begins_with_number(text: str) -> bool:
    """Two tokens tell numbers from prose such as "50 ohm"."""
    tokens = text.split(maxsplit=2)[:2]
    return bool(tokens) and all(map(is_number, tokens))


def _take_options(path: Path, line: int, options: Options, parts: _Parts, notes: Notes) -> None:
    if parts.rows and not (parts.options and options.agrees_with(parts.options)):
        raise refusal(path, line, "this option line changes the options after data have begun")
    parts.options, parts.options_line = parts.options or options, parts.options_line or line
    if not options.agrees_with(parts.options):
        message = "a second option line differs from the first, and is ignored as the standard says"
        notes.add("second option line", locate(path, line), message)


def _check_trace(path: Path, remarks: list[Line], notes: Notes) -> None:
    """Analysers save any one trace as a one-port, and only a comment says which it is."""
    check_reflection(path, *stated_entries(remarks))
    if line := transmission_line(remarks):
        message = "this note names a transmission, but the data are read as a reflection"
        notes.add("transmission", locate(path, line), message)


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


def _without_noise(rows: NumberRows) -> NumberRows:
    """Version 1 marks noise data only by shorter rows that start again at a lower frequency."""
    total = len(rows.counts)
    end = total - int((rows.counts[::-1] != _NOISE_WIDTH).argmax())
    leading = rows.values[rows.counts.cumsum() - rows.counts]
    frequencies = leading[:end][rows.counts[:end] % 2 == 1]
    if end == total or not frequencies.size:
        return rows
    # In a falling sweep, a last row that was cut short looks just like one row of noise data.
    falling = frequencies[-1] < frequencies[0] and end == total - 1
    return rows if falling or leading[end] > frequencies.max() else rows.first(end)


def _reference(
    path: Path, parts: _Parts, options: Options, ports: int, notes: Notes
) -> tuple[complex, ...]:
    line, text = parts.keywords.get("reference", (0, None))
    if text is None:
        ohms = _reference_of_options(path, parts, options, notes)
    else:
        ohms = tuple(map(complex, Numerals(path).row(line, text)))
    if len(ohms) != ports and (text is not None or len(ohms) != 1):
        raise refusal(path, line or None, f"{len(ohms)} reference impedances for {ports} port(s)")
    return ohms


def _reference_of_options(
    path: Path, parts: _Parts, options: Options, notes: Notes
) -> tuple[complex, ...]:
    line = unnormalised_line(parts.remarks) if options.parameter == "s" else None
    if line and not options.reference:
        raise refusal(path, line, UNKNOWN_REFERENCE)
    if line and options.reference == (REFERENCE_OHMS,):
        message = "the data are not renormalised: they are right only if the ports were at 50 ohm"
        notes.add("not renormalised", locate(path, line), message)
    if options.reference == ():
        raise refusal(path, parts.options_line, NO_REFERENCE)
    if not options.reference and stated_reference(path, parts.remarks) not in (None, 50):
        cause = "a comment gives a reference other than 50 ohm: put it after R in the option line"
        raise refusal(path, parts.options_line, cause)
    return options.reference or (REFERENCE_OHMS,)


def _solver_impedances(
    path: Path, comments: list[Line], ports: int, points: int
) -> np.ndarray | None:
    """The references `(N, P)` that field solvers write in a comment under each point."""
    if not comments:
        return None
    reader = RowReader(Numerals(path))
    for line, comment in comments:
        reader.add(line, comment[14:].strip())
    rows = reader.rows()
    if len(rows.lines) != points or set(rows.counts.tolist()) not in ({2 * ports}, {2 * ports**2}):
        cause = "'Port Impedance' comments must cover every port and point"
        raise refusal(path, comments[0][0], cause)
    ohms = rows.values.reshape(points, -1).view(complex)
    return ohms if ohms.shape[1] == ports else ohms[:, :: ports + 1]
