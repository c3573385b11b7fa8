"""What the labels in a table's header mean.

A label names a quantity, such as S21 or Z, and a part of it, such as "dB" or "real". Every token in
it has to be in the tables below: a column with any other token never becomes network data.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from jaxmatch.formats.remarks import REFERENCE_NAME, assignments
from jaxmatch.formats.units import is_frequency_unit, known_unit

# The quantity and the part that each token stands for.
_VOCABULARY = {
    ("", "re"): "re real r",
    ("", "im"): "im imag imaginary i",
    ("", "mag"): "mag abs lin linear linmag",
    ("", "size"): "magnitude amplitude amp",
    ("", "db"): "db db20 logmag log",
    ("", "angle"): "ang cang angle phase pha ph arg phs",
    ("", "deg"): "deg degree degrees",
    ("", "rad"): "rad radian radians",
    ("s", "loss"): "returnloss",
    ("s", "angle"): "returnphase",
    ("z", ""): "z zin zs zl zant zload impedance",
    ("z", "re"): "resistance rs rin",
    ("z", "im"): "reactance x xs xin jx",
    ("z", "angle"): "theta",
    ("z", "parallel"): "rp xp parallel",
}
_MEANINGS = {token: meaning for meaning, tokens in _VOCABULARY.items() for token in tokens.split()}
_OHMS = {"ohm": "ohm", "ohms": "ohm", "ω": "ohm", "kohm": "kohm", "kω": "kohm"}
_FILLERS = {"in", "input", "load", "l", "ant", "antenna", "part", "of", "coefficient", "coeff", "u"}
_FILLERS |= {"series", "unwrapped", "unwrap", "complex", "absolute"}
# A part that is named beside one of these only says more about it.
_QUALIFIED = {"db": {"mag", "size"}, "loss": {"db"}, "mag": {"size"}, "parallel": {"re", "im"}}
_QUALIFIED |= {"deg": {"angle"}, "rad": {"angle"}}

# Spellings that are brought to the tokens above, in this order.
_RESPELLINGS = {
    r"trc\d+|\btr\d+\b|(?<=\d-)s(?=-)": " ",
    r"(?<=\d)\]\[(?=\d)": ",",  # Palace's S[1][1]
    r"(?<=[szy]\d)\(1\)(?=,\d)": "",  # CST's modes
    r"(?<=\d,\d)(?: ?\(\d+\))+": "",  # CST's modes and runs
    r"(?<=\]) - [\w ]+:[\w ]+$": "",  # The solution of HFSS
    r"\br ?\+ ?jx\b": "z",
    r"\|(.*)\|": r" mag \1 ",
    r"°": " deg ",
    r"∠": " angle ",
    r"%": " percent ",
    r"return[ _]*(loss|phase)": r"return\1",
    r"^rl(?=[ _(\[]*db)": "returnloss",
    r"\b(re|im|real|imag|mag|abs|ang|arg)(?=z)": r"\1 ",
    r"\b(z|zin)(?=(?:re|im|real|imag|mag|abs|ph|phase|ang)\b)": r"\1 ",
}
_ENTRY = re.compile(
    r"(?<![a-z])([szy])t?\( ?([^(),]+?)(?::1)? ?, ?([^(),]+?)(?::1)? ?\)|"
    r"(s|(?<![a-z])[zy])[\s_]?[(\[]?([1-9])[,_ ]?([1-9])(?![0-9])|gamma|γ|reflection|refl|rho"
)
_REFERENCE = re.compile(
    rf"(?<![a-z])(?:{REFERENCE_NAME}|ref(?:erence)?(?=[\W_]*(?:ohm|ω)))"
    rf"(?:[ _]?([12])\b|[(\[](?!(?:{'|'.join([*_MEANINGS, *_OHMS])})\b)([^()\[\]]+)[)\]])?"
    r"(?![a-z0-9])"
)
_DERIVED = re.compile(
    r"(?<![a-z])(?:v?swrt?|(?:insertion|transmission|mismatch|return)[ _]*(?:loss|phase)|rl|"
    r"group[ _]*delay)(?![a-z])"
)
_DERIVED_FROM_ENTRY = re.compile(
    r"(?<![a-z])(?:delay|gd|tau|loss|gain|q|quality|capacitance|inductance|dbuv|admittance)(?![a-z])"
)
_TRACE_NUMBER = re.compile(r"(?i)([a-z]+)(\d{1,2})(?:\.([a-z]+))?")
_LONGEST = 200

# The label that a dialect gives to a column that is to be passed over.
UNUSED = "not_read"


class Label(NamedTuple):
    """The meaning of a column.

    Attributes:
        quantity: "frequency", "s", "z", "y", "reference", or "derived" for what only restates
            them. "doubtful" for a parameter with unknown tokens. Empty for a bare part such as
            "phase", and for a label that means nothing here.
        part: "re", "im", "mag", "db", "deg", "rad", "loss", "whole" or "parallel"; "size" and
            "angle" if the scale is not given. Empty if the column is no part of a complex value.
        ports: The names of the ports, as far as it gives them.
        unit: Of a frequency or an impedance.
        state: The variables of the run that this column belongs to.
        is_common: Whether a control could as well have this name, as with "R" or "phase".
    """

    quantity: str = ""
    part: str = ""
    ports: tuple[str, ...] = ()
    unit: str = ""
    state: tuple[tuple[str, str], ...] = ()
    is_common: bool = False


@lru_cache(maxsize=1 << 14)
def read_label(label: str) -> Label:
    """The meaning of a label such as "s21_re", "dB(S(2,1)) [] - C='1pF'" or "X (ohm)"."""
    if label == UNUSED:
        return Label("derived")
    text, variables = assignments(label)
    if len(text) > _LONGEST:
        return Label()
    if not variables and (unit := _frequency_unit(text)) is not None:
        return Label("frequency", unit=unit)
    # CST puts the part after the run's variables.
    for name, value in variables.items():
        variables[name], bracket, part = value.partition(") [")
        text += bracket + part[:_LONGEST]
    meaning = _read_tokens(text.lower())
    if not variables:
        return meaning
    is_reference = any(re.fullmatch(REFERENCE_NAME, name.lower()) for name in variables)
    if not meaning.ports or (is_reference and "'" not in label):
        return Label("derived") if meaning.quantity == "derived" else Label()
    return meaning._replace(state=tuple(variables.items()))


def read_labels(labels: list[str]) -> list[Label]:
    """The meanings of a row that may be a header. Any numbered traces count as S11."""
    return list(map(read_label, with_trace_names(labels, ["S11"] * 99)))


def is_data_header(labels: list[str], below: list[str]) -> bool:
    """Whether a row names a frequency, and two parts of a value or a whole complex one."""
    meanings = read_labels(labels)
    if not any(own.quantity == "frequency" for own in meanings):
        return False
    lists_files = any(cell.lower().endswith(".s2p") for cell in below)
    meanings = [own for own in meanings if not (lists_files and own.is_common)]
    parts = {own.part for own in meanings}
    of_s = [own for own in meanings if own.quantity in ("", "s") and own.part not in ("", "whole")]
    is_polar = parts & {"mag", "size", "db"} and parts & {"deg", "rad", "angle"}
    is_whole = "whole" in parts and any(re.search(r"[\d ][ijIJ/∠]|[+-]j|^\(.*,", x) for x in below)
    return bool(len(of_s) > 1 or parts >= {"re", "im"} or is_polar or is_whole)


def trace_numbers(labels: list[str]) -> set[int]:
    """The traces in a header such as Anritsu's "FREQ1.GHZ,LOGMAG1,PHASE1.DEG"; else none."""
    if not any(re.fullmatch(r"(?i)freq\d\d?\.[kmg]?hz", label) for label in labels):
        return set()
    return {int(match[2]) for label in labels if (match := _TRACE_NUMBER.fullmatch(label))}


def with_trace_names(labels: list[str], names: list[str]) -> list[str]:
    """Labels that number their traces, with each trace's parameter in place of its number."""
    named = dict(zip(sorted(trace_numbers(labels)), names, strict=False))

    def renamed(label: str) -> str:
        if not (match := _TRACE_NUMBER.fullmatch(label)) or int(match[2]) not in named:
            return label
        name = "" if match[1].lower() == "freq" else named[int(match[2])]
        return f"{name} {match[1]} {match[3] or ''}".strip()

    return list(map(renamed, labels)) if named else labels


def _frequency_unit(label: str) -> str | None:
    """The unit of a frequency column, empty if it gives none; None for any other column."""
    tokens = re.findall(r"[^\W_]+", re.sub(r"(?i)^(f|freq|frequency)([kmg]?hz)$", r"\1 \2", label))
    tokens = [token.lower() for token in tokens if token.lower() != "in"]
    named = bool(tokens) and re.fullmatch(r"f|fr[eé]q\w*|frec\w*|stimulus", tokens[0])
    rest = tokens[1:] if named or tokens[:1] == ["fq"] else tokens
    if len(rest) == 1 and is_frequency_unit(unit := known_unit(rest[0]) or ""):
        return unit
    return "" if named and not rest else None


def _read_tokens(text: str) -> Label:
    for spelling, plain in _RESPELLINGS.items():
        text = re.sub(spelling, plain, text)
    quantity, ports, match = _find_quantity(text)
    rest = text.replace(match[0], " ", 1) if match else text
    tokens = set(re.findall(r"[^\W_]+", rest)) - _FILLERS
    unit = next((_OHMS[token] for token in tokens & _OHMS.keys()), "")
    tokens -= _OHMS.keys()
    if tokens <= _MEANINGS.keys() and (match or tokens):
        named = {_MEANINGS[token][0] for token in tokens} | {"z" if unit else ""}
        parts = {_MEANINGS[token][1] for token in tokens} - {""}
        parts -= {lesser for part in parts for lesser in _QUALIFIED.get(part, ())}
        if quantity != "reference" and "z" in named:
            # The impedance that an analyser works out from S21 is no entry of a Z matrix.
            if quantity == "s" and len(set(ports)) > 1:
                return Label("derived")
            quantity = "z"
        elif parts & {"re", "im"}:
            parts -= {"mag", "size"}
        if len(parts) <= 1:
            is_common = not match and len(tokens - {"deg", "rad", "db"}) <= 1 and "s" not in named
            part = parts.pop() if parts else "whole"
            return Label(quantity or max(named), part, ports, unit, is_common=is_common)
    is_named = match is not None and not text[: match.start()][-1:].isalpha()
    derived = _DERIVED.search(text) or (is_named and _DERIVED_FROM_ENTRY.search(rest))
    if derived and (is_named or not derived.start()):
        return Label("derived")
    if quantity == "reference":
        return Label(quantity)
    return Label("doubtful", ports=ports) if is_named or derived else Label()


def _find_quantity(text: str) -> tuple[str, tuple[str, ...], re.Match[str] | None]:
    if match := _ENTRY.search(text):
        letter, *ports = [group for group in match.groups() if group] or ["s", "1", "1"]
        return letter, tuple(ports), match
    if match := _REFERENCE.search(text):
        return "reference", tuple(own.removesuffix(":1") for own in match.groups() if own), match
    return "", (), None
