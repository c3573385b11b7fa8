"""Complex arithmetic on separate real and imaginary arrays.

XLA vectorises real arithmetic far better than its complex type, whose division and absolute
value also pay for overflow guards that reflections, being of order one, do not need.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from flax import struct

from jaxmatch.domain import ArrayLike

Operand: TypeAlias = "Pair | jax.Array | float"


@struct.dataclass
class Pair:
    """A complex array, `re + 1j * im`. The right operand may also be real."""

    re: jax.Array
    im: jax.Array

    @staticmethod
    def of(values: ArrayLike) -> "Pair":
        values = jnp.asarray(values, dtype=complex)
        return Pair(values.real, values.imag)

    def complex(self) -> jax.Array:
        return jax.lax.complex(*jnp.broadcast_arrays(self.re, self.im))

    def power(self) -> jax.Array:
        """The squared magnitude."""
        return self.re * self.re + self.im * self.im

    def conj(self) -> "Pair":
        return Pair(self.re, -self.im)

    def stored(self) -> "Pair":
        """The same values, computed once. XLA stores a quotient, but repeats cheaper work."""
        return jax.tree.map(lambda part: part / jnp.where(part == part, 1, part), self)

    def __abs__(self) -> jax.Array:
        return safe_sqrt(self.power())

    def __getitem__(self, index: Any) -> "Pair":
        return Pair(self.re[index], self.im[index])

    def __neg__(self) -> "Pair":
        return Pair(-self.re, -self.im)

    def __add__(self, other: Operand) -> "Pair":
        if isinstance(other, Pair):
            return Pair(self.re + other.re, self.im + other.im)
        return Pair(self.re + other, self.im)

    def __sub__(self, other: Operand) -> "Pair":
        return self + -other

    def __rsub__(self, other: Operand) -> "Pair":
        return -self + other

    def __mul__(self, other: Operand) -> "Pair":
        if isinstance(other, Pair):
            return Pair(
                self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re
            )
        return Pair(self.re * other, self.im * other)

    def __truediv__(self, other: "Pair") -> "Pair":
        """The quotient, or zero where `other` is zero, with a finite gradient there."""
        power, product = other.power(), self * other.conj()
        power = jnp.where(power == 0, 1, power)
        # Two divisions rather than a reciprocal: XLA stores a quotient, but recomputes a product
        # for each of its users.
        return Pair(product.re / power, product.im / power)


def join(*columns: jax.Array) -> jax.Array:
    """`jnp.stack(columns, axis=-1)`, for columns that share a long computation.

    When XLA's CPU backend fuses a concatenation, it evaluates shared terms once for each path
    to them. A selection has no such cost.
    """
    columns = tuple(column[..., None] for column in jnp.broadcast_arrays(*columns))
    place = jax.lax.broadcast_to_rank(jnp.arange(len(columns)), columns[0].ndim)
    joined = columns[0]
    for number, column in enumerate(columns[1:], start=1):
        joined = jnp.where(place == number, column, joined)
    return joined


def safe_sqrt(values: jax.Array) -> jax.Array:
    """A square root that is zero, with zero gradient, at and below zero. NaN stays NaN."""
    flat = values <= 0
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, values)))
