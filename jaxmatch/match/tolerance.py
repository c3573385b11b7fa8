"""What parts that differ from the model's do to a reflection, judged from S alone.

A relative error ε in one reactive part moves Γ by ε times the energy that the part stores
(Tellegen's theorem). Raising the frequency is the same as raising every such part, so with the
incident waves a and the outgoing waves b all the parts together store W = |bᴴ (f ∂S/∂f) a|. Per
unit of tolerance,

    var Γ = Σk |ck ∂Γ/∂ck|² + (κ W)²

The sum is over the controls' scales. Where a control is one element's value, its term is that
element's energy, and is taken out of W.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmatch.backend.pairs import join, safe_sqrt
from jaxmatch.backend.trees import varying_like
from jaxmatch.domain import Model, real_array
from jaxmatch.models.abilities import abilities

# κ. Independent errors add as squares, so this is the root sum of squares of the parts' energies
# over their plain sum: 1 for one part, and 0.45 for five equal ones.
_CONCENTRATION = 0.45
# The share of that variance from parts next to the load, which act alike at every setting.
_BY_THE_LOAD = 0.15
# Otherwise the correlation falls over this share of a range, and by this for each switch moved.
_CORRELATION_LENGTH, _ACROSS_A_STEP = 0.3, 0.8
# Keeps 0 / 0 away, where the tuner is opaque at both settings.
_TINY = 1e-12


class Waves(NamedTuple):
    """A loaded tuner's answer to a unit wave into port 1.

    Attributes:
        gamma: The input reflection.
        loop: 1 / (1 − S22 ΓL), the gain of the echoes between the tuner and the load.
        entering: a, the waves into the two ports.
        leaving: b = S a.
        weights: ∂Γ/∂S.
    """

    gamma: Complex[Array, ""]
    loop: Complex[Array, ""]
    entering: Complex[Array, " 2"]
    leaving: Complex[Array, " 2"]
    weights: Complex[Array, "2 2"]

    @staticmethod
    def of(s: Complex[Array, "2 2"], load: Complex[Array, ""]) -> "Waves":
        loop = reciprocal(1 - s[1, 1] * load)
        sent, echo, one = s[1, 0] * loop, s[0, 1] * loop * load, jnp.ones_like(load)
        gamma, entering = s[0, 0] + s[1, 0] * echo, join(one, sent * load)
        weights = join(one, echo)[:, None] * entering[None]
        return Waves(gamma, loop, entering, join(gamma, sent), weights)

    def shifts(self, changes: Complex[Array, "M 2 2"]) -> Complex[Array, " M"]:
        """The first-order change of Γ for each change of S."""
        return jnp.sum(changes * self.weights[None], axis=(1, 2))


def smooth(model: Model) -> np.ndarray:
    """Whether S has a derivative along each control. Between two codes of a switch it has none."""
    lumped = abilities(model).lumped
    return np.array([lumped or control.levels is None for control in model.domain.controls])


def s_and_jacobian(
    model: Model, frequency: Float[Array, ""], controls: Float[Array, " K"]
) -> tuple[Complex[Array, "2 2"], Complex[Array, "1+K 2 2"]]:
    """S, and its Jacobian: f ∂S/∂f, and then each ∂S/∂c.

    The first leaves out the turning of the model's cables, which are no parts of the tuner.
    """

    def along(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
        tangents = direction[0] * frequency, direction[1:]
        return jax.jvp(model.s_params, (frequency, controls), tangents)

    directions = varying_like(real_array(np.diag([True, *smooth(model)])), controls)
    s, jacobian = jax.vmap(along, out_axes=(None, 0))(directions)
    if (delays := abilities(model).delays) is not None:
        angles = 2 * jnp.pi * frequency * real_array(delays)
        jacobian = jacobian.at[0].add(1j * s * (angles[:, None] + angles[None]).astype(s.dtype))
    return s, jacobian


def spread_of_parts(
    model: Model, controls: Float[Array, " K"], jacobian: Complex[Array, "1+K 2 2"], waves: Waves
) -> Float[Array, ""]:
    """κ W: the σ of Γ per unit of tolerance, from all but the controls' scales."""
    shifts = power(waves.shifts(jacobian))
    stored = jnp.sum(waves.leaving.conj()[:, None] * jacobian[0] * waves.entering[None])
    # Loss hides energy from b, but the parts together cannot move Γ by more than they store.
    energy = safe_sqrt(jnp.maximum(power(stored), shifts[0]))
    # A table has no derivative in frequency. It gets π |a|², about a quarter wave of line.
    energy = jnp.where(energy == 0, jnp.pi * power(waves.entering).sum(), energy)
    if abilities(model).lumped:
        energy = jnp.maximum(energy - safe_sqrt(shifts[1:] * controls**2).sum(), 0)
    return _CONCENTRATION * energy


def persistence(model: Model, before: Float[Array, " K"], after: Float[Array, " K"]) -> jax.Array:
    """The correlation between what the fixed parts' errors do at two settings."""
    steps = (after - before) / real_array(model.domain.upper - model.domain.lower)
    switches = jnp.where((steps != 0) & ~smooth(model), _ACROSS_A_STEP, 1.0)
    return jnp.exp(-jnp.sum((steps / _CORRELATION_LENGTH) ** 2) / 2) * switches.prod()


def strays(
    model: Model,
    settings: Float[Array, "M K"],
    frequency: Float[Array, ""],
    load: Complex[Array, ""],
) -> Float[Array, " M"]:
    """The σ of Γ per unit of tolerance at a new setting, and at that of a reading if M is 2.

    With T = ∂Γ/∂ΓL, an error δ1 in the reading moves the recovered load by δ1 / T1. So the error
    that is left at the new setting is δ0 − δ1 T0 / T1, in which what the two share cancels. Both σ
    come back scaled alike, such that as independent errors they add up to that.
    """

    def effects(controls: jax.Array) -> tuple[jax.Array, ...]:
        s, jacobian = s_and_jacobian(model, frequency, controls)
        waves = Waves.of(s, load)
        of_scales = waves.shifts(jacobian)[1:] * controls.astype(s.dtype)
        t = s[0, 1] * s[1, 0] * waves.loop**2
        return of_scales, spread_of_parts(model, controls, jacobian, waves), t

    of_scales, of_parts, t = jax.vmap(effects)(settings)
    variances = power(of_scales).sum(axis=1) + of_parts**2
    if len(settings) == 1:
        return safe_sqrt(variances)
    # δ0 T1 and δ1 T0, which need no division by a T that may be zero.
    of_scales, of_parts = of_scales * t[::-1, None], of_parts * safe_sqrt(power(t[::-1]))
    correlation = _BY_THE_LOAD + (1 - _BY_THE_LOAD) * persistence(model, *settings)
    covariance = jnp.sum(of_scales[0] * of_scales[1].conj()).real
    covariance += correlation * of_parts[0] * of_parts[1]
    if_independent = power(of_scales).sum() + jnp.sum(of_parts**2)
    return safe_sqrt(variances * (1 - 2 * covariance / (if_independent + _TINY)))


def power(values: jax.Array) -> jax.Array:
    """The squared magnitude."""
    return values.real**2 + values.imag**2


def reciprocal(values: jax.Array) -> jax.Array:
    """1 / z, or zero at zero, without the overflow guards that make XLA's own so long."""
    size = power(values)
    size = jnp.where(size == 0, 1, size)
    return jax.lax.complex(values.real / size, -values.imag / size)
