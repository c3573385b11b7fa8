"""Which of the proposed settings one row takes next, and that setting's status."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.backend.pairs import safe_sqrt
from jaxmatch.domain import Model
from jaxmatch.match.tolerance import power
from jaxmatch.match.uncertainty import ANYWHERE, SIGMAS
from jaxmatch.reflection import transducer_gain
from jaxmatch.result import Status
from jaxmatch.tracking.belief import (
    LOAD,
    SENSOR,
    Assumptions,
    Belief,
    Gaussian,
    Site,
    absorption,
    entry,
    load_variance,
    magnitude,
    mismatch,
    respond,
    times,
    variance_along,
)
from jaxmatch.tracking.filter import predict

# The order of the sites: the present one, its polish, and then the solver's answers.
_PRESENT, _NEARBY = 0, 1
# An error reaches as far as any hypothesis does with this probability.
_RISK = 1e-3
# Without phase, the share of the limit that an error never falls below.
_LEAST_MARGIN = 0.25
# In units of |Γ|: what any move must gain, and what a sure match is worth beside a nat learnt.
_WORTH_A_MOVE, _WORTH_OF_A_MATCH = 0.01, 2.0


class Outlook(NamedTuple):
    """What the belief expects at a site.

    Attributes:
        gamma: The likeliest hypothesis's Γ.
        error: How far the truth may lie from it.
        chance: About the probability of a match.
        cost: The lower, the better the site.
    """

    gamma: jax.Array
    error: jax.Array
    chance: jax.Array
    cost: jax.Array


def choose(
    model: Model, assumed: Assumptions, phase: bool, belief: Belief, reading: jax.Array, sites: Site
) -> dict[str, jax.Array]:
    """The fields of the result for the best of the sites."""
    outlook = partial(_outlook, model, assumed, phase, belief)
    gammas, errors, chances, costs = jax.vmap(outlook)(sites)
    sizes, limit, motion = magnitude(gammas), assumed.limit, assumed.drift**2 + belief.unrest**2
    if not phase:
        # Any move may go the wrong way, so only a small one is sure before it has been read.
        errors += magnitude(gammas - gammas[_PRESENT])
    # Where it was taken, the reading vouches for itself.
    apart = magnitude(reading - (gammas if phase else sizes)[_PRESENT])
    blur = assumed.noise**2 + assumed.directivity**2 * (0.5 + power(reading)) + motion
    errors = jnp.fmin(errors.at[_PRESENT].min(apart + SIGMAS * jnp.sqrt(blur)), ANYWHERE)
    if not phase:
        # A load that moves around the match changes no reading, until it turns outwards.
        errors = jnp.maximum(errors, _LEAST_MARGIN * limit)
    # Readings near a match hardly tell e1 from the load, so what was learnt of it may be wrong.
    offset = magnitude(entry(belief.hypotheses.mean[0], SENSOR[0]))
    errors = jnp.maximum(errors, offset + 2 * assumed.directivity)
    sure = sizes + errors < limit

    loads = entry(belief.hypotheses.mean, LOAD)
    # The load's σ, as the |Γ| that it would cause at a match.
    doubts = load_variance(belief.hypotheses.covariance) / absorption(loads) ** 2
    doubts += mismatch(loads, loads[0])
    doubt = safe_sqrt(jnp.sum(jnp.exp(belief.hypotheses.weight) * doubts))
    # A setting between two levels is no answer.
    stepped = np.array([control.levels is not None for control in model.domain.controls])
    unsettable = (stepped & (sites.controls[_PRESENT] != sites.controls[_NEARBY])).any()
    # The solver's answer shows a doubtful load better than the neighbourhood of a mismatch.
    poor = phase & (doubt > 0.2) & ~sure & (jnp.arange(len(sure)) <= _NEARBY)
    poor = poor.at[_NEARBY].set(poor[_NEARBY] & (sizes[_NEARBY] > 1.5 * limit))
    settled = sure[_PRESENT] & ((sizes[_PRESENT] < limit / 2) | (motion < (limit / 20) ** 2))
    costs = jnp.nan_to_num(costs, nan=jnp.inf) + 2.0 * poor - 10.0 * sure
    costs = costs.at[: _NEARBY + 1].add(-_WORTH_A_MOVE)
    favour = jnp.select([unsettable, settled], [-jnp.inf, 100.0], _WORTH_A_MOVE)
    best = jnp.argmin(costs.at[_PRESENT].add(-favour))

    # A load that seems unmatchable may be a misread of one that another setting would match.
    # Without phase the probes themselves try the rival loads, and `chances` speaks for those.
    least = sizes.min() - jnp.maximum((2 if phase else 1) * doubt, errors[best])
    hopeless = (least >= limit) & (chances.max() < 0.01)
    status = jnp.where(hopeless, Status.NO_MATCH.value, Status.UNCERTAIN.value)
    return {
        "controls": sites.controls[best],
        "gamma": jnp.nan_to_num(gammas[best], nan=1),
        "gamma_load": loads[0],
        "status": jnp.where(sure[best], Status.OK.value, status).astype(jnp.int32),
        "gamma_error": errors[best],
        "gain": transducer_gain(sites.s[best], loads[0]).clip(0, 1),
    }


def _outlook(
    model: Model, assumed: Assumptions, phase: bool, belief: Belief, site: Site
) -> Outlook:
    def forecast(last: Gaussian) -> tuple[jax.Array, ...]:
        _, mean, covariance = predict(model, assumed, belief, site.controls, last)
        gamma, slopes, _, bend = respond(model, assumed, site, mean)
        return gamma, variance_along(covariance, slopes), magnitude(bend)

    gamma, variance, bend = jax.vmap(forecast)(belief.hypotheses)
    shares, size = jnp.exp(belief.hypotheses.weight), magnitude(gamma)
    spread = _sigmas(belief) * jnp.sqrt(variance)
    spread /= jnp.maximum(1 - bend * spread, 1e-3)
    matches = jax.nn.sigmoid((assumed.limit - size) * jax.lax.rsqrt(variance / 4 + 1e-4))
    chance = jnp.sum(shares * matches)
    if phase:
        error = _reach(belief, magnitude(gamma - gamma[0]) + spread)
        return Outlook(gamma[0], error, chance, size[0])
    # A reading teaches as much as the hypotheses disagree on it: their mutual information.
    blur = assumed.noise**2 + assumed.directivity**2 + assumed.tolerance**2 + 1e-4
    alike = times(jnp.exp(-((size[:, None] - size[None]) ** 2) / (2 * blur)), shares)
    cost = jnp.sum(shares * (size + jnp.log(alike + 1e-20))) - _WORTH_OF_A_MATCH * chance
    return Outlook(gamma[0], _reach(belief, abs(size - size[0]) + spread), chance, cost)


def _sigmas(belief: Belief) -> jax.Array:
    """Beyond how many σ each hypothesis holds less than the risk."""
    return safe_sqrt(belief.hypotheses.weight - np.log(_RISK).item())


def _reach(belief: Belief, distances: jax.Array) -> jax.Array:
    """The largest distance of any hypothesis that counts."""
    counted = _sigmas(belief) > 0
    furthest = jnp.max(jnp.where(counted, distances, 0))
    return jnp.where(counted[0] & (furthest < ANYWHERE), furthest, ANYWHERE)
