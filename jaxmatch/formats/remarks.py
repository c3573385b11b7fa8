"""What titles and comments say that changes the meaning of the numbers beside them."""

import re
from collections.abc import Iterable

from jaxmatch.formats.numerals import NUMBER, Numerals
from jaxmatch.formats.problems import quoted, refusal
from jaxmatch.formats.text import Line
from jaxmatch.formats.units import known_unit

REFERENCE_NAME = (
    r"z[ _]?(?:[0o]|ref|sys)|r_?ref|portz|ref[ ._]{0,2}z|"
    r"(?:ref|reference|system|port|characteristic|normali[sz]\w{1,5})[ ._-]{0,2}"
    r"(?:impedance|imp\b\.?|resistance|z[0o]\b)"
)
UNKNOWN_REFERENCE = (
    "the data are not renormalised and the file gives no port impedances, so the reference is "
    "unknown: export them renormalised to 50 ohm"
)

_OHM = r"(?:ohms?|Ω)"
_OHMS = rf"\(?({NUMBER}(?: ?[+-] ?(?:[ij] ?{NUMBER}|{NUMBER} ?[ij]\b))?)\)? ?(k(?= ?{_OHM}|\b))?"
_STATEMENT = re.compile(
    rf"(?i)(?<![^\W_])(?<!alt )(?<!alt\. )(?:(?:{REFERENCE_NAME})(?:_?[12]|[(\[][12][)\]])?"
    rf"(?![^\W_])|(?:ri|ma|db) r\b|(?:normali[sz]ed|referenced|referred) to(?= [^ ]+ ?{_OHM})|"
    rf"(?:^\W*impedance|reference|\bref\b\.?)(?=[ :=,;\"]+[^ ]+ ?{_OHM}\W*$))"
    rf"(?P<gap>(?:[ _:=≈~,;\"'()\[\]/]|- |k?{_OHM}|\b(?:is|of|in|was|real)\b)*+)"
)
_LEADING_OHMS = re.compile(rf"(?i)(?<![\w.,]){_OHMS}[ -]?{_OHM} (?:reference|system)")
_FURTHER_OHMS = re.compile(rf"(?i) ?{_OHM}?[ ,;/]+({NUMBER}) ?{_OHM}?[ ,;\])]*$")
_UNCLEAR_OHMS = re.compile(rf"(?i)[1-9][ ,'][0-9]{{3}}(?![0-9e])|{NUMBER} ?m(?:illi|eg)?{_OHM}")
_OTHER_OHMS = re.compile(rf"(?i)(?<![0-9.,])(?!50(?![.,]?0*[1-9]|0)){NUMBER}[ -]?k?{_OHM}")
_UNNORMALISED = re.compile(r"(?i)\b(?:not? |non-?|un-?|without )(?:re-?)?normali[sz]")
_HEADING = re.compile(r"(?i)\W*+(?:design )?(?:parameters|variables|variations?)\s*(?:[:=]|$)")
_ASSIGNED = re.compile(r"(?<![\w$.])\$?([^\W\d][\w.]*+)\s*+=")
_LONGEST_STATEMENT = 1000


def parse_ohms(origin: object, line: int | None, text: str) -> complex | None:
    """An impedance such as 75, 5e1, 0.3k, 75ohm or (50+0j); None for any other text."""
    match = re.fullmatch(rf"(?i){_OHMS} ?{_OHM}?", text)
    return _ohms(origin, line, match) if match else None


def stated_reference(origin: object, remarks: Iterable[Line]) -> complex | None:
    """The impedance in remarks such as "Z0 = 75 ohm" or "# MHz S RI R 75"; None if none says."""
    found: list[tuple[int, complex]] = []
    for line, whole in remarks:
        # Among a design's parameters, Z0 is as likely that of some line.
        text = "" if _HEADING.match(whole) else " ".join(whole[:_LONGEST_STATEMENT].split())
        found += [(line, _ohms(origin, line, match)) for match in _LEADING_OHMS.finditer(text)]
        for statement in _STATEMENT.finditer(text):
            gap, rest = statement["gap"].lower(), text[statement.end() :]
            if gap.endswith(",") and '"' not in rest:
                rest = rest.replace(",", ";")
            if re.match(rf"{NUMBER} ?[ncmu]m\b", rest):
                continue  # A height.
            if (value := re.match(rf"(?i){_OHMS}", rest)) and not _UNCLEAR_OHMS.match(rest):
                found.append((line, _ohms(origin, line, value) * (1e3 if "k" in gap else 1)))
                further = _FURTHER_OHMS.match(rest[value.end(1) :])
                if further and (ohms := _ohms(origin, line, further)):
                    found.append((line, ohms))
            elif value or "=" in gap or _OTHER_OHMS.search(rest):
                raise refusal(
                    origin, line, f"the reference in {quoted(text)} is not a plain number"
                )
    for line, ohms in found:
        if not ohms.real > 0:
            raise refusal(origin, line, "the reference must be over 0 ohm")
        if ohms != found[0][1]:
            raise refusal(origin, line, "the notes give several reference impedances")
    return found[0][1] if found else None


def unnormalised_line(remarks: Iterable[Line]) -> int | None:
    """The line on which a field solver says that it left each port at its own impedance."""
    return next((line for line, text in remarks if _UNNORMALISED.search(text)), None)


def stated_frequency_unit(remarks: Iterable[Line]) -> str:
    """The unit in a remark such as "FREQ UNIT MHz"; empty if there is none."""
    statement = re.compile(r"(?i)\bfreq(?:uency)?[ _]?units?\b(?:\(\w+\))?\W{1,9}([kmg]?hz)\b")
    found = (known_unit(match[1]) for _, text in remarks if (match := statement.search(text)))
    return next(found, None) or ""


def stated_parameters(remarks: Iterable[Line]) -> dict[str, str]:
    """A simulated run's variables: CST's "Parameters = {C=1; L=2}", or the list of HFSS."""
    found: dict[str, str] = {}
    listing = False
    for _, text in remarks:
        if heading := _HEADING.match(text):
            listing, text = True, text[heading.end() :]
        elif listing:
            listing = _ASSIGNED.match(text.lstrip("!#% \t")) is not None
        if listing:
            found |= assignments(text)[1]
    return found


def assignments(text: str) -> tuple[str, dict[str, str]]:
    """The text that leads a list such as "C='1pF' L=2", and the list's values by name."""
    lead, *pieces = _ASSIGNED.split(text)
    values = (value.strip(" \t;,{}()'\"") for value in pieces[1::2])
    return lead, dict(zip(pieces[::2], values, strict=True))


def _ohms(origin: object, line: int | None, match: re.Match[str]) -> complex:
    numerals = Numerals(origin)
    value = numerals.complex(line, match[1])
    ohms = complex(float(numerals.plain(line, match[1]))) if value is None else value
    return ohms * 1e3 if match.lastindex == 2 else ohms
