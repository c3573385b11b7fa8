"""A batch of pytrees as one table, with a row for each.

XLA compiles and runs a kernel for every array that it gathers or scatters, so a row's many small
arrays move as one. A cell is a whole number as wide as JAX's float, and holds a float as its bits.
"""

from itertools import groupby
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

# On a CPU, XLA gives each part of a longer concatenation a kernel of its own.
_FUSED = 7


class Packing(NamedTuple):
    """How rows lie in a table: their leaves end to end, without loss.

    Attributes:
        like: One row's shapes and types.
        by_column: Cut and join the table as one run of its columns. A TPU pads a last axis to
            128 cells, so it needs the long axis there; a CPU only loses by it.
    """

    like: Any
    by_column: bool

    @property
    def width(self) -> int:
        """The cells of one row."""
        return sum(leaf.size * _part_count(leaf.dtype) for leaf in jax.tree.leaves(self.like))

    def pack(self, rows: Any) -> Int[Array, "N cells"]:
        parts = [part for leaf in jax.tree.leaves(rows) if leaf.size for part in _parts(leaf)]
        count, cell = len(parts[0]), jax.dtypes.canonicalize_dtype(int)
        parts = [part.reshape(count, -1) for part in parts]
        parts = [part.T.ravel() for part in parts] if self.by_column else parts
        # Neighbours of one type are joined first, and share one kernel for their bits.
        alike = [list(run) for _, run in groupby(parts, jnp.result_type)]
        runs = [
            jnp.concatenate(run[first : first + _FUSED], axis=-1)
            for run in alike
            for first in range(0, len(run), _FUSED)
        ]
        cells = jnp.concatenate([lax.bitcast_convert_type(run, cell) for run in runs], axis=-1)
        return cells.reshape(-1, count).T if self.by_column else cells

    def unpack(self, table: Int[Array, "N cells"]) -> Any:
        """The rows. Any cells after theirs are ignored."""
        count, (leaves, structure) = len(table), jax.tree.flatten(self.like)
        cells = table.T.ravel() if self.by_column else table

        def cut(start: int, size: int) -> jax.Array:
            if self.by_column:
                return cells[start * count : (start + size) * count].reshape(size, count).T
            return lax.slice_in_dim(cells, start, start + size, axis=1)

        decoded, start = [], 0
        for leaf in leaves:
            parts = []
            for _ in range(_part_count(leaf.dtype)):
                parts.append(cut(start, leaf.size).reshape(count, *leaf.shape))
                start += leaf.size
            decoded.append(_decode(parts, leaf.dtype))
        return jax.tree.unflatten(structure, decoded)


def row_like(rows: Any) -> Any:
    """The shapes and types of one row."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)


def _part_count(dtype: Any) -> int:
    return 2 if _is_key(dtype) or jnp.issubdtype(dtype, jnp.complexfloating) else 1


def _is_key(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)


def _parts(leaf: jax.Array) -> list[jax.Array]:
    """A leaf as arrays of JAX's float or whole numbers."""
    if _is_key(leaf.dtype):
        return [half.astype(int) for half in jnp.unstack(jax.random.key_data(leaf), axis=-1)]
    if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
        return [*_parts(leaf.real), *_parts(leaf.imag)]
    return [leaf.astype(float if jnp.issubdtype(leaf.dtype, jnp.floating) else int)]


def _decode(parts: list[jax.Array], dtype: Any) -> jax.Array:
    if _is_key(dtype):
        data = jnp.stack(parts, axis=-1).astype(jnp.uint32)
        return jax.random.wrap_key_data(data, impl="threefry2x32")
    if jnp.issubdtype(dtype, jnp.inexact):
        real = jax.dtypes.canonicalize_dtype(float)
        parts = [lax.bitcast_convert_type(part, real) for part in parts]
    return (lax.complex(*parts) if parts[1:] else parts[0]).astype(dtype)
