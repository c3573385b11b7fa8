"""Simulated units: each with its own parts, its own sensor and its own load."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

import jax
import jax.numpy as jnp
from flax import struct

from jaxmatch.backend.loops import map_blocks
from jaxmatch.backend.programs import model_jit
from jaxmatch.backend.trees import Partitioned
from jaxmatch.circuits.ladders import Ladder
from jaxmatch.domain import ArrayLike, Domain, Model, real_array
from jaxmatch.fitting.datasets import random_frequencies, random_settings
from jaxmatch.models.abilities import fitted_parts
from jaxmatch.reflection import input_reflection, recover_load

REALISTIC: dict[str, Any] = {"noise": 1e-2, "directivity": 0.03, "tolerance": 0.02}

_BLOCK_ROWS = 4096
_MOST_DRAWS = 1000
_NEWTON_STEPS, _MATCHED = 4, 0.005

Function = TypeVar("Function", bound=Callable[..., Any])


def _units_jit(function: Function) -> Function:
    return cast(Function, model_jit(function, lambda units: units._domain()))


@struct.dataclass
class Units:
    """N simulated units, from `make_units`. A method may see `frequency`, `controls` and `read`.

    Attributes:
        frequency: `(N,)` in Hz.
        controls: The setting in which each unit starts, `(N, K)`.
        gamma_load: The true load, `(N,)` complex. `replace(gamma_load=...)` changes it.
        best_controls: A setting that matches the load perfectly, `(N, K)`.
    """

    frequency: jax.Array
    controls: jax.Array
    gamma_load: jax.Array
    best_controls: jax.Array
    _circuits: Partitioned[Model]
    _scales: jax.Array
    _sensor: jax.Array
    _noise: jax.Array

    if TYPE_CHECKING:

        def replace(self, **fields: object) -> Self: ...

    @_units_jit
    def s_params(self, controls: ArrayLike) -> jax.Array:
        """Each unit's true S, `(N, 2, 2)`, at its frequency and at `controls` `(N, K)`."""
        rows = self._circuits, self.frequency, self._scales * self._each(controls)
        each = jax.vmap(lambda circuit, *state: circuit.whole().s_params(*state))
        return map_blocks(lambda part: each(*part), rows, jnp.int32(len(self._scales)), _BLOCK_ROWS)

    @_units_jit
    def reflection(self, controls: ArrayLike) -> jax.Array:
        """The true Γ `(N,)`, by which a setting is scored."""
        return input_reflection(self.s_params(controls), self.gamma_load)

    @_units_jit
    def read(self, controls: ArrayLike, key: jax.Array) -> jax.Array:
        """The complex reading `(N,)`. Its `abs` is what an SWR bridge gives."""
        gamma, (e1, e2, e3) = self.reflection(controls), self._sensor.T
        noise = _circular(key, gamma.shape, self._noise)
        return e1 + (1 + e2) * gamma / (1 - e3 * gamma) + noise

    @_units_jit
    def drifted(self, drift: ArrayLike, key: jax.Array) -> "Units":
        """The units after a random move of each load, of σ `drift` as in `Tracker`.

        Where the controls are continuous, a move that the unit could not follow is not made.
        """
        step, domain = _circular(key, self.frequency.shape, drift), self._domain()
        if any(control.levels is not None for control in domain.controls):
            load = self.gamma_load
            return self.replace(gamma_load=(load + step) / (1 + load.conj() * step))
        moved = self.replace(gamma_load=recover_load(self.s_params(self.best_controls), step))
        lower, upper = real_array(domain.lower)[None], real_array(domain.upper)[None]

        def newton(best: jax.Array, _: None) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            """c ← c - J⁺ Γ, with J the Jacobian of Γ by each control's share of its range."""
            gamma, jvp = jax.linearize(moved.reflection, best)
            spans = jnp.broadcast_to(upper - lower, best.shape)
            jacobian = jax.vmap(jvp, out_axes=1)(jnp.eye(best.shape[1])[:, None] * spans[None])
            inverse = jnp.linalg.pinv(jnp.stack([jacobian.real, jacobian.imag], axis=1))
            move = inverse[..., 0] * gamma.real[:, None] + inverse[..., 1] * gamma.imag[:, None]
            return jnp.clip(best - move * spans, lower, upper), (best, abs(gamma))

        best, residuals = jax.lax.scan(newton, self.best_controls, length=_NEWTON_STEPS)[1]
        followed = residuals[-1] < _MATCHED
        return self.replace(
            gamma_load=jnp.where(followed, moved.gamma_load, self.gamma_load),
            best_controls=jnp.where(followed[:, None], best[-1], self.best_controls),
        )

    @_units_jit
    def jumped(self, key: jax.Array) -> "Units":
        """The units with new loads, drawn from all that they can match."""
        best = random_settings(self._domain(), len(self.frequency), key)
        return self.replace(gamma_load=recover_load(self.s_params(best), 0), best_controls=best)

    def _domain(self) -> Domain:
        return self._circuits.whole().domain

    def _each(self, controls: ArrayLike) -> jax.Array:
        return jnp.broadcast_to(real_array(controls), self._scales.shape)


def make_units(
    tuner: Model,
    count: int = 9000,
    *,
    key: jax.Array | None = None,
    noise: float = 0.0,
    directivity: float = 0.0,
    tolerance: float = 0.0,
    largest_load: float | None = None,
) -> Units:
    """Random units of a circuit, each with a load that it can match and a sensor of its own.

    Args:
        tuner: The true circuit. Each of its floating-point leaves is taken for a part.
        count: The number of units.
        key: Seeds them; the default is `jax.random.key(0)`.
        noise: σ of the circular complex noise on each reading.
        directivity: σ of the sensor's complex errors: it reads e1 + (1 + e2) Γ / (1 - e3 Γ).
        tolerance: σ of the normal relative error of each part, and of each control's scale. The
            codes of a switch have no scale, unless the circuit is a ladder.
        largest_load: A load with a larger |Γ| is drawn again, and its frequency with it.

    Examples:
        >>> import jaxmatch as jm
        >>> units = jm.make_units(jm.reference_tuner(), 100, tolerance=0.02)
        >>> bool(abs(units.reflection(units.best_controls)).max() < 0.01)
        True
    """
    if count < 1 or not min(noise, directivity, tolerance) >= 0:
        raise ValueError(
            "count must be positive, and noise, directivity and tolerance not negative; "
            f"got {count}, {noise}, {directivity} and {tolerance}"
        )
    if tolerance and fitted_parts(tuner):
        raise ValueError("a fitted model has no parts to vary: give make_units the true circuit")
    domain, parts = tuner.domain, Partitioned.of(tuner)
    keys = iter(jax.random.split(jax.random.key(0) if key is None else key, 5 + len(parts.arrays)))

    def varied(value: ArrayLike) -> jax.Array:
        copies = jnp.repeat(jnp.asarray(value)[None], count, axis=0)
        errors = tolerance * jax.random.normal(next(keys), copies.shape)
        return copies * (1 + errors) if jnp.issubdtype(copies.dtype, jnp.floating) else copies

    scaled = [each.levels is None or isinstance(tuner, Ladder) for each in domain.controls]
    start, loads = random_settings(domain, count, next(keys)), next(keys)
    units = Units(
        *(jnp.zeros(count), start, jnp.full(count, jnp.nan, complex), start),
        _scales=jnp.where(jnp.array([scaled]), varied([1.0] * len(scaled)), 1),
        _sensor=_circular(next(keys), (count, 3), directivity),
        _noise=real_array(noise),
        _circuits=Partitioned([varied(leaf) for leaf in parts.arrays], parts.static),
    )
    largest = jnp.inf if largest_load is None else largest_load
    for draw in range(_MOST_DRAWS):
        units = _draw_loads(units, jax.random.fold_in(loads, draw), largest)
        if (abs(units.gamma_load) <= largest).all():
            return units
    raise ValueError(f"too few of the loads that this tuner matches are within |Γ| = {largest:g}")


@_units_jit
def _draw_loads(units: Units, key: jax.Array, largest: float) -> Units:
    """New frequencies and loads, for the units whose load is not within `largest`."""
    domain, count = units._domain(), len(units.frequency)
    first, second = jax.random.split(key)
    kept = abs(units.gamma_load) <= largest
    frequency = jnp.where(kept, units.frequency, random_frequencies(domain, count, first))
    best = jnp.where(kept[:, None], units.best_controls, random_settings(domain, count, second))
    units = units.replace(frequency=frequency, best_controls=best)
    return units.replace(gamma_load=recover_load(units.s_params(best), 0))


def _circular(key: jax.Array, shape: tuple[int, ...], sigma: ArrayLike) -> jax.Array:
    return jnp.asarray(sigma, complex) * jax.random.normal(key, shape, complex)
