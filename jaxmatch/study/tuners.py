"""Simulated tuners that test the methods away from the reference circuit."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.circuits import (
    Capacitor,
    Inductor,
    Ladder,
    Resistor,
    Tunable,
    in_series,
    ladder,
    series,
    shunt,
)
from jaxmatch.circuits.elements import Element
from jaxmatch.circuits.ladders import Arm
from jaxmatch.circuits.reference import BAND, reference_board
from jaxmatch.domain import Control

TOPOLOGIES = ("L", "Pi", "T")


def random_ladder(topology: str, seed: int) -> Ladder:
    """An L, Pi or T network with two tunable capacitors, and random parasitics around it."""
    rng = np.random.default_rng(seed)

    def lead(least: float, most: float) -> list[Element]:
        return [Resistor(rng.uniform(0.05, 0.4)), Inductor(rng.uniform(least, most) * 1e-9)]

    def stray() -> Arm:
        return shunt(Capacitor(rng.uniform(0.1, 0.9) * 1e-12))

    def tunable(name: str) -> list[Element]:
        return [*lead(0.03, 0.2), Capacitor(Control(name, 0.0, 10.0, "pF"))]

    first, second, coil = tunable("C1"), tunable("C2"), lead(2.0, 5.0)
    core = {
        "L": [shunt(*first), series(*second), series(*coil)],
        "Pi": [shunt(*first), series(*coil), shunt(*second)],
        "T": [series(*first), shunt(*coil), series(*second)],
    }[topology]
    return ladder([series(*lead(0.3, 3)), stray(), *core, stray(), series(*lead(0.3, 3))], BAND)


def varactor_tuner() -> Ladder:
    """The reference board with two varactors at 0 to 20 V, whose loss falls as the bias rises."""

    def varactor(name: str) -> Element:
        bias = Control(name, 0.0, 20.0, "V")
        return in_series(
            Resistor(Tunable(bias, _varactor_ohms)), Capacitor(Tunable(bias, _varactor_farads))
        )

    return reference_board(varactor("Vp"), varactor("Vs"))


def bank_tuner(seed: int = 0) -> Ladder:
    """The reference board with two 5-bit capacitor banks, set by their codes.

    Each bit is off by about 6%, each code by a further 0.02 pF, and closed switches add loss.
    """
    rng = np.random.default_rng(seed)
    codes = np.arange(32.0)
    bits = np.arange(32)[:, None] >> np.arange(5) & 1

    def bank(name: str) -> Element:
        code = Control(name, 0, 31, "", codes.tolist())
        weights = 0.3 * 2.0 ** np.arange(5) * rng.normal(1, 0.06, 5)
        farads = 1e-12 * (0.5 + bits @ weights + rng.normal(0, 0.02, 32))
        ohms = 0.3 + 0.08 * bits.sum(axis=1)
        return in_series(
            Resistor(Tunable(code, lambda setting: jnp.interp(setting, codes, ohms))),
            Capacitor(Tunable(code, lambda setting: jnp.interp(setting, codes, farads))),
        )

    return reference_board(bank("Np"), bank("Ns"))


def _varactor_farads(volts: jax.Array) -> jax.Array:
    return 9e-12 * (1 + volts / 2.5) ** -1.1


def _varactor_ohms(volts: jax.Array) -> jax.Array:
    return 0.3 + 0.9 / (1 + volts / 4)
