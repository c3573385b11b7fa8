"""The likely cause of one unit's surprising readings.

Each fault is a way to mend the record, such as turning the sign of the phase. The tracker reads
each mended record afresh, and the one that surprises it least names the cause.
"""

import enum
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from jaxmatch.tracking import Tracker
from jaxmatch.tracking.trust import SURPRISE, least_change

# The latest readings that are worth a look.
RECORD = 10

# One surprise is a jump of the load. A cause must explain at least so many.
_LEAST_EXPLAINED = 2
# So many surprises need a word even if nothing explains them.
_TOO_MANY = 5
# A reading that stays the same over so many settings may be stuck.
_STUCK_SETTINGS = 3
_LAGS = (1, 2)


class Fault(enum.Enum):
    """A cause, with what to tell the user of it."""

    GLITCH = "a recent reading fits neither those before it nor those after: probably a glitch"
    LATE = (
        "the readings fit earlier settings, so they probably come late: "
        "let the tuner and the meter settle before each one"
    )
    WRONG_SIGN = (
        "the readings fit once conjugated, so their phase probably has the wrong sign: "
        "negate the angle or the imaginary part"
    )
    STUCK = (
        "the reading does not change with the setting: "
        "probably the sensor is stuck, or the settings do not reach the tuner"
    )
    UNEXPLAINED = (
        "no steady load explains the readings: check the frequency, the model, the sensor's "
        "calibration and the stated errors, and look for a loose contact"
    )


class Entry(NamedTuple):
    """One reading, its setting, and the evidence that the tracker found in it."""

    reading: complex | float
    controls: tuple[float, ...]
    evidence: float


def likely_fault(
    tracker: Tracker, frequency: float, noise: float, record: Sequence[Entry]
) -> Fault | None:
    """What the latest of these readings at one frequency shows to be wrong, if anything."""
    record = list(record)[-RECORD:]
    if record and _is_stuck(record, float(least_change(noise))):
        return Fault.STUCK
    surprises = sum(entry.evidence < SURPRISE for entry in record)
    if surprises < _LEAST_EXPLAINED or record[-1].evidence >= SURPRISE:
        return None
    scores = [
        (_misfit(tracker, frequency, mended), fault)
        for fault, mended in _mended(record, tracker.phase)
    ]
    (left, _), fault = min(scores, key=lambda score: score[0])
    if surprises - left >= max(_LEAST_EXPLAINED, 2 * left):
        return fault
    return Fault.UNEXPLAINED if surprises >= _TOO_MANY else None


def _is_stuck(record: list[Entry], least: float) -> bool:
    """Whether the reading has stood still, either exactly and always or against expectation."""
    last = record[-1].reading
    still = list(takewhile(lambda entry: abs(entry.reading - last) <= least, reversed(record)))
    is_frozen = len(record) < RECORD and all(entry.reading == last for entry in record)
    is_surprising = any(entry.evidence < SURPRISE for entry in still[:-1])
    settings = {entry.controls for entry in still}
    return len(settings) >= _STUCK_SETTINGS and (is_frozen or is_surprising)


def _mended(record: list[Entry], phase: bool) -> Iterator[tuple[Fault, list[Entry]]]:
    """The record as it would have been without each fault."""
    if phase:
        yield Fault.WRONG_SIGN, [each._replace(reading=np.conj(each.reading)) for each in record]
    for lag in _LAGS:
        pairs = zip(record[lag:], record, strict=False)
        yield Fault.LATE, [each._replace(controls=earlier.controls) for each, earlier in pairs]
    # A glitch surprises, and so does the reading that shows it up.
    suspect = max(n for n, entry in enumerate(record[:-1]) if entry.evidence < SURPRISE)
    yield Fault.GLITCH, record[:suspect] + record[suspect + 1 :]


def _misfit(tracker: Tracker, frequency: float, record: list[Entry]) -> tuple[int, float]:
    """The surprises in a record, and then minus its evidence: the less, the better it fits."""
    state, evidence = tracker.init(frequency), np.zeros(len(record))
    for number, entry in enumerate(record):
        state, _ = tracker.update(state, entry.reading, entry.controls)
        evidence[number] = state.trust.evidence
    return int(np.sum(evidence < SURPRISE)), -float(evidence.clip(SURPRISE).sum())
