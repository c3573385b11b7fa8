"""Keeping one row's probes within `largest_probe`.

Behind a lossless match for one load, another shows a |Γ| that depends on the two loads alone. So
a probe is shortened before any setting is solved for, and the setting is checked afterwards.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Scalar

from jaxmatch.domain import real_array
from jaxmatch.match.tolerance import power
from jaxmatch.reflection import recover_load
from jaxmatch.tracking.belief import (
    CREDIBLE,
    LOAD,
    Gaussian,
    Site,
    System,
    absorption,
    entry,
    magnitude,
    mismatch,
    recentred,
)

# The shares of the way to an aim that are tried. Near the rim, the first part is the safe one.
_SHARES = np.linspace(0, 1, 24) ** 1.5
# Where nothing keeps the bound, a probe may pass the least |Γ| by so many σ of the noise, or by
# this much. A smaller one would teach nothing.
_SIGMAS_OF_LEEWAY, _LEAST_LEEWAY = 3, 0.02
# A site's cost for each unit of |Γ| by which a credible hypothesis passes the bound, and that of a
# site whose expected |Γ| passes it, which is more than all other costs together.
_PER_EXCESS, _FORBIDDEN = 10.0, 100.0
# `recentred` needs a centre inside the chart.
_INSIDE = 0.995


class Exposure(NamedTuple):
    """The |Γ| at a site, or at each.

    Attributes:
        expected: The likeliest hypothesis's, or the mean of all if that is more.
        worst: The most that a credible hypothesis expects.
    """

    expected: Float[Array, "*M"]
    worst: Float[Array, "*M"]

    @staticmethod
    def of(w: Float[Array, " H"], sizes: Float[Array, "*M H"]) -> "Exposure":
        w = jnp.broadcast_to(w, sizes.shape)
        expected = jnp.maximum(sizes[..., 0], jnp.sum(w * sizes, axis=-1))
        return Exposure(expected, jnp.max(jnp.where(w > CREDIBLE, sizes, 0), axis=-1))


def shortened(
    system: System, hypotheses: Gaussian, site: Site, aim: Complex[Array, ""]
) -> Complex[Array, ""]:
    """The load nearest to `aim` whose match keeps every credible hypothesis within the bound.

    It is sought on two ways to the aim: from the load that the present site matches, and from the
    middle of the hypotheses.
    """
    w, loads = jnp.exp(hypotheses.weight), entry(hypotheses.mean, LOAD)
    origins = _inside(jnp.stack([recover_load(site.s, system.target), _middle(w, loads)]))[:, None]
    points = recentred(recentred(aim, origins) * real_array(_SHARES)[None], -origins).ravel()
    worst = Exposure.of(w, jnp.sqrt(mismatch(loads[None], points[:, None]))).worst
    is_safe = worst <= _bound(system, worst.min())
    nearest = jnp.argmin(jnp.where(is_safe, mismatch(points, aim), jnp.inf))
    return jnp.where(is_safe[-1], aim, points[nearest])


def penalties(system: System, exposure: Exposure) -> Float[Array, " M"]:
    """What the bound adds to the cost of each site."""
    expected, worst = exposure
    excess = jnp.fmax(worst - _bound(system, jnp.nanmin(worst)), 0)
    return _PER_EXCESS * excess + _FORBIDDEN * (expected > _bound(system, jnp.nanmin(expected)))


def _bound(system: System, least: Scalar) -> Scalar:
    """The most |Γ| that is allowed, given the least that can be had."""
    largest, noise = system.assumed.largest_probe, system.assumed.noise
    leeway = jnp.maximum(_SIGMAS_OF_LEEWAY * noise, _LEAST_LEEWAY)
    return jnp.where(largest < 1, jnp.maximum(largest, least + leeway), jnp.inf)


def _middle(w: Float[Array, " H"], loads: Complex[Array, " H"]) -> Complex[Array, ""]:
    """The load whose match gives the least mean of 1 / (1 - |Γ|²), the mismatch loss."""
    shares = w / absorption(loads)
    mean = 2 * jnp.sum(shares * loads) / jnp.sum(shares * (1 + power(loads)))
    return mean / (1 + jnp.sqrt(jnp.maximum(1 - power(mean), 0)))


def _inside(loads: Complex[Array, " M"]) -> Complex[Array, " M"]:
    return loads * (_INSIDE / jnp.maximum(magnitude(loads), _INSIDE))
