"""Network parameters and their reference impedances from a table's columns."""

import re
from typing import NamedTuple

import numpy as np

from jaxmatch.formats.problems import NO_PHASE, Notes, refusal
from jaxmatch.formats.remarks import (
    UNKNOWN_REFERENCE,
    stated_entries,
    stated_references,
    unnormalised_line,
)
from jaxmatch.formats.tables.labels import Label
from jaxmatch.formats.tables.table import Column, CsvTable
from jaxmatch.formats.traces import (
    REFERENCE_OHMS,
    Trace,
    check_reflection,
    make_trace,
    stack_matrix,
    to_complex,
)
from jaxmatch.formats.units import power_between

# One entry's columns, by their part.
Parts = dict[str, Column]

_SIZES, _TURNS = ("mag", "db", "size", "whole", "loss"), ("deg", "rad", "angle")
_UNITS = {"db": "dB", "loss": "dB", "deg": "deg", "angle": "deg", "rad": "rad"}
_FULL_TURN = 2 * np.pi + 0.01
# Columns that restate each other agree to this, however they were rounded.
_ROUNDING = 0.02
# No calibration error makes a reflection this large.
_IMPLAUSIBLE = 3
_FACING = {
    "1": re.compile(r"in|input|rf_?in|source|src|tx|radio|feed|pa"),
    "2": re.compile(r"out|output|rf_?out|load|ant|antenna"),
}
_R = re.compile(r"(?i)r(?![a-z])")
_BARE = re.compile(r"(?i)[szy]\d\d|gamma|rho")


class _Sorted(NamedTuple):
    """A table's columns by quantity and entry, those that repeat one, and each port's number."""

    entries: dict[str, dict[str, Parts]]
    repeats: dict[Column, Column]
    ports: dict[str, str]

    def parts(self, quantities: str) -> list[Parts]:
        return [parts for name in quantities for parts in self.entries[name].values()]

    def columns(self, quantities: str) -> set[Column]:
        return {column for parts in self.parts(quantities) for column in parts.values()}


def take_network(
    table: CsvTable, frequency: np.ndarray, notes: Notes
) -> tuple[Trace, list[Column]]:
    """The network data at 50 ohm, and the columns that they do not explain.

    S is preferred to Z and Y. But a bare "Mag" and "Phase" count as the reflection's only if an
    impedance beside them agrees.
    """
    found, path = _sort_columns(table, notes), table.header.path
    usable = [name for name in "szy" if any(map(_form, found.parts(name)))]
    if not usable:
        raise _incomplete(table, found.parts("szy"))

    def read(name: str) -> Trace:
        matrix, ports = _matrix(table, name, found)
        ohms = _reference(table, found, ports, notes) if name == "s" else REFERENCE_OHMS
        return make_trace(path, frequency, matrix, table.lines, parameter=name, reference=ohms)

    def agree() -> bool:
        try:
            return not (abs(read("s").s - read("z").s) > _ROUNDING).any()
        except ValueError:
            return False

    name, has_z = usable[0], "z" in usable and all(len(found.entries[n]) == 1 for n in usable)
    if name == "s" and has_z:
        (parts,) = found.parts("s")
        if all(parts[part].meaning.ports for part in _form(parts)):
            has_z = agree()
            if not has_z and not any(c.meaning.is_common for c in found.columns("z")):
                message = "S is read, but the impedance beside it disagrees: check the reference"
                notes.add("impedance", table.header.place, message)
        elif "loss" in _form(parts) or not agree():
            name = "z"
    trace = read(name)
    if name == "s" and np.mean(abs(trace.s) > _IMPLAUSIBLE) > 0.5:
        cause = "the values are far too large for S: if they are in ohms or dB, label them so"
        raise table.header.refusal(cause)
    # Without an impedance to belong to, a column such as "R" or "theta" may be a control.
    related = found.columns("szy") | found.repeats.keys()
    explained = found.columns(name) | {c for c in related if has_z or not c.meaning.is_common}
    rest = (column for column in table.columns if column not in explained)
    return trace, [column for column in rest if column.meaning.quantity != "reference"]


def _sort_columns(table: CsvTable, notes: Notes) -> _Sorted:
    labels = {c: own for c in table.columns if (own := c.meaning).part}
    labels = {c: own for c, own in labels.items() if own.quantity != "reference"}
    ports = _number_ports(table, list(labels.values()), notes)
    keys = {c: "".join(map(ports.__getitem__, own.ports)) for c, own in labels.items()}
    named = [keys[c] for c, own in labels.items() if own.ports and own.quantity == "s"]
    line, stated = (None, set[str]()) if named else stated_entries(table.header.remarks)
    if not any(len(set(own.ports)) > 1 for own in labels.values()):
        check_reflection(table.header.path, line, stated)
    only = named[0] if named else stated.pop() if len(stated) == 1 else "11"
    kinds = {(own.quantity, own.part) for own in labels.values()}
    sized = {quantity for quantity, part in kinds if part in _SIZES}
    found = _Sorted({name: {} for name in "szy"}, {}, ports)
    for column, own in labels.items():
        quantity = own.quantity or "s"
        # R is a real part beside I, but a resistance beside X. A bare phase goes with the size.
        is_resistance = _R.match(column.label) and ("z", "im") in kinds
        if not own.quantity and (is_resistance or (own.part in _TURNS and sized == {"z"})):
            quantity = "z"
        elif not own.quantity and len(named) >= 2:
            continue  # Beside complete pairs it is a control, as of a phase shifter.
        key = keys[column] or (only if quantity == "s" else "11")
        first = found.entries[quantity].setdefault(key, {}).setdefault(own.part, column)
        if first is not column:
            found.repeats[column] = first
    # Beside complete values, a bare S12 may be the twelfth switch.
    entries = [(group, key, group[key]) for group in found.entries.values() for key in group]
    for group, key, parts in entries if any(_form(parts) for *_, parts in entries) else ():
        if "whole" in parts.keys() - _form(parts) and _BARE.fullmatch(parts["whole"].label):
            del parts["whole"]
        if not parts:
            del group[key]
    return found


def _restates(first: Column, second: Column) -> bool:
    is_unwrapped = re.search(r"(?i)unwrap|cang", first.label + second.label)
    same = np.array_equal(first.values, second.values, equal_nan=True)
    return first.label != second.label and bool(same or is_unwrapped)


def _number_ports(table: CsvTable, labels: list[Label], notes: Notes) -> dict[str, str]:
    """Each port's number, where a simulator gives them names."""
    names = list(dict.fromkeys(port for own in labels for port in own.ports))
    if all(re.fullmatch("[1-9]", name) for name in names):
        return {name: name for name in names}
    if len(names) > 2 or any(":" in name for name in names):
        cause = f"the ports or modes {', '.join(names[:4])}, but a tuner has two and a load has one"
        raise table.header.refusal(cause)
    stems = [re.sub(r"_t1$", "", name) for name in names]
    facing = [[key for key, pattern in _FACING.items() if pattern.fullmatch(s)] for s in stems]
    if len({re.sub(r"[0-9]+", "", stem) for stem in stems}) == 1:
        names.sort(key=lambda name: (len(name), name))
    elif facing[0] != facing[1]:
        names = names[::-1] if facing[0] == ["2"] or facing[1] == ["1"] else names
    else:
        message = f"{names[0]!r} comes first, so it is taken as port 1, facing the transmitter"
        notes.add("named ports", table.header.place, message)
    return dict(zip(names, "12", strict=False))


def _form(parts: Parts) -> tuple[str, ...]:
    """The parts that make an entry's complex value; none if it is incomplete."""
    if "re" in parts and "im" in parts:
        return "re", "im"
    if "whole" in parts and np.iscomplexobj(parts["whole"].values):
        return ("whole",)
    size, turn = (next((k for k in kinds if k in parts), "") for kinds in (_SIZES, _TURNS))
    return (size, turn) if size and turn else ()


def _incomplete(table: CsvTable, entries: list[Parts]) -> ValueError:
    columns = [column for parts in entries for column in parts.values()]
    unknown = [c.label for c in table.columns if c.meaning.quantity == "doubtful"]
    for column in columns:
        column.numbers(table.header, column.unit or "")
    if unknown:
        cause = f"{unknown[0]!r} is not understood: label the columns like s11_re and s11_im"
    elif all(column.meaning.part in _SIZES for column in columns):
        labels = ", ".join(repr(column.label) for column in (columns or table.columns)[:4])
        cause = f"expected a header with a phase, but it has {labels}: {NO_PHASE}"
    else:
        advice = "give real/imaginary, magnitude/phase or dB/phase"
        cause = f"{columns[0].label!r} lacks its other half: {advice}"
    return table.header.refusal(cause)


def _matrix(table: CsvTable, parameter: str, found: _Sorted) -> tuple[np.ndarray, list[str]]:
    entries = found.entries[parameter]
    # Beside a load's reflection, the size of S21 is only what leaked to the other port.
    complete = [key for key, parts in entries.items() if _form(parts) or key[0] == key[1]]
    if len(complete) == 1 and all(key[1] * 2 == complete[0] for key in entries):
        entries = {key: entries[key] for key in complete}
    if lacking := [parts for parts in entries.values() if not _form(parts)]:
        raise _incomplete(table, lacking)
    columns = {parts[part]: part for parts in entries.values() for part in _form(parts)}
    for column, first in found.repeats.items():
        if first in columns and not _restates(first, column):
            raise table.header.refusal(f"{column.label!r} repeats another column")
    angles = [column.values for column, part in columns.items() if part == "angle"]
    in_degrees = any((abs(own) > _FULL_TURN).any() for own in angles)
    # Sizes without a scale are decibels if they are mostly negative, as LibreVNA's "Magnitude".
    signs = [np.sign(own.values) for own, part in columns.items() if _lacks_scale(own, part)]
    in_db = bool(np.nansum(signs) < 0)
    values = {key: _combine(table, parts, in_degrees, in_db) for key, parts in entries.items()}
    return stack_matrix(table.header.path, table.header.line, parameter, values)


def _lacks_scale(column: Column, part: str) -> bool:
    """Whether a column is a size of S that could be linear or in dB."""
    label = column.meaning
    if label.quantity not in ("", "s") or np.iscomplexobj(column.values):
        return False
    is_open = part == "mag" and bool(label.ports) and "lin" not in column.label.lower()
    return is_open or part in ("size", "whole")


def _combine(table: CsvTable, parts: Parts, in_degrees: bool, in_db: bool) -> np.ndarray:
    """One entry's complex values. The flags say what to make of parts without a scale."""
    header, form = table.header, _form(parts)
    first, *second = (_numbers(table, parts[part], part) for part in form)
    if form[0] == "re" or not second:
        return first + 1j * sum(second)
    (size, turn), (angles,) = form, second
    if turn == "angle" and not (in_degrees or parts[turn].unit) and (abs(angles) > 0).any():
        cause = f"{parts[turn].label!r} could be degrees or radians: add (deg) or (rad) to it"
        raise header.refusal(cause)
    if size == "loss" and np.nansum(np.sign(first)) > 0:
        first = -first  # Programs differ on the sign of a return loss.
    in_db = size in ("db", "loss") or (in_db and _lacks_scale(parts[size], size))
    degrees = np.degrees(angles) if turn == "rad" else angles
    return to_complex(header.path, table.lines, "db" if in_db else "ma", first, degrees)


def _numbers(table: CsvTable, column: Column, part: str) -> np.ndarray:
    """A part's values, in ohms if it is an impedance's."""
    label = column.meaning
    in_ohms = label.quantity in ("z", "reference") or column.label in ("R", "r")
    wanted = _UNITS.get(part, "ohm" if in_ohms else "")
    values, unit = column.numbers(table.header, label.unit if wanted == "ohm" else wanted)
    power = power_between(unit or wanted, wanted)
    if power is None:
        cause = f"the cells under {column.label!r} are in {unit}: say so in the label"
        raise table.header.refusal(cause)
    return values * 10.0**power


def _reference(table: CsvTable, found: _Sorted, ports: list[str], notes: Notes) -> np.ndarray:
    """The ports' impedances, broadcast to `(N, P)`, from columns or else from remarks."""
    header = table.header
    given = _reference_columns(table, found)
    if not given:
        return _stated_reference(table, ports)
    values = []
    for port in ports:
        parts = given.get(port) or given.get("", {})
        if _form(parts):
            values.append(_combine(table, parts, in_degrees=False, in_db=False))
        elif real := parts.get("whole") or parts.get("re"):
            values.append(_numbers(table, real, "re"))
        else:
            cause = f"the columns give no complete reference impedance for port {port}"
            raise header.refusal(cause)
    ohms = np.stack(values, axis=-1)
    if (abs(ohms.imag) > _ROUNDING * abs(ohms)).any():
        message = "the reference is complex, and S is taken to be of power waves"
        notes.add("complex reference", header.place, message)
    return ohms


def _stated_reference(table: CsvTable, ports: list[str]) -> np.ndarray:
    header, (first, last) = table.header, table.lines[[0, -1]]
    outside = [own for own in header.remarks if not first < own[0] < last]
    stated, around = (
        stated_references(header.path, remarks) or stated_references(header.path, header.title)
        for remarks in (header.remarks, outside)
    )
    if not stated and (line := unnormalised_line([*header.remarks, *header.title])):
        raise refusal(header.path, line, UNKNOWN_REFERENCE)
    if stated not in ((), around or (REFERENCE_OHMS,)):
        raise header.refusal("a note among the rows changes the reference")
    if len(stated) < 2:
        return np.array(stated or REFERENCE_OHMS)
    if int(ports[-1]) > len(stated):
        raise header.refusal(f"the notes give no reference impedance for port {ports[-1]}")
    return np.array([stated[int(port) - 1] for port in ports])


def _reference_columns(table: CsvTable, found: _Sorted) -> dict[str, Parts]:
    """By port, or under "" for all. CST repeats the columns after each entry, for its port."""
    labels = [(column, column.meaning) for column in table.columns]
    own = [(label.ports, label.part) for _, label in labels if label.quantity == "reference"]
    repeats, last = len(set(own)) < len(own), ("", "")
    given: dict[str, Parts] = {}
    for column, label in labels:
        if label.quantity == "s" and label.ports:
            last = label.ports[0], label.ports[1]
        if label.quantity != "reference":
            continue
        if not label.part:
            cause = f"{column.label!r} seems to give the reference, but is not understood"
            raise table.header.refusal(f"{cause}: label it 'Z0 (ohm)'")
        port = label.ports[0] if label.ports else last[0] if repeats else ""
        if label.ports or not repeats or last[0] == last[1]:
            first = given.setdefault(found.ports.get(port, port), {}).setdefault(label.part, column)
            if not np.array_equal(first.values, column.values, equal_nan=True):
                cause = f"{column.label!r} gives a second reference impedance"
                raise table.header.refusal(cause)
    return given
