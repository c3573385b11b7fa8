"""MDIF files: blocks of network data, each under the VAR lines that give its setting.

scikit-rf's MDIF class takes columns by position and fails on Y-parameters.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from jaxmatch.formats.names import differing_labels, settings_from_variables
from jaxmatch.formats.numerals import Numerals
from jaxmatch.formats.problems import NO_PHASE, Notes, quoted, refusal
from jaxmatch.formats.records import NO_REFERENCE, Options, RowReader, parse_options
from jaxmatch.formats.remarks import stated_frequency_unit, stated_reference
from jaxmatch.formats.text import Line, read_lines
from jaxmatch.formats.traces import REFERENCE_OHMS, Trace, make_trace, stack_matrix, to_complex
from jaxmatch.formats.units import in_hertz, is_frequency_unit, normal_unit

# A variable may declare its type, as in "VAR cp(real) = 1" or "VAR cp(1) = 1".
_TYPE = r"\((?:[0-4]|real|int|integer|double|string|complex|boolean)\)"
_VARIABLE = re.compile(r"(?i)var\s++([^=]++)=(.*)")
_ATTRIBUTE = re.compile(rf"(?i)#\s*+(?!r\s*+=)([\w.$\[\]]++)\s*+(?:{_TYPE})?\s*+=(.*)")
_COLUMN = re.compile(r"([^\s(]++(?:\s?[(\[]\w*hz[)\]])?)(?:\s*+\((\w+)\))?")
_ENTRY = re.compile(r"([syzhg])\[?(\d),?(\d)\]?")
_PART = re.compile(r"n(\d)_?(\d)x")
_FREQUENCY = r"freq(?:uency)?|^f"
_REFERENCES = ("z0", "zo", "zref", "portz")

# Generalised MDIF has no option line: it is in Hz, with real and imaginary parts.
_GENERALISED = Options(unit="Hz", form="ri")


@dataclass
class _Block:
    """What lies between BEGIN and END."""

    start: int
    rows: RowReader
    options: Options | None = None
    header: str = ""
    attributes: list[Line] = field(default_factory=list)


def read_mdif(path: Path, notes: Notes) -> list[Trace]:
    """One trace for each block of network data. Other blocks, such as noise, are left out."""
    lines = _content(path)
    numerals = Numerals(path)
    traces: list[Trace] = []
    variables: list[dict[str, str]] = [{}]
    attributes: list[Line] = []
    awaiting = None
    for line, text in lines:
        keyword = text.split()[0].lower()
        if variable := _VARIABLE.fullmatch(text):
            name = re.sub(rf"(?i){_TYPE}$", "", variable[1].strip()).strip()
            variables[-1][name] = variable[2].strip().strip('"')
            awaiting = line
        elif keyword == "begin":
            is_noise, awaiting = text.lower().split()[1:] == ["ndata"], None
            block = _Block(line, RowReader(numerals), attributes=attributes)
            _fill(path, block, lines, is_noise)
            attributes = []
            if not is_noise and (trace := _read_block(path, block)):
                traces.append(trace)
                variables.append({})
        elif _ATTRIBUTE.fullmatch(text):
            attributes.append((line, text))
        elif traces or variables[-1] or keyword == "var" or text[0] in "#%":
            raise refusal(path, line, f"expected 'VAR name = value' or BEGIN, got {quoted(text)}")
    if awaiting:
        raise refusal(path, awaiting, "this variable has no block after it: the file is cut short")
    if not traces:
        raise refusal(path, None, "no block between BEGIN and END holds complex S, Y or Z")
    settings = settings_from_variables([trace.place() for trace in traces], variables[:-1])
    labels = differing_labels(variables)
    # Beside variables, attributes such as a temperature only describe the measurement.
    return [
        replace(
            trace, settings=own, parameters={} if own else trace.parameters, text_columns=labels
        )
        for trace, own in zip(traces, settings, strict=True)
    ]


def _content(path: Path) -> Iterator[Line]:
    for line, whole in read_lines(path):
        text = whole.partition("!")[0].strip()
        if text and text[:4].rstrip().lower() != "rem":
            yield line, text


def _fill(path: Path, block: _Block, lines: Iterator[Line], is_ignored: bool) -> None:
    """Sort the lines up to END into the block. Rows are kept only under network parameters."""
    has_rows = False
    for line, text in lines:
        keyword = text.split(maxsplit=1)[0].lower() if text[0].isalpha() else ""
        if keyword == "end":
            return
        if keyword in ("begin", "var"):
            break
        if is_ignored:
            continue
        if text[0] == "#":
            _take_options(path, line, text, block)
        elif not has_rows and (text[0] == "%" or (block.header and keyword not in ("", "nan"))):
            block.header += " " + text.lstrip("%").lower()
        elif has_rows or not block.header or re.search(r"[nsyzhg]\[?\d[_,]? ?\d", block.header):
            has_rows = True
            block.rows.add(line, text)
        else:
            is_ignored = True
    raise refusal(path, block.start, "this block has no END")


def _take_options(path: Path, line: int, text: str, block: _Block) -> None:
    if _ATTRIBUTE.fullmatch(text):
        block.attributes.append((line, text))
        return
    # ADS wraps the options: # AC ( GHz S MA R 50 FC 1 0 )
    bare = re.sub(r"(?i)^#\s*ac\s*\((.*?)(?:\bfc\s+1[.0]*\s+0[.0]*\s*)?\)$", r"\1", text)
    found = parse_options(path, line, bare)
    if found.reference == ():
        raise refusal(path, line, NO_REFERENCE)
    if block.options and not found.agrees_with(block.options):
        raise refusal(path, line, "this option line differs from the block's first")
    block.options = found


def _read_block(path: Path, block: _Block) -> Trace | None:
    start = block.start
    if not block.header:
        raise refusal(path, start, "this block has no '%' line that names its columns")
    columns, width = _locate_columns(path, start, block.header)
    parts = {m[1] + m[2]: at for name, at in columns.items() if (m := _PART.fullmatch(name))}
    named: dict[str, dict[str, int]] = {}
    for name, at in columns.items():
        if entry := _ENTRY.fullmatch(name):
            named.setdefault(entry[1], {})[entry[2] + entry[3]] = at
    if not parts and not named:
        return None
    unit = _frequency_unit(path, block, next(iter(columns)))
    options = block.options or _GENERALISED
    if parts:
        _check_parts(path, start, columns, block.options)
    parameter = options.parameter if parts else min(named, key="szyhg".index)
    whole_pairs = bool(parts) and width % 2 == 1
    records, lines = block.rows.rows().records(path, width, whole_pairs=whole_pairs)
    if not len(records):
        raise refusal(path, start, "this block has no data")

    def values(at: int) -> np.ndarray:
        return to_complex(path, lines, options.form, records[:, at], records[:, at + 1])

    entries = {key: values(at) for key, at in (parts or named[parameter]).items()}
    matrix, ports = stack_matrix(path, start, parameter, entries)
    ohms = np.full((len(records), len(ports)), _reference(path, block, len(ports)), complex)
    for port, number in enumerate(ports):
        if at := columns.get(f"portz[{number}]", 0):
            ohms[:, port] = values(at)
        elif at := next((columns[name] for name in _REFERENCES if name in columns), 0):
            is_real = at + 1 in (*columns.values(), width)
            ohms[:, port] = records[:, at] if is_real else values(at)
    frequency = in_hertz(records[:, 0], unit)
    trace = make_trace(path, frequency, matrix, lines, parameter=parameter, reference=ohms)
    found = (match for _, text in block.attributes if (match := _ATTRIBUTE.fullmatch(text)))
    return replace(trace, parameters={match[1]: match[2].strip(' "') for match in found})


def _frequency_unit(path: Path, block: _Block, name: str) -> str:
    """The unit that the first column's name, an attribute or the option line gives."""
    if not re.fullmatch(r"f(?:[\W_]*\w?hz\W?)?|.*freq.*", name[:200]):
        raise refusal(path, block.start, "the first column of this block must be the frequency")
    units = {normal_unit(unit) for unit in re.findall(r"([a-z]?hz)", re.sub(_FREQUENCY, " ", name))}
    units |= {stated_frequency_unit(block.attributes), block.options.unit if block.options else ""}
    unit, *others = units - {""} or {"Hz"}
    if others or not is_frequency_unit(unit):
        cause = f"the unit of {quoted(name)} is unclear: {' or '.join(sorted(units - {''}))}"
        raise refusal(path, block.start, cause)
    return unit


def _locate_columns(path: Path, start: int, header: str) -> tuple[dict[str, int], int]:
    """Where each column begins in a record, and the record's width."""
    columns: dict[str, int] = {}
    width = 0
    for name, kind in _COLUMN.findall(re.sub(r",\s+", ",", header)):
        if name in columns:
            raise refusal(path, start, f"this block has two columns {quoted(name)}")
        if _ENTRY.fullmatch(name) and kind in ("real", "1"):
            raise refusal(path, start, f"{name.upper()} is real: {NO_PHASE}")
        columns[name] = width
        is_complex = kind in ("complex", "3") or _ENTRY.fullmatch(name) or name.startswith("portz[")
        width += 2 if is_complex else 1
    return columns, width


def _check_parts(path: Path, start: int, columns: dict[str, int], options: Options | None) -> None:
    """Columns such as n11x and n11y mean nothing without the option line."""
    if options is None:
        raise refusal(path, start, "this block needs an option line such as '# MHz S RI R 50'")
    if options.parameter != "s" and set(options.reference or ()) != {1}:
        cause = f"{options.parameter.upper()} values may or may not be normalised to R: export S"
        raise refusal(path, start, cause)
    for name, at in columns.items():
        if _PART.fullmatch(name) and columns.get(name[:-1] + "y") != at + 1:
            raise refusal(path, start, f"column {name} must be followed by {name[:-1]}y")


def _reference(path: Path, block: _Block, ports: int) -> tuple[complex, ...]:
    stated = stated_reference(path, [(n, re.sub(_TYPE, "", text)) for n, text in block.attributes])
    ohms = (block.options and block.options.reference) or (stated or REFERENCE_OHMS,)
    if len(ohms) not in (1, ports) or stated not in (None, *ohms):
        raise refusal(path, block.start, f"too many reference impedances for {ports} port(s)")
    return ohms
