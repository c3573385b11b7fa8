"""A batch of pytrees as one table of real numbers, or words, with a row for each.

XLA compiles and runs a kernel for every array that a loop gathers or scatters. Moving a row's
many small arrays as one takes a single kernel.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

# A whole number takes a word for every 16 bits, which any float32 holds exactly.
_BITS = 16


def to_table(rows: Any) -> jax.Array:
    """Each row's leaves end to end, without loss, `(N, words)`."""
    parts = [part for leaf in jax.tree.leaves(rows) if leaf.size for part in _encode(leaf)]
    return jnp.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)


def from_table(table: jax.Array, like: Any) -> Any:
    """The inverse of `to_table`. The leaves of `like` give one row's shapes and types."""
    leaves, structure = jax.tree.flatten(like)
    decoded, start = [], 0
    for leaf in leaves:
        parts = []
        for _ in range(_part_count(leaf.dtype)):
            part = lax.slice_in_dim(table, start, start + leaf.size, axis=1)
            parts.append(part.reshape(len(table), *leaf.shape))
            start += leaf.size
        decoded.append(_decode(parts, leaf.dtype))
    return jax.tree.unflatten(structure, decoded)


def row_like(rows: Any) -> Any:
    """The shapes and types of one row."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)


def word_count(like: Any) -> int:
    """The width of a table for rows of these shapes and types."""
    return sum(leaf.size * _part_count(leaf.dtype) for leaf in jax.tree.leaves(like))


def _part_count(dtype: Any) -> int:
    if jnp.issubdtype(dtype, jnp.inexact):
        return 2 if jnp.issubdtype(dtype, jnp.complexfloating) else 1
    return max(1, 8 * dtype.itemsize // _BITS)


def _encode(leaf: jax.Array) -> list[jax.Array]:
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        data = jax.random.key_data(leaf)
        return [*_encode(data[..., 0]), *_encode(data[..., 1])]
    if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
        return [leaf.real.astype(float), leaf.imag.astype(float)]
    parts = []
    for _ in range(_part_count(leaf.dtype) - 1):
        parts.append(leaf & (2**_BITS - 1))
        leaf = leaf >> _BITS
    return [part.astype(float) for part in (*parts, leaf)]


def _decode(parts: list[jax.Array], dtype: Any) -> jax.Array:
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        data = jnp.stack([_decode(half, jnp.uint32) for half in (parts[:2], parts[2:])], axis=-1)
        return jax.random.wrap_key_data(data, impl="threefry2x32")
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return lax.complex(*parts).astype(dtype)
    value = parts[-1].astype(dtype)
    for part in parts[-2::-1]:
        value = (value << _BITS) | part.astype(dtype)
    return value
