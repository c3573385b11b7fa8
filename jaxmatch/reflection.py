"""Two-port formulas: what the transmitter sees of a load through a tuner, and the reverse."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.backend.pairs import Pair, join
from jaxmatch.domain import ArrayLike

REFERENCE_OHMS = 50.0

Reflection = TypeVar("Reflection", Pair, jax.Array, np.ndarray)


class TwoPort(NamedTuple):
    """S-parameters as real pairs, the form that the solvers' inner loops use."""

    s11: Pair
    s12: Pair
    s21: Pair
    s22: Pair

    @staticmethod
    def of(s: ArrayLike) -> "TwoPort":
        s = jnp.asarray(s, complex)
        if s.shape[-2:] != (2, 2):
            raise ValueError(f"S must have shape (..., 2, 2), got {s.shape}")
        # Flattened first, which cancels a model's own reshape. A TPU would copy for it.
        entries = Pair.of(s.reshape(*s.shape[:-2], 4))
        return TwoPort(*(entries[..., place] for place in range(4)))

    def matrix(self) -> jax.Array:
        entries = join(*(entry.complex() for entry in self))
        return entries.reshape(*entries.shape[:-1], 2, 2)

    def input_reflection(self, load: Pair) -> Pair:
        return self.s11 + self.s12 * self.s21 * load / (1 - self.s22 * load)

    def recover_load(self, reading: Pair) -> Pair:
        echo = reading - self.s11
        return echo / (self.s12 * self.s21 + echo * self.s22)

    def transducer_gain(self, load: Pair) -> jax.Array:
        return (self.s21 / (1 - self.s22 * load)).power() * (1 - load.power())

    def seen_from(self, target: Pair | None) -> "TwoPort":
        """S for the power waves of a source of reflection conj(T) on port 1; itself for None.

        It is S behind the lossless two-port [[-T, t], [t, conj(T)]], where t² = 1 - |T|². So its
        input reflection is the `mismatch`, and its gain is from that source.
        """
        if target is None:
            return self
        loop = Pair.of(1) / (1 - target.conj() * self.s11)
        through = loop * jnp.sqrt(1 - target.power())
        echo = self.s12 * self.s21 * target.conj() * loop
        s11 = (self.s11 - target) * loop
        return TwoPort(s11, self.s12 * through, self.s21 * through, self.s22 + echo)

    def reversed(self) -> "TwoPort":
        """With the ports exchanged."""
        return TwoPort(self.s22, self.s21, self.s12, self.s11)


def mismatch(gamma: Reflection, target: Reflection | None) -> Reflection:
    """(Γ - T) / (1 - conj(T) Γ), or Γ for None: what a source of reflection conj(T) gets back.

    It is the power-wave reflection of Kurokawa, IEEE Trans. MTT 13 (1965), but for a fixed phase.
    The target -T undoes it.
    """
    return gamma if target is None else (gamma - target) / (1 - target.conj() * gamma)


def input_reflection(s: ArrayLike, gamma_load: ArrayLike) -> jax.Array:
    """The reflection at port 1, S11 + S12 S21 ΓL / (1 - S22 ΓL).

    Args:
        s: Complex S-parameters, `(..., 2, 2)`.
        gamma_load: The complex reflection of the load on port 2, `(...)`.

    Examples:
        >>> import jaxmatch as jm
        >>> attenuator = [[0, 0.5], [0.5, 0]]
        >>> complex(jm.input_reflection(attenuator, 0.5j))
        0.125j
    """
    return TwoPort.of(s).input_reflection(Pair.of(gamma_load)).complex()


def recover_load(s: ArrayLike, gamma_in: ArrayLike) -> jax.Array:
    """The load that gives a reading, (Γin - S11) / (S12 S21 + (Γin - S11) S22).

    Through an opaque tuner (S21 = 0) the result is finite but says nothing of the load.

    Args:
        s: Complex S-parameters, `(..., 2, 2)`.
        gamma_in: The complex reflection at port 1, `(...)`.

    Examples:
        >>> import jaxmatch as jm
        >>> attenuator = [[0, 0.5], [0.5, 0]]
        >>> complex(jm.recover_load(attenuator, 0.125j))
        0.5j
    """
    return TwoPort.of(s).recover_load(Pair.of(gamma_in)).complex()


def transducer_gain(s: ArrayLike, gamma_load: ArrayLike) -> jax.Array:
    """The share of a 50 ohm transmitter's available power that reaches the load, `(...)`.

    Args:
        s: Complex S-parameters, `(..., 2, 2)`.
        gamma_load: The complex reflection of the load on port 2, `(...)`.

    Examples:
        >>> import jaxmatch as jm
        >>> attenuator = [[0, 0.5], [0.5, 0]]
        >>> float(jm.transducer_gain(attenuator, 0.5j))
        0.1875
    """
    return TwoPort.of(s).transducer_gain(Pair.of(gamma_load))
