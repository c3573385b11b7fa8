"""What parts that differ from the model's do to a reflection, judged from S alone.

A relative error ε in one reactive part moves Γ by ε times the energy that the part stores
(Tellegen's theorem). Raising the frequency is the same as raising every such part, so f dS/df
gives the sum of those energies, and c dS/dc the share of a control's own element.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.backend.pairs import join, safe_sqrt
from jaxmatch.backend.trees import varying_like
from jaxmatch.domain import Model, real_array
from jaxmatch.models.abilities import abilities

# Independent errors add as squares. This is the root sum of squares of the parts' energies over
# their plain sum: 1 for one part, and 0.45 for five equal ones.
_CONCENTRATION = 0.45
# The share of that variance from parts next to the load, which act alike at every setting.
_BY_THE_LOAD = 0.15
# Otherwise the correlation falls over this share of a range, and by this for each switch moved.
_CORRELATION_LENGTH, _ACROSS_A_STEP = 0.3, 0.8


class Waves(NamedTuple):
    """A loaded tuner's answer to a unit wave into port 1.

    Attributes:
        gamma: The input reflection.
        loop: 1 / (1 - S22 load), the gain of the echoes between the tuner and the load.
        entering: `(2,)`: the waves into the two ports.
        leaving: `(2,)`: the waves out of them.
        weights: `(2, 2)`: the derivative of Γ with respect to S.
    """

    gamma: jax.Array
    loop: jax.Array
    entering: jax.Array
    leaving: jax.Array
    weights: jax.Array

    @staticmethod
    def of(s: jax.Array, load: jax.Array) -> "Waves":
        loop = reciprocal(1 - s[1, 1] * load)
        sent, echo, one = s[1, 0] * loop, s[0, 1] * loop * load, jnp.ones_like(load)
        gamma, entering = s[0, 0] + s[1, 0] * echo, join(one, sent * load)
        weights = join(one, echo)[:, None] * entering[None]
        return Waves(gamma, loop, entering, join(gamma, sent), weights)

    def shifts(self, changes: jax.Array) -> jax.Array:
        """The first-order change of Γ for each change of S, `(M, 2, 2)`."""
        return jnp.sum(changes * self.weights[None], axis=(1, 2))


def smooth(model: Model) -> np.ndarray:
    """Whether S has a slope along each control. Between two codes of a switch it has none."""
    lumped = abilities(model).lumped
    return np.array([lumped or control.levels is None for control in model.domain.controls])


def s_and_slopes(
    model: Model, frequency: jax.Array, controls: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """S at one frequency and setting, and `(1 + K, 2, 2)`: f dS/df, then each dS/dc.

    The first leaves out the turning of the model's cables, which are no parts of the tuner.
    """

    def along(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
        moves = direction[0] * frequency, direction[1:]
        return jax.jvp(model.s_params, (frequency, controls), moves)

    directions = varying_like(real_array(np.diag([True, *smooth(model)])), controls)
    s, slopes = jax.vmap(along, out_axes=(None, 0))(directions)
    delays = abilities(model).delays
    if delays is not None:
        angles = 2 * jnp.pi * frequency * real_array(delays)
        slopes = slopes.at[0].add(1j * s * (angles[:, None] + angles[None]).astype(s.dtype))
    return s, slopes


def spread_of_parts(
    model: Model, controls: jax.Array, slopes: jax.Array, waves: Waves
) -> jax.Array:
    """The RMS shift of Γ per unit of tolerance, from all but the controls' scales."""
    shifts = power(waves.shifts(slopes))
    delay = jnp.sum(waves.leaving.conj()[:, None] * slopes[0] * waves.entering[None])
    energy = safe_sqrt(jnp.maximum(power(delay), shifts[0]))
    # A table has no slope in frequency. It gets about the energy of a quarter wave of line.
    energy = jnp.where(energy == 0, jnp.pi * power(waves.entering).sum(), energy)
    if abilities(model).lumped:
        energy = jnp.maximum(energy - safe_sqrt(shifts[1:] * controls**2).sum(), 0)
    return _CONCENTRATION * energy


def persistence(model: Model, before: jax.Array, after: jax.Array) -> jax.Array:
    """The correlation between what the fixed parts' errors do at two settings."""
    steps = (after - before) / real_array(model.domain.upper - model.domain.lower)
    switches = jnp.where((steps != 0) & ~smooth(model), _ACROSS_A_STEP, 1.0)
    return jnp.exp(-jnp.sum((steps / _CORRELATION_LENGTH) ** 2) / 2) * switches.prod()


def strays(model: Model, settings: jax.Array, frequency: jax.Array, load: jax.Array) -> jax.Array:
    """The σ of Γ per unit of tolerance at a new setting, and at that of a reading if there is one.

    An error that both share is taken up by the recovered load, and cancels. So the two come back
    scaled, such that as independent errors they add up to what is left.
    """

    def effects(controls: jax.Array) -> tuple[jax.Array, ...]:
        s, slopes = s_and_slopes(model, frequency, controls)
        waves = Waves.of(s, load)
        scales = waves.shifts(slopes)[1:] * controls.astype(s.dtype)
        through = s[0, 1] * s[1, 0] * waves.loop**2
        return scales, spread_of_parts(model, controls, slopes, waves), through

    scales, fixed, through = jax.vmap(effects)(settings)
    variances = power(scales).sum(axis=1) + fixed**2
    if len(settings) == 1:
        return safe_sqrt(variances)
    # Each is referred to the load, over the common denominator of both settings.
    scales, fixed = scales * through[::-1, None], fixed * safe_sqrt(power(through[::-1]))
    shared = jnp.sum(scales[0] * scales[1].conj()).real
    alike = _BY_THE_LOAD + (1 - _BY_THE_LOAD) * persistence(model, *settings)
    shared += alike * fixed[0] * fixed[1]
    return safe_sqrt(
        variances * (1 - 2 * shared / (power(scales).sum() + jnp.sum(fixed**2) + 1e-12))
    )


def power(values: jax.Array) -> jax.Array:
    """The squared magnitude."""
    return values.real**2 + values.imag**2


def reciprocal(values: jax.Array) -> jax.Array:
    """1 / z, or zero at zero, without the overflow guards that make XLA's own so long."""
    size = power(values)
    size = jnp.where(size == 0, 1, size)
    return jax.lax.complex(values.real / size, -values.imag / size)
