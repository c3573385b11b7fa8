"""Which of M proposed sites one row takes next, and that setting's status.

At each site, hypothesis i of probability wᵢ expects Γᵢ with the variance σᵢ². The answer is the
likeliest one's Γ₀, with an error e that covers them all. As in the matcher, a site is sure, and
its status OK, if |Γ₀| + e < limit. With a target, each Γ here is the mismatch to it.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, Scalar

from jaxmatch.backend.pairs import Pair, safe_sqrt
from jaxmatch.domain import real_array
from jaxmatch.match.tolerance import power
from jaxmatch.match.uncertainty import ANYWHERE, SIGMAS, mismatch_error
from jaxmatch.reflection import TwoPort
from jaxmatch.result import Status
from jaxmatch.tracking import caution, trust
from jaxmatch.tracking.belief import (
    LOAD,
    SENSOR,
    Belief,
    Gaussian,
    Site,
    System,
    absorption,
    against_target,
    entry,
    linearise,
    load_variance,
    magnitude,
    matvec,
    mismatch,
    process_noise,
    recentred,
    share_of_the_turn,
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
# How many σ of its prior the sensor's error may lie from its estimate.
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
        exposure: The |Γ| that a transmitter would meet there.
    """

    gamma: Complex[Array, "*M"]
    error: Float[Array, "*M"]
    chance: Float[Array, "*M"]
    cost: Float[Array, "*M"]
    exposure: caution.Exposure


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
    error = errors[best]
    if belief.trust is not None:
        # The filter's error holds only for a sound sensor.
        error = jnp.where(trust.is_trusted(belief.trust), error, jnp.maximum(error, limit))
        hopeless &= ~trust.is_failing(belief.trust)
    status = jnp.where(hopeless, Status.NO_MATCH.value, Status.UNCERTAIN.value)
    status = jnp.where(sizes[best] + error < limit, Status.OK.value, status)
    load = entry(belief.hypotheses.mean[0], LOAD)
    s = TwoPort.of(sites.s[best]).seen_from(system.assumed.target)
    return {
        "controls": sites.controls[best],
        "gamma": jnp.nan_to_num(expected.gamma[best], nan=1),
        "gamma_load": load,
        "status": status.astype(jnp.int32),
        "gamma_error": error,
        "gain": s.transducer_gain(Pair.of(load)).clip(0, 1),
    }


def forecast(system: System, belief: Belief, site: Site) -> Forecast:
    """What the next reading would find at one site. Without phase, the error is that of |Γ|.

    chance = Σ wᵢ P(|Γᵢ| < limit)
    cost = |Γ₀|, or without phase Σ wᵢ |Γᵢ| - information - worth × chance
    """

    def moments(last: Gaussian) -> tuple[Array, ...]:
        _, m, P = predict(system, belief, site.controls, last)
        true = linearise(system, site, m)
        gamma, jacobian, _, bend = against_target(system, true, m)
        return gamma, variance_of(jacobian, P), magnitude(bend), magnitude(true.gamma)

    gamma, variance, bend, reading = jax.vmap(moments)(belief.hypotheses)
    # No reading tells the unit's turn of phase from the sensor's.
    unseen = share_of_the_turn(system) * system.assumed.directivity**2 * power(system.target)
    variance += unseen * system.magnification**2
    w, size = jnp.exp(belief.hypotheses.weight), magnitude(gamma)
    # A logistic curve of the scale σ/2 stands in for the distribution of |Γ|.
    margin = (system.assumed.limit - size) * jax.lax.rsqrt(variance / 4 + _RESOLUTION**2)
    chance = jnp.sum(w * jax.nn.sigmoid(margin))
    offset, cost = magnitude(gamma - gamma[0]), size[0]
    if not system.phase:
        offset = abs(size - size[0]) if system.assumed.target is None else offset
        cost = jnp.sum(w * size) - information(system, w, reading) - _WORTH_OF_A_MATCH * chance
    error = _error(belief.hypotheses, offset, variance, bend)
    return Forecast(gamma[0], error, chance, cost, caution.Exposure.of(w, size))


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
    T = system.target
    if not system.phase:
        # Any move may go the wrong way, so only a small one is sure before it has been read.
        errors += magnitude(expected.gamma - present)
    # Where it was taken, the reading vouches for itself, up to the errors that are in it.
    if system.phase or assumed.target is None:
        residual = recentred(y, T) - (present if system.phase else magnitude(present))
        R = assumed.noise**2 + assumed.directivity**2 * (0.5 + power(y))
        R += process_noise(system, belief) / system.magnification**2
        radius = mismatch_error(Pair.of(y), SIGMAS * jnp.sqrt(R), assumed.target)
        errors = errors.at[_PRESENT].min(magnitude(residual) + radius)
    errors = jnp.fmin(errors, ANYWHERE)
    if not system.phase:
        # A load that moves around the match changes no reading, until it turns outwards.
        errors = jnp.maximum(errors, _LEAST_MARGIN * assumed.limit)
    # Readings near a match hardly tell the sensor's error there, e1 + e2 T + e3 T², from the
    # load. So what was learnt of it may be wrong.
    e1, e2, e3 = (entry(belief.hypotheses.mean[0], place) for place in SENSOR)
    e2 -= 1j * share_of_the_turn(system) * e2.imag
    prior = assumed.directivity**2 * (1 + power(T) + power(T) ** 2)
    least = magnitude(e1 + (e2 + e3 * T) * T) + _DIRECTIVITY_SIGMAS * jnp.sqrt(prior)
    return jnp.maximum(errors, jnp.minimum(least * system.magnification, ANYWHERE))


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
    # A test of the sensor takes the site that is detuned most nearly as it asks.
    test = 0.0 if belief.trust is None else magnitude(trust.detuning(system, belief.trust))
    costs = jnp.where(test > 0, jnp.nan_to_num(abs(sizes - test), nan=jnp.inf) + is_present, costs)
    costs += caution.penalties(system, expected.exposure)

    # A setting between two levels is no answer. Its polish lies on them.
    stepped = np.array([control.levels is not None for control in system.model.domain.controls])
    settable = ~(stepped & (sites.controls[_PRESENT] != sites.controls[_NEARBY])).any()
    cheapest = jnp.argmin(jnp.where(is_present & ~settable, jnp.inf, costs))
    is_still = process_noise(system, belief) < (_STILL * limit) ** 2
    is_kept = settable & sure[_PRESENT] & (is_still | (sizes[_PRESENT] < _WELL_MATCHED * limit))
    return jnp.where(is_kept & (test == 0), _PRESENT, cheapest)
