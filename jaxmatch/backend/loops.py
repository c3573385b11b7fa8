"""Loops over the rows of a batch, in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmatch.backend.trees import varying_like

_SIDE = 128


def running_total(counts: jax.Array) -> jax.Array:
    """`jnp.cumsum` of flags or int32, `(N,)`. XLA's own compiles to three times the kernels."""
    counts, length = counts.astype(jnp.int32), len(counts)
    side = length if length <= _SIDE else _SIDE // 4
    lines = jnp.pad(counts, (0, -length % side)).reshape(-1, side)
    earlier = jnp.arange(side)[None, :, None] <= jnp.arange(side)[None, None, :]
    within = jnp.sum(jnp.where(earlier, lines[:, :, None], 0), axis=1, dtype=jnp.int32)
    if len(lines) > 1:
        within += (running_total(within[:, -1]) - within[:, -1])[:, None]
    return within.ravel()[:length]


def map_blocks(function: Callable[[Any], Any], rows: Any, count: jax.Array, block: int) -> Any:
    """Apply a batched function to the first `count` rows, at most `block` at a time."""
    total = len(jax.tree.leaves(rows)[0])
    if block >= total:
        return function(rows)
    block = -(-total // -(-total // block))

    # Jitted so that finding the results' shapes does not trace it a second time.
    function = jax.jit(function)

    def part(start: Any) -> Any:
        return function(jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, block), rows))

    def run(number: jax.Array, results: Any) -> Any:
        # Slices clamp, so a last block that would overhang repeats a few rows.
        start = number * block
        return jax.tree.map(
            lambda whole, new: jax.lax.dynamic_update_slice_in_dim(whole, new, start, 0),
            results,
            part(start),
        )

    blank = jax.tree.map(
        lambda one: jnp.zeros((total, *one.shape[1:]), one.dtype), jax.eval_shape(part, 0)
    )
    return jax.lax.fori_loop(
        jnp.zeros_like(count), -(-count // block), run, varying_like(blank, rows)
    )
