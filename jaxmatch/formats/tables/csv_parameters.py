"""Complex S-parameters from a table's pairs of columns."""

import numpy as np

from jaxmatch.formats.problems import refusal
from jaxmatch.formats.tables.columns import complex_part
from jaxmatch.formats.tables.table import Column, Header
from jaxmatch.formats.traces import check_magnitudes, in_matrix_order, stack_matrix, to_complex

_FULL_TURN = 2 * np.pi + 0.01


def take_parameters(
    header: Header, columns: list[Column], lines: np.ndarray
) -> tuple[np.ndarray, list[Column]]:
    """The matrices `(N, P, P)`, with NaN for missing numbers, and the columns left over."""
    parts = [complex_part(column.label) for column in columns]
    named = [part for part in parts if part and part.entry]
    # Beside complete pairs, a bare "phase" or "angle" is a control, as of a phase shifter.
    bare_entry = "" if len(named) >= 2 else named[0].entry if named else "11"
    entries: dict[str, dict[str, Column]] = {}
    rest = []
    for column, part in zip(columns, parts, strict=True):
        if part is None or not (key := part.entry or bare_entry):
            rest.append(column)
        elif entries.setdefault(key, {}).setdefault(part.kind, column) is not column:
            raise refusal(header.path, header.line, f"{column.label!r} repeats another column")
    if not entries:
        raise refusal(header.path, header.line, "no columns are left for the reflection")
    ordered = in_matrix_order(header.path, header.line, entries)
    bare = [own["angle"].values for own in ordered if "angle" in own]
    in_degrees = any((abs(angles) > _FULL_TURN).any() for angles in bare)
    return stack_matrix([_combine(header, own, lines, in_degrees) for own in ordered]), rest


def _combine(
    header: Header, parts: dict[str, Column], lines: np.ndarray, in_degrees: bool
) -> np.ndarray:
    """One entry's complex values. `in_degrees`: some angle without a unit is beyond radians."""

    def values(kind: str) -> np.ndarray:
        labelled = {"db": "dB", "deg": "deg", "angle": "deg", "rad": "rad"}.get(kind, "")
        numbers, unit = parts[kind].numbers(header, labelled)
        if unit != labelled:
            cause = f"the cells under {parts[kind].label!r} are in {unit}: say so in the label"
            raise refusal(header.path, header.line, cause)
        return numbers

    if "re" in parts and "im" in parts:
        return to_complex("ri", values("re"), values("im"))
    size = next((kind for kind in ("mag", "db") if kind in parts), None)
    turn = next((kind for kind in ("deg", "rad", "angle") if kind in parts), None)
    if size is None or turn is None:
        label = next(iter(parts.values())).label
        cause = f"{label!r} lacks its other half: give real/imaginary, magnitude/angle or dB/angle"
        raise refusal(header.path, header.line, cause)
    angles = values(turn)
    if turn == "angle" and not (in_degrees or parts[turn].unit) and (abs(angles) > 0).any():
        cause = f"{parts[turn].label!r} could be degrees or radians: add (deg) or (rad) to it"
        raise refusal(header.path, header.line, cause)
    if size == "mag":
        check_magnitudes(header.path, lines, values(size))
    degrees = np.degrees(angles) if turn == "rad" else angles
    return to_complex("ma" if size == "mag" else "db", values(size), degrees)
