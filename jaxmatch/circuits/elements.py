"""Resistors, inductors and capacitors, fixed or tunable, and their combinations."""

import os
from collections.abc import Callable, Mapping
from functools import reduce
from typing import ClassVar, Protocol

import jax
import jax.numpy as jnp
from flax import struct

from jaxmatch.circuits.chain import Impedance, add_in_parallel, add_in_series
from jaxmatch.domain import ArrayLike, Control
from jaxmatch.reflection import REFERENCE_OHMS

Settings = Mapping[str, jax.Array]

_PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3}


@struct.dataclass
class Tunable:
    """An element's value that follows a control.

    Attributes:
        control: The control. Its unit gives the scale: "pF", "nH", "ohm" and so on.
        law: For a control that is not the value itself, such as a varactor's voltage: a JAX
            function from the setting to the value in farads, henries or ohms.
    """

    control: Control = struct.field(pytree_node=False)
    law: Callable[[jax.Array], jax.Array] | None = struct.field(pytree_node=False, default=None)


class Element(Protocol):
    """Anything with two terminals."""

    def impedance(self, omega: jax.Array, settings: Settings) -> Impedance:
        """The impedance at angular frequency `omega`, with each control's setting by name."""


@struct.dataclass
class _Component:
    value: ArrayLike | Control | Tunable
    unit: ClassVar[str]

    def __post_init__(self) -> None:
        if isinstance(self.value, Control):
            object.__setattr__(self, "value", Tunable(self.value))

    def _si_value(self, settings: Settings) -> jax.Array:
        if not isinstance(self.value, Tunable):
            return jnp.asarray(self.value, float)
        control, law = self.value.control, self.value.law
        if law is not None:
            return law(settings[control.name])
        scales = {prefix + self.unit: scale for prefix, scale in _PREFIXES.items()}
        if control.unit not in scales:
            raise ValueError(
                f"control {control.name!r} sets a {type(self).__name__.lower()}, so its unit "
                f"must be one of {', '.join(scales)}, got {control.unit!r}; "
                "for any other quantity use Tunable(control, law)"
            )
        return settings[control.name] * scales[control.unit]

    def _over_one(self, size: jax.Array, phase: complex) -> tuple[jax.Array, jax.Array]:
        """`phase * size` as a numerator and a denominator."""
        # Scaled so that leaks, chokes and DC blocks do not overflow the cascade. A tunable value
        # must stay of degree one.
        scale = jnp.ones(()) if isinstance(self.value, Tunable) else 1 / jnp.maximum(abs(size), 1)
        return phase * (size * scale).astype(complex), scale.astype(complex)


@struct.dataclass
class Resistor(_Component):
    """A resistor. `value` is in ohms, or a `Control`, or a `Tunable`."""

    unit: ClassVar[str] = "ohm"

    def impedance(self, omega: jax.Array, settings: Settings) -> Impedance:
        resistance = self._si_value(settings) / REFERENCE_OHMS
        return Impedance(*self._over_one(resistance, 1 + 0j))


@struct.dataclass
class Inductor(_Component):
    """An inductor. `value` is in henries, or a `Control`, or a `Tunable`."""

    unit: ClassVar[str] = "H"

    def impedance(self, omega: jax.Array, settings: Settings) -> Impedance:
        reactance = omega * (self._si_value(settings) / REFERENCE_OHMS)
        return Impedance(*self._over_one(reactance, 1j))


@struct.dataclass
class Capacitor(_Component):
    """A capacitor. `value` is in farads, or a `Control`, or a `Tunable`. Zero is an open."""

    unit: ClassVar[str] = "F"

    def impedance(self, omega: jax.Array, settings: Settings) -> Impedance:
        susceptance = omega * (self._si_value(settings) * REFERENCE_OHMS)
        return Impedance(*self._over_one(susceptance, 1j)[::-1])


@struct.dataclass
class Group:
    """Elements joined in series or in parallel."""

    elements: tuple[Element, ...]
    parallel: bool = struct.field(pytree_node=False)

    def impedance(self, omega: jax.Array, settings: Settings) -> Impedance:
        join = add_in_parallel if self.parallel else add_in_series
        return reduce(join, [element.impedance(omega, settings) for element in self.elements])


def in_series(element: Element, *others: Element) -> Element:
    """Elements end to end, as one element."""
    return Group((element, *others), parallel=False)


def in_parallel(element: Element, *others: Element) -> Element:
    """Elements side by side, as one element."""
    return Group((element, *others), parallel=True)


def check_element(part: object) -> None:
    """Refuse what a circuit could not compute with."""
    if isinstance(part, Group):
        for each in part.elements:
            check_element(each)
    elif is_measurement(part) and not hasattr(part, "impedance"):
        raise ValueError(
            f"a ladder's parts are lumped elements, not files or measured networks; got "
            f"{_named(part)}. Describe the part by its Resistor, Inductor and Capacitor, or fit a "
            "model to sweeps of the whole tuner"
        )
    elif isinstance(part, type) or not callable(getattr(part, "impedance", None)):
        raise ValueError(
            "a ladder is made of arms, series() or shunt(), and each holds elements such as "
            f"Capacitor(1e-12); got {_named(part)}"
        )
    elif isinstance(part, _Component) and (part.value is None or is_measurement(part.value)):
        raise ValueError(
            f"the value of a {type(part).__name__} must be a number in {part.unit}, a Control or "
            f"a Tunable, got {_named(part.value)}"
        )


def is_measurement(part: object) -> bool:
    """Whether it is a path, or has S-parameters as a scikit-rf `Network` and a `Sweep` do."""
    return isinstance(part, str | bytes | os.PathLike) or hasattr(part, "s")


def _named(part: object) -> str:
    return repr(str(part)) if isinstance(part, str | os.PathLike) else f"a {type(part).__name__}"
