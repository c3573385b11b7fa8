"""Simulated units: each with its own parts, its own sensor and its own load.

The named tasks run on this physics with random numbers of their own, so it must not change.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

import jax
import jax.numpy as jnp
from flax import struct

from jaxmatch.backend.loops import map_blocks
from jaxmatch.backend.programs import model_jit
from jaxmatch.backend.trees import Partitioned, is_traced, select
from jaxmatch.circuits.ladders import Ladder
from jaxmatch.domain import ArrayLike, Domain, Model, real_array
from jaxmatch.fitting.datasets import random_frequencies, random_settings
from jaxmatch.models.abilities import fitted_parts
from jaxmatch.reflection import input_reflection, recover_load
from jaxmatch.study.loop.corners import Corners

REALISTIC: dict[str, Any] = {"noise": 1e-2, "directivity": 0.03, "tolerance": 0.02}

_BLOCK_ROWS = 4096
_MOST_DRAWS = 1000
_NEWTON_STEPS, _MATCHED = 3, 0.005
# Relative to the Jacobian's squared norm. It matters only where the Jacobian has rank one.
_DAMPING = 1e-8

# From the number of an attempt to a frequency and a setting for each unit.
Candidates = Callable[[jax.Array], tuple[jax.Array, jax.Array]]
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
        gamma = self.reflection(controls)
        return self.sensed(gamma) + _circular(key, gamma.shape, self._noise)

    @_units_jit
    def drifted(self, drift: ArrayLike, key: jax.Array) -> "Units":
        """The units after a random move of each load, of σ `drift` as in `Tracker`.

        Where the controls are continuous, a move that the unit could not follow is not made.
        """
        return self.moved(_circular(key, self.frequency.shape, drift))

    @_units_jit
    def jumped(self, key: jax.Array) -> "Units":
        """The units with new loads, drawn from all that they can match."""
        return self.matched_by(random_settings(self._domain(), len(self.frequency), key))

    def sensed(self, gamma: jax.Array) -> jax.Array:
        """What each sensor makes of a true Γ `(N,)`, before its noise."""
        e1, e2, e3 = self._sensor.T
        return e1 + (1 + e2) * gamma / (1 - e3 * gamma)

    def matched_by(self, best: jax.Array) -> "Units":
        """The units with the loads that the settings `best` match perfectly."""
        return self.replace(gamma_load=recover_load(self.s_params(best), 0), best_controls=best)

    def moved(self, step: jax.Array) -> "Units":
        """The units after the move of each load that makes its perfect match reflect `step`."""
        domain = self._domain()
        if any(control.levels is not None for control in domain.controls):
            load = self.gamma_load
            return self.replace(gamma_load=(load + step) / (1 + load.conj() * step))
        moved = self.replace(gamma_load=recover_load(self.s_params(self.best_controls), step))
        lower, upper = real_array(domain.lower)[None], real_array(domain.upper)[None]

        def newton(best: jax.Array, _: None) -> tuple[jax.Array, None]:
            """c ← c - J⁺ Γ, with J the Jacobian of Γ by each control's share of its range."""
            gamma, jvp = jax.linearize(moved.reflection, best)
            spans = jnp.broadcast_to(upper - lower, best.shape)
            jacobian = jax.vmap(jvp, out_axes=1)(jnp.eye(best.shape[1])[:, None] * spans[None])
            return jnp.clip(best - _least_move(jacobian, gamma) * spans, lower, upper), None

        best = jax.lax.scan(newton, self.best_controls, length=_NEWTON_STEPS)[0]
        followed = abs(moved.reflection(best)) < _MATCHED
        return self.replace(
            gamma_load=jnp.where(followed, moved.gamma_load, self.gamma_load),
            best_controls=jnp.where(followed[:, None], best, self.best_controls),
        )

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

    It works under `jax.jit` and `jax.vmap`, over keys, tuners and errors. There it cannot raise, so
    a unit that finds no load within `largest_load` has NaN for its frequency and its load.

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
    errors = noise, directivity, tolerance
    if count < 1 or not all(is_traced(each) or each >= 0 for each in errors):
        raise ValueError(
            "count must be positive, and noise, directivity and tolerance not negative; "
            f"got {count}, {noise}, {directivity} and {tolerance}"
        )
    if (is_traced(tolerance) or tolerance) and fitted_parts(tuner):
        raise ValueError("a fitted model has no parts to vary: give make_units the true circuit")
    domain, shapes = tuner.domain, varied_shapes(tuner)
    keys = jax.random.split(jax.random.key(0) if key is None else key, 4 + len(shapes))
    for_start, for_loads, for_scales, for_sensor, *for_parts, _ = keys
    deviations = [
        tolerance * jax.random.normal(each, (count, *shape))
        for each, shape in zip([for_scales, *for_parts], shapes, strict=True)
    ]
    sensor = _circular(for_sensor, (count, 3), directivity)
    bare = assemble(tuner, random_settings(domain, count, for_start), deviations, sensor, noise)
    largest = jnp.inf if largest_load is None else largest_load
    units = _random_loads(*jax.lax.stop_gradient((bare, for_loads, largest)))
    if any(map(is_traced, jax.tree.leaves((bare, units)))):
        # The loop of draws has no reverse derivative, so the load that it chose is found again.
        return bare.replace(frequency=units.frequency).matched_by(units.best_controls)
    if jnp.isnan(units.frequency).any():
        raise ValueError(
            f"too few of the loads that this tuner matches are within |Gamma| = {largest:g}"
        )
    return units


def varied_shapes(tuner: Model) -> list[tuple[int, ...]]:
    """The shapes of what differs between units: the controls' scales, and then each part."""
    return [(len(tuner.domain.controls),), *map(jnp.shape, Partitioned.of(tuner).arrays)]


def assemble(
    tuner: Model,
    start: jax.Array,
    deviations: Sequence[jax.Array],
    sensor: jax.Array,
    noise: ArrayLike,
) -> Units:
    """N units that have no frequency or load yet.

    Args:
        tuner: The nominal circuit.
        start: The first settings, `(N, K)`.
        deviations: Relative errors, `(N, *shape)` for each of the `varied_shapes`.
        sensor: The sensors' complex errors, `(N, 3)`.
        noise: σ of each reading's noise.
    """

    def varied(value: ArrayLike, deviation: jax.Array) -> jax.Array:
        copies = jnp.broadcast_to(jnp.asarray(value), deviation.shape)
        return copies * (1 + deviation) if jnp.issubdtype(copies.dtype, jnp.floating) else copies

    parts, count = Partitioned.of(tuner), len(start)
    scaled = [each.levels is None or isinstance(tuner, Ladder) for each in tuner.domain.controls]
    return Units(
        *(jnp.zeros(count), start, jnp.full(count, jnp.nan, complex), start),
        _circuits=Partitioned(list(map(varied, parts.arrays, deviations[1:])), parts.static),
        _scales=jnp.where(jnp.array([scaled]), 1 + deviations[0], 1),
        _sensor=sensor,
        _noise=real_array(noise),
    )


def with_loads(units: Units, candidates: Candidates, largest: ArrayLike) -> Units:
    """Each unit takes the first candidate whose load is within `largest`, or NaN if none is."""

    def within(load: jax.Array) -> jax.Array:
        return abs(load) <= real_array(largest)

    def attempt(carry: Any) -> Any:
        number, *found = carry
        frequency, best = candidates(number)
        load = units.replace(frequency=frequency).matched_by(best).gamma_load
        return number + 1, *select(within(load) & ~within(found[2]), [frequency, best, load], found)

    nothing = jnp.full_like(units.frequency, jnp.nan), units.controls, units.gamma_load
    _, frequency, best, load = jax.lax.while_loop(
        lambda carry: (carry[0] < _MOST_DRAWS) & ~within(carry[3]).all(),
        attempt,
        (jnp.uint32(0), *nothing),
    )
    return units.replace(frequency=frequency, best_controls=best, gamma_load=load)


def at_fixed_frequency(units: Units) -> Units:
    """The same units, quicker to evaluate, for as long as their frequencies stay."""
    circuits = units._circuits.whole()
    if not (isinstance(circuits, Ladder) and circuits.lumped):
        return units
    return units.replace(_circuits=Partitioned.of(jax.vmap(Corners.of)(circuits, units.frequency)))


@_units_jit
def _random_loads(units: Units, key: jax.Array, largest: float) -> Units:
    domain, count = units._domain(), len(units.frequency)

    def candidates(attempt: jax.Array) -> tuple[jax.Array, jax.Array]:
        first, second = jax.random.split(jax.random.fold_in(key, attempt))
        return random_frequencies(domain, count, first), random_settings(domain, count, second)

    return with_loads(units, candidates, largest)


def _least_move(jacobian: jax.Array, gamma: jax.Array) -> jax.Array:
    """Jᵀ (J Jᵀ + λ)⁻¹ Γ, for J `(N, K)` and Γ `(N,)` with their real and imaginary parts as rows.

    It is written in J's 2-by-2 minors (Cauchy-Binet), which keep the accuracy of `pinv`.
    """
    minors = jnp.triu((jacobian.conj()[:, :, None] * jacobian[:, None, :]).imag, 1)
    overlap = gamma.conj()[:, None] * jacobian
    trace = (abs(jacobian) ** 2).sum(axis=1, keepdims=True)
    damping = _DAMPING * trace
    move = ((minors - minors.mT) * overlap.imag[:, None, :]).sum(axis=2) + damping * overlap.real
    return move / ((minors**2).sum(axis=(1, 2))[:, None] + damping * trace)


def _circular(key: jax.Array, shape: tuple[int, ...], sigma: ArrayLike) -> jax.Array:
    return jnp.asarray(sigma, complex) * jax.random.normal(key, shape, complex)
