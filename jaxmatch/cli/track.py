"""`jaxmatch track`: one reading a line in, one setting a line out."""

import math
import re
import sys
from argparse import Namespace
from collections import deque
from contextlib import suppress

import numpy as np

from jaxmatch.cli.bands import parse_frequency
from jaxmatch.cli.targets import describe_target, given_target, model_at_port
from jaxmatch.domain import Control, Domain, describe_band, in_band
from jaxmatch.formats.numerals import (
    NUMBER,
    MarksError,
    Numerals,
    is_number,
    parse_number,
    spell_number,
)
from jaxmatch.formats.text import plain_text
from jaxmatch.formats.units import parse_quantity
from jaxmatch.planning.cases import Curve, sample
from jaxmatch.result import Status
from jaxmatch.rows import PLAUSIBLE, POSITIVE
from jaxmatch.tracking import Tracker
from jaxmatch.tracking.diagnosis import RECORD, Entry, Fault, likely_fault
from jaxmatch.tracking.hops import SAME_CHANNEL

_NUMBERS = ("noise", "directivity", "tolerance", "largest_load", "drift", "limit", "largest_probe")
_AT = re.compile(r"(?i)\s+at\b|@")
# Of a complex reading, an @ after its magnitude alone leads the angle, and not a setting.
_POLAR_AT = re.compile(rf"(?i)\(?{NUMBER}\s*(?:db)?\s*@")
# A quantity, perhaps named. A comma stays inside, so that 14,2MHz is never taken for 2 MHz.
_QUANTITY = re.compile(
    r"(?i)(?<![^\s,;@])(?:(?P<name>[^\s,;@=]+)\s*=\s*)?"
    r"(?P<value>[-+]?[\d.][\d.,]*(?<!,)(?:e[-+]?\d+)?(?P<hertz>\s*[kmg]?hz)?)(?![^\s,;:@])"
)
_FREQUENCY_NAMES = ("f", "freq", "frequency")
# Each way to give a magnitude, as a meter labels it.
_LABELLED = {
    "swr": re.compile(r"v?swr[\s:=]*(\S+?)(?::1)?|(\S+):1"),
    "return-loss": re.compile(r"(\S+?)\s*db"),
}


class Session:
    """One unit's loop: the tracker, its state, and the last setting that was printed."""

    def __init__(self, options: Namespace) -> None:
        self.options, self.model = options, model_at_port(options)
        self.domain, self.target = self.model.domain, given_target(options)
        self.frequency = _first_frequency(options.frequency, self.domain)
        self.tracker = self._tracker_at(self.frequency)
        self.state = self.tracker.init(self.frequency)
        self.record: deque[Entry] = deque(maxlen=RECORD)
        self.fault: Fault | None = None
        if options.start is None:
            self.setting = self._start()
        else:
            middle = [_nearest(control, control.middle) for control in self.domain.controls]
            self.setting = parse_setting(options.start, self.domain, middle)
        # Compiled now, so that the first reading and hop are answered as quickly as the others.
        self.tracker.update(self.state, 0j if self.tracker.phase else 0.0, self.setting)
        self.tracker.retune(self.state, self.frequency)

    def answer(self, line: str) -> Status:
        """Take a line in, and find the next setting. A bad line raises, and changes nothing."""
        kind, (text, frequency) = self.options.reading, split_frequency(line, self.domain)
        if frequency is not None and not text:
            self._hop(frequency)
            self.setting = self._start()
            return Status.UNCERTAIN
        reading, stated = split_line(text, kind)
        applied = self.setting
        if stated is not None:
            applied = parse_setting(stated, self.domain, applied)
        gamma = parse_reading(reading, kind)
        if frequency is not None:
            self._hop(frequency)
        self.state, result = self.tracker.update(self.state, gamma, applied)
        self.record.append(Entry(gamma, tuple(applied), float(self.state.trust.evidence)))
        self.setting = np.asarray(result.controls).tolist()
        return Status(int(result.status))

    def new_fault(self, status: Status) -> Fault | None:
        """The fault that the readings show, unless it has been named since the last OK."""
        named, noise = self.fault, self.options.noise
        if status == Status.OK:
            self.fault = None
        elif status != Status.INVALID:
            self.fault = likely_fault(self.tracker, self.frequency, noise, self.record, named)
        return None if self.fault == named else self.fault

    def _hop(self, frequency: float) -> None:
        if frequency != self.frequency:
            self.tracker = self._tracker_at(frequency)
            if not math.isclose(frequency, self.frequency, rel_tol=SAME_CHANNEL):
                self.record.clear()
            self.state, self.frequency = self.tracker.retune(self.state, frequency), frequency

    def _tracker_at(self, frequency: float) -> Tracker:
        numbers = {name: getattr(self.options, name) for name in _NUMBERS}
        if self.target is not None:
            numbers |= _target_at(self.target, frequency, self.options.limit)
        return Tracker(self.model, phase=self.options.reading == "complex", **numbers)

    def _start(self) -> list[float]:
        return np.asarray(self.tracker.start(self.state)).tolist()


def run(options: Namespace) -> None:
    session = Session(options)
    domain = session.domain
    if session.target is not None:
        print(describe_target(session.target, options.port), file=sys.stderr)
    print(f"ready: read at {_spelled(domain, session.setting)}", file=sys.stderr, flush=True)

    if hasattr(sys.stdin, "reconfigure"):
        sys.stdin.reconfigure(encoding="utf-8-sig", errors="replace")
    for number, line in enumerate(sys.stdin, start=1):
        if not (text := line.partition("#")[0].strip()):
            continue
        try:
            status = session.answer(text)
        except ValueError as error:
            print(f"jaxmatch: line {number}: {error}", file=sys.stderr, flush=True)
            status = Status.INVALID
        print(_spelled(domain, session.setting), status.name, flush=True)
        if fault := session.new_fault(status):
            print(f"jaxmatch: warning: line {number}: {fault.value}", file=sys.stderr, flush=True)


def split_frequency(text: str, domain: Domain) -> tuple[str, float | None]:
    """A line without its frequency, and that frequency in Hz if it has one."""
    found = [
        each
        for each in _QUANTITY.finditer(text)
        # A control may have such a name, or such a unit.
        if each["name"] not in domain.names and (each["hertz"] or each["name"])
        if each["name"] is None or each["name"].lower() in _FREQUENCY_NAMES
    ]
    if not found:
        return text, None
    if len(found) > 1:
        raise ValueError(f"{text!r} has more than one frequency")
    before, after = text[: found[0].start()].strip(" \t,;"), text[found[0].end() :].strip(" \t,;:")
    # In "1.8 at 7MHz at L=3" or "1.8 at 7MHz", the frequency takes its "at" with it.
    if not after or _AT.match(f" {after}"):
        before = re.sub(r"(?i)(\bat|@)$", "", before)
    return f"{before} {after}".strip(), _frequency(found[0]["value"], domain, "the frequency")


def split_line(text: str, kind: str) -> tuple[str, str | None]:
    """A line's reading, and the setting after its "at" or "@", if it has one."""
    polar = _POLAR_AT.match(text) if kind == "complex" else None
    at = _AT.search(text, polar.end() if polar else 0)
    return (text[: at.start()], text[at.end() :]) if at else (text, None)


def parse_reading(text: str, kind: str) -> complex | float:
    """Γ from a line of the kind "complex"; |Γ| from "magnitude", "swr" or "return-loss"."""
    text = " ".join(plain_text(text).lower().split()).strip('"')
    with np.errstate(over="ignore"):
        gamma = _complex(text) if kind == "complex" else _magnitude(text, kind)
        if np.abs(gamma) <= PLAUSIBLE:
            return gamma
    raise ValueError(f"{text!r} is no reflection, whose |Gamma| is at most 1: see --reading")


def parse_setting(text: str, domain: Domain, present: list[float]) -> list[float]:
    """Every control's value in order, or NAME=VALUE for those that differ from `present`."""
    values = dict(zip(domain.names, present, strict=True))
    names = "|".join(map(re.escape, sorted(domain.names, key=len, reverse=True)))
    before, *named = re.split(rf"(?:^|[\s,;]+)({names})\s*=", text.strip())
    tokens = dict(zip(named[::2], named[1::2], strict=True))
    if not named and "=" not in text and len(listed := _tokens(text, len(values))) == len(values):
        before, tokens = "", dict(zip(domain.names, listed, strict=True))
    if before or not tokens or 2 * len(tokens) < len(named):
        expected = " ".join(f"{name}=..." for name in domain.names)
        raise ValueError(f"{text.strip()!r} is no setting: expected {expected}, or just the values")
    for control in domain.controls:
        if control.name in tokens:
            values[control.name] = _value(tokens[control.name], control)
    return list(values.values())


def _complex(text: str) -> complex:
    """As a table's cell spells it, or as its two columns do."""
    with suppress(MarksError):
        if (gamma := Numerals("").complex(None, text)) is not None:
            return gamma
    # 0,1 may be one number.
    if len(parts := _tokens(text, 2)) == 2 and not is_number(text):
        return complex(*map(parse_number, parts))
    raise ValueError(
        f"{text!r} is no complex reading such as 0.3-0.2j, 0.3 -0.2 or 0.36<-34; "
        "for a sensor without phase use --reading magnitude, swr or return-loss"
    )


def _magnitude(text: str, kind: str) -> float:
    for label, pattern in _LABELLED.items():
        if found := pattern.fullmatch(text):
            kind, text = label, found[1] or found[2]
            break
    value = parse_number(text)
    if kind == "return-loss":
        # Meters differ on its sign.
        return 10 ** (-abs(value) / 20)
    if not value >= (least := 1 if kind == "swr" else 0):
        raise ValueError(f"{'an SWR' if least else '|Gamma|'} is at least {least}, got {text}")
    return 1 - 2 / (value + 1) if kind == "swr" else value


def _tokens(text: str, count: int) -> list[str]:
    """Split at spaces and semicolons; or, if that gives too few, at commas."""
    tokens = re.sub(r",(?=\s)|;", " ", text).split()
    return tokens if len(tokens) >= count else text.replace(",", " ").split()


def _value(text: str, control: Control) -> float:
    with suppress(ValueError):
        value = parse_quantity(text, control.unit)
        # A setting that was printed to six digits is still the same one.
        if abs(_nearest(control, value) - value) <= 10 * control.slack:
            return _nearest(control, value)
    raise ValueError(f"{text.strip()!r} is no setting of {control}")


def _nearest(control: Control, value: float) -> float:
    if control.levels is None:
        return min(max(value, control.lower), control.upper)
    return min(control.levels, key=lambda level: abs(level - value))


def _target_at(curve: Curve, frequency: float, limit: float) -> dict[str, complex | float]:
    """The tracker's target, and the limit less what a file's interpolation may be off by."""
    (target,), (error,) = sample(curve, np.array([frequency]))
    place = describe_band((frequency, frequency))
    if np.isnan(target):
        raise ValueError(f"the target's file does not reach {place}")
    margin = error / max(1 - abs(target) ** 2, POSITIVE)
    if margin >= limit > 0:
        raise ValueError(f"the target's file has too few points near {place}")
    return {"target": target, "limit": limit - margin}


def _first_frequency(text: str | None, domain: Domain) -> float:
    if text is None and domain.band[0] < domain.band[1]:
        raise ValueError(f"--frequency is needed: the model's band is {describe_band(domain.band)}")
    return domain.band[0] if text is None else _frequency(text, domain, "--frequency")


def _frequency(text: str, domain: Domain, name: str) -> float:
    try:
        frequency = parse_frequency(text)
    except ValueError as error:
        raise ValueError(str(error).replace("--frequency", name)) from None
    if not in_band(domain, np.asarray(frequency)):
        raise ValueError(f"{name} {text} is outside the model's band, {describe_band(domain.band)}")
    return frequency


def _spelled(domain: Domain, setting: list[float]) -> str:
    pairs = zip(domain.names, setting, strict=True)
    return " ".join(f"{name}={spell_number(value)}" for name, value in pairs)
