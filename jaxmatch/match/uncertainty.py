"""Carry the reading's noise and the model's error through to the tuned reflection.

The load is a Möbius function of the reading, and the tuned reflection one of the load. So a
disc of possible readings maps to a disc, whose reach is known exactly, however opaque the tuner.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmatch.backend.pairs import Pair, safe_sqrt
from jaxmatch.domain import Model
from jaxmatch.models.abilities import abilities
from jaxmatch.reflection import TwoPort
from jaxmatch.result import SIGMAS, Status

# Two passive reflections are never further apart.
ANYWHERE = 2.0
# Loss limits how sharply a tuner can tell loads apart near the rim of the Smith chart.
LEAST_ABSORPTION = 0.01


class LoadEstimate(NamedTuple):
    """The true load is `load + w * reach / (1 + w * bend)` for some complex |w| <= 1."""

    load: Pair
    reach: Pair
    bend: Pair

    @staticmethod
    def exactly(load: Pair) -> "LoadEstimate":
        return LoadEstimate(load, load * 0, load * 0)

    def error(self) -> jax.Array:
        """The furthest that the true load may be."""
        return _furthest(abs(self.reach), self.bend)

    def is_informative(self) -> jax.Array:
        """Whether the load is worth solving for.

        Even if three σ reach anywhere, a passive load that one σ still bounds is often right.
        """
        likely = (self.bend.power() < SIGMAS**2) & (self.load.power() < 1)
        return (self.error() < ANYWHERE) | likely

    def reflection_error(self) -> jax.Array:
        """How much of |Γ| that error can be worth, at the setting that is most sensitive to it."""
        absorption = jnp.maximum(1 - self.load.power(), LEAST_ABSORPTION)
        return jnp.where(self.error() < ANYWHERE, self.error() / absorption, jnp.inf)


def model_sigma(model: Model, frequency: jax.Array, controls: jax.Array) -> jax.Array:
    """The RMS error of one entry of S: what the model says of itself, and rounding."""
    sigma = abilities(model).sigma_at(frequency, controls)
    return jnp.asarray(sigma + 2 * jnp.finfo(frequency.dtype).eps, float)


def estimate_load(s: TwoPort, reading: Pair, noise: jax.Array, sigma: jax.Array) -> LoadEstimate:
    """The load behind a reading through `s`, with its uncertainty."""
    load = s.recover_load(reading)
    through = s.s12 * s.s21
    divisor = through + (reading - s.s11) * s.s22
    radius = SIGMAS * safe_sqrt(noise**2 + (sigma * _sensitivity(s, load)) ** 2)
    bend = s.s22 * radius / divisor
    # Through an open circuit the formulas give a sharp answer that means nothing.
    blind = (abs(through) <= radius * LEAST_ABSORPTION) | (divisor.power() == 0)
    bend = Pair(jnp.where(blind, SIGMAS, bend.re), bend.im)
    return LoadEstimate(load, through * radius / divisor / divisor, bend)


def tuned_error(
    s: TwoPort, estimate: LoadEstimate, sigma: jax.Array, stray: jax.Array | None
) -> jax.Array:
    """How far the true reflection through `s` may lie from the predicted one.

    `sigma` is the model's error in S, and `stray` the σ that the unit's parts add to Γ.
    """
    loop = 1 - s.s22 * estimate.load
    reach = abs(s.s12 * s.s21 * estimate.reach) / loop.power()
    from_load = _furthest(reach, estimate.bend - s.s22 * estimate.reach / loop)
    from_model = SIGMAS * sigma * _sensitivity(s, estimate.load)
    error = safe_sqrt(from_load**2 + from_model**2 + (0 if stray is None else SIGMAS * stray) ** 2)
    return jnp.where((error < ANYWHERE) & (estimate.error() < ANYWHERE), error, ANYWHERE)


def mismatch_error(gamma: Pair, error: jax.Array, target: Pair | None) -> jax.Array:
    """How far the true mismatch to a target may lie from that of Γ, if Γ has this error.

    With q = 1 - conj(T) Γ, an error δ moves it by (1 - |T|²) δ / (q (q - conj(T) δ)). At the
    target that is δ / (1 - |T|²): five times δ at |T| = 0.9.
    """
    if target is None:
        return error
    q = 1 - target.conj() * gamma
    furthest = _furthest((1 - target.power()) * error / q.power(), target * error / q)
    return jnp.where(error < ANYWHERE, furthest, ANYWHERE)


def judge(
    magnitude: jax.Array, error: jax.Array, estimate: LoadEstimate, limit: jax.Array
) -> jax.Array:
    """The status of a predicted |Γ|."""
    # A load that seems unmatchable may be a misread of one that another setting would match.
    least = magnitude - jnp.maximum(estimate.reflection_error(), error)
    status = jnp.where(least < limit, Status.UNCERTAIN.value, Status.NO_MATCH.value)
    return jnp.where(magnitude + error < limit, Status.OK.value, status).astype(jnp.int32)


def _sensitivity(s: TwoPort, load: Pair) -> jax.Array:
    """The error in the input reflection per unit of independent error in each entry of S."""
    round_trip = (load / (1 - s.s22 * load)).power()
    return safe_sqrt((1 + s.s12.power() * round_trip) * (1 + s.s21.power() * round_trip))


def _furthest(reach: jax.Array, bend: Pair) -> jax.Array:
    """The largest |w * reach / (1 + w * bend)| over |w| <= 1, up to ANYWHERE."""
    margin = 1 - abs(bend)
    bounded = reach < ANYWHERE * margin
    return jnp.where(bounded, reach / jnp.where(bounded, margin, 1), ANYWHERE)
