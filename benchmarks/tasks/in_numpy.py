"""The named tasks for one unit at a time, in float64 NumPy: the tests' truth, and the slow way."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from benchmarks.simulated.field_tuners import (
    RELAY_FARADS,
    RELAY_HENRIES,
    _series,
    _shunt,
    _to_s,
    relay_l,
)

# From the first block of a key's stream, and a count, to that many uniform numbers.
Uniform = Callable[[int, int], np.ndarray]

READINGS = 64
UNIT, LOADS, STEP = 1 << 24, 2 << 24, 3 << 24
# The reference tuner's fixed parts, from the transmitter to the antenna.
BOARD = [0.07, 1.6e-9, 0.88e-12, 0.06, 3e-9, 0.7e-12, 0.1e-12, 0.14, 0.07e-9, 0.27, 0.15e-9]
BOARD += [0.8e-12, 0.06, 3.1e-9, 0.15e-12, 27e3, 2.9e-9]


def board(frequency: float, controls: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """S of the reference tuner with these parts."""
    r1, l1, c1, r2, l2, c2, c3, rp, lp, rs, ls, c4, r3, l3, c5, leak, l4 = parts
    s, (cp, cs) = 2j * np.pi * frequency, np.maximum(controls, 1e-9) * 1e-12
    return _to_s(
        *(_series(r1 + s * l1), _shunt(s * c1), _series(r2 + s * l2), _shunt(s * (c2 + c3))),
        *(_shunt(1 / (rp + s * lp + 1 / (s * cp))), _series(rs + s * ls + 1 / (s * cs))),
        *(_shunt(s * c4), _series(r3 + s * l3), _shunt(s * c5 + 1 / leak), _series(s * l4)),
    )


class NumpyTask:
    """`reset` and `step` as `Env` has them, with the unit's state inside."""

    def __init__(self, name: str) -> None:
        self.relays, self.moving = name == "relay-v0", name == "moving-v0"
        self.phase = name not in ("swr-v0", "relay-v0")
        self.noise, self.directivity, self.tolerance = np.array([0.01, 0.03, 0.02]) * (
            name != "ideal-v0"
        )
        self.largest_load = 1.0 if name in ("ideal-v0", "realistic-v0") else 0.82
        self.nominal = np.array([*RELAY_HENRIES, *RELAY_FARADS, 1.0] if self.relays else BOARD)
        self.upper = np.array([127.0, 127.0, 1.0] if self.relays else [10.0, 10.0])
        self.band = (1.8e6, 54e6) if self.relays else (1.5e9, 2e9)

    def reset(self, uniform: Uniform) -> np.ndarray:
        """A new unit's first observation."""
        count = len(self.upper)
        drawn = uniform(UNIT, 2 * count + 8 + len(self.nominal))
        start, noise, sensor, scales, parts = np.split(drawn, np.cumsum([count, 2, 6, count]))
        self.time, self.controls = 0, self._setting(start)
        self.sensor = _circular(sensor, self.directivity)
        self.scales = 1 + self.tolerance * ndtri(scales)
        self.parts = self.nominal * (1 + self.tolerance * ndtri(parts))
        for attempt in range(1000):
            drawn = uniform(LOADS + attempt * (1 + count), 1 + count)
            self.place, best = drawn[0], self._setting(drawn[1:])
            self.frequency = self.band[0] + self.place * (self.band[1] - self.band[0])
            if self._take(self._load_for(best, 0), best):
                break
        return self._read(noise)[0]

    def step(self, uniform: Uniform, action: np.ndarray) -> tuple[np.ndarray, float, int]:
        """The observation, the reward and the relays moved. The last step starts a new unit."""
        drawn, before = uniform(STEP, 5 + len(self.upper)), self.controls
        self.time, self.controls = self.time + 1, self._setting((action + 1) / 2)
        if self.moving:
            self._drift(_circular(drawn[2:4], 0.03)[0])
            if drawn[4] < 0.1:
                best = self._setting(drawn[5:])
                self._take(self._load_for(best, 0), best)
        observation, magnitude = self._read(drawn[:2])
        words = zip(before, self.controls, strict=True) if self.relays else ()
        moves = sum((int(old) ^ int(new)).bit_count() for old, new in words)
        return self.reset(uniform) if self.time == READINGS else observation, -magnitude, moves

    def _setting(self, shares: np.ndarray) -> np.ndarray:
        controls = np.clip(shares, 0, 1) * self.upper
        return np.ceil(controls - 0.5) if self.relays else controls

    def _s(self, controls: np.ndarray) -> np.ndarray:
        if self.relays:
            return relay_l(
                self.frequency, controls, self.parts[:7], self.parts[7:14], self.parts[14]
            )
        return board(self.frequency, controls * self.scales, self.parts)

    def _gamma(self, controls: np.ndarray, load: complex) -> complex:
        (s11, s12), (s21, s22) = self._s(controls)
        return s11 + s12 * s21 * load / (1 - s22 * load)

    def _load_for(self, controls: np.ndarray, gamma: complex) -> complex:
        (s11, s12), (s21, s22) = self._s(controls)
        return (gamma - s11) / (s12 * s21 + (gamma - s11) * s22)

    def _take(self, load: complex, best: np.ndarray) -> bool:
        if allowed := abs(load) <= self.largest_load:
            self.load, self.best = load, best
        return allowed

    def _drift(self, step: complex) -> None:
        """The load moves if three of Newton's steps match it again."""
        load, best, nudge = self._load_for(self.best, step), self.best, 1e-6
        for _ in range(3):
            gamma = self._gamma(best, load)
            slopes = np.array([self._gamma(best + way, load) - gamma for way in nudge * np.eye(2)])
            move = nudge * np.linalg.solve([slopes.real, slopes.imag], [gamma.real, gamma.imag])
            best = np.clip(best - move, 0, self.upper)
        if abs(self._gamma(best, load)) < 0.005:
            self._take(load, best)

    def _read(self, noise: np.ndarray) -> tuple[np.ndarray, float]:
        gamma, (e1, e2, e3) = self._gamma(self.controls, self.load), self.sensor
        reading = e1 + (1 + e2) * gamma / (1 - e3 * gamma) + _circular(noise, self.noise)[0]
        shown = [reading.real, reading.imag] if self.phase else [abs(reading)]
        return np.array([2 * self.place - 1, *(2 * self.controls / self.upper - 1), *shown]), abs(
            gamma
        )


def _circular(uniforms: np.ndarray, sigma: float) -> np.ndarray:
    return (sigma / 2**0.5 * ndtri(uniforms)).view(complex)
