"""The reference board with other tunable parts."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.circuits import Capacitor, Ladder, Resistor, Tunable, in_series
from jaxmatch.circuits.elements import Element
from jaxmatch.circuits.reference import reference_board
from jaxmatch.domain import Control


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
