"""What the tracker believes of one unit, and what that predicts at a setting.

The unknowns are one real vector: the load, the sensor's errors and the unit's. The belief is a
weighted sum of Gaussians over it, one for each hypothesis about the load.
"""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.domain import Domain, Model, real_array
from jaxmatch.match.tolerance import Waves, power, reciprocal, s_and_slopes, smooth, spread_of_parts
from jaxmatch.match.uncertainty import LEAST_ABSORPTION, model_sigma
from jaxmatch.rows import PLAUSIBLE, POSITIVE, Check

# Where each unknown lies in the vector. A complex one takes two places.
LOAD = 0
RESIDUAL = 2  # All that the others leave out, at the last setting, in units of its own σ.
SENSOR = (4, 6, 8)  # e1, e2 and e3.
PORT = 10  # The reflection of the parts next to the transmitter.
TUNING = 12  # The relative error that all reactive parts share.
CONTROLS = 13  # Each control's scale, and then each one's offset as a share of its range.

# Prior σ, per unit of tolerance.
_PORT, _TUNING, _OFFSET = 0.7, 0.3, 0.1
# The share of the fixed parts' effect that is left to the residual, unless switches hide it all.
_UNEXPLAINED = 0.2
# The largest load: a passive one, seen through the errors of the parts next to it.
RIM = 1.01

_SHARE = Check("must be a share from 0 up to about 1", 0, PLAUSIBLE)
_POSITIVE_SHARE = Check("must be a share above 0 up to about 1", POSITIVE, PLAUSIBLE)


class Assumptions(NamedTuple):
    """The numbers of a `Tracker`, for one row."""

    noise: Annotated[jax.Array, _SHARE]
    directivity: Annotated[jax.Array, _SHARE]
    tolerance: Annotated[jax.Array, _SHARE]
    largest_load: Annotated[jax.Array, _POSITIVE_SHARE]
    drift: Annotated[jax.Array, _SHARE]
    limit: Annotated[jax.Array, _POSITIVE_SHARE]


class Gaussian(NamedTuple):
    """One hypothesis, or several on a leading axis. Its weight is a logarithm."""

    weight: jax.Array
    mean: jax.Array
    covariance: jax.Array


class Belief(NamedTuple):
    """A tracker's state: a pytree of arrays, each with the batch's shape in front.

    Attributes:
        frequency: In Hz.
        controls: The setting of the last good reading.
        unrest: The σ of the moves that the load has lately made beyond its `drift`.
        hypotheses: The likeliest first. Between updates they are `packed`.
    """

    frequency: jax.Array
    controls: jax.Array
    unrest: jax.Array
    hypotheses: Gaussian


class Site(NamedTuple):
    """All that the model says of one setting: S, its slopes, and its RMS error."""

    controls: jax.Array
    s: jax.Array
    slopes: jax.Array
    sigma: jax.Array

    @staticmethod
    def at(model: Model, frequency: jax.Array, controls: jax.Array) -> "Site":
        sigma = model_sigma(model, frequency, controls)
        return Site(controls, *s_and_slopes(model, frequency, controls), sigma)


class Response(NamedTuple):
    """The true Γ at a site, given the unknowns.

    Attributes:
        gamma: Its value.
        slopes: `(N,)`: its derivative with respect to each unknown.
        steering: `(K,)`: its derivative with respect to each control.
        bend: A move of the load that would shift Γ by g shifts it by g / (1 - `bend` g).
    """

    gamma: jax.Array
    slopes: jax.Array
    steering: jax.Array
    bend: jax.Array


def respond(model: Model, assumed: Assumptions, site: Site, mean: jax.Array) -> Response:
    """What the unit does at a site, if the unknowns are `mean`."""
    # How each of the unit's errors moves the frequency and the controls.
    tone, knobs = np.split(np.eye(len(site.slopes), dtype=np.float32), [1])
    spans = real_array(model.domain.upper - model.domain.lower)
    levers = jnp.concatenate([tone, knobs * site.controls[:, None], knobs * spans[:, None]])
    moves = jnp.sum(levers * mean[TUNING:, None], axis=0)
    s = site.s + jnp.sum(site.slopes * moves[:, None, None], axis=0)
    waves = Waves.of(s, entry(mean, LOAD))
    gamma, shifts = waves.gamma, waves.shifts(site.slopes)

    fixed_parts = spread_of_parts(model, site.controls, site.slopes, waves)
    unexplained = (_UNEXPLAINED if smooth(model).all() else 1.0) * assumed.tolerance * fixed_parts
    size = jnp.sqrt(site.sigma**2 * power(waves.weights).sum() + unexplained**2)
    port, through = entry(mean, PORT), s[0, 1] * s[1, 0] * waves.loop**2
    slopes = (
        jnp.pad(times(levers, shifts), (TUNING, 0))
        + through * along(mean, LOAD)
        + size * along(mean, RESIDUAL)
        + along(mean, PORT)
        - gamma**2 * along(mean, PORT).conj()
    )
    gamma = gamma + port - port.conj() * gamma**2 + size * entry(mean, RESIDUAL)
    return Response(gamma, slopes, shifts[1:], s[1, 1] * waves.loop * reciprocal(through))


def sensed(response: Response, mean: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The sensor's reading, e1 + (1 + e2) Γ / (1 - e3 Γ), and its slopes."""
    e1, e2, e3 = (entry(mean, place) for place in SENSOR)
    loop = reciprocal(1 - e3 * response.gamma)
    echo, (first, second, third) = response.gamma * loop, (along(mean, place) for place in SENSOR)
    slopes = (1 + e2) * (loop**2 * response.slopes + echo**2 * third) + echo * second + first
    return e1 + (1 + e2) * echo, slopes


def prior_variances(domain: Domain, assumed: Assumptions) -> jax.Array:
    """Of each unknown but the load, before any reading."""
    count = len(domain.controls)
    sensor, parts, fixed = np.zeros((3, unknown_count(domain)))
    fixed[RESIDUAL : RESIDUAL + 2] = 1 / 2
    sensor[SENSOR[0] : PORT] = 1 / 2
    parts[PORT:] = [_PORT**2 / 2] * 2 + [_TUNING**2] + [1] * count + [_OFFSET**2] * count
    # The parts next to the transmitter also turn the phase, as the sensor's e2 does.
    parts[SENSOR[1] + 1] = _PORT**2
    return real_array(fixed) + assumed.directivity**2 * sensor + assumed.tolerance**2 * parts


def renewed(last: Gaussian, place: int, kept: jax.Array | float, added: jax.Array) -> Gaussian:
    """A Gaussian with one complex unknown multiplied by `kept`, and then `added` variance."""
    chosen = along(last.mean, place) != 0
    factor = jnp.where(chosen, kept, jnp.ones_like(last.mean))
    covariance = last.covariance * factor[:, None] * factor[None]
    covariance += real_array(np.diag(chosen) / 2) * added
    return Gaussian(last.weight, last.mean * factor, covariance)


def unknown_count(domain: Domain) -> int:
    return CONTROLS + 2 * len(domain.controls)


def entry(mean: jax.Array, place: int) -> jax.Array:
    """A complex unknown."""
    return jax.lax.complex(mean[..., place], mean[..., place + 1])


def along(mean: jax.Array, place: int) -> np.ndarray:
    """The derivative of `entry`."""
    first, second = np.eye(len(mean), dtype=np.complex64)[place : place + 2]
    return first + 1j * second


def with_load(mean: jax.Array, load: jax.Array) -> jax.Array:
    direction = along(mean, LOAD)
    return jnp.where(direction != 0, (load * direction.conj()).real, mean)


def load_variance(covariance: jax.Array) -> jax.Array:
    return covariance[..., LOAD, LOAD] + covariance[..., LOAD + 1, LOAD + 1]


def absorption(load: jax.Array) -> jax.Array:
    """The move of a load that causes a |Γ| of one, to first order, at its perfect match."""
    return jnp.maximum(1 - power(load), LEAST_ABSORPTION)


def magnitude(values: jax.Array) -> jax.Array:
    return jnp.sqrt(power(values))


def times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """A product too small for a matmul."""
    return jnp.sum(matrix * vector[None], axis=1)


def variance_along(covariance: jax.Array, slopes: jax.Array) -> jax.Array:
    """The variance of a complex quantity with these slopes."""
    return jnp.maximum(jnp.sum(covariance * (slopes[:, None] * slopes[None].conj()).real), 1e-12)


def mismatch(first: jax.Array, second: jax.Array) -> jax.Array:
    """|Γ|² of one load behind a lossless match for another."""
    gap = power(first - second)
    return gap / (gap + absorption(first) * absorption(second))


def packed(belief: Belief) -> Belief:
    """One row as it is stored, with each covariance's upper triangle alone: half the memory."""
    rows, columns = np.triu_indices(belief.hypotheses.mean.shape[1])
    triangle = belief.hypotheses.covariance[:, rows, columns]
    return belief._replace(hypotheses=belief.hypotheses._replace(covariance=triangle))


def unpacked(belief: Belief) -> Belief:
    """The inverse of `packed`."""
    places = np.zeros((belief.hypotheses.mean.shape[1],) * 2, np.int32)
    upper = np.triu_indices(len(places))
    places[upper] = places.T[upper] = np.arange(len(upper[0]))
    square = belief.hypotheses.covariance[:, places]
    return belief._replace(hypotheses=belief.hypotheses._replace(covariance=square))
