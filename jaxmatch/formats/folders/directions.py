"""Two-ports from analysers that measure one direction: sweep, turn the tuner round, sweep again."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxmatch.formats.problems import Notes, refusal
from jaxmatch.formats.traces import NO_FORWARD, NO_REVERSE, Trace, is_placeholder

FORWARD, REVERSE = "forward", "reverse"
HOW_TO_REVERSE = (
    "turn the tuner round, sweep again, and put both in one folder, "
    "named like c=1_fwd.s2p and c=1_rev.s2p"
)

_NAMES = {
    FORWARD: r"forwards?|fwd|fw|forw|normal|s11(?:[ _-]?s21)?|s21|port[ _-]?1|1to2",
    REVERSE: r"reversed?|rev|rvs|rv|backwards?|back|bwd|bw|flip(?:ped)?|turned|swapped|"
    r"s22(?:[ _-]?s12)?|s12|port[ _-]?2|2to1",
}
_DIRECTION = re.compile(
    r"(?:[_ .(-]|(?<![A-Za-z])|(?<=[a-z])(?=[A-Z])|(?<=[\da-z][FHV]))(?i:dir(?:ection)?=)?"
    rf"(?i:(?P<forward>{_NAMES[FORWARD]}|(?<=[_ -])f$)|(?P<reverse>{_NAMES[REVERSE]}|(?<=[_ -])r$))"
    r"(?![a-z]|\s*=|(?<=\d)\d)\)?(?P<numbered>(?=-?\d))?"
)
# A passive tuner has S12 = S21. The mismatch of an uncorrected port 2 explains this much.
_RECIPROCITY = 0.05


def split_direction(name: str) -> tuple[str, str]:
    """The direction that a name such as "c=1_rev" gives, or an empty one, and the rest of it."""
    found = {FORWARD if match["forward"] else REVERSE for match in _DIRECTION.finditer(name)}
    if len(found) != 1:
        return "", name
    # In fwd-1 the token also names the number, and keeps the dash from being a minus sign.
    rest = _DIRECTION.sub(lambda match: "" if match["numbered"] is None else "_setting", name)
    return found.pop(), rest.strip("_ ")


def direction_of(file: Path) -> str:
    """The direction in a file's name or, if that has none, its folder's; empty if neither."""
    of_folder, rest = split_direction(file.parent.name)
    return split_direction(file.stem)[0] or ("" if rest else of_folder)


def direction_folders(folder: Path) -> list[Path]:
    """The subfolders such as "forward" and "reverse"."""
    return [path for path in sorted(folder.glob("*")) if direction_of(path / "_") and path.is_dir()]


def undirected_name(file: Path) -> str:
    """A file's name without its direction, in lower case: the same for both halves of a sweep."""
    return (split_direction(file.stem)[1] + file.suffix).casefold()


def directed_files(folder: Path) -> dict[tuple[str, str], list[Path]]:
    """The files with a direction in a folder and those subfolders, by that name and direction."""
    found: dict[tuple[str, str], list[Path]] = {}
    folders = [folder, *direction_folders(folder)]
    for file in sorted(file for own in folders for file in own.glob("*")):
        if way := direction_of(file):
            found.setdefault((undirected_name(file), way), []).append(file)
    return found


def is_one_way(trace: Trace) -> bool:
    """Whether half of a two-port holds placeholders, or only copies of the other half."""
    if trace.unmeasured or trace.s.shape[-1] == 1:
        return bool(trace.unmeasured)
    (s11, s12), (s21, s22) = trace.s.transpose(1, 2, 0)
    return bool((s12 == s21).all() and ((s22 == s11).all() or is_placeholder(s22)))


def join_directions(traces: Sequence[tuple[Trace, str]], notes: Notes) -> list[Trace]:
    """Traces with their directions, joined where two at one setting are each half a two-port."""
    whole, halves = [], dict[frozenset, tuple[list[Trace], list[Trace]]]()
    for trace, way in map(_with_flag_as_direction, traces):
        if not (trace.unmeasured or (way and is_one_way(trace))):
            whole.append(trace)
            continue
        fixed = (own for own in trace.settings if not np.ndim(own.value))
        key = frozenset((own.name.casefold(), own.unit, own.value) for own in fixed)
        is_reverse = way == REVERSE or trace.unmeasured == NO_FORWARD
        halves.setdefault(key, ([], []))[is_reverse].append(trace)
    # Where nothing pairs up, a half that is a copy of the other is a symmetric tuner's.
    has_pairs = any(forward and reverse for forward, reverse in halves.values())
    for forward, reverse in halves.values():
        whole += [_join(*pair, notes) for pair in zip(forward, reverse, strict=False)]
        for trace in reverse[len(forward) :]:
            if has_pairs or trace.unmeasured == NO_REVERSE:
                cause = "this reverse sweep has no forward sweep with the same setting"
                raise refusal(trace.origin, None, cause)
        lone = forward[len(reverse) :] + reverse[len(forward) :]
        whole += [replace(trace, unmeasured=NO_REVERSE) if has_pairs else trace for trace in lone]
    return whole


def _with_flag_as_direction(directed: tuple[Trace, str]) -> tuple[Trace, str]:
    """Of half a two-port, a setting such as reversed=1 is the direction and no control."""
    trace, _ = directed
    for own in trace.settings if trace.unmeasured else ():
        way, rest = split_direction(own.name)
        if way and not rest and not np.ndim(own.value) and own.value in (0, 1):
            others = tuple(other for other in trace.settings if other is not own)
            is_reverse = own.value == (way == REVERSE)
            return replace(trace, settings=others), REVERSE if is_reverse else FORWARD
    return directed


def _join(forward: Trace, reverse: Trace, notes: Notes) -> Trace:
    (forward, points), (reverse, others) = _in_order(forward), _in_order(reverse)
    if points.shape != others.shape or (abs(points - others) > 1e-9 * abs(points)).any():
        cause = f"the frequencies or settings are not those of its forward sweep, {forward.origin}"
        raise refusal(reverse.origin, None, cause)
    # An analyser that drove port 2 has the entries in their places already.
    driven = int(reverse.unmeasured == NO_FORWARD)
    column = reverse.s[:, :, 1] if driven else reverse.s[:, ::-1, 0]
    reference = reverse.reference if driven else reverse.reference[:, ::-1]
    if (reference != forward.reference).any():
        cause = f"the reference impedances are not those of its forward sweep, {forward.origin}"
        raise refusal(reverse.origin, None, cause)
    s = np.stack([forward.s[:, :, 0], column], axis=-1)
    gaps = np.nan_to_num(abs(s[:, 1, 0] - s[:, 0, 1]))
    if gaps.max() > _RECIPROCITY:
        message = (
            f"the two transmissions disagree: S12 here and S21 in {forward.origin} differ by "
            f"{gaps.max():.2g}; check the setting and the calibration"
        )
        notes.add("not reciprocal", reverse.place(int(gaps.argmax())), message)
    elif (forward.s[:, :, 0] == column[:, ::-1]).all() and forward.unmeasured:
        message = f"the same data as {forward.origin}: was the tuner turned round?"
        notes.add("not turned", reverse.origin, message)
    return replace(forward.completed(s, reference), unmeasured="")


def _in_order(trace: Trace) -> tuple[Trace, np.ndarray]:
    """A trace sorted by setting and frequency, and those as rows."""
    settings = sorted(trace.settings, key=lambda own: own.name.casefold())
    points = np.stack(np.broadcast_arrays(trace.frequency, *(own.value for own in settings)))
    order = np.lexsort(points)
    return trace.take(order), points[:, order]
