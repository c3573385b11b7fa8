"""Programs whose tables keep a part of their meaning outside the header.

Each has a signature in its first lines, and a function that rewrites its lines one for one as a
plain table. What a function does not know it leaves as it is, for the table's reader to refuse.
"""

import re
from collections.abc import Callable, Iterator
from itertools import chain, islice, pairwise
from pathlib import Path

from jaxmatch.formats.numerals import NUMBER, parse_number
from jaxmatch.formats.problems import HEAD_LINES
from jaxmatch.formats.remarks import assignments
from jaxmatch.formats.tables.labels import UNUSED, read_label
from jaxmatch.formats.text import Line, read_lines

Lines = Iterator[Line]

_DELIMITER = re.compile(r"[,;\t]")
_ROW = re.compile(r'[\s"]*+[-+.]?[0-9]')
_LONGEST_LINE = 1000

# Siglent's formats, by their letters, and the two parts that each holds.
_SIGLENT_FORMATS = {
    "realimag": ("re", "im"),
    "reim": ("re", "im"),
    "linphase": ("lin", "deg"),
    "logphase": ("dB", "deg"),
    "rjx": ("resistance", "reactance"),
    "gjb": ("admittance_re", "admittance_im"),
}
_EQUIVALENT_PART = re.compile(r'([,;\t])(?:(?!\1).)*\1[ "]*[fpnum]?[HF][ ",;\t]*$')

_SPICE_PARAMETER = re.compile(r"(?i)([syz]\d\d|[yz]in)\([vi]\w*\)")
_SPICE_POLAR = re.compile(rf"\(({NUMBER})dB,({NUMBER})[^\d(),;\t]{{0,3}}\)")
_SPICE_POWERS = {"f": -15, "p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3}
_SPICE_POWERS |= {"k": 3, "K": 3, "M": 6, "Meg": 6, "MEG": 6, "meg": 6, "G": 9, "T": 12}

_XNEC2C_RESULT = re.compile(
    r"(?i)\b(?:(?:s11|ant_temp|agt)(?:_\w+)?|gain_\w+|f[br]_ratio|gt|zmag|zphase)\b"
)


def table_lines(path: Path) -> Lines:
    """Each line of a table, in plain form if it is of a dialect."""
    lines = read_lines(path)
    head = list(islice(lines, HEAD_LINES))
    # A signature lies in the lines that are no rows, and in the first row under them.
    texts = ["", *(text[:_LONGEST_LINE] for _, text in head)]
    text = "\n".join(
        own for above, own in pairwise(texts) if not (_ROW.match(above) and _ROW.match(own))
    )
    dialects = (plain for plain, mark in _SIGNATURES.items() if re.search(f"(?im){mark}", text))
    return next(dialects, iter)(chain(head, lines))


def _cells(text: str) -> list[str]:
    """The cells that are not empty, whatever parts them."""
    return [cell for own in _DELIMITER.split(text) if (cell := own.strip(' "'))]


def _joined_like(text: str, labels: list[str]) -> str:
    return (_DELIMITER.findall(text) or [","])[0].join(labels)


def _fieldfox(lines: Lines) -> Lines:
    """Comments name the traces and their units, and BEGIN stands where the header belongs."""
    names, units = "", dict[str, list[str]]()
    for line, text in lines:
        if unit := re.match(r"(?i)\W*+(freq|[xy]?data) unit\b(.*)", text):
            units[unit[1].lower()] = _cells(unit[2])
        elif data := re.match(r"(?i)\W*+data (freq.*)", text):
            names, text = data[1], "!"
        elif names and re.fullmatch(r"(?i)\W*+begin\W*", text):
            text, names, units = _joined_like(names, _fieldfox_labels(names, units)), "", {}
        elif re.fullmatch(r"(?i)\W*+end\W*", text):
            text = "END"
        yield line, text


def _fieldfox_labels(names: str, units: dict[str, list[str]]) -> list[str]:
    """A trace has a column for XDATA and one for YDATA, or else one for DATA."""
    frequency, *traces = _cells(names)
    has_unit = bool(read_label(frequency).unit)
    labels = [frequency if has_unit else " ".join([frequency, *units.get("freq", [])])]
    parts = [units[key] for key in ("xdata", "ydata") if key in units] or [units.get("data", [])]
    for at, trace in enumerate(traces):
        if read_label(trace).part in ("", "whole"):
            labels += [" ".join([trace, *(own[at : at + 1] or own[:1])]) for own in parts]
        else:
            labels.append(trace)
    return labels


def _siglent(lines: Lines) -> Lines:
    """Lines above "Formatted Data" say what it is. A row may end with its equivalent L or C."""
    stated, in_title = dict[str, str](), True
    for line, text in lines:
        if _ROW.match(text) and not in_title:
            yield line, _EQUIVALENT_PART.sub("", text)
            continue
        key, *values = [cell.lower() for cell in _cells(text)] or [""]
        in_title |= key.startswith(("machine mod", "trace name", "meas type"))
        if values[:1] == ["formatted data"]:
            if labels := _siglent_labels(stated):
                text = _joined_like(text, [key if "hz" in key else "Frequency (Hz)", *labels])
            stated, in_title = {}, False
        elif in_title:
            stated[key], text = "".join(values), f"# {text}"
        yield line, text


def _siglent_labels(stated: dict[str, str]) -> list[str]:
    entry = stated.get("meas type", "").upper()
    form = re.sub(r"smith|polar|[^a-z]", "", stated.get("format", ""))
    labels = [f"{entry}_{part}" for part in _SIGLENT_FORMATS.get(form, ())]
    # Only a reflection's admittance is an entry of Y.
    return [re.sub(r"S(\d)\1_admittance", r"Y\1\1", label) for label in labels]


def _sonnet(lines: Lines) -> Lines:
    """Each run has a title, its terminations, the header, and a line for each parameter."""
    in_title = False
    for line, text in lines:
        bare = text.replace('"', "").strip(" ,;\t")
        if ports := re.match(r"(?i)(?:r|f?term)([ ,;\t])[ 0-9]", bare):
            text, in_title = bare.replace(ports[1], " "), True
        if re.match(r"(?i)frequency\b.*\[[syz]\d", bare):
            text, in_title = re.sub(r"(?i)\bang\[", "DEG[", text), False
        elif in_title or re.match(r"(?i)sonnet data|project date", bare):
            text, in_title = f"# {text}", True
        elif re.fullmatch(rf"\w+ *= *{NUMBER} ?\w*", bare):
            text = f"# Parameters: {bare}"
        yield line, text


def _ltspice(lines: Lines) -> Lines:
    """A cell is "re,im" or "(size dB,angle°)", and a line gives each step's parameters."""
    head = list(islice(lines, HEAD_LINES))
    is_polar = any(_SPICE_POLAR.search(text) for _, text in head)
    for line, text in chain(head, lines):
        if _ROW.match(text):
            cells, count = _SPICE_POLAR.subn(r"\1,\2", text)
            if bool(count) == is_polar:
                text = _DELIMITER.sub("\t", cells.replace('"', "")).rstrip()
        elif step := re.match(r"(?i)\W*+step information:([^(]*)", text):
            values = assignments(step[1])[1].items()
            text = "# Parameters: " + " ".join(f"{name}={_without_prefix(x)}" for name, x in values)
        elif re.match(r"(?i)\W*+freq\.", text):
            text = "\t".join(_ltspice_labels(text, ("dB", "deg") if is_polar else ("re", "im")))
        yield line, text


def _ltspice_labels(header: str, parts: tuple[str, str]) -> list[str]:
    """Each trace of .net has its source in brackets. Voltages and currents are of no use."""
    labels = ["Frequency (Hz)"]
    for trace in filter(str.strip, re.split(r"[,;\t](?![^()]*\))", header.replace('"', ""))[1:]):
        match = _SPICE_PARAMETER.fullmatch(trace.strip())
        name = match and match[1].upper().replace("YIN", "Y11")
        labels += [f"{name}_{part}" if name else UNUSED for part in parts]
    return labels


def _without_prefix(value: str) -> str:
    """SPICE's 4.7p as 4.7e-12, for it does not say of what unit."""
    match = re.fullmatch(rf"({NUMBER})(\D+)", value)
    if not match or match[2] not in _SPICE_POWERS:
        return value
    return f"{parse_number(match[1]) * 10.0 ** _SPICE_POWERS[match[2]]:.15g}"


def _xnec2c(lines: Lines) -> Lines:
    """Its s11_real and s11_imag are parts of 20 log10(S11), so only the impedance is of use."""
    for line, text in lines:
        yield line, _XNEC2C_RESULT.sub(UNUSED, text) if "zreal" in text.lower() else text


def _antscope(lines: Lines) -> Lines:
    """The header of a .nwl file lies between slashes."""
    return ((line, re.sub(r'^\s*/(".*")/\s*$', r"\1", text)) for line, text in lines)


_SIGNATURES: dict[Callable[[Lines], Lines], str] = {
    _fieldfox: r'^\W*+data freq.*\n(?:.*\n)*?"?begin\W*$',
    _siglent: r'^[ "]*+meas type\b.*\n(?:.*\n)*?[ "]*+freq.*formatted data',
    _sonnet: r'^[ "]*+(?:sonnet data file|frequency \(\w?hz\)\W{1,4}(?:re|mag|db)\[[syz]\d\d\])',
    _ltspice: (
        r'^[ "]*+freq\.[ "]*+[,;\t].*\([vi]\w*\).*\n(?:[ "]*+(?:step inf.*|[,;\t]*)\n)*'
        rf'[ "]*+{NUMBER}(?:[ "]*+[;\t]|"?,")[ "]*+'
        rf"(?:\({NUMBER}db,|(?=[^;\t\n]*\.){NUMBER},{NUMBER})"
    ),
    _xnec2c: r"^(?=.*\bzreal\b)(?=.*\bzimag\b)(?=.*\bmhz\b)(?!.*s21)",
    _antscope: r'^ */"freq',
}
