"""The settings that are worth a look, given one row's belief."""

import jax
import jax.numpy as jnp

from jaxmatch.domain import Model, real_array
from jaxmatch.match.tolerance import persistence, power
from jaxmatch.models.abilities import abilities
from jaxmatch.reflection import recover_load
from jaxmatch.tracking.belief import (
    LOAD,
    RESIDUAL,
    RIM,
    Assumptions,
    Belief,
    Site,
    along,
    entry,
    load_variance,
    magnitude,
    mismatch,
    respond,
    variance_along,
    with_load,
)

# Without phase, so many separate hypotheses are aimed at, besides the mean of them all.
_MODES = 3
# A match for a load at depth d under the rim tells apart the loads within about d of it. So an
# aim lies at least this share of the load's σ deep.
_DEPTH = 0.55
_POLISHES = 2


def aims(
    model: Model, assumed: Assumptions, phase: bool, belief: Belief, site: Site
) -> tuple[jax.Array, jax.Array]:
    """A few values of the unknowns to match, `(T, N)`, and the loads `(T,)` to solve for.

    With those loads the model behaves, near this site, as the unit is believed to.
    """
    weights, means, covariances = belief.hypotheses
    loads = entry(means, LOAD)
    beyond = magnitude(loads) - assumed.largest_load
    beyond *= jax.lax.rsqrt(load_variance(covariances) / 2 + 1e-4)
    shares = jax.nn.softmax(weights + jax.nn.log_sigmoid(-1.7 * beyond))
    mean = jnp.sum(shares[:, None] * means, axis=0)
    scatter = jnp.sum(shares * power(loads - entry(mean, LOAD)))
    targets = [(mean, jnp.sum(shares[:, None, None] * covariances, axis=0), scatter)]
    for _ in range(0 if phase else _MODES):
        best = jnp.argmax(shares)
        targets.append((means[best], covariances[best], 0 * scatter))
        shares *= mismatch(loads, loads[best])

    def aim(mean: jax.Array, covariance: jax.Array, scatter: jax.Array) -> tuple[jax.Array, ...]:
        response, load = respond(model, assumed, site, mean), entry(mean, LOAD)
        clarity = power(response.slopes[LOAD])
        # A doubt that the unit's own errors cancel at this site does not count.
        seen = variance_along(covariance, response.slopes) / (clarity + 1e-20)
        variance = jnp.minimum(load_variance(covariance), seen) + scatter
        depth = jnp.maximum(RIM - magnitude(load), 0)
        inwards = jnp.sqrt(depth**2 + _DEPTH**2 * variance) - depth
        shrink = jnp.maximum(1 - inwards / (magnitude(load) + 1e-9), 0)
        equivalent = jnp.where(clarity > 0.5, recover_load(site.s, response.gamma), load)
        return with_load(mean, load * shrink), equivalent * shrink

    unknowns, equivalents = jax.vmap(aim)(*map(jnp.stack, zip(*targets, strict=True)))
    return unknowns, equivalents


def polished(
    model: Model, assumed: Assumptions, belief: Belief, aim: jax.Array, controls: jax.Array
) -> Site:
    """The best site on the way of a few Gauss-Newton steps towards this unit's own match."""
    domain = model.domain
    spans = real_array([each.span * (each.levels is None) for each in domain.controls])
    lower, upper = real_array(domain.lower), real_array(domain.upper)

    def step(controls: jax.Array, _: None) -> tuple[jax.Array, tuple[Site, jax.Array]]:
        if measured_setting := abilities(model).measured_setting:
            controls = measured_setting(belief.frequency, controls)
        site = Site.at(model, belief.frequency, controls)
        kept = persistence(model, belief.controls, controls)
        mean = jnp.where(along(aim, RESIDUAL) != 0, kept * aim, aim)
        gamma, _slopes, steering, _bend = respond(model, assumed, site, mean)
        downhill = -(steering * gamma.conj()).real
        held = ((controls <= lower) & (downhill < 0)) | ((controls >= upper) & (downhill > 0))
        slope = jnp.where(held, 0, steering * spans)
        # The shortest move that cancels Γ, damped where that would be a long one.
        size, square = power(slope).sum() * (1 + 1e-5) + 4 * power(gamma), jnp.sum(slope**2)
        pull = (gamma * size - square * gamma.conj()) * (2 / (size**2 - power(square) + 1e-20))
        move = jnp.nan_to_num(-(slope.conj() * pull).real) * spans
        return jnp.clip(controls + move, lower, upper), (site, power(gamma))

    sites, costs = jax.lax.scan(step, controls, length=pass_count(model))[1]
    best = jnp.argmin(jnp.nan_to_num(costs, nan=jnp.inf))
    return jax.tree.map(lambda leaf: leaf[best], sites)


def pass_count(model: Model) -> int:
    """The sites that `polished` visits. Stepped controls stay where the solver put them."""
    return 1 + _POLISHES * any(each.levels is None for each in model.domain.controls)
