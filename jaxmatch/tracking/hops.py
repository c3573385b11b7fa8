"""One row's belief at another frequency: the same unit and sensor, with another load."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxmatch.backend.pairs import Pair
from jaxmatch.backend.trees import select
from jaxmatch.domain import Domain, nearest_setting, real_array
from jaxmatch.match.tolerance import power
from jaxmatch.tracking.belief import (
    CREDIBLE,
    DISCREPANCY,
    IMPOSSIBLE,
    LOAD,
    Belief,
    Gaussian,
    System,
    Visit,
    absorption,
    at_entry,
    entry,
    knows_a_load,
    load_variance,
    with_load,
)
from jaxmatch.tracking.filter import CHANCE_OF_A_JUMP, faded, propagate
from jaxmatch.tracking.trust import shows_a_match

# The frequencies that a state remembers.
VISITS = 16
# A smaller relative change, such as a counter's jitter, is no hop: the whole belief goes on.
SAME_CHANNEL = 1e-3

# The σ of a remembered load's change, as the |Γ| that it causes at a match: with time, and per
# relative change of frequency, which is about an antenna's Q. At the last, it is just a hint.
_STALENESS, _ANTENNA_Q, _HINT = 0.03, 20.0, 0.35
# The odds of a remembered load against the rivals of the next reading, and those of a hint.
_ODDS_IF_NEAR, _ODDS_OF_A_HINT = 9.0, 0.5
# The share of the fixed errors that a hop forgets, since they change with frequency too.
_FADING = 0.05


def no_visits(domain: Domain) -> Visit:
    """An empty memory."""
    zeros, controls = jnp.zeros(VISITS, float), jnp.zeros((VISITS, len(domain.controls)), float)
    return Visit(zeros, controls, Pair(zeros, zeros), zeros > 0, Pair(zeros, zeros), zeros)


def first_setting(system: System, belief: Belief, clear: Float[Array, " K"]) -> Float[Array, " K"]:
    """The setting that last matched at this frequency, or else the transparent one."""
    matched = knows_a_load(belief) & shows_a_match(system, belief.trust.reading.complex())
    return jnp.where(matched, nearest_setting(system.model.domain, belief.controls), clear)


def retuned(system: System, belief: Belief, frequency: Scalar) -> Belief:
    """The belief for a frequency."""
    gap = _gap(belief.frequency, frequency)
    nudged = jax.vmap(partial(_loosened, _ANTENNA_Q * gap))(belief.hypotheses)
    same = belief._replace(frequency=frequency, hypotheses=nudged)
    return select(gap < SAME_CHANNEL, same, _hopped(system, belief, frequency))


def _gap(first: Float[Array, "*V"], second: Scalar) -> Float[Array, "*V"]:
    """The relative difference of two frequencies. From NaN it is infinite."""
    return jnp.where(first == second, 0, jnp.fmin(abs((first - second) / second), jnp.inf))


def _loosened(change: Scalar, last: Gaussian) -> Gaussian:
    """A hypothesis whose load may have moved, by the σ `change` of the |Γ| at its match."""
    variance = (change * absorption(entry(last.mean, LOAD))) ** 2
    return propagate(last, jnp.ones_like(last.mean), at_entry(last.mean, LOAD, variance / 2, 0))


def _hopped(system: System, belief: Belief, frequency: Scalar) -> Belief:
    """The likeliest hypothesis goes on alone, with the nearest load that is remembered."""
    # Only a reading makes a hypothesis credible.
    was_read = belief.hypotheses.weight[0] > np.log(CREDIBLE).item()
    visits = select(was_read, _with_this_visit(belief), belief.visits)
    gaps = jnp.where(visits.variance > 0, _gap(visits.frequency, frequency), jnp.inf)
    near = jax.tree.map(lambda leaf: leaf[jnp.argmin(gaps)], visits)
    change = jnp.hypot(_STALENESS, _ANTENNA_Q * gaps.min())
    is_near, load = change < _HINT, near.load.complex()
    variance = near.variance + (jnp.minimum(change, _HINT) * absorption(load)) ** 2

    leader = faded(system, _FADING, jax.tree.map(lambda leaf: leaf[0], belief.hypotheses))
    x = leader.mean
    F = at_entry(x, LOAD, 0.0, at_entry(x, DISCREPANCY, 0.0, 1.0))
    Q = at_entry(x, LOAD, variance, at_entry(x, DISCREPANCY, 1.0, 0.0)) / 2
    _, m, P = propagate(leader, F, Q)
    odds = jnp.where(is_near, _ODDS_IF_NEAR, _ODDS_OF_A_HINT)
    w = jnp.where(near.variance > 0, jnp.log(odds * CHANCE_OF_A_JUMP), IMPOSSIBLE)
    weights = jnp.where(np.arange(len(belief.hypotheses.weight)) == 0, w, IMPOSSIBLE)
    # Elsewhere the last reading is no guide, and a whole reflection stands for that.
    reading = select(is_near, near.reading, Pair.of(1))
    trust = belief.trust._replace(reading=reading, readings=is_near.astype(jnp.int32))
    # A meter may well be dead on another band, or at the power that is used there.
    trust = trust._replace(responsive=near.responsive & is_near, tested=trust.tested & is_near)
    return belief._replace(
        frequency=frequency,
        controls=jnp.where(is_near, near.controls, belief.controls),
        hypotheses=jax.vmap(lambda w: Gaussian(w, with_load(m, load), P))(real_array(weights)),
        trust=trust,
        visits=visits,
    )


def _with_this_visit(belief: Belief) -> Visit:
    """The present one in front. It pushes out an earlier one to its channel, or the oldest."""
    weights, means, covariances = belief.hypotheses
    loads, places = entry(means, LOAD), jnp.arange(VISITS)
    variance = jnp.sum(jnp.exp(weights) * (load_variance(covariances) + power(loads - loads[0])))
    # A variance of zero marks an empty place.
    learnt = Pair.of(loads[0]), jnp.maximum(variance, 1e-12)
    seen = belief.controls, belief.trust.reading, belief.trust.responsive
    this = Visit(belief.frequency, *seen, *learnt)
    is_same = _gap(belief.visits.frequency, belief.frequency) < SAME_CHANNEL
    pushed_out = jnp.argmax(is_same | (places == VISITS - 1))
    shifted = jax.tree.map(
        lambda new, old: jnp.concatenate([new[None], old[:-1]]), this, belief.visits
    )
    return select(places <= pushed_out, shifted, belief.visits)
