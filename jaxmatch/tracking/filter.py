"""One row's belief after one more reading: a Gaussian-sum filter (Alspach and Sorenson, 1972).

Each hypothesis, of weight w, mean m and covariance P, is an iterated extended Kalman filter. At
every reading they meet new rivals, which say that the load has just jumped. The first reading is a
jump that is certain. So one mechanism finds the load, finds it again, and mends a filter gone
astray.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Scalar

from jaxmatch.backend.trees import select
from jaxmatch.domain import Domain, real_array
from jaxmatch.match.tolerance import persistence, power
from jaxmatch.tracking import trust
from jaxmatch.tracking.belief import (
    CREDIBLE,
    DISCREPANCY,
    IMPOSSIBLE,
    LOAD,
    RIM,
    SENSOR,
    Belief,
    Gaussian,
    Site,
    System,
    absorption,
    at_entry,
    entry,
    entry_jacobian,
    linearise,
    magnitude,
    matvec,
    prior_variances,
    process_noise,
    sensed,
    unknown_count,
    variance_of,
    with_load,
)

# By `phase`, how many hypotheses are kept: a reading of |Γ| alone leaves a whole ring of loads.
HYPOTHESES = {True: 4, False: 32}
# By `phase`, the area of the patches of a jump's rivals together, over that of the Smith chart.
_OVERLAP = {True: 2.0, False: 1.0}
# Under 1/2 the patches crowd towards the rim, where a tuner tells loads apart more sharply.
_RADIAL_EXPONENT = 0.3
_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)
# So low that rivals win only when a reading is far from what the others expect.
CHANCE_OF_A_JUMP = 1e-3

# Linearisations for each reading. The count is fixed, so that no row waits for another.
_ITERATIONS = 4
# No sensor is believed beyond this, and no reading shrinks a variance further than float32 can.
_LEAST_NOISE = 5e-5
_LEAST_SHRINKAGE = 1e-5
# The variance with which the rim is imposed: small, but P may have none along that direction.
_RIM_VARIANCE = 1e-5

# What a reading keeps of the learnt process noise, and the share of an excess that it adds.
_MEMORY, _ADAPTATION = 0.95, 0.15
# Chance takes a squared innovation past so many times its variance in one reading of twelve.
_GATE = 2.5
# One jump should cost few readings, so an excess counts only up to this |Γ|.
_LARGEST_EXCESS = 0.1
# The share of the fixed errors that each reading forgets, from this σ of process noise up.
_FADING, _BRISK_MOVE = 0.05, 0.01


def blank(domain: Domain, phase: bool) -> Belief:
    """The belief before any reading."""
    shape = HYPOTHESES[phase], unknown_count(domain), unknown_count(domain)
    weight, mean, covariance = (jnp.zeros(shape[:rank], float) for rank in (1, 2, 3))
    middle, zero = real_array([each.middle for each in domain.controls]), real_array(0)
    return Belief(zero, middle, zero, Gaussian(weight + IMPOSSIBLE, mean, covariance))


def absorb(system: System, belief: Belief, site: Site, y: Complex[Array, ""]) -> Belief:
    """The belief after the reading y at a site. Without phase, y's real part is |Γ|."""
    priors = jax.vmap(partial(predict, system, belief, site.controls))(belief.hypotheses)
    # Some of each move is mistaken for the fixed errors, and over a long run that would add up.
    motion = jnp.minimum(jnp.sqrt(process_noise(system, belief)) / _BRISK_MOVE, 1)
    priors = jax.vmap(partial(faded, system, _FADING * motion))(priors)
    rivals = _after_a_jump(system, jax.tree.map(lambda leaf: leaf[0], priors))
    candidates = jax.tree.map(lambda *both: jnp.concatenate(both), priors, rivals)
    posteriors = jax.vmap(_passive)(jax.vmap(partial(update, system, site, y))(candidates))
    if belief.trust is not None:
        held = posteriors.weight[: len(priors.weight)]
        belief = belief._replace(trust=trust.reviewed(system, belief, site.controls, y, held))
    return belief._replace(
        controls=site.controls,
        unrest=_adapted(system, belief, site, y, priors),
        hypotheses=_likeliest(posteriors, len(priors.weight)),
    )


def propagate(last: Gaussian, F: Float[Array, " N"], Q: Float[Array, " N"]) -> Gaussian:
    """The Kalman prediction for a diagonal transition F and process noise Q.

    m ← F m,    P ← F P Fᵀ + Q
    """
    w, m, P = last
    return Gaussian(w, F * m, P * F[:, None] * F[None] + jnp.diag(Q))


def predict(
    system: System, belief: Belief, controls: Float[Array, " K"], last: Gaussian
) -> Gaussian:
    """A hypothesis one reading later, at a new setting.

    The load walks at random. The discrepancy keeps a variance of one, and has the correlation ρ
    with that at the last setting.
    """
    m, rho = last.mean, persistence(system.model, belief.controls, controls)
    walk = process_noise(system, belief) * absorption(entry(m, LOAD)) ** 2
    Q = at_entry(m, LOAD, walk, at_entry(m, DISCREPANCY, 1 - rho**2, 0)) / 2
    return propagate(last, at_entry(m, DISCREPANCY, rho, 1), Q)


def faded(system: System, share: Scalar | float, last: Gaussian) -> Gaussian:
    """A hypothesis whose fixed errors have relaxed towards their prior by this share."""
    F = jnp.where(np.arange(len(last.mean)) >= SENSOR[0], 1 - share, 1)
    return propagate(last, F, (1 - F**2) * prior_variances(system))


def _after_a_jump(system: System, leader: Gaussian) -> Gaussian:
    """The leader's unit with a new load, in each of the patches that cover the Smith chart."""
    count, radius = HYPOTHESES[system.phase], system.assumed.largest_load
    variances = prior_variances(system)
    unread = Gaussian(leader.weight, 0 * variances, jnp.diag(variances))
    unit = select(leader.weight > IMPOSSIBLE, leader, unread)
    patch = _OVERLAP[system.phase] * radius**2 / count
    F, Q = at_entry(unit.mean, LOAD, 0.0, 1.0), at_entry(unit.mean, LOAD, patch / 2, 0)
    _, m, P = propagate(unit, F, Q)
    # The centres lie as a sunflower's seeds do.
    number = np.arange(count) + 0.5
    seeds = (number / count) ** _RADIAL_EXPONENT * np.exp(1j * _GOLDEN_ANGLE * number)
    w, centres = real_array(np.log(CHANCE_OF_A_JUMP / count)), jnp.asarray(seeds, complex) * radius
    return jax.vmap(lambda centre: Gaussian(w, with_load(m, centre), P))(centres)


class Posterior(NamedTuple):
    """A prior after some real measurements, with the covariance P - Σ u uᵀ over its `downdates`.

    Only an iterated update's last covariance is needed, and writing one is most of the work.
    """

    weight: Scalar
    mean: Float[Array, " N"]
    downdates: tuple[Float[Array, " N"], ...] = ()

    def project(
        self, P: Float[Array, "N N"], H: Float[Array, " N"]
    ) -> tuple[Float[Array, " N"], Scalar]:
        """P Hᵀ and H P Hᵀ for this posterior, given the prior's P."""
        PH = matvec(P, H) - sum(u * jnp.sum(u * H) for u in self.downdates)
        return PH, jnp.maximum(jnp.sum(H * PH), 0)

    def gaussian(self, P: Float[Array, "N N"]) -> Gaussian:
        """With its covariance written out, given the prior's P."""
        return Gaussian(
            self.weight, self.mean, P - sum(u[:, None] * u[None] for u in self.downdates)
        )


def condition_on(
    last: Posterior,
    P: Float[Array, "N N"],
    x: Float[Array, " N"],
    H: Float[Array, " N"],
    residual: Scalar,
    R: Scalar,
) -> tuple[Posterior, Scalar]:
    """The Kalman update for one real measurement y, linearised at x; and H P Hᵀ after it.

        v = y - h(x) - H (m - x)        the innovation, from the residual y - h(x)
        S = H P Hᵀ + R                  its variance
        K = P Hᵀ / S                    the gain
        m ← m + K v,    P ← P - K S Kᵀ,    w ← w N(v; 0, S)

    Measurements with independent noise may be taken one after another, so no matrix is inverted.
    """
    w, m, downdates = last
    PH, HPH = last.project(P, H)
    v = residual - jnp.sum(H * (m - x))
    S = HPH + R + _LEAST_SHRINKAGE * jnp.sum(H**2 * jnp.diag(P))
    K = PH / S
    w -= (v**2 / S + jnp.log(S)) / 2
    return Posterior(w, m + K * v, (*downdates, K * jnp.sqrt(S))), HPH * (1 - HPH / S)


def update(system: System, site: Site, y: Complex[Array, ""], prior: Gaussian) -> Gaussian:
    """The iterated extended Kalman update.

    Each pass conditions the prior afresh, with h linearised at the last pass's mean. What that
    straight line misses over the posterior, b g² for a shift g of Γ, counts as noise in the next.
    """
    P, start = prior.covariance, Posterior(prior.weight, prior.mean)
    parts = 2 if system.phase else 1
    R_sensor = jnp.maximum(system.assumed.noise, _LEAST_NOISE) ** 2 / parts

    def iterate(number: Scalar, last: tuple[Posterior, Scalar]) -> tuple[Posterior, Scalar]:
        x, R = last[0].mean, R_sensor + last[1]
        true = linearise(system, site, x)
        h, H = sensed(true, x)
        residual, direction = _residual(system.phase, y, h)
        # The first pass follows the chord to the load that would explain the reading, since the
        # tangent may overshoot it by far.
        H *= at_entry(x, LOAD, jnp.where(number == 0, 1 + true.bend * residual, 1), 1)
        # Without phase, this turns h onto the real axis. The imaginary part is then not read.
        H, residual, b = H * direction.conj(), residual * direction.conj(), true.bend * direction

        posterior, variance = condition_on(start, P, x, H.real, residual.real, R)
        if system.phase:
            posterior, across = condition_on(posterior, P, x, H.imag, residual.imag, R)
            variance += across
        else:
            variance += posterior.project(P, H.imag)[1]
            # Taking the magnitude bends h too: by 1 / (2 |h|), blurred where h is near zero.
            b -= jax.lax.rsqrt(power(h) + variance + R_sensor) / 2
        return posterior, jnp.minimum(power(b * variance), variance)

    first = start._replace(downdates=(0 * prior.mean,) * parts), 0 * R_sensor
    return jax.lax.fori_loop(0, _ITERATIONS, iterate, first)[0].gaussian(P)


def _residual(
    phase: bool, y: Complex[Array, ""], h: Complex[Array, ""]
) -> tuple[Complex[Array, ""], Complex[Array, ""]]:
    """y - h, and the unit phasor by which y was turned first: one without phase borrows h's."""
    direction = jnp.where(phase | (power(h) < 1e-20), 1, h)
    direction *= jax.lax.rsqrt(power(direction))
    return y * direction - h, direction


def _passive(last: Gaussian) -> Gaussian:
    """A hypothesis whose load is past the rim, moved onto it as if |load| = RIM had been read.

    P stays, since the truth may lie anywhere inside.
    """
    w, m, P = last
    load = entry(m, LOAD)
    H = (entry_jacobian(m, LOAD).conj() * load).real / (magnitude(load) + 1e-9)
    PH, v = matvec(P, H), jnp.minimum(RIM - magnitude(load), 0)
    S = jnp.sum(H * PH) + _RIM_VARIANCE
    return Gaussian(w - v**2 / S / 2, m + PH * (v / S), P)


def _likeliest(candidates: Gaussian, count: int) -> Gaussian:
    """The `count` likeliest that are finite, in order, with probabilities that add up to one."""
    finite = jnp.isfinite(candidates.weight + candidates.mean.sum(axis=1))
    weights, order = jax.lax.top_k(jnp.where(finite, candidates.weight, -jnp.inf), count)
    weights = jnp.fmax(jax.nn.log_softmax(weights), IMPOSSIBLE)
    return Gaussian(weights, *(jnp.nan_to_num(leaf[order]) for leaf in candidates[1:]))


def _adapted(
    system: System, belief: Belief, site: Site, y: Complex[Array, ""], priors: Gaussian
) -> Scalar:
    """The σ of the process noise q that was not declared, learnt from the innovations.

    q ← memory q + adaptation (|v|² - gate S), for the credible prior that is least surprised.
    """

    def excess_of(prior: Gaussian) -> Scalar:
        h, H = sensed(linearise(system, site, prior.mean), prior.mean)
        v, _ = _residual(system.phase, y, h)
        S = variance_of(H, prior.covariance) + system.assumed.noise**2
        # Without phase, half of a move goes unseen.
        return (power(v) - _GATE * S) * (1 if system.phase else 2)

    credible = priors.weight > np.log(CREDIBLE)
    least = jnp.min(jnp.where(credible, jax.vmap(excess_of)(priors), jnp.inf))
    excess = jnp.clip(jnp.nan_to_num(least) * system.magnification**2, 0, _LARGEST_EXCESS**2)
    excess = jnp.where(credible.any(), excess, 0)
    return jnp.sqrt(_MEMORY * belief.unrest**2 + _ADAPTATION * excess)
