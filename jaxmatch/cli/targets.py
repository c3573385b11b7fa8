"""What the tuner should present, as it is typed: an impedance, a reflection, or a file of them."""

import cmath
import math
import re
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

import numpy as np

from jaxmatch.domain import Model
from jaxmatch.formats.numerals import Numerals
from jaxmatch.formats.text import plain_text
from jaxmatch.io.model_file import load_model
from jaxmatch.io.plan_inputs import read_targets
from jaxmatch.measurements import Load
from jaxmatch.models.reverse import reverse
from jaxmatch.planning.cases import Curve
from jaxmatch.reflection import REFERENCE_OHMS
from jaxmatch.rows import LARGEST_TARGET

_OHMS = re.compile(r"(?i)\s*(ohms?|\u03a9)$")
# Rows of a file at one frequency that differ by more than this are different targets.
_SAME_TARGET = 0.01


def model_at_port(options: Namespace) -> Model:
    """The model, turned so that the port of `--port` faces the source."""
    model = load_model(options.model)
    return reverse(model) if options.port == 2 else model


def given_target(options: Namespace) -> Curve | None:
    """The reflection to present, from `--target` or `--source`; None if neither was given."""
    for flag in ("target", "source"):
        if (text := getattr(options, flag)) is not None:
            return parse_target(flag, text)
    return None


def parse_target(flag: str, text: str) -> Curve:
    """The reflection to present, from a value or a one-port file. A "source" is conjugated."""
    if (value := parse_reflection(text, f"--{flag} {text}")) is not None:
        return value.conjugate() if flag == "source" else value
    if not text or not Path(text).expanduser().exists():
        raise ValueError(
            f"--{flag} {text}: expected an impedance such as 25-10j, a reflection's magnitude and "
            "angle such as 0.6@120, or a one-port file that exists"
        )
    curve = target_rows(flag, Path(text))
    order = np.argsort(curve.frequency, kind="stable")
    frequency, gamma = curve.frequency[order], curve.gamma[order]
    if (abs(np.diff(gamma))[np.diff(frequency) == 0] > _SAME_TARGET).any():
        raise ValueError(
            f"--{flag} {text} has several values at one frequency: "
            f"for a setting for each row, use match --{flag}s"
        )
    return Load(frequency, gamma)


def target_rows(flag: str, path: Path) -> Load:
    """The reflection to present for each row of a table of targets, or of a "source"."""
    rows = read_targets(path)
    return Load(rows.frequency, rows.gamma.conj()) if flag == "source" else rows


def parse_reflection(text: str, place: str) -> complex | None:
    """The Γ of an impedance such as 25-10j, or of 0.6@120 in degrees; None for any other text."""
    number, has_ohms = _OHMS.subn("", plain_text(text).strip())
    value: complex | None = None
    numerals = Numerals(place)
    with suppress(ValueError), np.errstate(all="ignore"):
        value = numerals.real(0, number)
        value = numerals.complex(0, number) if value is None else value
    if value is None:
        return None
    # It may mark decimals or thousands, or part R from X.
    if "," in number and (number[0] == "(" or not re.search("[ij/∠<@]", number.lower())):
        raise ValueError(f"{place}: the comma is ambiguous: write 25.1, 1200 or 25+10j")
    is_polar = re.search("[/∠<@]", number)
    if not (has_ohms or is_polar) and abs(value) <= 1:
        raise ValueError(
            f"{place} may be an impedance or a reflection: end an impedance in 'ohm', "
            "and give a reflection as magnitude@degrees"
        )
    if (has_ohms or not is_polar) and value.real > 0:
        value = (value - REFERENCE_OHMS) / (value + REFERENCE_OHMS)
    elif has_ohms or not is_polar:
        raise ValueError(f"{place}: an impedance needs a resistance above 0")
    if not abs(value) <= LARGEST_TARGET:
        hint = ": for an impedance's magnitude and angle, end it in 'ohm'" if is_polar else ""
        raise ValueError(f"{place}: the reflection's magnitude must be under 1{hint}")
    return complex(value)


def describe_target(target: Curve, port: int) -> str:
    """What the port presents and which source that matches, so that a mix-up shows at once."""
    if isinstance(target, Load):
        first = describe_target(complex(target.gamma[0]), port)
        return f"{first}, at {target.frequency[0] / 1e6:g} MHz (1 of {len(target.gamma)} targets)"
    ohms = REFERENCE_OHMS * (1 + target) / (1 - target)
    return (
        f"port {port} is to present {_spelled(ohms)} (Gamma {abs(target):.3g} at "
        f"{math.degrees(cmath.phase(target)) + 0:.1f} deg), "
        f"which matches a source of {_spelled(ohms.conjugate())}"
    )


def _spelled(ohms: complex) -> str:
    return f"{ohms.real:.4g}{round(ohms.imag, 6) + 0:+.4g}j ohm"
