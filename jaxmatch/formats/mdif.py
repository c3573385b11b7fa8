"""MDIF files: blocks of network data, each under the VAR lines that give its setting.

scikit-rf's MDIF class takes columns by position and fails on Y-parameters, so the blocks are cut
out here and their rows go to its Touchstone parser.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxmatch.formats.names import settings_from_variables
from jaxmatch.formats.numerals import Numerals
from jaxmatch.formats.problems import quoted, refusal
from jaxmatch.formats.records import Options, Row, join_wrapped, parse_options, parse_records
from jaxmatch.formats.text import Line, read_lines
from jaxmatch.formats.traces import Trace, in_matrix_order, make_trace

# A variable may declare its type, as in "VAR cp(real) = 1" or "VAR cp(1) = 1".
_VARIABLE = re.compile(
    r"(?i)var\s+([^=]+?)\s*(?:\((?:[0-2]|real|int|integer|double|string)\))?\s*=\s*(.*)"
)
_COLUMN = re.compile(r"([^\s(]+)(?:\s*\((\w+)\))?")
_ENTRY = re.compile(r"([syzhg])\[?(\d),?(\d)\]?")
_PART = re.compile(r"n(\d)_?(\d)x")

# Generalised MDIF has no option line: it is in Hz, with real and imaginary parts.
_GENERALISED = Options(unit="hz", form="ri")


def read_mdif(path: Path) -> list[Trace]:
    """One trace for each block of network data. Other blocks, such as noise, are left out."""
    lines = _content(path)
    numerals = Numerals(path)
    traces: list[Trace] = []
    variables: list[dict[str, str]] = [{}]
    awaiting = None
    for line, text in lines:
        keyword = text.split()[0].lower()
        if variable := _VARIABLE.fullmatch(text):
            variables[-1][variable[1]] = variable[2].strip('"')
            awaiting = line
        elif keyword == "begin":
            block, awaiting = _until_end(path, line, lines), None
            is_noise = text.lower().split()[1:] == ["ndata"]
            if not is_noise and (trace := _read_block(path, line, block, numerals)):
                traces.append(trace)
                variables.append({})
        elif traces or variables[-1] or keyword == "var" or text[0] in "#%":
            raise refusal(path, line, f"expected 'VAR name = value' or BEGIN, got {quoted(text)}")
    if awaiting:
        raise refusal(path, awaiting, "this variable has no block after it: the file is cut short")
    if not traces:
        raise refusal(path, None, "no block between BEGIN and END holds network parameters")
    settings = settings_from_variables([trace.place() for trace in traces], variables[:-1])
    return [replace(trace, settings=own) for trace, own in zip(traces, settings, strict=True)]


def _content(path: Path) -> Iterator[Line]:
    for line, whole in read_lines(path, lines_per_point=4):
        text = whole.partition("!")[0].strip()
        if text and text[:4].rstrip().lower() != "rem":
            yield line, text


def _until_end(path: Path, start: int, lines: Iterator[Line]) -> list[Line]:
    block: list[Line] = []
    for line, text in lines:
        keyword = text.split(maxsplit=1)[0].lower()
        if keyword == "end":
            return block
        if keyword in ("begin", "var"):
            break
        block.append((line, text))
    raise refusal(path, start, "this block has no END")


def _read_block(path: Path, start: int, block: list[Line], numerals: Numerals) -> Trace | None:
    given, header, body = _sort_lines(path, start, block)
    columns, width = _locate_columns(path, start, header)
    parts = {m[1] + m[2]: at for name, at in columns.items() if (m := _PART.fullmatch(name))}
    named: dict[str, dict[str, int]] = {}
    for name, at in columns.items():
        if entry := _ENTRY.fullmatch(name):
            named.setdefault(entry[1], {})[entry[2] + entry[3]] = at
    if not parts and not named:
        return None
    if not re.fullmatch(r"f|\w*freq\w*", next(iter(columns))):
        raise refusal(path, start, "the first column of this block must be the frequency")
    options = given or _GENERALISED
    if parts:
        _check_parts(path, start, columns, given)
    parameter = options.parameter if parts else min(named, key="szyhg".index)
    pairs = in_matrix_order(path, start, parts or named[parameter])
    rows = ((line, numerals.row(line, text)) for line, text in body)
    records = list(join_wrapped(path, rows, width, whole_pairs=bool(parts) and width % 2 == 1))
    if not records:
        raise refusal(path, start, "this block has no data")
    ports = 1 if len(pairs) == 1 else 2
    if len(options.reference) not in (1, ports):
        raise refusal(path, start, f"too many reference impedances for {ports} port(s)")
    return make_trace(
        path,
        *parse_records(path, records, options, pairs),
        (line for line, _ in records),
        parameter=parameter,
        reference=_reference(path, records, columns, options, ports),
    )


def _sort_lines(
    path: Path, start: int, block: list[Line]
) -> tuple[Options | None, str, list[Line]]:
    """A block's options, its column names and its rows."""
    options, header, body = None, "", list[Line]()
    for line, text in block:
        if text[0] == "#":
            # ADS wraps the options: # AC ( GHz S MA R 50 FC 1 0 )
            bare = re.sub(r"(?i)^#\s*ac\s*\((.*?)(?:\bfc\s+1[.0]*\s+0[.0]*\s*)?\)$", r"\1", text)
            found = parse_options(path, line, bare)
            if options not in (None, found):
                raise refusal(path, line, "this option line differs from the block's first")
            options = found
        elif not body and (text[0] == "%" or (header and text[0].isalpha())):
            header += " " + text.lstrip("%").lower()
        else:
            body.append((line, text))
    if not header:
        raise refusal(path, start, "this block has no '%' line that names its columns")
    return options, header, body


def _locate_columns(path: Path, start: int, header: str) -> tuple[dict[str, int], int]:
    """Where each column begins in a record, and the record's width."""
    columns: dict[str, int] = {}
    width = 0
    for name, kind in _COLUMN.findall(re.sub(r",\s+", ",", header)):
        if name in columns:
            raise refusal(path, start, f"this block has two columns {quoted(name)}")
        columns[name] = width
        is_complex = kind in ("complex", "3") or _ENTRY.fullmatch(name) or name.startswith("portz[")
        width += 2 if is_complex else 1
    return columns, width


def _check_parts(path: Path, start: int, columns: dict[str, int], options: Options | None) -> None:
    """Columns such as n11x and n11y mean nothing without the option line."""
    if options is None:
        raise refusal(path, start, "this block needs an option line such as '# MHz S RI R 50'")
    if options.parameter != "s" and set(options.reference) != {1}:
        cause = f"{options.parameter.upper()} values may or may not be normalised to R: export S"
        raise refusal(path, start, cause)
    for name, at in columns.items():
        if _PART.fullmatch(name) and columns.get(name[:-1] + "y") != at + 1:
            raise refusal(path, start, f"column {name} must be followed by {name[:-1]}y")


def _reference(
    path: Path, records: list[Row], columns: dict[str, int], options: Options, ports: int
) -> np.ndarray:
    ohms = np.full((len(records), ports), options.reference, complex)
    for port in range(ports):
        if at := columns.get(f"portz[{port + 1}]"):
            ohms[:, port] = parse_records(path, records, options, [at])[1][:, 0, 0]
    return ohms
