"""The datasets of Qucs and Qucs-S: arrays, each over the frequency and any swept parameters."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmatch.formats.numerals import Numerals
from jaxmatch.formats.problems import Notes, check_points, locate, quoted, refusal
from jaxmatch.formats.records import RowReader
from jaxmatch.formats.remarks import REFERENCE_NAME
from jaxmatch.formats.text import Line, read_lines
from jaxmatch.formats.traces import REFERENCE_OHMS, Setting, Trace, make_trace, stack_matrix

_TAG = re.compile(r"(?i)<(indep|dep)\s+(\S+)\s+([^<>]+)>")
# S[1,1] from Qucsator, and ac.v(s_1_1) or ac.s_1_1 from ngspice.
_ENTRY = re.compile(r"(?i)(?:\w+\.)?(?:[vi]\()?([syz])[\[(_](\d)[,_](\d)[\])]?\)?")
_FREQUENCY = re.compile(r"(?i)(?:\w+\.|ac)?frequency")
_IMAGINARY = re.compile(r"([+-])[ij](?!nf)")


class _Array(NamedTuple):
    """An array's line; its variables, of which the first changes fastest; its values and lines."""

    start: int
    over: list[str]
    values: np.ndarray
    lines: np.ndarray


def read_qucs(path: Path, notes: Notes) -> list[Trace]:
    """One trace, with the setting of each row. S is preferred to Z and Y."""
    lines = ((line, text) for line, whole in read_lines(path) if (text := whole.strip()))
    axes: dict[str, np.ndarray] = {}
    found: dict[str, dict[str, _Array]] = {}
    for line, text in lines:
        if not (tag := _TAG.fullmatch(text)):
            if axes or found:
                raise refusal(path, line, f"expected <indep ...> or <dep ...>, got {quoted(text)}")
            continue
        kind, name, over = tag[1].lower(), tag[2], tag[3].split()
        body = _until(path, line, lines, f"</{kind}>")
        if kind == "indep" and re.fullmatch(r"[0-9]{1,12}", tag[3].strip()):
            check_points(path, int(tag[3]))
            axes[name] = _read_values(path, body)[0].real
            _check_count(path, line, axes[name], int(tag[3]))
            if re.fullmatch(REFERENCE_NAME, name.lower()) and any(axes[name] != REFERENCE_OHMS):
                message = (
                    f"{name} is not 50 ohm, but the ports are taken to be: check that they are"
                )
                notes.add("port impedance", locate(path, line), message)
        elif entry := _ENTRY.fullmatch(name):
            check_points(path, math.prod(len(axes[own]) for own in over if own in axes))
            array = _Array(line, over, *_read_values(path, body))
            entries = found.setdefault(entry[1].lower(), {})
            if entries.setdefault(entry[2] + entry[3], array) is not array:
                raise refusal(path, line, f"{name} repeats another array: keep one simulation")
        else:
            sum(1 for _ in body)
    if not found:
        raise refusal(path, None, "no array such as S[1,1]: run an S-parameter simulation")
    parameter = min(found, key="szy".index)
    return [_trace(path, parameter, found[parameter], axes)]


def _until(path: Path, start: int, lines: Iterator[Line], end: str) -> Iterator[Line]:
    for line, text in lines:
        if text.lower() == end:
            return
        if text[0] == "<":
            break
        yield line, text
    raise refusal(path, start, f"this block has no {end}")


def _read_values(path: Path, body: Iterator[Line]) -> tuple[np.ndarray, np.ndarray]:
    """Values such as +1e-01-j2e-01, where a real one has no second part, and their lines."""
    reader = RowReader(Numerals(path))
    for line, text in body:
        parts, is_complex = _IMAGINARY.subn(r" \1", text)
        reader.add(line, parts if is_complex else f"{text} 0")
    lines, counts, values = reader.rows()
    if (counts != 2).any():
        raise refusal(path, lines[(counts != 2).argmax()], "expected one value, such as +0.1-j0.2")
    return values.view(complex), lines


def _check_count(path: Path, start: int, values: np.ndarray, count: int) -> None:
    if len(values) != count:
        raise refusal(path, start, f"{count} values are declared, but the block has {len(values)}")


def _trace(
    path: Path, parameter: str, entries: dict[str, _Array], axes: dict[str, np.ndarray]
) -> Trace:
    for start, over, own, _ in entries.values():
        if unknown := [name for name in over if name not in axes]:
            raise refusal(path, start, f"no <indep> gives the values of {quoted(unknown[0])}")
        _check_count(path, start, own, math.prod(len(axes[name]) for name in over))
    _, over, _, lines = next(iter(entries.values()))
    frequencies = [name for name in over if _FREQUENCY.fullmatch(name)]
    if len(frequencies) != 1 or any(array.over != over for array in entries.values()):
        raise refusal(path, None, "expected all arrays over one frequency, and the same parameters")
    values = {key: array.values for key, array in entries.items()}
    matrix, _ = stack_matrix(path, None, parameter, values)
    grids = np.meshgrid(*(axes[name] for name in over), indexing="ij")
    columns = {name: grid.ravel("F") for name, grid in zip(over, grids, strict=True)}
    trace = make_trace(path, columns.pop(frequencies[0]), matrix, lines, parameter=parameter)
    return replace(trace, settings=tuple(Setting(name, "", own) for name, own in columns.items()))
