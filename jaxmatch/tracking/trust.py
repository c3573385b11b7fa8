"""Whether one row's sensor can be believed.

The filter explains any reading, if need be as a jump of the load. So an answer is OK only after
two checks of the readings themselves:

- The belief has predicted the latest ones. The evidence of a reading y is the log likelihood
  ratio log(p(y) / u), where u is the density of a random reading.
- A reading has changed along with the setting. A sensor that shows a match from the start, or
  all of a sudden, may be stuck. So it is tested with a setting that is a little detuned.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Scalar

from jaxmatch.backend.pairs import Pair
from jaxmatch.domain import real_array
from jaxmatch.tracking.belief import (
    IMPOSSIBLE,
    Belief,
    System,
    Trust,
    knows_a_load,
    magnitude,
    recentred,
)

# By `phase`, log u: over the Smith chart, or from 0 to 1. The filter's weights leave out the
# normal density's √(2π) for each real measurement, and so does this.
_RANDOM = {True: np.log(2.0), False: np.log(2 * np.pi) / 2}
# In nats of evidence: a reading under the first is a surprise, and one over the second came out
# as predicted. While the load is vague, a sound reading may have a little less than none.
SURPRISE, _PREDICTED = -3.0, -1.0
# The doubt after a reading that may be that of the setting before, and the most that there is.
_MAYBE_LATE, _MOST_DOUBT = 2, 4

# Two readings differ if they are so many σ of the noise apart, and at least this far.
_SIGMAS_APART, _LEAST_CHANGE = 6, 0.03
# A test detunes to so many limits, so that it is never kept as a match.
_TEST_LIMITS = 1.25
# It grows by this share whenever the tuner's steps were too coarse for it, up to this |Γ|.
_TEST_GROWTH, _LARGEST_TEST = 0.5, 0.9
# A tuner at the end of a range cannot move one way, so each test turns by this angle.
_TEST_TURN = 2.4


def untested() -> Trust:
    """Before any reading."""
    zero, none, no = real_array(0), jnp.int32(0), jnp.array(False)
    return Trust(Pair(zero, zero), none, none, no, no, zero, none)


def is_trusted(trust: Trust) -> Bool[Array, ""]:
    """Whether an answer may be OK."""
    return trust.responsive & (trust.doubt == 0)


def is_failing(trust: Trust) -> Bool[Array, ""]:
    """Whether more readings were surprises than one jump of the load would cause."""
    return trust.doubt > _MAYBE_LATE


def reviewed(
    system: System,
    belief: Belief,
    controls: Float[Array, " K"],
    y: Complex[Array, ""],
    weights: Float[Array, " H"],
) -> Trust:
    """The trust after the reading y, given the log weights that it leaves the hypotheses."""
    last, before = belief.trust, belief.trust.reading.complex()
    after, prior = map(jax.nn.logsumexp, (jnp.fmax(weights, IMPOSSIBLE), belief.hypotheses.weight))
    evidence = jnp.where(knows_a_load(belief), after - prior - real_array(_RANDOM[system.phase]), 0)
    follows = last.readings > 0
    moved = follows & (controls != belief.controls).any()
    changed = magnitude(y - before) > _least_change(system.assumed.noise)
    matched, was_matched = shows_a_match(system, y), shows_a_match(system, before)

    # A jump of the load surprises once, at any time. A fault surprises after each move.
    is_new = ~knows_a_load(belief) | (evidence < SURPRISE)
    raised = jnp.minimum(jnp.maximum(last.doubt, 1) + moved, _MOST_DOUBT)
    doubt = jnp.where(is_new, raised, jnp.maximum(last.doubt - (evidence > _PREDICTED), 0))
    # Without phase, some load explains almost any two readings. So a repeat counts by itself.
    doubt = jnp.maximum(doubt, _MAYBE_LATE * (moved & ~changed & ~matched))
    # A sensor that misses a reading often gives exactly zero, which is just what is expected.
    doubt = jnp.maximum(doubt, (y == 0) & (before != 0))

    # From a match, only a move away from it shows that the sensor is alive.
    responds = moved & changed & (~was_matched | (_shown(system, y) > _shown(system, before)))
    # One test for each load is enough, or a meter that rounds to zero would be tested for ever.
    tested = (last.tested & ~(is_new & ~moved)) | (responds & was_matched)
    is_sudden = follows & matched & ~was_matched & (is_new | (y == 0))
    return Trust(
        reading=Pair.of(y),
        readings=last.readings + 1,
        idle=jnp.where(follows & ~moved, last.idle + 1, 0),
        responsive=(last.responsive | responds) & (tested | ~is_sudden),
        tested=tested,
        evidence=evidence,
        doubt=doubt,
    )


def _least_change(noise: Scalar | float) -> Scalar:
    """The least difference between two readings that is not noise."""
    return jnp.maximum(_SIGMAS_APART * noise, _LEAST_CHANGE)


def detuning(system: System, trust: Trust) -> Complex[Array, ""]:
    """The mismatch to aim at: zero, unless a sensor that has yet to respond shows a match."""
    visible = 2 * _least_change(system.assumed.noise) * system.magnification
    size = jnp.maximum(_TEST_LIMITS * system.assumed.limit, visible)
    size = jnp.minimum(size * (1 + _TEST_GROWTH * trust.idle), _LARGEST_TEST)
    turn = jnp.exp(1j * _TEST_TURN * real_array(trust.readings))
    is_needed = ~trust.responsive & shows_a_match(system, trust.reading.complex())
    return jnp.where(is_needed, size * turn, 0)


def shows_a_match(system: System, y: Complex[Array, ""]) -> Bool[Array, ""]:
    """Whether a reading is that of a match."""
    return _shown(system, y) < system.assumed.limit


def _shown(system: System, y: Complex[Array, ""]) -> Scalar:
    """The mismatch that a reading shows. Without phase, the least that it may stand for."""
    matched = system.target if system.phase else magnitude(system.target)
    return magnitude(recentred(y, matched))
