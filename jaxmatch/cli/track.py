"""`jaxmatch track`: one reading a line in, one setting a line out."""

import re
import sys
from argparse import Namespace
from contextlib import suppress

import numpy as np

from jaxmatch.cli.match import parse_frequency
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
from jaxmatch.io.model_file import load_model
from jaxmatch.result import Status
from jaxmatch.rows import PLAUSIBLE
from jaxmatch.tracking import Tracker

_NUMBERS = ("noise", "directivity", "tolerance", "largest_load", "drift", "limit")
_AT = re.compile(r"(?i)\s+at\b|@")
# Of a complex reading, an @ after its magnitude alone leads the angle, and not a setting.
_POLAR_AT = re.compile(rf"(?i)\(?{NUMBER}\s*(?:db)?\s*@")
# Each way to give a magnitude, as a meter labels it.
_LABELLED = {
    "swr": re.compile(r"v?swr[\s:=]*(\S+?)(?::1)?|(\S+):1"),
    "return-loss": re.compile(r"(\S+?)\s*db"),
}


def run(options: Namespace) -> None:
    model = load_model(options.model)
    domain, numbers = model.domain, {name: getattr(options, name) for name in _NUMBERS}
    tracker = Tracker(model, phase=options.reading == "complex", **numbers)
    state = tracker.init(_frequency(options.frequency, domain))
    setting = [_nearest(control, control.middle) for control in domain.controls]
    if options.start is not None:
        setting = parse_setting(options.start, domain, setting)
    # Compiled now, so that the first reading is answered as quickly as the others.
    tracker.update(state, 0j if tracker.phase else 0.0, setting)
    print(f"ready: read at {_spelled(domain, setting)}", file=sys.stderr, flush=True)

    if hasattr(sys.stdin, "reconfigure"):
        sys.stdin.reconfigure(encoding="utf-8-sig", errors="replace")
    for number, line in enumerate(sys.stdin, start=1):
        if not (text := line.partition("#")[0].strip()):
            continue
        try:
            reading, stated = split_line(text, options.reading)
            applied = setting if stated is None else parse_setting(stated, domain, setting)
            gamma = parse_reading(reading, options.reading)
        except ValueError as error:
            print(f"jaxmatch: line {number}: {error}", file=sys.stderr, flush=True)
            status = Status.INVALID
        else:
            state, result = tracker.update(state, gamma, applied)
            setting, status = np.asarray(result.controls).tolist(), Status(int(result.status))
        print(_spelled(domain, setting), status.name, flush=True)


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


def _frequency(text: str | None, domain: Domain) -> float:
    band = describe_band(domain.band)
    if text is None and domain.band[0] < domain.band[1]:
        raise ValueError(f"--frequency is needed: the model's band is {band}")
    frequency = domain.band[0] if text is None else parse_frequency(text)
    if not in_band(domain, np.asarray(frequency)):
        raise ValueError(f"--frequency {text} is outside the model's band, {band}")
    return frequency


def _spelled(domain: Domain, setting: list[float]) -> str:
    pairs = zip(domain.names, setting, strict=True)
    return " ".join(f"{name}={spell_number(value)}" for name, value in pairs)
