"""An HF relay tuner whose parts can be varied. It is part of "relay-v0", so it never changes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.domain import ArrayLike, Control, Domain, broadcast_state, real_array

_WORDS = {"L": 128, "C": 128, "side": 2}
_DOMAIN = Domain(
    (1.8e6, 54e6), [Control(name, 0, n - 1, "", range(n)) for name, n in _WORDS.items()]
)


class RelayCircuit(NamedTuple):
    """An L network of seven coils and seven capacitors, and the size of its strays.

    Each bit of the words L and C is a relay. With `side` 1 the capacitors face the antenna.
    """

    henries: np.ndarray = np.array([53, 95, 226.6, 441, 1040, 2134, 4488]) * 1e-9
    farads: np.ndarray = np.array([10.3, 21.56, 47.94, 97, 222.2, 488.8, 980]) * 1e-12
    stray: float = 1.0

    @property
    def domain(self) -> Domain:
        return _DOMAIN

    def s_params(self, frequency: ArrayLike, controls: ArrayLike) -> jax.Array:
        frequency, controls = broadcast_state(_DOMAIN, frequency, controls)
        coils, capacitors, side = jnp.moveaxis(jnp.rint(controls).astype(jnp.int32), -1, 0)
        omega = (2 * jnp.pi * frequency).astype(complex)
        s, stray = 1j * omega, jnp.asarray(self.stray, complex)
        henries, farads = (real_array(each).astype(complex) for each in self[:2])

        def add_capacitor(bit: jax.Array, bank: jax.Array) -> jax.Array:
            z = 1 / (s * farads[bit]) + 0.08 + stray * s * 8e-9
            return bank + jnp.where(capacitors >> bit & 1, 1 / z, stray / (z + 1 / (s * 1e-12)))

        def add_coil(bit: jax.Array, chain: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            y = 1 / ((s + omega / 150) * henries[bit]) + s * stray * 2e-12
            z = jnp.where(coils >> bit & 1, 1 / y, 1 / (y + 1 / (0.03 + stray * s * 12e-9))) / 50
            a, b, c, d = chain
            return _shunted((a, b + a * z, c, d + c * z), stray * s * 1.5e-12)

        zero = jnp.zeros(jnp.broadcast_shapes(frequency.shape, side.shape), complex)
        bits = jnp.int32(0), jnp.int32(len(henries))
        bank = 1 / (1 / jax.lax.fori_loop(*bits, add_capacitor, zero + 1e-12) + stray * s * 10e-9)
        contact = stray * s * 1e-12
        chain = _shunted((zero + 1, zero, zero, zero + 1), jnp.where(side, contact, bank))
        chain = jax.lax.fori_loop(*bits, add_coil, chain)
        a, b, c, d = _shunted(chain, jnp.where(side, bank, contact))
        entries = jnp.stack([a + b - c - d, zero + 2, zero + 2, b + d - a - c], axis=-1)
        return (entries / (a + b + c + d)[..., None]).reshape(*zero.shape, 2, 2)


def _shunted(chain: tuple[jax.Array, ...], siemens: jax.Array) -> tuple[jax.Array, ...]:
    a, b, c, d = chain
    return a + 50 * siemens * b, b, c + 50 * siemens * d, d
