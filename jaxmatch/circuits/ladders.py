"""A cascade of series and shunt arms, as a model."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import struct

from jaxmatch.backend.pairs import Pair
from jaxmatch.backend.programs import model_jit
from jaxmatch.circuits import chain
from jaxmatch.circuits.elements import Element, Tunable, check_element, in_series, is_measurement
from jaxmatch.domain import ArrayLike, Control, Domain, broadcast_state
from jaxmatch.reflection import TwoPort


@struct.dataclass
class Arm:
    """One element, in the signal path or across it."""

    element: Element
    to_ground: bool = struct.field(pytree_node=False)


def series(element: Element, *others: Element) -> Arm:
    """An arm in the signal path, made of these elements end to end."""
    return Arm(in_series(element, *others), to_ground=False)


def shunt(element: Element, *others: Element) -> Arm:
    """An arm from the signal path to ground, made of these elements end to end."""
    return Arm(in_series(element, *others), to_ground=True)


@struct.dataclass
class Ladder:
    """An exact circuit, made by `ladder`. Its fixed values are differentiable leaves."""

    arms: tuple[Arm, ...]
    domain: Domain = struct.field(pytree_node=False)

    def s_params(self, frequency: ArrayLike, controls: ArrayLike) -> jax.Array:
        """Complex S, `(..., 2, 2)`, at `frequency` `(...)` in Hz and `controls` `(..., K)`."""
        return _s_params(self, *broadcast_state(self.domain, frequency, controls))

    @property
    def lumped(self) -> bool:
        """Whether each control is the value of exactly one element."""
        tunables = _tunables(self.arms)
        return len(tunables) == len(self.domain.controls) and not any(t.law for t in tunables)

    def fraction(self, frequency: ArrayLike, controls: ArrayLike) -> tuple[TwoPort, Pair]:
        """The numerators and denominator of S: of degree one in each control, if `lumped`."""
        return chain.chain_fraction(self._chain(*broadcast_state(self.domain, frequency, controls)))

    def _chain(self, frequency: jax.Array, controls: jax.Array) -> chain.Chain:
        settings = dict(zip(self.domain.names, jnp.moveaxis(controls, -1, 0), strict=True))
        omega = 2 * jnp.pi * frequency
        impedances = [arm.element.impedance(omega, settings) for arm in self.arms]
        # A law may span decades, as a relay's does. A lumped value must stay of degree one.
        if not self.lumped:
            impedances = list(map(chain.rescaled, impedances))
        links = [
            (chain.shunt_chain if arm.to_ground else chain.series_chain)(impedance)
            for arm, impedance in zip(self.arms, impedances, strict=True)
        ]
        shape = jnp.broadcast_shapes(frequency.shape, controls.shape[:-1])
        return chain.Chain(*(jnp.broadcast_to(entry, shape) for entry in chain.cascade(*links)))

    def __repr__(self) -> str:
        return f"Ladder({len(self.arms)} arms; {self.domain})"


def ladder(arms: Sequence[Arm], band: tuple[float, float]) -> Ladder:
    """A circuit from its arms, listed from the transmitter to the antenna.

    Args:
        arms: Made by `series` and `shunt`. The controls are those of the tunable elements, in
            the order in which they first appear.
        band: The lowest and highest frequency in Hz.

    Examples:
        >>> import jaxmatch as jm
        >>> from jaxmatch.circuits import Capacitor, Inductor, ladder, series, shunt
        >>> tunable = Capacitor(jm.Control("C", 0.5, 5, "pF"))
        >>> print(ladder([shunt(tunable), series(Inductor(3e-9))], (1e9, 2e9)))
        Ladder(2 arms; 1 to 2 GHz; C 0.5 to 5 pF)
    """
    for arm in [arms] if is_measurement(arms) else arms:
        check_element(arm.element if isinstance(arm, Arm) else arm)
        if not isinstance(arm, Arm):
            raise ValueError("a ladder is made of arms: wrap each element in series() or shunt()")
    controls: list[Control] = list(dict.fromkeys(tunable.control for tunable in _tunables(arms)))
    return Ladder(tuple(arms), Domain(band, controls))


@model_jit
def _s_params(circuit: Ladder, frequency: jax.Array, controls: jax.Array) -> jax.Array:
    return chain.chain_to_s(circuit._chain(frequency, controls))


def _tunables(arms: Sequence[Arm]) -> list[Tunable]:
    leaves = jax.tree.leaves(tuple(arms), is_leaf=lambda node: isinstance(node, Tunable))
    return [leaf for leaf in leaves if isinstance(leaf, Tunable)]
