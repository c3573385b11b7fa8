"""The tracker's state-space model: what is unknown of one unit, and what it makes of a setting.

The N unknowns are one real vector x: the load, the sensor's errors and the unit's. The belief is a
weighted sum of H Gaussians over x, one for each hypothesis about the load. A reading is

    y = h(x) + noise,    h = e1 + (1 + e2) Γ(x) / (1 - e3 Γ(x)).

The Jacobian of a complex quantity is one complex vector: the two real rows of a textbook's H.
"""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, Scalar

from jaxmatch.backend.pairs import Pair
from jaxmatch.domain import Domain, Model, real_array
from jaxmatch.match.tolerance import (
    Waves,
    power,
    reciprocal,
    s_and_jacobian,
    smooth,
    spread_of_parts,
)
from jaxmatch.match.uncertainty import LEAST_ABSORPTION, model_sigma
from jaxmatch.rows import PLAUSIBLE, POSITIVE, TARGET, Check

# Where each unknown lies in x. A complex one takes two places.
LOAD = 0
DISCREPANCY = 2  # All that the others leave out, at the last setting, in units of its own σ.
SENSOR = (4, 6, 8)  # e1, e2 and e3. From here on the unknowns are the fixed errors.
PORT = 10  # The reflection of the parts next to the transmitter.
TUNING = 12  # The relative error that all reactive parts share.
CONTROLS = 13  # Each control's scale, and then each one's offset as a share of its range.

# Prior σ, per unit of tolerance.
_PORT, _TUNING, _OFFSET = 0.7, 0.3, 0.1
# The share of the fixed parts' effect that is left to the discrepancy, unless switches hide it all.
_UNEXPLAINED = 0.2
# The largest load: a passive one, seen through the errors of the parts next to it.
RIM = 1.01
# A hypothesis counts from this probability up.
CREDIBLE = 0.01
# The log weight of an empty place. With -inf a difference of two would be NaN.
IMPOSSIBLE = -1e9

_SHARE = Check("must be a share from 0 up to about 1", 0, PLAUSIBLE)
_POSITIVE_SHARE = Check("must be a share above 0 up to about 1", POSITIVE, PLAUSIBLE)


class Assumptions(NamedTuple):
    """The numbers of a `Tracker`, for one row."""

    noise: Annotated[Array, _SHARE]
    directivity: Annotated[Array, _SHARE]
    tolerance: Annotated[Array, _SHARE]
    largest_load: Annotated[Array, _POSITIVE_SHARE]
    drift: Annotated[Array, _SHARE]
    limit: Annotated[Array, _POSITIVE_SHARE]
    largest_probe: Annotated[Array | float, _POSITIVE_SHARE] = 1.0
    target: Annotated[Pair | None, TARGET] = None


class System(NamedTuple):
    """All that is given of one unit and its sensor. Without `phase`, a reading is |h(x)|."""

    model: Model
    phase: bool
    assumed: Assumptions

    @property
    def target(self) -> Complex[Array, ""]:
        """T, the reflection that port 1 should present."""
        return real_array(0) if self.assumed.target is None else self.assumed.target.complex()

    @property
    def magnification(self) -> Scalar:
        """1 / (1 - |T|²): the mismatch that a small error of Γ causes at the target, per unit."""
        return 1 / (1 - power(self.target))


class Gaussian(NamedTuple):
    """One hypothesis, or several on a leading axis. Its weight is a logarithm."""

    weight: Float[Array, "*H"]
    mean: Float[Array, "*H N"]
    covariance: Float[Array, "*H N N"]


class Trust(NamedTuple):
    """What the readings have shown of the sensor itself.

    Attributes:
        reading: The last good one.
        readings: How many there were at this frequency. One that is remembered counts.
        idle: How many of them in a row were taken at the setting of the one before.
        responsive: Whether a reading has changed along with the setting, since it was in doubt.
        tested: Whether it has shown the tuner leave a match for this load.
        evidence: In nats, how much likelier the belief found the last reading than a random one.
        doubt: The readings that must yet come out as predicted, before an answer may be OK.
    """

    reading: Pair
    readings: Int[Array, ""]
    idle: Int[Array, ""]
    responsive: Bool[Array, ""]
    tested: Bool[Array, ""]
    evidence: Scalar
    doubt: Int[Array, ""]


class Visit(NamedTuple):
    """What was learnt at one frequency, or at several on a leading axis.

    Attributes:
        frequency: In Hz.
        controls: The setting of the last reading there.
        reading: That reading.
        responsive: Whether the sensor had responded there.
        load: The likeliest load.
        variance: The mean of its |error|². It is zero in an empty place.
    """

    frequency: Float[Array, "*V"]
    controls: Float[Array, "*V K"]
    reading: Pair
    responsive: Bool[Array, "*V"]
    load: Pair
    variance: Float[Array, "*V"]


class Belief(NamedTuple):
    """A tracker's state: a pytree of arrays, each with the batch's shape in front.

    Attributes:
        frequency: In Hz.
        controls: The setting of the last good reading at this frequency.
        unrest: The σ of the process noise that the load has lately shown beyond its `drift`.
            The name stays, since a state that a user has stored is keyed by it.
        hypotheses: The likeliest first. Between updates they are `packed`.
        trust: In the sensor. A state that an earlier release stored lacks this and the next.
        visits: To other frequencies, the latest first.
    """

    frequency: Scalar
    controls: Float[Array, " K"]
    unrest: Scalar
    hypotheses: Gaussian
    trust: Trust = None  # type: ignore[assignment]
    visits: Visit = None  # type: ignore[assignment]


class Site(NamedTuple):
    """All that the model says of one setting: S; f ∂S/∂f and each ∂S/∂c; and its RMS error."""

    controls: Float[Array, " K"]
    s: Complex[Array, "2 2"]
    jacobian: Complex[Array, "1+K 2 2"]
    sigma: Scalar

    @staticmethod
    def at(model: Model, frequency: Scalar, controls: Float[Array, " K"]) -> "Site":
        sigma = model_sigma(model, frequency, controls)
        return Site(controls, *s_and_jacobian(model, frequency, controls), sigma)


class Linearisation(NamedTuple):
    """The true Γ at a site, about one value of the unknowns.

    Attributes:
        gamma: Γ(x).
        jacobian: ∂Γ/∂x.
        control_jacobian: ∂Γ/∂c.
        bend: b, such that a move of the load whose first-order shift of Γ is g shifts it by
            exactly g / (1 - b g).
    """

    gamma: Complex[Array, ""]
    jacobian: Complex[Array, " N"]
    control_jacobian: Complex[Array, " K"]
    bend: Complex[Array, ""]


def linearise(system: System, site: Site, x: Float[Array, " N"]) -> Linearisation:
    """The unit's Γ, with its Jacobians.

        S = S(f, c) + ε f ∂S/∂f + Σ (scale c + offset span) ∂S/∂c
        Γ₀ = S11 + S12 S21 load / (1 - S22 load)
        Γ = Γ₀ + p - conj(p) Γ₀² + σ d

    ε is the tuning error, p the port's reflection, and d the discrepancy. Both p and σ d are
    small, so the Jacobians leave out how those two terms change with Γ₀ and σ.
    """
    model, tolerance = system.model, system.assumed.tolerance
    # How each of the unit's errors moves (log f, c).
    of_frequency, of_controls = np.split(np.eye(len(site.jacobian), dtype=np.float32), [1])
    spans = real_array(model.domain.upper - model.domain.lower)
    levers = jnp.concatenate(
        [of_frequency, of_controls * site.controls[:, None], of_controls * spans[:, None]]
    )
    moves = jnp.sum(levers * x[TUNING:, None], axis=0)
    s = site.s + jnp.sum(site.jacobian * moves[:, None, None], axis=0)
    waves = Waves.of(s, entry(x, LOAD))
    gamma, by_moves = waves.gamma, waves.shifts(site.jacobian)
    by_load = s[0, 1] * s[1, 0] * waves.loop**2

    fixed_parts = spread_of_parts(model, site.controls, site.jacobian, waves)
    unexplained = (_UNEXPLAINED if smooth(model).all() else 1.0) * tolerance * fixed_parts
    sigma = jnp.sqrt(site.sigma**2 * power(waves.weights).sum() + unexplained**2)
    jacobian = (
        jnp.pad(matvec(levers, by_moves), (TUNING, 0))
        + by_load * entry_jacobian(x, LOAD)
        + sigma * entry_jacobian(x, DISCREPANCY)
        + entry_jacobian(x, PORT)
        - gamma**2 * entry_jacobian(x, PORT).conj()
    )
    p = entry(x, PORT)
    gamma = gamma + p - p.conj() * gamma**2 + sigma * entry(x, DISCREPANCY)
    return Linearisation(gamma, jacobian, by_moves[1:], s[1, 1] * waves.loop * reciprocal(by_load))


def against_target(system: System, true: Linearisation, x: Float[Array, " N"]) -> Linearisation:
    """The same for the mismatch (Γ - T) / (1 - conj(T) Γ), which is what has to be small.

    Two Möbius maps in a row are one, so the bend stays exact. The phase of Γ counts here, so Γ
    first gets the unit's share of the turn in e2.
    """
    if system.assumed.target is None:
        return true
    T, share = system.assumed.target.complex(), share_of_the_turn(system)
    turn = jnp.exp(1j * share * entry(x, SENSOR[1]).imag)
    jacobian = true.jacobian + 1j * share * true.gamma * entry_jacobian(x, SENSOR[1]).imag
    loop = reciprocal(1 - T.conj() * turn * true.gamma)
    slope = turn * loop**2 / system.magnification
    bend = (true.bend + T.conj() * turn * loop) * reciprocal(slope)
    gamma = (turn * true.gamma - T) * loop
    return Linearisation(gamma, slope * jacobian, slope * true.control_jacobian, bend)


def sensed(
    true: Linearisation, x: Float[Array, " N"]
) -> tuple[Complex[Array, ""], Complex[Array, " N"]]:
    """The expected reading h = e1 + (1 + e2) Γ / (1 - e3 Γ), and its Jacobian."""
    e1, e2, e3 = (entry(x, place) for place in SENSOR)
    de1, de2, de3 = (entry_jacobian(x, place) for place in SENSOR)
    loop = reciprocal(1 - e3 * true.gamma)
    echo = true.gamma * loop
    jacobian = (1 + e2) * (loop**2 * true.jacobian + echo**2 * de3) + echo * de2 + de1
    return e1 + (1 + e2) * echo, jacobian


def prior_variances(system: System) -> Float[Array, " N"]:
    """Of each unknown but the load, before any reading. A complex one has half in each part."""
    domain, assumed = system.model.domain, system.assumed
    count = len(domain.controls)
    sensor, parts, fixed = np.zeros((3, unknown_count(domain)))
    fixed[DISCREPANCY : DISCREPANCY + 2] = 1 / 2
    sensor[SENSOR[0] : PORT] = 1 / 2
    parts[PORT:] = [_PORT**2 / 2] * 2 + [_TUNING**2] + [1] * count + [_OFFSET**2] * count
    # The parts next to the transmitter also turn the phase, as the sensor's e2 does.
    parts[SENSOR[1] + 1] = _PORT**2
    return real_array(fixed) + assumed.directivity**2 * sensor + assumed.tolerance**2 * parts


def share_of_the_turn(system: System) -> Scalar:
    """How much of the turn of phase in e2 is expected to be the unit's, and not the sensor's."""
    of_unit = (_PORT * system.assumed.tolerance) ** 2
    return of_unit / (of_unit + system.assumed.directivity**2 / 2 + 1e-20)


def process_noise(system: System, belief: Belief) -> Scalar:
    """The variance of the load's move between readings, as the |Γ|² that it causes at a match."""
    return system.assumed.drift**2 + belief.unrest**2


def knows_a_load(belief: Belief) -> Bool[Array, ""]:
    """Whether it has had a reading, at any frequency."""
    return belief.hypotheses.weight[0] > IMPOSSIBLE


def unknown_count(domain: Domain) -> int:
    """N."""
    return CONTROLS + 2 * len(domain.controls)


def entry(x: Float[Array, "*H N"], place: int) -> Complex[Array, "*H"]:
    """A complex unknown."""
    return jax.lax.complex(x[..., place], x[..., place + 1])


def entry_jacobian(x: Float[Array, " N"], place: int) -> Complex[np.ndarray, " N"]:
    """The Jacobian of `entry`."""
    real, imaginary = np.eye(len(x), dtype=np.complex64)[place : place + 2]
    return real + 1j * imaginary


def at_entry(
    x: Float[Array, " N"], place: int, inside: Array | float, outside: Array | float
) -> Array:
    """`inside` at the two places of a complex unknown, and `outside` at all others.

    XLA fuses this selection with its neighbours, where `x.at[...].set` would be a scatter.
    """
    return jnp.where(entry_jacobian(x, place) != 0, inside, outside)


def with_load(x: Float[Array, " N"], load: Complex[Array, ""]) -> Float[Array, " N"]:
    """The same unknowns with another load."""
    return at_entry(x, LOAD, (load * entry_jacobian(x, LOAD).conj()).real, x)


def load_variance(P: Float[Array, "*H N N"]) -> Float[Array, "*H"]:
    """The mean of the load's |error|²."""
    return P[..., LOAD, LOAD] + P[..., LOAD + 1, LOAD + 1]


def variance_of(J: Complex[Array, " N"], P: Float[Array, "N N"]) -> Scalar:
    """J P Jᴴ, the variance of a complex quantity with the Jacobian J. It is never zero."""
    return jnp.maximum(jnp.sum(P * (J[:, None] * J[None].conj()).real), 1e-12)


def absorption(load: Complex[Array, "*H"]) -> Float[Array, "*H"]:
    """The move of a load that causes a |Γ| of one, to first order, at its perfect match."""
    return jnp.maximum(1 - power(load), LEAST_ABSORPTION)


def mismatch(first: Complex[Array, "*H"], second: Complex[Array, ""]) -> Float[Array, "*H"]:
    """|Γ|² of one load behind a lossless match for another."""
    gap = power(first - second)
    return gap / (gap + absorption(first) * absorption(second))


def recentred(gamma: Array, centre: Array) -> Array:
    """(Γ - c) / (1 - conj(c) Γ): the Smith chart with c moved to its centre. -c undoes it."""
    return (gamma - centre) * reciprocal(1 - jnp.conj(centre) * gamma + 0j)


def magnitude(values: Complex[Array, "*H"]) -> Float[Array, "*H"]:
    """`abs`, without the overflow guards that make XLA's own so slow."""
    return jnp.sqrt(power(values))


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector` as a sum, which fuses with its neighbours. A tiny matmul would not."""
    return jnp.sum(matrix * vector[None], axis=1)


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
