"""A handset's antenna and bands, and a load-pull tuner, in float64 NumPy."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxmatch as jm
from benchmarks.simulated.bench import measure
from benchmarks.simulated.field_tuners import PHONE_PI, Tuner, phone_pi

# Uplink and downlink in MHz.
BANDS = {
    "B28": [(703, 748), (758, 803)],
    "B5": [(824, 849), (869, 894)],
    "B8": [(880, 915), (925, 960)],
    "B3": [(1710, 1785), (1805, 1880)],
    "B1": [(1920, 1980), (2110, 2170)],
    "B7": [(2500, 2570), (2620, 2690)],
}
# How far each use case lowers the resonances, the ohms that it adds, and the dB that it absorbs.
_GRIPS = {"free": (0.0, 0, 1.0), "hand": (0.07, 9, 5.0), "head": (0.11, 16, 8.0)}
_SWEEPS, _POINTS = 100, 101


class UseCase(NamedTuple):
    """An antenna's reflection and its radiation efficiency, as functions of Hz."""

    antenna: Callable[[np.ndarray], np.ndarray]
    efficiency: Callable[[np.ndarray], np.ndarray]


def handset(seed: int) -> dict[str, UseCase]:
    """Two resonators side by side behind a short feed, with parts that the seed varies by 10%."""
    scales = 1 + 0.1 * np.random.default_rng(seed).uniform(-1, 1, 7)
    low, high, low_ohms, high_ohms, low_henries, high_henries, delay = scales * [
        *(0.88e9, 2.05e9, 14, 9, 16e-9, 5e-9, 0.04e-9)
    ]

    def antenna(shift: float, ohms: float, frequency: np.ndarray) -> np.ndarray:
        y = 0
        for centre, r, henries in ((low, low_ohms, low_henries), (high, high_ohms, high_henries)):
            x = 2 * np.pi * henries * (frequency - (centre * (1 - shift)) ** 2 / frequency)
            y = y + 50 / (r + ohms + 1j * x)
        return (1 - y) / (1 + y) * np.exp(-4j * np.pi * frequency * delay)

    def efficiency(loss: float, frequency: np.ndarray) -> np.ndarray:
        return 10 ** (-loss * (1.2 - 0.2 * frequency / 1e9) / 10)

    return {
        name: UseCase(partial(antenna, shift, ohms), partial(efficiency, loss))
        for name, (shift, ohms, loss) in _GRIPS.items()
    }


def phone_model(seed: int, kind: str = "auto") -> jm.Model:
    """A fit of `phone_pi`, from the suggested states with noise of 1e-3."""
    sweep = measure(phone_pi, PHONE_PI, jm.suggest_states(PHONE_PI, _SWEEPS), _POINTS, seed=seed)
    return jm.fit(sweep, kind, levels={each.name: each.levels for each in PHONE_PI.controls})


def write_bands(path: Path) -> None:
    rows = [f"{name},{low},{high}" for name, ranges in BANDS.items() for low, high in ranges]
    path.write_text("\n".join(["band,low (MHz),high (MHz)", *rows]) + "\n", encoding="utf-8")


def true_efficiency(
    tuner: Tuner,
    settings: np.ndarray,
    cases: Sequence[UseCase],
    frequency: np.ndarray,
) -> np.ndarray:
    """The share of the power that is radiated, `(cases, settings, frequencies)`."""
    s = tuner(frequency, np.asarray(settings, float)[:, None])
    loads = np.array([case.antenna(frequency) for case in cases])[:, None]
    radiated = np.array([case.efficiency(frequency) for case in cases])[:, None]
    return abs(s[..., 1, 0] / (1 - s[..., 1, 1] * loads)) ** 2 * (1 - abs(loads) ** 2) * radiated


def slide_screw(frequency: float, controls: np.ndarray) -> np.ndarray:
    """A probe's capacitance on an air line: the carriage in steps of 10 um, and its height."""
    carriage, height = np.moveaxis(np.asarray(controls, float), -1, 0)
    y = 50 * 2j * np.pi * frequency * 14e-12 * np.exp(-height / 900) * (1 - 0.004j)
    per_metre, along = 0.05 + 2j * np.pi * frequency / 3e8, 0.02 + 1e-5 * carriage
    first, second = np.exp(-per_metre * along), np.exp(-per_metre * (0.11 - along))
    echo, through = -y / (2 + y), 2 / (2 + y) * first * second
    entries = np.stack([echo * first**2, through, through, echo * second**2], axis=-1)
    return entries.reshape(*entries.shape[:-1], 2, 2)
