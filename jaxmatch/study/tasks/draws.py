"""Random numbers that depend on a key's bits alone.

`jax.random`'s samplers and its `split` may change with JAX's version, and do change with its
settings. These come straight from the block cipher Threefry-2x32 (Salmon, Moraes, Dror and Shaw,
"Parallel random numbers: as easy as 1, 2, 3", 2011), which is what `fold_in` computes.
"""

import math

import jax
import jax.numpy as jnp

# With half a step added, so many bits are still exact in float32.
_BITS = 23


def key_words(key: jax.Array) -> jax.Array:
    """The first two words of a key of any generator, typed or raw."""
    typed = jnp.issubdtype(jax.typeof(key).dtype, jax.dtypes.prng_key)
    words = jax.random.key_data(key) if typed else jnp.asarray(key)
    if words.ndim != 1 or words.dtype != jnp.uint32:
        raise ValueError(f"expected one JAX key (for many, use jax.vmap), got {jax.typeof(key)}")
    return words[:2]


def uniform(key: jax.Array, block: int | jax.Array, count: int) -> jax.Array:
    """Numbers in (0, 1), `(count,)`: two from each block of the cipher, from `block` on."""
    threefry = jax.random.wrap_key_data(key_words(key), impl="threefry2x32")
    blocks = block + jnp.arange(-(-count // 2), dtype=jnp.uint32)
    ciphered = jax.vmap(jax.random.fold_in, (None, 0))(threefry, blocks)
    bits = jax.random.key_data(ciphered).ravel()[:count] >> (32 - _BITS)
    return (bits.astype(float) + 0.5) / 2**_BITS


def normal(uniforms: jax.Array) -> jax.Array:
    """Standard normal numbers, by the inverse of their distribution function."""
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniforms - 1)


def circular(uniforms: jax.Array, sigma: float | jax.Array) -> jax.Array:
    """Circular complex normal numbers `(n,)` of RMS size `sigma`, from `(2 n,)` uniform ones."""
    parts = sigma / math.sqrt(2) * normal(uniforms)
    return jax.lax.complex(parts[::2], parts[1::2])
