"""Maury's calibrations of load-pull tuners, with the motors' positions as controls.

A .tun file lists positions under each frequency, with S as real and imaginary parts. A .tunx file
lists frequencies in GHz under each position, with S as magnitudes and degrees. Neither labels its
columns; they are taken in Touchstone's order.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxmatch.formats.numerals import NUMBER, Numerals, spell_number
from jaxmatch.formats.problems import Notes, locate, quoted, refusal
from jaxmatch.formats.records import RowReader, matrices
from jaxmatch.formats.text import read_lines
from jaxmatch.formats.traces import Setting, Trace, make_trace
from jaxmatch.formats.units import in_hertz, normal_unit

_FREQUENCY = re.compile(rf"(?i)freq\s+({NUMBER})\s*([kmg]?hz),\s*([0-9]{{1,9}}) positions?\b")
_BAND = re.compile(r"(?i)band\s+\d+,[^,]*,\s*([0-9]{1,9}) freqs?,\s*([0-9]{1,9}) positions?\b")
_POSITION = re.compile(r"(?i)(?:position\s|band\s+\d+,\s*posn\s+\d+:)(.+)")
_PAIRS = np.array([0, 4, 2, 6])


def read_maury(path: Path, notes: Notes) -> list[Trace]:
    """One trace, of every position at every frequency."""
    numerals = Numerals(path)
    data, positions = RowReader(numerals), RowReader(numerals)
    # For each frequency or band: its line, its frequency in Hz, its positions and their rows.
    groups: list[tuple[int, float, int, int]] = []
    for line, whole in read_lines(path):
        if not (text := whole.strip()):
            continue
        if groups and text[0] in "0123456789+-.nN":
            data.add(line, text)
        elif groups and (match := _POSITION.fullmatch(text)):
            positions.add(line, match[1].strip())
        elif match := _FREQUENCY.match(text):
            hertz = in_hertz(np.array(float(numerals.plain(line, match[1]))), normal_unit(match[2]))
            groups.append((line, float(hertz), int(match[3]), 1))
        elif match := _BAND.match(text):
            groups.append((line, np.nan, int(match[2]), int(match[1])))
        elif re.match(r"(?i)carriage\s+[2-9]", text):
            raise refusal(path, line, "each carriage is calibrated apart: export the whole tuner")
        elif re.match(r"(?i)embedding:(?!\s*none)", text):
            notes.add(
                "embedding", locate(path, line), f"the data are as stored, with {quoted(text)}"
            )
        elif groups and not re.match(r"(?i)range\s|carriage\s|end\b|!", text):
            raise refusal(path, line, f"{quoted(text)} does not belong in a Maury tuner file")
    if not len(data) or not len(positions):
        raise refusal(path, None, "no positions with data, as in a Maury .tun or .tunx file")
    starts, frequencies, declared, each = map(np.array, zip(*groups, strict=True))
    swept = bool(np.isnan(frequencies[0]))
    rows, motors = data.rows(), positions.rows()
    _check_counts(path, rows.lines, rows.counts, 8 + swept, "numbers")
    _check_counts(path, motors.lines, motors.counts, motors.counts.max(initial=1), "motors")
    group = np.searchsorted(starts, motors.lines) - 1
    _check_counts(path, starts, np.bincount(group, minlength=len(starts)), declared, "positions")
    state = np.searchsorted(motors.lines, rows.lines) - 1
    if not len(state) or state[0] < 0:
        raise refusal(path, starts[0], "expected a position, and then its data")
    _check_counts(path, motors.lines, np.bincount(state, minlength=len(group)), each[group], "rows")
    records = rows.values.reshape(len(state), -1)
    frequency = in_hertz(records[:, 0], "GHz") if swept else frequencies[group[state]]
    s = matrices(path, records, rows.lines, "ma" if swept else "ri", list(_PAIRS + swept))
    steps = motors.values.reshape(len(group), -1)[state].T
    settings = (Setting(n, "steps", own) for n, own in zip(_names(len(steps)), steps, strict=True))
    return [replace(make_trace(path, frequency, s, rows.lines), settings=tuple(settings))]


def without_parked_motors(traces: list[Trace], notes: Notes) -> list[Trace]:
    """The traces without the motors that never move, such as the probe for another band."""
    places: dict[str, set[float]] = {}
    for own in (own for trace in traces for own in trace.settings):
        places.setdefault(own.name, set()).update(np.unique(own.value).tolist())
    parked = {name: own.pop() for name, own in places.items() if len(own) == 1}
    if len(parked) == len(places):
        return traces
    for name, steps in parked.items():
        message = f"{name} never moves, so it is no control: keep it at {spell_number(steps)} steps"
        notes.add("parked", traces[0].origin, message)
    return [
        replace(trace, settings=tuple(own for own in trace.settings if own.name not in parked))
        for trace in traces
    ]


def _check_counts(
    path: Path, lines: np.ndarray, found: np.ndarray, expected: int | np.ndarray, what: str
) -> None:
    for at in np.flatnonzero(found != expected)[:1]:
        count = np.broadcast_to(expected, found.shape)[at]
        raise refusal(path, lines[at], f"expected {count} {what} here, found {found[at]}")


def _names(motors: int) -> list[str]:
    usual = {2: ["carriage", "probe"], 3: ["carriage", "probe1", "probe2"]}
    return usual.get(motors, [f"motor{index + 1}" for index in range(motors)])
