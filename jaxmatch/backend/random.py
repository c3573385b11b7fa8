"""Uniform random numbers at half the usual cost."""

import math

import jax
import jax.numpy as jnp


def draw(key: jax.Array, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A scalar and two arrays, all independent and uniform on (0, 1), in steps of 2**-16.

    Each 32 random bits give two numbers.
    """
    bits = jax.random.bits(key, (math.prod(shape) + 1,), jnp.uint32)
    high, low = (((half & 0xFFFF).astype(float) + 0.5) / 2**16 for half in (bits >> 16, bits))
    return high[-1], high[:-1].reshape(shape), low[:-1].reshape(shape)
