"""What titles and comments say that changes the meaning of the numbers beside them."""

import re
from collections.abc import Iterable, Sequence
from itertools import islice

from jaxmatch.formats.numerals import NUMBER, Numerals
from jaxmatch.formats.problems import HEAD_LINES, quoted, refusal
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

# Sonnet's: one resistance, or each port's R and X, or each port's R, X, L and C.
_TERMINATIONS = re.compile(rf"(?i)\W*+(r|f?term)((?:[ \t]++{NUMBER})++)(?: ?{_OHM})?[\s,;\"]*$")
_NUMBERS_PER_PORT = {"r": 1, "term": 2, "fterm": 4}

_ENTRY = r"s(?:[cds]{2})?_?[(\[]?([1-9])[,_]?([1-9])(?![0-9]| ?=)"
_MEASURED = re.compile(
    r"(?i)(?<![a-z])(?:param(?:eter)?s?|meas(?:ure(?:ments?|d))?(?:[ _]?(?:type|name))?|"
    rf"(?:trace|trc?) ?\d*|data|type|s11(?= ?->))\W{{0,3}}[:=,;>\t]\W{{0,9}}"
    rf"((?:{_ENTRY}\W{{0,3}})+)"
)
# The words of a line such as "freq[Hz] re:Trc1_S21 im:Trc1_S21", which labels the columns.
_CAPTION_WORD = re.compile(
    r"f|freq(?:uency)?|stimulus|[kmg]?hz|re(?:al)?|im(?:ag(?:inary)?)?|(?:lin|log)?mag(?:nitude)?|"
    r"lin(?:ear)?|log|db|ang(?:le)?|arg|pha?(?:se)?|deg(?:rees)?|[arimxy]|trc?|trace|ch(?:annel)?|"
    r"param(?:eter)?s?|meas(?:ure(?:ments?|d))?|data|only|correction|on|off|u"
)
_ABOUT_TRANSMISSION = re.compile(rf"(?i)^\W*{_ENTRY}|transmission|thr(?:u|ough)|insertion|coupling")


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


def stated_references(origin: object, remarks: Sequence[Line]) -> tuple[complex, ...]:
    """The same, or that of a line such as "R 75" or "TERM 50 0 75 0": one, or one for each port."""
    stated = stated_reference(origin, remarks)
    found: tuple[complex, ...] = () if stated is None else (stated,)
    for line, text in remarks:
        if not (match := _TERMINATIONS.match(text)):
            continue
        numbers = [float(number) for number in Numerals(origin).row(line, match[2])]
        width = _NUMBERS_PER_PORT[match[1].lower()]
        ports = [numbers[at : at + width] for at in range(0, len(numbers), width)]
        if len(numbers) % width or any(any(port[2:]) for port in ports):
            cause = f"the reference in {quoted(text)} is not a plain impedance: export at 50 ohm"
            raise refusal(origin, line, cause)
        ohms = tuple(complex(*port[:2]) for port in ports)
        ohms = ohms[:1] if len(set(ohms)) == 1 else ohms
        if found not in ((), ohms):
            raise refusal(origin, line, "the notes give several reference impedances")
        found = ohms
    return found


def stated_entries(remarks: Iterable[Line]) -> tuple[int | None, set[str]]:
    """The S-parameters that remarks say were saved, such as {"21"}, and the line that says so.

    A statement such as "Measurement: S21" goes before the columns' labels, which may be generic.
    """
    statements, captions = [], []
    for line, whole in islice(remarks, HEAD_LINES):
        text = whole[:_LONGEST_STATEMENT].lower()
        statements += [(line, match[1]) for match in _MEASURED.finditer(text)]
        if re.search(_ENTRY, text):
            words = re.findall(r"[^\W\d_]+", re.sub(_ENTRY, " ", text))
            captions += [(line, text)] if all(map(_CAPTION_WORD.fullmatch, words)) else []
    found = statements or captions
    entries = {"".join(ports) for _, text in found for ports in re.findall(_ENTRY, text)}
    return found[0][0] if found else None, entries


def transmission_line(remarks: Iterable[Line]) -> int | None:
    """The line on which prose speaks of a transmission such as S21, if none names a reflection."""
    named = [
        (line, text, ports)
        for line, text in islice(remarks, HEAD_LINES)
        for ports in re.findall(_ENTRY, text[:_LONGEST_STATEMENT].lower())
    ]
    if any(row == column for *_, (row, column) in named):
        return None
    return next((line for line, text, _ in named if _ABOUT_TRANSMISSION.search(text)), None)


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
