"""Settings from the names of files and networks, and from their named variables."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from jaxmatch.formats.numerals import Numerals, parse_number
from jaxmatch.formats.problems import quoted, refusal
from jaxmatch.formats.traces import Setting, Trace
from jaxmatch.formats.units import is_frequency_unit, known_unit, split_label, split_quantity

Settings = tuple[Setting, ...]

_DIGITS = r"[0-9]+(?:[.,pP][0-9]+)?(?:[eE][+-]?[0-9]+)?"
_ASSIGNED = re.compile(rf"\s*=\s*([+-]?(?:{_DIGITS}|\.[0-9]+))")
_BARE = re.compile(rf"((?:(?<![^\W_])\.)?{_DIGITS})")
_TOKEN = re.compile(r"[^\W_]+|[°%]")
_ADVICE = "name the files like cp=1.5_cs=2.s2p, or list them in a manifest"

# The name of a number that may only count the measurements.
COUNTER = re.compile(r"(?i)index|idx|id|state|run|sweep|trace|file|meas(urement)?|time(stamp)?")


class _Field(NamedTuple):
    """A number in a name, with the text on either side, and whether it is half of 4n7."""

    before: str
    label: list[str]
    digits: str
    unit: str
    after: str
    is_split: bool


def settings_from_names(origins: Sequence[object], names: Sequence[str]) -> list[Settings]:
    """The setting in each name (without its ending), with the controls in the name's order.

    All names are read together: without "=", only what differs between them shows a control.
    """
    names = [name.replace("\u2212", "-") for name in names]
    if any("=" in name for name in names):
        return [_assigned(origin, name) for origin, name in zip(origins, names, strict=True)]
    rows = [_fields(_BARE, name) for name in names]
    patterns = [_pattern(row) for row in rows]
    usual = Counter(patterns).most_common(1)[0][0]
    for origin, pattern in zip(origins, patterns, strict=True):
        if pattern != usual:
            example = names[patterns.index(usual)]
            raise refusal(origin, None, f"the name is not built like {example!r}: {_ADVICE}")
    return _varying(origins, rows)


def settings_from_variables(
    origins: Sequence[object], variables: Sequence[Mapping[str, object]]
) -> list[Settings]:
    """The setting in each state's variables, such as {"cp": 1.5} or {"cp": "1.5 pF"}.

    A variable that is text in every state is a label. If there is nothing else, and the labels
    tell the states apart, they are read as names.
    """
    parsed = [{key: split_quantity(str(own[key])) for key in own} for own in variables]
    numeric = {key for own in parsed for key, quantity in own.items() if quantity}
    if not numeric:
        return _settings_from_labels(origins, variables)
    states, numerals = [], Numerals(origins[0])
    for origin, written, own in zip(origins, variables, parsed, strict=True):
        state = []
        for key, quantity in own.items():
            if quantity:
                name, unit = split_label(str(key))
                value = float(numerals.plain(None, quantity[0]))
                state.append(Setting(name, quantity[1] or unit, value))
            elif key in numeric:
                raise refusal(origin, None, f"{key} is {quoted(str(written[key]))}, not a number")
        states.append(tuple(state))
    return states


def differing_labels(variables: Sequence[Mapping[str, object]]) -> tuple[str, ...]:
    """The variables whose text differs from state to state."""
    texts: dict[str, set[str]] = {}
    for key, value in (item for own in variables for item in own.items()):
        if not split_quantity(str(value)):
            texts.setdefault(key, set()).add(str(value))
    return without_times(key for key, values in texts.items() if len(values) > 1)


def without_times(labels: Iterable[str]) -> tuple[str, ...]:
    """The labels but for those of a time or a date, which tell no states apart."""
    return tuple(label for label in labels if not re.search(r"(?i)time|date", str(label)))


def _settings_from_labels(
    origins: Sequence[object], variables: Sequence[Mapping[str, object]]
) -> list[Settings]:
    labels = ["_".join(map(str, own.values())) for own in variables]
    try:
        return settings_from_names(origins, labels)
    except ValueError:
        if not (keys := differing_labels(variables)):
            return [()] * len(labels)
    at = next(at for at, own in enumerate(variables) if keys[0] in own)
    name, example = keys[0], quoted(str(variables[at][keys[0]]))
    cause = (
        f"the values of the variable {name} are text, such as {example}, and not numbers: "
        f"give each state a number, as in {name} = 1.5"
    )
    raise refusal(origins[at], None, cause)


def varying_parameters(traces: Sequence[Trace]) -> list[Settings]:
    """Each run's setting: those of its simulation's numbers that differ from run to run."""
    numbers: dict[str, set[tuple[float, str]]] = {}
    for trace in traces:
        for name, text in trace.parameters.items():
            if quantity := split_quantity(text):
                numbers.setdefault(name, set()).add((parse_number(quantity[0]), quantity[1]))
    varying = [name for name, values in numbers.items() if len(values) > 1]
    for trace in traces:
        if lacking := [name for name in varying if name not in trace.parameters]:
            raise refusal(
                trace.place(), None, f"the other runs give {lacking[0]}, but this does not"
            )
    variables = [{name: trace.parameters[name] for name in varying} for trace in traces]
    return settings_from_variables([trace.place() for trace in traces], variables)


def with_varying_parameters(traces: list[Trace]) -> list[Trace]:
    """One file's runs, each with that setting before any that it has already."""
    if len(traces) == 1:
        return traces
    found = zip(traces, varying_parameters(traces), strict=True)
    return [replace(trace, settings=own + trace.settings) for trace, own in found]


def _pattern(fields: list[_Field]) -> tuple[str, ...]:
    """A name's tokens without its numbers and units: 1_open and 2_short are not one series."""
    ending = [_split_gap(field.after, is_last=True)[1] for field in fields[-1:]]
    return tuple(" ".join(tokens).casefold() for tokens in [f.label for f in fields] + ending)


def _assigned(origin: object, name: str) -> Settings:
    fields = _fields(_ASSIGNED, name)
    if not fields or len(fields) != name.count("=") or not all(field.label for field in fields):
        raise refusal(origin, None, f"the name does not give each setting as a number: {_ADVICE}")
    for field in fields:
        # 1_5pF and 4n7 are decimal fractions to some people, and 1.2.3 is nothing.
        if re.match(r"[.,]?[0-9]|[nukVR][0-9]|_[0-9]+[fpnum][FfHhVv]", field.after):
            raise _unclear(origin, field)
    # What leads the first name is a title, as in tuner_cp=1_cs=2, unless all names are as long.
    length = min((len(field.label) for field in fields[1:]), default=1)
    length = max(length, 1 + fields[0].label[-1].isdigit())
    labels = [fields[0].label[-length:], *(field.label for field in fields[1:])]
    return tuple(
        Setting("_".join(label), field.unit, _value(field.digits))
        for label, field in zip(labels, fields, strict=True)
    )


def _varying(origins: Sequence[object], rows: list[list[_Field]]) -> list[Settings]:
    controls: list[list[Setting]] = []
    previous: _Field | None = None
    for column in zip(*rows, strict=True):
        first = column[0]
        name = first.label[-1] if first.label else ""
        if not name and previous and previous.before[-1:].isalpha() and not previous.unit:
            name = "".join(previous.label[-1:]) + previous.digits  # C1_5pF
        varies = len({(_value(f.digits), f.unit, f.before[-1:] == "-") for f in column}) > 1
        is_quantity = known_unit(first.unit) and not is_frequency_unit(first.unit)
        if varies or (name and is_quantity and first.unit not in ("dB", "dBm", "ohm")):
            values = _signed_values(origins, column, name)
            controls.append([Setting(name, f.unit, v) for f, v in zip(column, values, strict=True)])
        previous = None if varies else first
    found = [control[0].name.casefold() for control in controls]
    if len(found) > 1 and ("" in found or len(set(found)) < len(found)):
        cause = f"several numbers in the names could be settings, without a name each: {_ADVICE}"
        raise refusal(origins[0], None, cause)
    return [
        tuple(control[row]._replace(name=control[0].name or "setting") for control in controls)
        for row in range(len(rows))
    ]


def _signed_values(origins: Sequence[object], column: Sequence[_Field], name: str) -> list[float]:
    """A dash that every name has only sets the number apart, as in state-1 and state-2."""
    dashed = [field.before.endswith("-") for field in column]
    signed = not all(dashed) or any(re.search(r"(^|[-_ (])-$", f.before) for f in column)
    if signed and all(dashed):
        dashed = [bool(re.search(r"(^|[-_ (])-$", field.before)) for field in column]
    is_voltage = column[0].unit.endswith("V") or re.match(r"(?i)v.?$|v?bias|volt", name)
    if is_voltage and not signed:
        cause = "the dash may or may not be a minus sign: write name=-1 or name=1"
        raise refusal(origins[0], None, cause)
    for origin, field in zip(origins, column, strict=True):
        # Another number follows at once, as in 4n7, 3V3, cp1_5 and 1.2.3; or 1,2 is a list.
        runs_on = field.after in (".", ",") or (field.after == "_" and name)
        if runs_on or field.is_split or ("," in field.digits and not name):
            raise _unclear(origin, field)
    return [
        -_value(field.digits) if signed and dash else _value(field.digits)
        for field, dash in zip(column, dashed, strict=True)
    ]


def _fields(number: re.Pattern[str], name: str) -> list[_Field]:
    pieces = number.split(name)
    gaps, numbers = pieces[::2], pieces[1::2]
    fields = []
    label = _TOKEN.findall(gaps[0])
    for index, digits in enumerate(numbers):
        unit, following = _split_gap(gaps[index + 1], is_last=index == len(numbers) - 1)
        inner = gaps[max(index, 1) : min(index + 2, len(numbers))]
        is_split = any(gap in ("n", "u", "k", "V", "R") for gap in inner)
        fields.append(_Field(gaps[index], label, digits, unit, gaps[index + 1], is_split))
        label = following
    return fields


def _split_gap(gap: str, is_last: bool) -> tuple[str, list[str]]:
    """The unit of the number before some text, and the tokens left for the number after it."""
    tokens = _TOKEN.findall(gap)
    if not tokens:
        return "", []
    first, attached = tokens[0], gap.startswith(tokens[0])
    unit = known_unit(first)
    spare = is_last or len(tokens) > 1
    if attached and first.isalpha() and spare:
        return unit or first, tokens[1:]
    if unit and (spare or attached) and (len(first) > 1 or not first.isalpha()):
        return unit, tokens[1:]
    if unit == "V" and (is_last or (attached and gap != first)):
        return unit, tokens[1:]
    if attached and (unit := known_unit(first[:2])) and unit[-1] in "FHV" and first[2:]:
        return unit, [first[2:], *tokens[1:]]  # Cp1pFCs2pF
    return "", tokens


def _value(digits: str) -> float:
    return parse_number(digits.lower().replace("p", "."))


def _unclear(origin: object, field: _Field) -> ValueError:
    written = quoted(field.digits + field.after)
    return refusal(origin, None, f"it is unclear where the number in {written} ends: {_ADVICE}")
