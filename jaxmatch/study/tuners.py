"""Random ladders, which test the methods away from the reference circuit."""

from collections.abc import Iterable

import jax
import numpy as np

from jaxmatch.circuits import Capacitor, Inductor, Ladder, Resistor, ladder, series, shunt
from jaxmatch.circuits.elements import Element
from jaxmatch.circuits.ladders import Arm
from jaxmatch.circuits.reference import BAND
from jaxmatch.domain import Control

TOPOLOGIES = ("L", "Pi", "T")

_RANDOM_VALUES = 12


def random_tuner(key: jax.Array, topology: str = "L") -> Ladder:
    """A ladder for 1.5 to 2 GHz with two capacitors of 0 to 10 pF, a coil, and random parasitics.

    The values are uniform: 2 to 5 nH for the coil, and 0.03 to 0.2 nH in each capacitor; at each
    port, a lead of 0.3 to 3 nH and a stray of 0.1 to 0.9 pF; 0.05 to 0.4 ohm with each inductance.
    Tuners of one topology share their compiled programs, and `jax.vmap` makes a population.

    Args:
        key: Seeds the values.
        topology: From the transmitter: "L" is shunt C1, series C2, series coil; "Pi" is shunt C1,
            series coil, shunt C2; "T" is series C1, shunt coil, series C2.

    Examples:
        >>> import jax, jaxmatch as jm
        >>> print(jm.random_tuner(jax.random.key(0), "Pi"))
        Ladder(7 arms; 1.5 to 2 GHz; C1 0 to 10 pF; C2 0 to 10 pF)
        >>> tuners = jax.vmap(jm.random_tuner)(jax.random.split(jax.random.key(0), 100))
        >>> jax.vmap(lambda tuner: tuner.s_params(1.8e9, [2, 5]))(tuners).shape
        (100, 2, 2)
    """
    if isinstance(key, int | str):
        raise ValueError(f"key must be a JAX key, such as jax.random.key(0), got {key!r}")
    return _ladder(topology, jax.random.uniform(key, (_RANDOM_VALUES,)))


def random_ladder(topology: str, seed: int) -> Ladder:
    """The same from NumPy's generator, whose numbers no version of JAX changes."""
    return _ladder(topology, np.random.default_rng(seed).random(_RANDOM_VALUES).tolist())


def _ladder(topology: str, shares: Iterable[float | jax.Array]) -> Ladder:
    """The ladder whose values lie these shares of the way through their ranges."""
    if topology not in TOPOLOGIES:
        raise ValueError(f"topology must be 'L', 'Pi' or 'T', got {topology!r}")
    unused = iter(shares)

    def between(least: float, most: float) -> float | jax.Array:
        return least + (most - least) * next(unused)

    def lead(least: float, most: float) -> list[Element]:
        return [Resistor(between(0.05, 0.4)), Inductor(between(least, most) * 1e-9)]

    def stray() -> Arm:
        return shunt(Capacitor(between(0.1, 0.9) * 1e-12))

    def tunable(name: str) -> list[Element]:
        return [*lead(0.03, 0.2), Capacitor(Control(name, 0.0, 10.0, "pF"))]

    first, second, coil = tunable("C1"), tunable("C2"), lead(2.0, 5.0)
    core = {
        "L": [shunt(*first), series(*second), series(*coil)],
        "Pi": [shunt(*first), series(*coil), shunt(*second)],
        "T": [series(*first), shunt(*coil), series(*second)],
    }[topology]
    return ladder([series(*lead(0.3, 3)), stray(), *core, stray(), series(*lead(0.3, 3))], BAND)
