"""Chebyshev series, in which models follow frequency."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.chebyshev import chebder

from jaxmatch.backend.pairs import Pair
from jaxmatch.domain import AnyArray
from jaxmatch.models.network import HIGHEST

# The recurrence unrolls into the program, which a longer one would make slow to compile.
_LONGEST_RECURRENCE = 24


def to_unit(values: AnyArray, lower: float, upper: float) -> AnyArray:
    """Values scaled so that the range is [-1, 1]; zero if the range is one point."""
    return (values - (lower + upper) / 2) * (2 / (upper - lower) if upper > lower else 0.0)


def chebyshev(x: jax.Array, terms: int) -> jax.Array:
    """The first polynomials at x `(...)` in [-1, 1], `(..., terms)`."""
    if terms > _LONGEST_RECURRENCE:
        return _by_cosines(x, terms)
    values = [jnp.ones_like(x), x]
    while len(values) < terms:
        values.append(2 * x * values[-1] - values[-2])
    return jnp.stack(values[:terms], axis=-1)


def sum_series(coefficients: jax.Array, x: jax.Array) -> Pair:
    """Series with `coefficients` `(terms, *shape, 2)`, real and imaginary, as `(..., *shape)`."""
    basis = chebyshev(x, len(coefficients))
    parts = jnp.tensordot(basis, jnp.asarray(coefficients, basis.dtype), 1, precision=HIGHEST)
    return Pair(parts[..., 0], parts[..., 1])


def each_series(coefficients: jax.Array, x: jax.Array) -> Pair:
    """`sum_series` as `(1, *shape, ...)`. Picked one by one, the series then vectorise over x."""
    basis = chebyshev(x, len(coefficients))
    parts = jnp.moveaxis(jnp.asarray(coefficients, basis.dtype), -1, 0)
    values = jnp.tensordot(parts, basis, (1, -1), precision=HIGHEST)
    return Pair(*(jax.lax.slice_in_dim(values, part, part + 1) for part in (0, 1)))


def real_pairs(values: np.ndarray) -> jax.Array:
    """Complex values with their real and imaginary parts on a last axis, in JAX's float type."""
    return jnp.asarray(np.stack([values.real, values.imag], axis=-1))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _by_cosines(x: jax.Array, terms: int) -> jax.Array:
    angle = jnp.arccos(jnp.clip(x, -1, 1))[..., None]
    return jnp.cos(angle * jax.lax.broadcast_to_rank(jnp.arange(terms, dtype=x.dtype), angle.ndim))


@_by_cosines.defjvp
def _with_tangents(
    terms: int, primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """The derivative of arccos is infinite at the ends, where that of each polynomial is not."""
    values = _by_cosines(primals[0], terms)
    derivatives = jnp.asarray(chebder(np.eye(terms)), values.dtype)
    along_x = jnp.tensordot(values[..., :-1], derivatives, 1, precision=HIGHEST)
    return values, along_x * tangents[0][..., None]
