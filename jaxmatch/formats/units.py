"""Units in headers, names and commands: their proper spelling, and conversion between prefixes."""

import re

import numpy as np
from numpy.typing import ArrayLike

from jaxmatch.formats.numerals import NUMBER, parse_number
from jaxmatch.formats.problems import quoted

_POWERS = {"f": -15, "p": -12, "n": -9, "u": -6, "m": -3, "c": -2, "k": 3, "M": 6, "G": 9}

# Only the prefixes that a tuner can have, so that letter case never matters: MV is mV.
_PREFIXES = {"F": "fpnum", "H": "pnum", "V": "umk", "A": "num", "m": "numc", "s": "fpnum"}
_PREFIXES |= {"ohm": "k", "Hz": "kMG", "W": "um"}
_SCALES = {
    prefix + base: (base, _POWERS.get(prefix, 0))
    for base, prefixes in _PREFIXES.items()
    for prefix in ("", *prefixes)
}
_SPELLINGS = {unit.lower(): unit for unit in (*_SCALES, "dB", "dBm", "deg", "rad", "steps", "%")}
_SPELLINGS |= {"ohms": "ohm", "volt": "V", "volts": "V", "step": "steps"}
_SPELLINGS |= {"°": "deg", "degree": "deg", "degrees": "deg", "radian": "rad", "radians": "rad"}

_QUANTITY = re.compile(rf"({NUMBER})\s*([^\W\d_]*|[°%])")
_BRACKETED = re.compile(r"(.+?)[\s_]*[(\[{]\s*([^()\[\]{}]*?)\s*[)\]}]")
_SUFFIXED = re.compile(r"(.+?)(?:\s+in\s+|[\s_/,-]+)([^\s_/,-]+)")
_LONGEST_LABEL = 200


def known_unit(text: str) -> str | None:
    """The proper spelling of a unit ("pf" gives "pF"), or None if it is not one."""
    folded = text.casefold().replace(" ", "")
    return _SPELLINGS.get(folded.replace("\u03bc", "u").replace("\u03c9", "ohm"))


def normal_unit(text: str) -> str:
    """The proper spelling of a known unit; any other as it was written."""
    return known_unit(text) or text


def is_frequency_unit(unit: str) -> bool:
    """Whether a properly spelled unit is Hz, with or without a prefix."""
    return unit in _SCALES and _SCALES[unit][0] == "Hz"


def power_between(unit: str, target: str) -> int | None:
    """The power of ten that takes a value from `unit` to `target`; None if nothing does."""
    (base, power), (target_base, target_power) = (
        _SCALES.get(name, (name.casefold(), 0)) for name in map(normal_unit, (unit, target))
    )
    return power - target_power if base == target_base else None


def converted(values: ArrayLike, unit: str, target: str) -> np.ndarray | None:
    """Values in another unit, or None. 1.1 nF and 1100 pF come out as the same number."""
    if not (power := power_between(unit, target)):
        return None if power is None else np.asarray(values)
    distinct, index = np.unique(values, return_inverse=True)
    scaled = [float(f"{value * 10.0**power:.15g}") for value in distinct.tolist()]
    return np.array(scaled)[index].reshape(np.shape(values))


def in_hertz(values: np.ndarray, unit: str) -> np.ndarray:
    """Frequencies in Hz, rounded so that 1.1 GHz and 1100 MHz come out as the same number."""
    return np.asarray(values * 10.0 ** _SCALES[unit or "Hz"][1]).round(3)


def split_quantity(text: str) -> tuple[str, str] | None:
    """The number and the unit of "1.5 pf" or "2"; None for any other text."""
    match = _QUANTITY.fullmatch(text.strip())
    return (match[1], normal_unit(match[2])) if match else None


def unit_of(text: str) -> str:
    """The unit of "1.5 pf"; empty for a bare number, and for any other text."""
    return quantity[1] if (quantity := split_quantity(text)) else ""


def parse_quantity(text: str, unit: str, bare: str = "") -> float:
    """A value such as "1,5 nF", in `unit`. A number without one is in `bare`, or else in `unit`."""
    number, written = split_quantity(text) or (text, "")
    if (value := converted(parse_number(number), written or bare or unit, unit)) is None:
        raise ValueError(f"{quoted(text.strip())} is not {f'in {unit}' if unit else 'a number'}")
    return float(value)


def split_label(label: str) -> tuple[str, str]:
    """The name and the unit of a label such as "Cp (pF)", "Cp/pF" or "cp_pf"."""
    label = label.strip()
    if len(label) > _LONGEST_LABEL:
        return label, ""
    if match := _BRACKETED.fullmatch(label):
        if not match[2].isdigit():
            return match[1], "" if match[2] == "-" else normal_unit(match[2])
    elif (match := _SUFFIXED.fullmatch(label)) and (unit := known_unit(match[2])):
        # The last letter of cap_a or c_s tells controls apart: it is not amperes or seconds.
        is_letter = unit in ("A", "H", "m", "s", "W") and "/" not in label
        if not is_letter:
            return match[1], unit
    return label, ""
