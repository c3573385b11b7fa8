"""The likely cause of one unit's surprising readings.

Each fault is a way to mend the record, such as turning the sign of the phase. The tracker reads
each mended record afresh, and the one with the most evidence names the cause.
"""

import enum
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from jaxmatch.result import SIGMAS
from jaxmatch.tracking import Tracker
from jaxmatch.tracking.trust import SURPRISE

# The latest readings that are worth a look.
RECORD = 10

# A surprise costs no more nats than a jump of the load would, and a cause must save more than one.
_JUMP, _MARGIN = 7.0, 10.0
# So many surprises need a word even if nothing explains them.
_TOO_MANY = 5
# The fewest readings that show a cause, and the fewest settings that show a reading to be stuck.
_FEWEST = 3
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
    tracker: Tracker, frequency: float, noise: float, record: Sequence[Entry], named: Fault | None
) -> Fault | None:
    """What the latest readings at one frequency show to be wrong, or else the fault last `named`.

    Late readings and a wrong sign lead the tuner astray, where they look like other faults. So
    once named, they stand.
    """
    record = list(record)[-RECORD:]
    if len(record) < _FEWEST or named in (Fault.LATE, Fault.WRONG_SIGN):
        return named
    is_stuck = _is_stuck(record, noise)
    if not is_stuck and min(entry.evidence for entry in record[-2:]) >= 0:
        return named
    mended = _mended(record, tracker.phase)
    fits = [(_fit(tracker, frequency, entries), fault) for fault, entries in mended]
    best, fault = max(fits, key=lambda fit: fit[0])
    if best > max(_fit(tracker, frequency, record) + _MARGIN, 0):
        return fault
    if is_stuck:
        return Fault.STUCK
    return Fault.UNEXPLAINED if _surprises(record) >= _TOO_MANY else named


def _surprises(record: list[Entry]) -> int:
    return sum(entry.evidence < SURPRISE for entry in record)


def _is_stuck(record: list[Entry], noise: float) -> bool:
    """Whether the reading has stood still, either exactly and always or against expectation."""
    last, reach = record[-1].reading, SIGMAS * noise
    still = list(takewhile(lambda entry: abs(entry.reading - last) <= reach, reversed(record)))
    is_frozen = len(record) < RECORD and all(entry.reading == last for entry in record)
    settings = {entry.controls for entry in still}
    return len(settings) >= _FEWEST and (is_frozen or _surprises(still[:-1]) > 1)


def _mended(record: list[Entry], phase: bool) -> Iterator[tuple[Fault, list[Entry]]]:
    """The record as it would have been without each fault."""
    if phase:
        yield Fault.WRONG_SIGN, [each._replace(reading=np.conj(each.reading)) for each in record]
    for lag in _LAGS:
        pairs = zip(record[lag:], record, strict=False)
        yield Fault.LATE, [each._replace(controls=earlier.controls) for each, earlier in pairs]
    # A glitch surprises, and so does the reading that shows it up.
    for suspect in range(len(record) - _FEWEST, len(record) - 1):
        if record[suspect].evidence < SURPRISE:
            yield Fault.GLITCH, record[:suspect] + record[suspect + 1 :]


def _fit(tracker: Tracker, frequency: float, record: list[Entry]) -> float:
    """The evidence of a whole record, in nats."""
    state, evidence = tracker.init(frequency), np.zeros(len(record))
    for number, entry in enumerate(record):
        state, _ = tracker.update(state, entry.reading, entry.controls)
        evidence[number] = state.trust.evidence
    return float(evidence.clip(-_JUMP).sum())
