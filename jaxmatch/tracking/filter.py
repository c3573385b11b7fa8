"""One row's belief after one more reading: a Gaussian-sum filter.

Each hypothesis is an iterated extended Kalman filter (Alspach and Sorenson, 1972). At every
reading they meet new rivals, which say that the load has just jumped. The first reading is a jump
that is certain. So one mechanism finds the load, finds it again, and mends a filter gone astray.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.backend.trees import select
from jaxmatch.domain import Domain, Model, real_array
from jaxmatch.match.tolerance import persistence, power
from jaxmatch.tracking.belief import (
    LOAD,
    RESIDUAL,
    RIM,
    SENSOR,
    Assumptions,
    Belief,
    Gaussian,
    Site,
    absorption,
    along,
    entry,
    magnitude,
    prior_variances,
    renewed,
    respond,
    sensed,
    times,
    unknown_count,
    variance_along,
    with_load,
)

# By `phase`: how many hypotheses are kept, and how much their patches overlap after a jump.
HYPOTHESES = {True: 4, False: 32}
_OVERLAP = {True: 2.0, False: 1.0}
_CHANCE_OF_A_JUMP = 1e-3
_ITERATIONS = 4
# No sensor is believed beyond this, and no reading shrinks a variance further than float32 can.
_LEAST_NOISE = 5e-5
_LEAST_SHRINKAGE = 1e-5
# What a reading keeps of the unrest's variance, and the share of a surprise that it adds. One
# jump should cost few readings, so a surprise counts only up to this |Γ|.
_MEMORY, _ALARM, _LARGEST_SURPRISE = 0.95, 0.15, 0.1
# The share of the fixed errors that each reading forgets, from this σ of the load's moves up.
_FADING, _BRISK_MOVE = 0.05, 0.01
# The weight of an empty place.
_IMPOSSIBLE = -1e9


def blank(domain: Domain, phase: bool) -> Belief:
    """The belief before any reading."""
    shape = HYPOTHESES[phase], unknown_count(domain), unknown_count(domain)
    weight, mean, covariance = (jnp.zeros(shape[:rank], float) for rank in (1, 2, 3))
    middle, zero = real_array([each.middle for each in domain.controls]), real_array(0)
    return Belief(zero, middle, zero, Gaussian(weight + _IMPOSSIBLE, mean, covariance))


def absorb(
    model: Model, assumed: Assumptions, phase: bool, belief: Belief, site: Site, reading: jax.Array
) -> Belief:
    """The belief after a reading at a site. Without phase, the reading's real part is |Γ|."""
    old = jax.vmap(partial(predict, model, assumed, belief, site.controls))(belief.hypotheses)
    old = jax.vmap(partial(_faded, model, assumed, belief))(old)
    leader = jax.tree.map(lambda leaf: leaf[0], old)
    started, variances = leader.weight > _IMPOSSIBLE, prior_variances(model.domain, assumed)
    leader = select(started, leader, Gaussian(leader.weight, 0 * variances, jnp.diag(variances)))
    rivals = _after_a_jump(assumed, phase, leader)

    pool = jax.tree.map(lambda *both: jnp.concatenate(both), old, rivals)
    pool = jax.vmap(partial(_condition, model, assumed, phase, site, reading))(pool)
    pool = jax.vmap(_passive)(pool)
    sound = jnp.isfinite(pool.weight + pool.mean.sum(axis=1))
    weights, order = jax.lax.top_k(jnp.where(sound, pool.weight, -jnp.inf), len(old.weight))
    weights = jnp.fmax(jax.nn.log_softmax(weights), _IMPOSSIBLE)
    kept = Gaussian(weights, *(jnp.nan_to_num(leaf[order]) for leaf in pool[1:]))

    surprises = jax.vmap(partial(_surprise, model, assumed, phase, site, reading))(old)
    least = jnp.min(jnp.where(old.weight > np.log(0.01), surprises, jnp.inf))
    surprise = jnp.where(started, jnp.clip(jnp.nan_to_num(least), 0, _LARGEST_SURPRISE**2), 0)
    unrest = jnp.sqrt(_MEMORY * belief.unrest**2 + _ALARM * surprise)
    return Belief(belief.frequency, site.controls, unrest, kept)


def predict(
    model: Model, assumed: Assumptions, belief: Belief, controls: jax.Array, last: Gaussian
) -> Gaussian:
    """A hypothesis one reading later, at a new setting."""
    kept = persistence(model, belief.controls, controls)
    stride = (assumed.drift**2 + belief.unrest**2) * absorption(entry(last.mean, LOAD)) ** 2
    return renewed(renewed(last, RESIDUAL, kept, 1 - kept**2), LOAD, 1.0, stride)


def _faded(model: Model, assumed: Assumptions, belief: Belief, last: Gaussian) -> Gaussian:
    """A hypothesis that has forgotten a little of the fixed errors, while the load moves.

    Some of each move is mistaken for them, and over a long run that would add up.
    """
    motion = jnp.minimum(jnp.hypot(assumed.drift, belief.unrest) / _BRISK_MOVE, 1)
    kept = jnp.where(np.arange(len(last.mean)) >= SENSOR[0], 1 - _FADING * motion, 1)
    covariance = last.covariance * kept[:, None] * kept[None]
    covariance += jnp.diag((1 - kept**2) * prior_variances(model.domain, assumed))
    return Gaussian(last.weight, last.mean * kept, covariance)


def _after_a_jump(assumed: Assumptions, phase: bool, leader: Gaussian) -> Gaussian:
    """The same unit with a new load, in each of the patches that cover the Smith chart."""
    count = HYPOTHESES[phase]
    number = np.arange(count) + 0.5
    # A sunflower's seeds, denser towards the rim, where a tuner tells loads apart more sharply.
    seeds = (number / count) ** 0.3 * np.exp(1j * np.pi * (3 - 5**0.5) * number)
    variance = _OVERLAP[phase] * assumed.largest_load**2 / count
    _, mean, covariance = renewed(leader, LOAD, 0.0, variance)
    weight = real_array(np.log(_CHANCE_OF_A_JUMP / count))
    centres = jnp.asarray(seeds, complex) * assumed.largest_load
    return jax.vmap(lambda centre: Gaussian(weight, with_load(mean, centre), covariance))(centres)


def _condition(
    model: Model, assumed: Assumptions, phase: bool, site: Site, reading: jax.Array, prior: Gaussian
) -> Gaussian:
    """The iterated update, with the reading's likelihood added to the weight."""
    measured = 2 if phase else 1
    noise = jnp.maximum(assumed.noise, _LEAST_NOISE) ** 2 / measured

    def iterate(number: jax.Array, last: tuple) -> tuple:
        point, curvature, *_ = last
        response = respond(model, assumed, site, point)
        expected, slopes = sensed(response, point)
        heading, miss = _miss(phase, reading, expected)
        # The first step follows the chord to the load that would explain the reading, since the
        # tangent may overshoot it by far.
        on_chord = (number == 0) & (along(point, LOAD) != 0)
        slopes *= jnp.where(on_chord, 1 + response.bend * miss, 1)
        # Without phase, the real part now lies along Γ. The imaginary part is not read.
        slopes, miss = slopes * heading.conj(), miss * heading.conj()

        weight, mean, left = prior.weight, prior.mean, real_array(0)
        learnt: list[jax.Array] = []
        for part, (row, gap) in enumerate([(slopes.real, miss.real), (slopes.imag, miss.imag)]):
            column = times(prior.covariance, row) - sum(x * jnp.sum(x * row) for x in learnt)
            variance = jnp.maximum(jnp.sum(row * column), 0)
            if part < measured:
                rounding = _LEAST_SHRINKAGE * jnp.sum(row**2 * jnp.diag(prior.covariance))
                total = variance + noise + rounding + curvature
                innovation = gap - jnp.sum(row * (mean - point))
                mean = mean + column * (innovation / total)
                weight = weight - (innovation**2 / total + jnp.log(total)) / 2
                learnt.append(column * jax.lax.rsqrt(total))
                variance = variance * (1 - variance / total)
            left += variance
        # What a straight line misses over the spread that is left counts as noise.
        bend = response.bend * heading
        if not phase:
            bend -= jax.lax.rsqrt(power(expected) + left + noise) / 2
        return mean, jnp.minimum(power(bend * left), left), weight, jnp.stack(learnt)

    first = prior.mean, 0 * noise, prior.weight, 0 * jnp.stack([prior.mean] * measured)
    mean, _, weight, learnt = jax.lax.fori_loop(0, _ITERATIONS, iterate, first)
    return Gaussian(weight, mean, prior.covariance - sum(x[:, None] * x[None] for x in learnt))


def _miss(phase: bool, reading: jax.Array, expected: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The phase that the reading is lent if it has none, and its distance from the expected."""
    heading = jnp.where(phase | (power(expected) < 1e-20), 1, expected)
    heading *= jax.lax.rsqrt(power(heading))
    return heading, reading * heading - expected


def _passive(belief: Gaussian) -> Gaussian:
    """The nearest hypothesis whose load is not past the rim."""
    load = entry(belief.mean, LOAD)
    outward = (along(belief.mean, LOAD).conj() * load).real / (magnitude(load) + 1e-9)
    column, excess = times(belief.covariance, outward), jnp.maximum(magnitude(load) - RIM, 0)
    pull = excess / (jnp.sum(column * outward) + 1e-5)
    return belief._replace(
        weight=belief.weight - excess * pull / 2, mean=belief.mean - column * pull
    )


def _surprise(
    model: Model, assumed: Assumptions, phase: bool, site: Site, reading: jax.Array, prior: Gaussian
) -> jax.Array:
    """By how much the reading's squared miss is more than this hypothesis can account for."""
    expected, slopes = sensed(respond(model, assumed, site, prior.mean), prior.mean)
    variance = variance_along(prior.covariance, slopes) + assumed.noise**2
    # Without phase, half of a move goes unseen.
    return (power(_miss(phase, reading, expected)[1]) - 2.5 * variance) * (1 if phase else 2)
