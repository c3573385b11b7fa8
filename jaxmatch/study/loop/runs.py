"""A tracker that reads a unit again and again, scored on the true unit."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxmatch.match import LIMIT
from jaxmatch.result import Status
from jaxmatch.study.loop.units import Units
from jaxmatch.tracking import Tracker

# The units after the answer to reading number i, from 0.
Motion = Callable[[Units, int], Units]


class Answers(NamedTuple):
    """For each reading and unit, `(readings, N)`: the answer's true |Γ|, and its status."""

    magnitudes: np.ndarray
    status: np.ndarray

    def complies(self) -> np.ndarray:
        """The share that is matched, after each reading."""
        return np.mean(self.magnitudes < LIMIT, axis=1)

    def marked_ok(self) -> np.ndarray:
        """The share that is marked OK, after each reading."""
        return np.mean(self.status == Status.OK, axis=1)

    def wrongly_ok(self) -> np.ndarray:
        """The share of all rows that is marked OK and not matched, after each reading."""
        return np.mean((self.status == Status.OK) & ~(self.magnitudes < LIMIT), axis=1)

    def readings_to_a_match(self) -> np.ndarray:
        """For each unit; infinite if it never was matched."""
        matched = self.magnitudes < LIMIT
        return np.where(matched.any(axis=0), matched.argmax(axis=0) + 1, np.inf)


def track(
    tracker: Tracker, units: Units, readings: int, key: jax.Array, motion: Motion | None = None
) -> Answers:
    """Apply each answer and read again. An answer is scored after the load's next move."""
    state, controls, steps = tracker.init(units.frequency), units.controls, []
    for number in range(readings):
        reading = units.read(controls, jax.random.fold_in(key, number))
        state, result = tracker.update(state, reading if tracker.phase else abs(reading), controls)
        controls, units = result.controls, motion(units, number) if motion else units
        steps.append((np.abs(units.reflection(controls)), np.asarray(result.status)))
    return Answers(*map(np.array, zip(*steps, strict=True)))
