"""The cables between a tuner and the reference planes at which it was measured."""

import jax
import jax.numpy as jnp
from flax import struct

from jaxmatch.backend.pairs import Pair
from jaxmatch.models.accuracy import format_scalar
from jaxmatch.models.series import sum_series, to_unit
from jaxmatch.reflection import TwoPort


@struct.dataclass
class Cables:
    """A delay on each port, behind a connector that may reflect a little.

    The loss, and the phase at the middle of the band, vary slowly and are left to the tuner's
    own model. That also keeps the angles small enough for float32.

    Attributes:
        delays: `(2,)`: one way, in seconds.
        connectors: `(terms, 2, 2, 2)`: by Chebyshev term in frequency; the reflection outwards
            and towards the tuner; by port; real and imaginary. None for matched cables.
    """

    delays: jax.Array
    connectors: jax.Array | None = None

    def around(
        self,
        numerators: TwoPort,
        denominator: Pair,
        frequency: jax.Array,
        band: tuple[float, float],
    ) -> tuple[TwoPort, Pair]:
        """A tuner's S, as a fraction, seen from the far ends of the cables."""
        offset = frequency - (band[0] + band[1]) / 2
        first, second = (_turn(offset * delay) for delay in self.delays.astype(offset.dtype))
        turns = first * first, first * second, first * second, second * second
        n = TwoPort(*(entry * turn for entry, turn in zip(numerators, turns, strict=True)))
        if self.connectors is None:
            return n, denominator
        series = sum_series(self.connectors, to_unit(frequency, *band))
        out1, out2, in1, in2 = (series[..., side, port] for side in (0, 1) for port in (0, 1))
        # In a lumped circuit this is of degree one in each element, so the result is too.
        determinant = (n.s11 * n.s22 - n.s12 * n.s21) / denominator
        n11, n22 = n.s11 - in2 * determinant, n.s22 - in1 * determinant
        d = denominator - in1 * n11 - in2 * n.s22
        return TwoPort(n11 + out1 * d, n.s12, n.s21, n22 + out2 * d), d

    def __str__(self) -> str:
        if not isinstance(self.delays, jax.Array):
            return "cables"
        first, second = (format_scalar(delay * 1e9) for delay in self.delays)
        return f"delays of {first} and {second} ns"


def _turn(cycles: jax.Array) -> Pair:
    angle = 2 * jnp.pi * (cycles - jnp.round(cycles))
    return Pair(jnp.cos(angle), -jnp.sin(angle))
