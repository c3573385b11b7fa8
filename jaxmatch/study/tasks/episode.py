"""One unit's episode. All that is here defines the named tasks, so none of it may change."""

import math
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jaxmatch.backend.programs import model_jit
from jaxmatch.backend.trees import select
from jaxmatch.domain import Domain, Model, nearest_setting, real_array
from jaxmatch.study.loop.units import Units, assemble, at_fixed_frequency, varied_shapes, with_loads
from jaxmatch.study.tasks.draws import circular, key_words, normal, uniform

# The sensor saturates here, which bounds the observations. A passive load stays far below.
FULL_SCALE = 2.0
# Where each use of a key starts among the cipher's blocks, so that no two share a number.
_UNIT, _LOADS, _READING = (number << 24 for number in (1, 2, 3))
_MOTION = _READING + 1
# The uniform numbers that a reading's noise, a load's drift, and a sensor's errors take.
_NOISE, _DRIFT, _SENSOR = 2, 2, 6


@struct.dataclass
class Params:
    """A task's numbers. The manual's "Tasks to beat" gives their meanings."""

    max_steps_in_episode: int
    noise: float
    directivity: float
    tolerance: float
    largest_load: float
    drift: float | None = None
    jump: float | None = None

    if TYPE_CHECKING:

        def replace(self, **fields: object) -> Self: ...


@struct.dataclass
class State:
    """The steps taken, the true unit as `Units` of one, and its last observation."""

    time: jax.Array
    unit: Units
    observation: jax.Array


@struct.dataclass
class Hardware:
    """The nominal circuit, and whether the sensor reads phase."""

    tuner: Model
    phase: bool = struct.field(pytree_node=False)

    @property
    def domain(self) -> Domain:
        return self.tuner.domain


def scaled(values: Any, lower: Any, upper: Any) -> jax.Array:
    """From the range between `lower` and `upper` to that between -1 and 1."""
    lower, upper = (jnp.broadcast_to(real_array(end), jnp.shape(values)) for end in (lower, upper))
    return 2 * (values - lower) / (upper - lower) - 1


def unscaled(values: Any, lower: Any, upper: Any) -> jax.Array:
    """The inverse of `scaled`."""
    lower, upper = (jnp.broadcast_to(real_array(end), jnp.shape(values)) for end in (lower, upper))
    return lower + (values + 1) / 2 * (upper - lower)


def setting(domain: Domain, action: jax.Array) -> jax.Array:
    """The setting `(..., K)` that is nearest to an action."""
    return nearest_setting(domain, unscaled(real_array(action), domain.lower, domain.upper))


@model_jit
def begin(hardware: Hardware, key: jax.Array, params: Params) -> State:
    """A new unit with a new load, read at a random setting."""
    tuner, domain = hardware.tuner, hardware.domain
    shapes, count = varied_shapes(tuner), len(domain.controls)
    sizes = [math.prod(shape) for shape in shapes]
    start, noise, sensor, errors = _uniforms(key, _UNIT, [count, _NOISE, _SENSOR, sum(sizes)])
    errors = params.tolerance * normal(errors)
    deviations = [
        each.reshape(1, *shape) for each, shape in zip(_split(errors, sizes), shapes, strict=True)
    ]
    sensor = circular(sensor, params.directivity)[None]
    unit = assemble(tuner, _random_setting(domain, start), deviations, sensor, params.noise)

    def candidates(attempt: jax.Array) -> tuple[jax.Array, jax.Array]:
        place, best = _uniforms(key, _LOADS + attempt * (1 + count), [1, count])
        return unscaled(2 * place - 1, *domain.band), _random_setting(domain, best)

    unit = at_fixed_frequency(with_loads(unit, candidates, params.largest_load))
    return State(jnp.int32(0), unit, _read(hardware, unit, noise, params)[0])


@model_jit
def advance(
    hardware: Hardware, key: jax.Array, state: State, action: jax.Array, params: Params
) -> tuple[State, jax.Array, jax.Array]:
    """Apply the action, move the load, and read. Also gives the true |Γ| and the relays moved."""
    domain, before = hardware.domain, state.unit
    drift, chance, best = _uniforms(key, _MOTION, [_DRIFT, 1, len(domain.controls)])
    # Hardware has no gradient to give.
    action = jax.lax.stop_gradient(action)[None]
    unit = before.replace(
        controls=jnp.where(jnp.isnan(action), before.controls, setting(domain, action))
    )
    if params.drift is not None:
        unit = _if_allowed(unit.moved(circular(drift, params.drift)), unit, params)
    if params.jump is not None:
        jumped = _if_allowed(unit.matched_by(_random_setting(domain, best)), unit, params)
        unit = select(chance[0] < params.jump, jumped, unit)
    observation, magnitude = _read(hardware, unit, uniform(key, _READING, _NOISE), params)
    moves = _relay_moves(domain, before.controls, unit.controls)
    return State(state.time + 1, unit, observation), magnitude, moves


@model_jit
def restart(
    hardware: Hardware, key: jax.Array, state: State, over: jax.Array, params: Params
) -> State:
    """A new episode if this one is over."""

    def anew(carry: tuple[jax.Array, State]) -> tuple[jax.Array, State]:
        # The key passes through the carry, or XLA would move all this work out of the loop.
        return jnp.array(False), begin(hardware, jnp.where(carry[0], key_words(key), 0), params)

    # Under `vmap` a `cond` would draw new units at every step. A loop waits until one is wanted.
    return jax.lax.while_loop(lambda carry: carry[0], anew, (over, state))[1]


def _uniforms(key: jax.Array, block: int | jax.Array, sizes: list[int]) -> list[jax.Array]:
    return _split(uniform(key, block, sum(sizes)), sizes)


def _split(values: jax.Array, sizes: list[int]) -> list[jax.Array]:
    return jnp.split(values, np.cumsum(sizes[:-1]).tolist())


def _random_setting(domain: Domain, uniforms: jax.Array) -> jax.Array:
    return setting(domain, 2 * uniforms[None] - 1)


def _if_allowed(moved: Units, unit: Units, params: Params) -> Units:
    return select(abs(moved.gamma_load[0]) <= params.largest_load, moved, unit)


def _read(
    hardware: Hardware, unit: Units, noise: jax.Array, params: Params
) -> tuple[jax.Array, jax.Array]:
    """The observation at the unit's present setting, and the true |Γ| there."""
    domain, gamma = hardware.domain, unit.reflection(unit.controls)
    reading = unit.sensed(gamma) + circular(noise, params.noise)
    frequency = scaled(unit.frequency, *domain.band)
    controls = scaled(unit.controls[0], domain.lower, domain.upper)
    shown = jnp.concatenate([reading.real, reading.imag]) if hardware.phase else abs(reading)
    entries = [frequency.clip(-1, 1), controls.clip(-1, 1), shown.clip(-FULL_SCALE, FULL_SCALE)]
    return jnp.concatenate(entries).astype(jnp.float32), abs(gamma[0]).astype(jnp.float32)


def _relay_moves(domain: Domain, before: jax.Array, after: jax.Array) -> jax.Array:
    """Each bit of a stepped control's word is a relay."""
    stepped = jnp.array([[each.levels is not None for each in domain.controls]])
    changed = jax.lax.population_count(before.astype(jnp.int32) ^ after.astype(jnp.int32))
    return jnp.where(stepped, changed, 0).sum(dtype=jnp.int32)
