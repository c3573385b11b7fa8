"""A function over the rows of a batch, in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmatch.backend.trees import varying_like


def vmapped(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap`, with the function traced for one row first. That is quicker, and done once."""
    return jax.vmap(jax.jit(function))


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
