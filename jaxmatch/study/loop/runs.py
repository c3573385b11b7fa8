"""Methods that read a unit again and again, scored on the true unit."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxmatch.domain import Domain, nearest_setting
from jaxmatch.match import LIMIT
from jaxmatch.result import Status
from jaxmatch.study.loop.units import Units
from jaxmatch.tracking import Tracker

# The units after the answer to reading number i, from 0.
Motion = Callable[[Units, int], Units]

_FIRST_STRIDE, _LAST_STRIDE = 1 / 4, 1 / 512


class Run(NamedTuple):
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
) -> Run:
    """Apply each answer and read again. An answer is scored after the load's next move."""
    state, controls, steps = tracker.init(units.frequency), units.controls, []
    for number in range(readings):
        reading = units.read(controls, jax.random.fold_in(key, number))
        state, result = tracker.update(state, reading if tracker.phase else abs(reading), controls)
        controls, units = result.controls, motion(units, number) if motion else units
        steps.append((np.abs(units.reflection(controls)), np.asarray(result.status)))
    return Run(*map(np.array, zip(*steps, strict=True)))


def coordinate_search(domain: Domain, units: Units, readings: int, key: jax.Array) -> Run:
    """What a simple tuner does, from |Γ| alone and with no model.

    It steps one control for as long as the reading falls, then tries the other way, and then the
    next control. After a round with no gain it halves its stride, and in the end starts afresh.
    """
    spans, count = domain.upper - domain.lower, len(units.frequency)
    steps = [
        np.diff(each.levels).min(initial=each.span) if each.levels else 0
        for each in domain.controls
    ]
    ways = np.kron(np.eye(len(spans)), [[1], [-1]])
    best = tried = np.asarray(units.controls)
    least, stride = np.full(count, np.inf), np.full(count, _FIRST_STRIDE)
    way, failures, magnitudes = np.zeros(count, int), np.zeros(count, int), []
    for number in range(readings):
        keys = jax.random.split(jax.random.fold_in(key, number))
        reading = np.abs(units.read(tried, keys[0]))
        better = reading < least
        best, least = np.where(better[:, None], tried, best), np.minimum(reading, least)
        way, failures = (way + ~better) % len(ways), np.where(better, 0, failures + 1)
        stride = np.where(failures == len(ways), stride / 2, stride)
        failures %= len(ways)
        tried = best + ways[way] * np.maximum(stride[:, None] * spans, steps)
        stuck = stride < _LAST_STRIDE
        anywhere = domain.lower + spans * np.asarray(jax.random.uniform(keys[1], best.shape))
        tried = np.asarray(
            nearest_setting(domain, jax.device_put(np.where(stuck[:, None], anywhere, tried)))
        )
        least, stride = np.where(stuck, np.inf, least), np.where(stuck, _FIRST_STRIDE, stride)
        magnitudes.append(np.abs(units.reflection(tried)))
    return Run(np.array(magnitudes), np.full((readings, count), Status.UNCERTAIN))
