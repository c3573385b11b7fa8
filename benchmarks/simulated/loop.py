"""A tracker's loop from any state, through any sensor, and scored against any target."""

from typing import Any, NamedTuple

import jax
import numpy as np

import jaxmatch as jm
from benchmarks.simulated.sensors import Sensor, sound
from jaxmatch.study.loop.runs import Answers


class Run(NamedTuple):
    """A loop's answers, its last state and setting, and the |Γ| at the first setting."""

    answers: Answers
    state: Any
    controls: np.ndarray
    first: np.ndarray

    def worst(self) -> np.ndarray:
        """Each unit's largest |Γ| on the way."""
        return np.maximum(self.first, self.answers.magnitudes.max(axis=0))


def close_loop(
    tracker: jm.Tracker,
    units: jm.Units,
    readings: int,
    key: jax.Array,
    *,
    state: Any = None,
    sensor: Sensor = sound,
    target: Any = 0,
) -> Run:
    """Read at the units' `controls`, and then at each answer."""

    def mismatch(controls: np.ndarray) -> np.ndarray:
        gamma = np.asarray(units.reflection(controls))
        return abs((gamma - target) / (1 - np.conj(target) * gamma))

    state = tracker.init(units.frequency) if state is None else state
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    controls, true, steps = np.asarray(units.controls), [], []
    first = mismatch(controls)
    for number in range(readings):
        true.append(np.asarray(units.read(controls, jax.random.fold_in(key, number))))
        reading = sensor(true, rng)
        state, result = tracker.update(state, reading if tracker.phase else abs(reading), controls)
        controls = np.asarray(result.controls)
        steps.append((mismatch(controls), np.asarray(result.status)))
    return Run(Answers(*map(np.array, zip(*steps, strict=True))), state, controls, first)


def at_another_frequency(units: jm.Units, largest_load: float, key: jax.Array) -> jm.Units:
    """Each unit at its neighbour's frequency, with a new load that it can match."""
    units = units.replace(frequency=np.roll(units.frequency, 1))
    loads = np.full(len(units.frequency), np.nan, np.complex64)
    for attempt in range(10_000):
        if not (wanted := ~(abs(loads) <= largest_load)).any():
            return units.replace(gamma_load=jax.device_put(loads))
        loads[wanted] = np.asarray(units.jumped(jax.random.fold_in(key, attempt)).gamma_load)[
            wanted
        ]
    raise ValueError("some unit matches no such load")


def further_along(units: jm.Units, step: float, change: float, key: jax.Array) -> jm.Units:
    """The units a relative `step` nearer to mid-band, whose loads have moved as an antenna's do.

    Each load follows what its setting matches, and also moves at random by the σ `change`.
    """
    inwards = np.sign(np.median(units.frequency) - np.asarray(units.frequency))
    moved = units.replace(frequency=units.frequency * np.float32(1 + step * inwards))
    return able_to_present(moved, 0).drifted(change, key)


def able_to_present(units: jm.Units, target: Any) -> jm.Units:
    """The units with the loads at which their `best_controls` present the target."""
    return units.replace(gamma_load=jm.recover_load(units.s_params(units.best_controls), target))
