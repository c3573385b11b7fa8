"""What the labels in a table's header mean."""

import re
from typing import NamedTuple

from jaxmatch.formats.units import is_frequency_unit, known_unit

_PARTS = {
    "re": ("re", "real", "r"),
    "im": ("im", "imag", "imaginary", "i"),
    "mag": ("mag", "magnitude", "abs", "lin", "linear", "linmag", "amplitude", "amp"),
    "db": ("db", "logmag", "log"),
    "angle": ("ang", "angle", "phase", "pha", "ph", "arg"),
    "deg": ("deg", "degree", "degrees"),
    "rad": ("rad", "radian", "radians"),
}
_PART_OF = {word: part for part, words in _PARTS.items() for word in words}
_FILLERS = {"in", "input", "load", "l", "ant", "antenna", "part", "of", "coefficient", "coeff", "u"}
_ENTRY = re.compile(r"s[\s_]?[(\[]?([1-9])[,_ ]?([1-9])(?![0-9])|gamma|γ|reflection|refl|rho")
_DERIVED = re.compile(r"(?i)(v?swr|return[\s_]*loss|insertion[\s_]*loss|rl)(?![a-z]).*")
_REFERENCE_NAME = r"z_?(?:0|ref)|(?:ref|reference|system|port)[\s._]*impedance"
_REFERENCE = re.compile(rf"(?i)(?:{_REFERENCE_NAME})[\W_]*(?:ohms?|Ω)?\W*")
_STATED_REFERENCE = re.compile(
    rf"(?i)\b(?:{_REFERENCE_NAME}|(?:ri|ma|db) +r)(?:[\s:=,;\"()]|ohms?|Ω)+([0-9]+(?:[.,][0-9]+)?)"
)


class Part(NamedTuple):
    """A column that holds part of a complex value.

    Attributes:
        entry: Such as "21"; empty for a bare "real" or "phase".
        kind: "re", "im", "mag", "db", "deg", "rad", or "angle" if it has no unit.
    """

    entry: str
    kind: str


def frequency_unit(label: str) -> str | None:
    """The unit of a frequency column, empty if it gives none; None for any other column."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?i)^(f|freq|frequency)([kmg]?hz)$", r"\1 \2", label))
    words = [word.lower() for word in words if word.lower() != "in"]
    named = bool(words) and re.fullmatch(r"f|fr[eé]q\w*|frec\w*|stimulus", words[0])
    rest = words[1:] if named else words
    if len(rest) == 1 and is_frequency_unit(unit := known_unit(rest[0]) or ""):
        return unit
    return "" if named and not rest else None


def complex_part(label: str) -> Part | None:
    """The meaning of a label such as "s21_re", "dB(S(2,1))" or "Gamma phase (deg)"."""
    text = re.sub(r"trc\d+", " ", label.lower().replace("°", " deg ").replace("∠", " angle "))
    text = re.sub(r"\|(.*)\|", r" mag \1", text)
    match = _ENTRY.search(text)
    entry = "" if match is None else match[1] + match[2] if match[1] else "11"
    words = set(re.findall(r"[^\W_]+", _ENTRY.sub(" ", text, count=1))) - _FILLERS
    if not words or not words <= _PART_OF.keys():
        return None
    kinds = {_PART_OF[word] for word in words}
    if "db" in kinds or kinds & {"re", "im"}:
        kinds.discard("mag")
    if kinds & {"deg", "rad"}:
        kinds.discard("angle")
    return Part(entry, kinds.pop()) if len(kinds) == 1 else None


def is_derived(label: str) -> bool:
    """Whether a column only restates the network data, as VSWR does."""
    return _DERIVED.fullmatch(label) is not None


def is_reference(label: str) -> bool:
    """Whether a column gives the reference impedance."""
    return _REFERENCE.fullmatch(label) is not None


def stated_reference(title: str) -> str | None:
    """The number in a line above the header such as "Z0 = 75" or "# MHz S RI R 75"."""
    match = _STATED_REFERENCE.search(title)
    return match[1] if match else None


def is_data_header(labels: list[str], below: list[str]) -> bool:
    """Whether a row names a frequency and at least one pair of parts."""
    has_frequency = any(frequency_unit(label) is not None for label in labels)
    return has_frequency and sum(complex_part(label) is not None for label in labels) >= 2
