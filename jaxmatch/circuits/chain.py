"""Chain (ABCD) matrices that stay finite through opens and shorts.

An open series arm has an infinite chain matrix. So an impedance is carried as a numerator and
a denominator, a matrix as entries over one common scale, and only the last step divides.
Impedances are relative to 50 ohm, which keeps every entry near one.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmatch.backend.pairs import Pair
from jaxmatch.reflection import TwoPort


class Impedance(NamedTuple):
    """The impedance `50 ohm * numerator / denominator`, both complex `(...)`."""

    numerator: jax.Array
    denominator: jax.Array


class Chain(NamedTuple):
    """The chain matrix `[[a, b], [c, d]] / scale` of a reciprocal two-port, relative to 50 ohm."""

    a: jax.Array
    b: jax.Array
    c: jax.Array
    d: jax.Array
    scale: jax.Array


def add_in_series(first: Impedance, second: Impedance) -> Impedance:
    """The impedance of two in series."""
    return Impedance(
        first.numerator * _leaky(second.denominator) + second.numerator * first.denominator,
        first.denominator * second.denominator,
    )


def add_in_parallel(first: Impedance, second: Impedance) -> Impedance:
    """The impedance of two in parallel."""
    return _inverted(add_in_series(_inverted(first), _inverted(second)))


def rescaled(impedance: Impedance) -> Impedance:
    """The same impedance with parts of about one, so that a long cascade stays within float32."""
    size = jax.lax.stop_gradient(jnp.maximum(*map(abs, impedance)))
    size = jnp.where(size > 0, size, 1).astype(impedance.numerator.dtype)
    return Impedance(impedance.numerator / size, impedance.denominator / size)


def series_chain(impedance: Impedance) -> Chain:
    """The chain matrix of a series arm, [[1, Z], [0, 1]]."""
    top, bottom = impedance
    return Chain(_leaky(bottom), top, jnp.zeros_like(top), _leaky(bottom), bottom)


def shunt_chain(impedance: Impedance) -> Chain:
    """The chain matrix of a shunt arm, [[1, 0], [1 / Z, 1]]."""
    top, bottom = impedance
    return Chain(_leaky(top), jnp.zeros_like(top), bottom, _leaky(top), top)


def cascade(*chains: Chain) -> Chain:
    """The chain matrix of two-ports in a row, from the transmitter to the antenna."""
    entries = list(jnp.broadcast_arrays(*(entry for chain in chains for entry in chain)))
    scale = reduce(jnp.multiply, entries[4::5])
    del entries[4::5]
    links = jnp.stack(entries).reshape(len(chains), 2, 2, *entries[0].shape)
    # A loop, because XLA's CPU backend may fuse a written-out product in a way that repeats
    # work for each path through it: exponential in the number of arms.
    ((a, b), (c, d)), _ = jax.lax.scan(_multiply, links[0], links[1:])
    return Chain(a, b, c, d, scale)


def chain_fraction(chain: Chain) -> tuple[TwoPort, Pair]:
    """The four numerators of S and their common denominator."""
    a, b, c, d, scale = map(Pair.of, chain)
    return TwoPort(a + b - c - d, scale * 2, scale * 2, b + d - a - c), a + b + c + d


def chain_to_s(chain: Chain) -> jax.Array:
    """Complex S-parameters at 50 ohm, `(..., 2, 2)`."""
    numerators, denominator = chain_fraction(chain)
    return TwoPort(*(entry / denominator for entry in numerators)).matrix()


def _multiply(left: jax.Array, right: jax.Array) -> tuple[jax.Array, None]:
    return left[:, :1] * right[None, 0] + left[:, 1:] * right[None, 1], None


def _inverted(impedance: Impedance) -> Impedance:
    return Impedance(impedance.denominator, impedance.numerator)


def _leaky(value: jax.Array) -> jax.Array:
    # Two perfect opens in a row would give 0 / 0. A leak far below rounding settles it.
    return value + 0.01 * float(jnp.finfo(value.dtype).eps)
