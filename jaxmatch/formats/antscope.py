"""AntScope2's own .asd files: JSON, with frequencies in MHz and impedances in ohms."""

import json
from pathlib import Path

import numpy as np

from jaxmatch.formats.problems import Notes, refusal
from jaxmatch.formats.text import read_lines
from jaxmatch.formats.traces import Trace, make_trace
from jaxmatch.formats.units import in_hertz

_KEYS = ("fq", "r", "x")


def read_antscope(path: Path, notes: Notes) -> list[Trace]:
    """The one load."""
    try:
        whole = json.loads("\n".join(text for _, text in read_lines(path)), parse_int=float)
    except json.JSONDecodeError as error:
        raise refusal(path, error.lineno, f"this is not whole JSON: {error.msg}") from None
    except RecursionError:
        whole = None
    points = whole.get("Measurements") if isinstance(whole, dict) else None
    if not isinstance(points, list):
        raise refusal(path, None, "there is no list of 'Measurements', as in AntScope's .asd files")
    for number, point in enumerate(points, 1):
        # What is not finite is written as null.
        if not isinstance(point, dict) or not all(
            isinstance(point.get(key, ""), float | None) for key in _KEYS
        ):
            raise refusal(path, None, f"measurement {number} needs the numbers 'fq', 'r' and 'x'")
    values = np.array([[point[key] for key in _KEYS] for point in points], float)
    megahertz, resistance, reactance = values.reshape(-1, len(_KEYS)).T
    ohms = (resistance + 1j * reactance)[:, None, None]
    return [make_trace(path, in_hertz(megahertz, "MHz"), ohms, parameter="z")]
