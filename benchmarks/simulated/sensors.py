"""Sensors with faults. Each takes a sound one's complex readings so far, and gives the next."""

from collections.abc import Callable

import numpy as np

Sensor = Callable[[list[np.ndarray], np.random.Generator], np.ndarray]

# The share of the readings that are glitches.
GLITCH_RATE = 0.05


def sound(readings: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """No fault."""
    return readings[-1]


def glitches(readings: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """Now and then, a reading anywhere in the Smith chart."""
    chance, area, turn = rng.uniform(size=(3, *readings[-1].shape))
    return np.where(chance < GLITCH_RATE, area**0.5 * np.exp(2j * np.pi * turn), readings[-1])


def dropouts(readings: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """Now and then, a reading of zero, which looks like a match."""
    return np.where(rng.uniform(size=readings[-1].shape) < GLITCH_RATE, 0, readings[-1])


def late(readings: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """The reading of the setting before. The first setting was held for long enough."""
    return readings[-2:][0]


def wrong_sign(readings: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """The phase has the wrong sign."""
    return readings[-1].conj()


def stuck(readings: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """Always an SWR of 1.0."""
    return np.zeros_like(readings[-1])


SENSORS: dict[str, Sensor] = {
    "sound": sound,
    "glitches": glitches,
    "dropouts": dropouts,
    "late": late,
    "wrong sign": wrong_sign,
    "stuck": stuck,
}
