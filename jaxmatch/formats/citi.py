"""CITI files: arrays of network data over the frequency and any other variables.

scikit-rf's CITI class pairs the states of several variables with the wrong settings, knows no
segment lists, and takes time that grows with the square of the length.
"""

import math
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from jaxmatch.formats.numerals import Numerals, is_number, parse_number
from jaxmatch.formats.problems import NO_PHASE, Notes, check_points, locate, quoted, refusal
from jaxmatch.formats.records import RowReader
from jaxmatch.formats.remarks import REFERENCE_NAME, stated_reference
from jaxmatch.formats.text import Line, read_lines
from jaxmatch.formats.traces import (
    REFERENCE_OHMS,
    Setting,
    Trace,
    make_trace,
    stack_matrix,
    to_complex,
)
from jaxmatch.formats.units import in_hertz, is_frequency_unit, split_label

_FORMS = {"ri": "ri", "magangle": "ma", "ma": "ma", "dbangle": "db", "db": "db"}
_ENTRY = re.compile(r"([syz])(?:\[?(\d),?(\d)\]?)?")
_REFERENCE = re.compile(rf"(?i)(?:{REFERENCE_NAME})(?:\[(\d)\])?")
_OTHER_SEPARATOR = re.compile(r"[0-9][\s;]++[-+0-9]")
_KEYWORDS = ("var", "data", "end", "seg", "var_list_end", "seg_list_end")
# An analyser may save one measurement as each of these, beside the corrected DATA. Best first.
_LESSER_PACKAGES = ("FORMATTED", "RAW_DATA", "MEMORY")


@dataclass
class _Package:
    """What lies between one CITIFILE line and the next. Lists follow in the declared order."""

    start: int
    name: str = ""
    reference: complex = REFERENCE_OHMS
    variables: list[tuple[str, int]] = field(default_factory=list)
    axes: list[np.ndarray] = field(default_factory=list)
    declared: list[tuple[str, str]] = field(default_factory=list)
    # Each array's values and lines; None for one that is real or of no use.
    arrays: list[tuple[np.ndarray, np.ndarray] | None] = field(default_factory=list)
    constants: dict[str, float] = field(default_factory=dict)

    @property
    def is_display(self) -> bool:
        """Whether it holds dB, SWR or the like. Only a Smith or polar chart has a second part."""
        arrays = (own[0] for own in self.arrays if own and np.iscomplexobj(own[0]))
        return self.name == "FORMATTED" and any(x.any() and not x.imag.any() for x in arrays)

    @property
    def rank(self) -> int:
        """The lower, the better it stands for the measurement."""
        if self.name not in _LESSER_PACKAGES:
            return -1
        return len(_LESSER_PACKAGES) if self.is_display else _LESSER_PACKAGES.index(self.name)


def read_citi(path: Path, notes: Notes) -> list[Trace]:
    """One trace for each package of network data, with the setting of each row."""
    lines = _content(path)
    packages: list[_Package] = []
    for line, text in lines:
        if text.lower().startswith("citifile"):
            packages.append(_Package(line))
        elif packages:
            _take_statement(path, line, text, lines, packages[-1])
    if not packages:
        raise refusal(path, None, "there is no CITIFILE line")
    packages = _with_networks(path, packages, notes)
    # Most constants describe the instrument; one that differs between packages is a setting.
    varying = [
        name
        for name, value in packages[0].constants.items()
        if name.lower() != "time" and any(p.constants.get(name) != value for p in packages)
    ]
    return [_trace(path, own, varying) for own in _best_packages(path, packages, varying, notes)]


def _with_networks(path: Path, packages: list[_Package], notes: Notes) -> list[_Package]:
    """The packages but for those of an instrument's state, a calibration or the like."""
    kept, others = list[_Package](), list[_Package]()
    for package in packages:
        is_network = any(_ENTRY.fullmatch(name) for name, _ in package.declared)
        (kept if is_network else others).append(package)
    if not kept and not any(package.declared for package in packages):
        cause = "there is no DATA line: the file holds at most an instrument's state, and no trace"
        raise refusal(path, packages[0].start, cause)
    # One that is named like the data, or not at all, may have been cut short.
    names = {"", *(package.name for package in kept)}
    for package in (package for package in others if package.name in names):
        notes.add("no network", locate(path, package.start), "left out, as it holds no S, Y or Z")
    return kept or [next(package for package in others if package.declared)]


def _best_packages(
    path: Path, packages: list[_Package], constants: list[str], notes: Notes
) -> Iterator[_Package]:
    """At each setting, the corrected data, or else the next best."""
    settings = [tuple(map(package.constants.get, constants)) for package in packages]
    best: dict[tuple[float | None, ...], int] = {}
    for package, setting in zip(packages, settings, strict=True):
        best[setting] = min(package.rank, best.get(setting, package.rank))
    for package, setting in zip(packages, settings, strict=True):
        place = locate(path, package.start)
        if package.rank > best[setting]:
            if package.name == "MEMORY":
                notes.add("memory", place, "the stored trace, MEMORY, is left out")
            continue
        if package.is_display:
            cause = "NAME FORMATTED holds the display's values, such as dB or SWR, with no phase"
            raise refusal(place, None, f"{cause}: save the DATA array, or a Touchstone file")
        if package.name == "RAW_DATA":
            message = "NAME RAW_DATA is uncorrected, with no calibration: save the DATA array"
            notes.add("uncorrected", place, message)
        yield package


def _content(path: Path) -> Iterator[Line]:
    for line, whole in read_lines(path):
        text = whole.partition("!")[0].strip()
        if text and text[0] != "#":
            yield line, text


def _take_statement(
    path: Path, line: int, text: str, lines: Iterator[Line], package: _Package
) -> None:
    keyword, *tokens = text.split()
    keyword = keyword.lower()
    if keyword == "var" and len(tokens) >= 3 and re.fullmatch(r"[1-9][0-9]{0,11}", tokens[-1]):
        if package.arrays:
            raise refusal(path, line, "a variable is declared after the data")
        package.variables.append((" ".join(tokens[:-2]), int(tokens[-1])))
        check_points(path, math.prod(count for _, count in package.variables))
    elif keyword == "data" and len(tokens) >= 2:
        package.declared.append(("".join(tokens[:-1]).lower(), tokens[-1].lower()))
    elif keyword in ("var_list_begin", "seg_list_begin"):
        if len(package.axes) == len(package.variables):
            raise refusal(path, line, "this list has no VAR line")
        count = package.variables[len(package.axes)][1]
        body = _until(path, line, lines, keyword.replace("begin", "end"))
        package.axes.append(_read_axis(path, line, body, count))
    elif keyword == "begin":
        if len(package.arrays) == len(package.declared):
            raise refusal(path, line, "this block has no DATA line")
        package.arrays.append(_read_array(path, line, _until(path, line, lines, "end"), package))
    elif keyword == "constant":
        if len(tokens) == 2 and is_number(tokens[1]):
            package.constants[tokens[0]] = parse_number(tokens[1])
    elif keyword == "name":
        package.name = "_".join(tokens).upper()
    elif keyword in _KEYWORDS or not keyword[0].isalpha():
        raise refusal(path, line, f"{quoted(text)} is not a CITI statement that can be read")
    # The standard says to ignore other keywords.
    elif keyword.endswith("_begin"):
        sum(1 for _ in _until(path, line, lines, keyword.removesuffix("begin") + "end"))
    elif keyword != "comment" and (ohms := stated_reference(path, [(line, text)])):
        package.reference = ohms


def _until(path: Path, start: int, lines: Iterator[Line], end: str) -> Iterator[Line]:
    for line, text in lines:
        if text.lower() == end:
            return
        yield line, text
    raise refusal(path, start, f"this block has no {end.upper()}")


def _read_axis(path: Path, start: int, body: Iterator[Line], count: int) -> np.ndarray:
    numerals, values = Numerals(path), array("d")
    for line, text in body:
        if text[:3].lower() != "seg":
            values.append(float(numerals.plain(line, text)))
            continue
        segment = [float(number) for number in numerals.row(line, text[3:])]
        if len(segment) != 3 or not 1 <= segment[2] <= count - len(values):
            raise refusal(
                path, line, f"expected 'SEG start stop points', for {count} points in all"
            )
        values.extend(np.linspace(segment[0], segment[1], int(segment[2])))
    if len(values) != count:
        raise refusal(path, start, f"{count} values are declared, but the list has {len(values)}")
    return np.array(values)


def _read_array(
    path: Path, start: int, body: Iterator[Line], package: _Package
) -> tuple[np.ndarray, np.ndarray] | None:
    name, form = package.declared[len(package.arrays)]
    is_reference = _REFERENCE.fullmatch(name) is not None
    is_wanted = is_reference or (_ENTRY.fullmatch(name) and form in _FORMS)
    reader = RowReader(Numerals(path))
    for line, text in body:
        if is_wanted:
            # The format's own separator is the comma; any other one frees it to be a decimal mark.
            lone_comma = text.count(",") == 1 and not _OTHER_SEPARATOR.search(text)
            reader.add(line, text.replace(",", " ").strip() or "nan nan" if lone_comma else text)
    if not is_wanted:
        return None
    lines, counts, values = reader.rows()
    count = math.prod(count for _, count in package.variables)
    width = 2 if form in _FORMS else 1
    if form == "db" and (counts == 1).all():
        return None
    if (counts != width).any():
        expected = "two numbers such as 0.1,0.2" if width == 2 else "one number"
        raise refusal(path, lines[(counts != width).argmax()], f"expected {expected}")
    if len(lines) != count:
        raise refusal(path, start, f"{count} points are declared, but the block has {len(lines)}")
    if width == 1:
        return values, lines
    return to_complex(path, lines, _FORMS[form], values[::2], values[1::2]), lines


def _trace(path: Path, package: _Package, constants: list[str]) -> Trace:
    labels = [split_label(name) for name, _ in package.variables]
    is_frequency = [
        name.lower() in ("f", "freq", "frequency") and is_frequency_unit(unit or "Hz")
        for name, unit in labels
    ]
    if sum(is_frequency) != 1:
        raise refusal(path, package.start, "expected one variable named FREQ")
    if len(package.axes) < len(labels) or len(package.arrays) < len(package.declared):
        raise refusal(path, package.start, "a VAR or DATA line has no list of values")
    parameter, entries = _network_arrays(path, package)
    by_key = {key: own for key, (own, _) in entries.items()}
    matrix, ports = stack_matrix(path, package.start, parameter, by_key)
    values, lines = (np.stack(own) for own in zip(*entries.values(), strict=True))
    # A row's line is that of its first entry, unless another one is at fault.
    lines = lines[np.isfinite(values).argmin(0), np.arange(len(matrix))]
    ohms = np.full((len(matrix), len(ports)), package.reference, complex)
    given = {name: np.array([value]) for name, value in package.constants.items()}
    given |= {d[0]: own[0] for d, own in zip(package.declared, package.arrays, strict=True) if own}
    for name, impedance in given.items():
        if port := _REFERENCE.fullmatch(name):
            ohms[:, [port[1] in (None, number) for number in ports]] = impedance[:, None]
    # The variable that is declared last changes fastest.
    grids = [grid.ravel() for grid in np.meshgrid(*package.axes, indexing="ij")]
    at = is_frequency.index(True)
    frequency = in_hertz(grids.pop(at), labels.pop(at)[1])
    settings = [Setting(name, unit, grid) for (name, unit), grid in zip(labels, grids, strict=True)]
    settings += [
        Setting(*split_label(name), package.constants[name])
        for name in constants
        if name in package.constants
    ]
    trace = make_trace(path, frequency, matrix, lines, parameter=parameter, reference=ohms)
    return replace(trace, settings=tuple(settings))


def _network_arrays(
    path: Path, package: _Package
) -> tuple[str, dict[str, tuple[np.ndarray, np.ndarray]]]:
    """The kind of parameter, and the arrays of its entries."""
    found: dict[str, dict[str, tuple[np.ndarray, np.ndarray]]] = {}
    for (name, _), own in zip(package.declared, package.arrays, strict=True):
        if own and (entry := _ENTRY.fullmatch(name)):
            key = (entry[2] or "1") + (entry[3] or "1")
            if found.setdefault(entry[1], {}).setdefault(key, own) is not own:
                raise refusal(path, package.start, f"{name.upper()} is declared twice")
    if not found:
        is_real = any(form in ("mag", "db") for _, form in package.declared)
        cause = "no DATA line names S, Y or Z parameters as RI, MAGANGLE or DBANGLE"
        raise refusal(path, package.start, f"{cause}: {NO_PHASE}" if is_real else cause)
    parameter = min(found, key="szy".index)
    return parameter, found[parameter]
