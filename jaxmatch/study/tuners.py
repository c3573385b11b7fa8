"""Random ladders, which test the methods away from the reference circuit."""

import numpy as np

from jaxmatch.circuits import Capacitor, Inductor, Ladder, Resistor, ladder, series, shunt
from jaxmatch.circuits.elements import Element
from jaxmatch.circuits.ladders import Arm
from jaxmatch.circuits.reference import BAND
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
