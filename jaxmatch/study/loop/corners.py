"""A lumped circuit at one frequency, in the form that is quickest to evaluate."""

from itertools import product

import jax
import jax.numpy as jnp
from flax import struct

from jaxmatch.backend.pairs import Pair
from jaxmatch.circuits.ladders import Ladder
from jaxmatch.domain import ArrayLike, Domain, real_array
from jaxmatch.reflection import TwoPort


@struct.dataclass
class Corners:
    """S's four numerators and its denominator, at each corner of the controls' ranges.

    All five are of degree one in each control, so interpolating between the corners is exact.
    """

    values: Pair  # (2**K, 5)
    domain: Domain = struct.field(pytree_node=False)

    @staticmethod
    def of(circuit: Ladder, frequency: jax.Array) -> "Corners":
        ranges = [(each.lower, each.upper) for each in circuit.domain.controls]
        numerators, denominator = circuit.fraction(frequency, list(product(*ranges)))
        values = jax.tree.map(lambda *each: jnp.stack(each, axis=1), *numerators, denominator)
        return Corners(values, circuit.domain)

    def s_params(self, frequency: ArrayLike, controls: ArrayLike) -> jax.Array:
        """S `(2, 2)` at one setting. The frequency is that of `of`, whatever is given here."""
        values = self.values
        for control, value in zip(self.domain.controls, real_array(controls), strict=True):
            share, half = (value - control.lower) / control.span, len(values.re) // 2
            values = values[:half] * (1 - share) + values[half:] * share
        return TwoPort(*(values[0, entry] / values[0, 4] for entry in range(4))).matrix()
