"""The settings that are worth a look, given one row's belief."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Scalar

from jaxmatch.domain import Model, real_array
from jaxmatch.match.tolerance import persistence, power
from jaxmatch.models.abilities import abilities
from jaxmatch.reflection import recover_load
from jaxmatch.tracking import caution, trust
from jaxmatch.tracking.belief import (
    DISCREPANCY,
    LOAD,
    RIM,
    Belief,
    Site,
    System,
    against_target,
    at_entry,
    entry,
    linearise,
    load_variance,
    magnitude,
    mismatch,
    recentred,
    variance_of,
    with_load,
)

# By `phase`, the loads that are solved for: the mean of all hypotheses, and then separate ones.
AIMS = {True: 1, False: 4}
# A match for a load at depth d under the rim tells apart the loads within about d of it. So an
# aim lies at least this share of the load's σ deep.
_DEPTH = 0.55
# The logistic function of this times z is within 0.01 of the normal distribution's.
_PROBIT = 1.7
# The |∂Γ/∂load|² from which a site shows the load well enough to recover it from Γ.
_CLEAR_VIEW = 0.5
# Gauss-Newton steps from the model's match to the unit's, which is near.
_POLISHES = 2


def aims(
    system: System, belief: Belief, site: Site
) -> tuple[Float[Array, "T N"], Complex[Array, " T"]]:
    """A few values of the unknowns to match, and the loads to solve for.

    With those loads the model behaves, near this site, as the unit is believed to.
    """
    weights, means, covariances = belief.hypotheses
    loads = entry(means, LOAD)
    # Each weight is multiplied by the probability that its load is within the bound.
    z = system.assumed.largest_load - magnitude(loads)
    z *= jax.lax.rsqrt(load_variance(covariances) / 2 + 1e-4)
    w = jax.nn.softmax(weights + jax.nn.log_sigmoid(_PROBIT * z))
    mean = jnp.sum(w[:, None] * means, axis=0)
    scatter = jnp.sum(w * power(loads - entry(mean, LOAD)))
    targets = [(mean, jnp.sum(w[:, None, None] * covariances, axis=0), scatter)]
    while len(targets) < AIMS[system.phase]:
        best = jnp.argmax(w)
        targets.append((means[best], covariances[best], 0 * scatter))
        w *= mismatch(loads, loads[best])

    def aim(m: Array, P: Array, scatter: Scalar) -> tuple[Array, Array]:
        true, load = linearise(system, site, m), entry(m, LOAD)
        jacobian = against_target(system, true, m).jacobian
        view = power(jacobian[LOAD])
        # An error of the load that the unit's own errors cancel at this site does not count.
        seen = variance_of(jacobian, P) / (view + 1e-20)
        variance = jnp.minimum(load_variance(P), seen) + scatter
        depth = jnp.maximum(RIM - magnitude(load), 0)
        inwards = jnp.sqrt(depth**2 + _DEPTH**2 * variance) - depth
        shrink = jnp.maximum(1 - inwards / (magnitude(load) + 1e-9), 0)
        equivalent = jnp.where(view > _CLEAR_VIEW, recover_load(site.s, true.gamma), load)
        wanted = load * shrink
        if belief.trust is not None:
            wanted = recentred(trust.detuning(system, belief.trust), -wanted)
        wanted = caution.shortened(system, belief.hypotheses, site, wanted)
        return with_load(m, wanted), wanted + (equivalent - load) * shrink

    return jax.vmap(aim)(*map(jnp.stack, zip(*targets, strict=True)))


def polished(
    system: System, belief: Belief, aim: Float[Array, " N"], controls: Float[Array, " K"]
) -> Site:
    """The best site on the way of a few Gauss-Newton steps towards this unit's own match."""
    model, domain = system.model, system.model.domain
    spans = real_array([each.span * (each.levels is None) for each in domain.controls])
    lower, upper = real_array(domain.lower), real_array(domain.upper)

    def step(controls: Array, _: None) -> tuple[Array, tuple[Site, Scalar]]:
        if measured_setting := abilities(model).measured_setting:
            controls = measured_setting(belief.frequency, controls)
        site = Site.at(model, belief.frequency, controls)
        rho = persistence(model, belief.controls, controls)
        true = linearise(system, site, aim * at_entry(aim, DISCREPANCY, rho, 1))
        gamma, _jacobian, J, _bend = against_target(system, true, aim)
        gradient = (J * gamma.conj()).real
        held = ((controls <= lower) & (gradient > 0)) | ((controls >= upper) & (gradient < 0))
        move = shortest_move(gamma, jnp.where(held, 0, J * spans)) * spans
        return jnp.clip(controls + move, lower, upper), (site, power(gamma))

    sites, costs = jax.lax.scan(step, controls, length=pass_count(model))[1]
    best = jnp.argmin(jnp.nan_to_num(costs, nan=jnp.inf))
    return jax.tree.map(lambda leaf: leaf[best], sites)


def shortest_move(gamma: Complex[Array, ""], J: Complex[Array, " K"]) -> Float[Array, " K"]:
    """The real d = -Jᵀ (J Jᵀ + λ)⁻¹ Γ, which minimises |Γ + J d|² + λ |d|².

    The damping λ = 2 |Γ|² shortens a long move, and vanishes at a match. In complex numbers the
    2 x 2 matrix J Jᵀ + λ takes z to (a z + b conj(z)) / 2, which is inverted by hand.
    """
    a, b = power(J).sum() * (1 + 1e-5) + 4 * power(gamma), jnp.sum(J**2)
    z = (a * gamma - b * gamma.conj()) * (2 / (a**2 - power(b) + 1e-20))
    return jnp.nan_to_num(-(J.conj() * z).real)


def pass_count(model: Model) -> int:
    """The sites that `polished` visits. Stepped controls stay where the solver put them."""
    return 1 + _POLISHES * any(each.levels is None for each in model.domain.controls)
