"""Which of M proposed sites one row takes next, and that setting's status.

At each site, hypothesis i of probability wᵢ expects Γᵢ with the variance σᵢ². The answer is the
likeliest one's Γ₀, with an error e that covers them all. As in the matcher, a site is sure, and
its status OK, if |Γ₀| + e < limit.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, Scalar

from jaxmatch.backend.pairs import safe_sqrt
from jaxmatch.domain import real_array
from jaxmatch.match.tolerance import power
from jaxmatch.match.uncertainty import ANYWHERE, SIGMAS
from jaxmatch.reflection import transducer_gain
from jaxmatch.result import Status
from jaxmatch.tracking.belief import (
    LOAD,
    SENSOR,
    Belief,
    Gaussian,
    Site,
    System,
    absorption,
    entry,
    linearise,
    load_variance,
    magnitude,
    matvec,
    mismatch,
    process_noise,
    variance_of,
)
from jaxmatch.tracking.filter import predict

# The order of the sites: the present one, its polish, and then the solver's answers.
_PRESENT, _NEARBY = 0, 1

# The probability that each hypothesis may hold beyond the error.
_RISK = 1e-3
# No two values of |Γ| are told apart more finely, even by a perfect sensor.
_RESOLUTION = 0.01
# Without phase, the share of the limit that an error never falls below.
_LEAST_MARGIN = 0.25
# How many σ of its prior e1 may lie from its estimate.
_DIRECTIVITY_SIGMAS = 2
# NO_MATCH needs every site's chance of a match under this.
_NO_CHANCE = 0.01

# Costs are in units of |Γ|, and a nat that a reading would teach is worth one.
_WORTH_A_MOVE = 0.01  # Each of two steps must gain this: leaving the setting, and its polish.
_WORTH_OF_A_MATCH = 2.0  # Times its chance. A likely match comes before a good probe.
_POOR_PROBE = 2.0  # More than any |Γ|, so such a site comes last.
_SURE = 10.0  # More than all the others together, so such a site comes first.
# From this σ of the load, as the |Γ| that it causes at a match, a probe must show the load well.
_VAGUE_LOAD = 0.2
# In limits: the |Γ| up to which a polish still does; that up to which a match is kept although
# the load moves; and the σ of process noise under which a load is still.
_NEAR_A_MATCH, _WELL_MATCHED, _STILL = 1.5, 0.5, 0.05


class Forecast(NamedTuple):
    """What the belief expects at a site, or at each.

    Attributes:
        gamma: The likeliest hypothesis's Γ.
        error: How far the truth may lie from it.
        chance: About the probability of a match.
        cost: The lower, the better the site.
    """

    gamma: Complex[Array, "*M"]
    error: Float[Array, "*M"]
    chance: Float[Array, "*M"]
    cost: Float[Array, "*M"]


def choose(system: System, belief: Belief, y: Complex[Array, ""], sites: Site) -> dict[str, Array]:
    """The fields of the result for the best of the sites, after the reading y at the first."""
    expected = jax.vmap(partial(forecast, system, belief))(sites)
    sizes, limit = magnitude(expected.gamma), system.assumed.limit
    errors, sigma = _guarded_errors(system, belief, y, expected), load_sigma(belief.hypotheses)
    sure = sizes + errors < limit
    best = _best_site(system, belief, sites, expected, sure, sigma)

    # A load that seems unmatchable may be a misread of one that another setting would match.
    # Without phase the probes themselves try the rival loads, and `chance` speaks for those.
    least = sizes.min() - jnp.maximum((2 if system.phase else 1) * sigma, errors[best])
    hopeless = (least >= limit) & (expected.chance.max() < _NO_CHANCE)
    status = jnp.where(hopeless, Status.NO_MATCH.value, Status.UNCERTAIN.value)
    load = entry(belief.hypotheses.mean[0], LOAD)
    return {
        "controls": sites.controls[best],
        "gamma": jnp.nan_to_num(expected.gamma[best], nan=1),
        "gamma_load": load,
        "status": jnp.where(sure[best], Status.OK.value, status).astype(jnp.int32),
        "gamma_error": errors[best],
        "gain": transducer_gain(sites.s[best], load).clip(0, 1),
    }


def forecast(system: System, belief: Belief, site: Site) -> Forecast:
    """What the next reading would find at one site. Without phase, the error is that of |Γ|.

    chance = Σ wᵢ P(|Γᵢ| < limit)
    cost = |Γ₀|, or without phase Σ wᵢ |Γᵢ| - information - worth × chance
    """

    def moments(last: Gaussian) -> tuple[Array, Array, Array]:
        _, m, P = predict(system, belief, site.controls, last)
        true = linearise(system, site, m)
        return true.gamma, variance_of(true.jacobian, P), magnitude(true.bend)

    gamma, variance, bend = jax.vmap(moments)(belief.hypotheses)
    w, size = jnp.exp(belief.hypotheses.weight), magnitude(gamma)
    # A logistic curve of the scale σ/2 stands in for the distribution of |Γ|.
    margin = (system.assumed.limit - size) * jax.lax.rsqrt(variance / 4 + _RESOLUTION**2)
    chance = jnp.sum(w * jax.nn.sigmoid(margin))
    if system.phase:
        offset, cost = magnitude(gamma - gamma[0]), size[0]
    else:
        offset = abs(size - size[0])
        cost = jnp.sum(w * size) - information(system, w, size) - _WORTH_OF_A_MATCH * chance
    return Forecast(gamma[0], _error(belief.hypotheses, offset, variance, bend), chance, cost)


def _error(
    hypotheses: Gaussian,
    offset: Float[Array, " H"],
    variance: Float[Array, " H"],
    bend: Float[Array, " H"],
) -> Scalar:
    """The furthest that any hypothesis reaches, from its `offset`, with more than the risk.

    A circular Gaussian passes k σ with the probability exp(-k²), so kᵢ² = log(wᵢ / risk). The
    bend b stretches that radius r = k σ to r / (1 - |b| r), which may have no bound.
    """
    k = safe_sqrt(hypotheses.weight - np.log(_RISK).item())
    r = k * jnp.sqrt(variance)
    furthest = jnp.max(jnp.where(k > 0, offset + r / jnp.maximum(1 - bend * r, 1e-3), 0))
    return jnp.where((k[0] > 0) & (furthest < ANYWHERE), furthest, ANYWHERE)


def information(system: System, w: Float[Array, " H"], size: Float[Array, " H"]) -> Scalar:
    """About the nats that a reading of |Γ| tells of which hypothesis holds.

    I = -Σᵢ wᵢ log Σⱼ wⱼ exp(-(|Γᵢ| - |Γⱼ|)² / 2R), where R is the reading's variance. It is zero
    if all expect the same, and the entropy of w if all differ.
    """
    assumed = system.assumed
    R = assumed.noise**2 + assumed.directivity**2 + assumed.tolerance**2 + _RESOLUTION**2
    alike = matvec(jnp.exp(-((size[:, None] - size[None]) ** 2) / (2 * R)), w)
    return -jnp.sum(w * jnp.log(alike + 1e-20))


def load_sigma(hypotheses: Gaussian) -> Scalar:
    """The RMS |Γ| that the load's error would cause at the match for the likeliest load."""
    loads = entry(hypotheses.mean, LOAD)
    within = load_variance(hypotheses.covariance) / absorption(loads) ** 2
    return safe_sqrt(jnp.sum(jnp.exp(hypotheses.weight) * (within + mismatch(loads, loads[0]))))


def _guarded_errors(
    system: System, belief: Belief, y: Complex[Array, ""], expected: Forecast
) -> Float[Array, " M"]:
    """The forecasts' errors, corrected for what a linearised filter cannot know."""
    assumed, errors, present = system.assumed, expected.error, expected.gamma[_PRESENT]
    if not system.phase:
        # Any move may go the wrong way, so only a small one is sure before it has been read.
        errors += magnitude(expected.gamma - present)
    # Where it was taken, the reading vouches for itself, up to the errors that are in it.
    residual = y - (present if system.phase else magnitude(present))
    R = assumed.noise**2 + assumed.directivity**2 * (0.5 + power(y)) + process_noise(system, belief)
    errors = errors.at[_PRESENT].min(magnitude(residual) + SIGMAS * jnp.sqrt(R))
    errors = jnp.fmin(errors, ANYWHERE)
    if not system.phase:
        # A load that moves around the match changes no reading, until it turns outwards.
        errors = jnp.maximum(errors, _LEAST_MARGIN * assumed.limit)
    # Readings near a match hardly tell e1 from the load, so what was learnt of it may be wrong.
    e1 = entry(belief.hypotheses.mean[0], SENSOR[0])
    return jnp.maximum(errors, magnitude(e1) + _DIRECTIVITY_SIGMAS * assumed.directivity)


def _best_site(
    system: System,
    belief: Belief,
    sites: Site,
    expected: Forecast,
    sure: Bool[Array, " M"],
    sigma: Scalar,
) -> Int[Array, ""]:
    """The present site if it is good enough to keep, and otherwise that of the least cost."""
    sizes, limit, number = magnitude(expected.gamma), system.assumed.limit, np.arange(len(sure))
    is_present, is_nearby = number == _PRESENT, number == _NEARBY
    # The solver's answer shows a vague load better than the neighbourhood of a mismatch does.
    is_mismatch = is_present | (is_nearby & (sizes > _NEAR_A_MATCH * limit))
    is_poor = system.phase & (sigma > _VAGUE_LOAD) & ~sure & is_mismatch
    costs = jnp.nan_to_num(expected.cost, nan=jnp.inf) + _POOR_PROBE * is_poor - _SURE * sure
    costs -= _WORTH_A_MOVE * real_array(2 * is_present + is_nearby)

    # A setting between two levels is no answer. Its polish lies on them.
    stepped = np.array([control.levels is not None for control in system.model.domain.controls])
    settable = ~(stepped & (sites.controls[_PRESENT] != sites.controls[_NEARBY])).any()
    cheapest = jnp.argmin(jnp.where(is_present & ~settable, jnp.inf, costs))
    is_still = process_noise(system, belief) < (_STILL * limit) ** 2
    is_kept = settable & sure[_PRESENT] & (is_still | (sizes[_PRESENT] < _WELL_MATCHED * limit))
    return jnp.where(is_kept, _PRESENT, cheapest)
