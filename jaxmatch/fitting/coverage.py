"""Which frequencies a sweep vouches for."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.domain import Domain, describe_band
from jaxmatch.fitting.holdout import state_numbers
from jaxmatch.fitting.states import MOST_CONTROLS, determine_a_model
from jaxmatch.measurements import Sweep

# With fewer, none can be held out, so nothing tests a fit between them.
FEWEST_TO_VALIDATE = 10
PROBES_PER_GAP = 5
_WIDEST_STEP = 1 / 8
_PROBE_STATES = 50

# (frequency (N,), controls (N, K)) -> how two plausible models differ in S, (N, ...). The
# rows come in PROBES_PER_GAP equal parts, from the gaps' lower ends to their upper ones.
Disagreement = Callable[[np.ndarray, np.ndarray], np.ndarray]


def common_band(sweep: Sweep) -> tuple[float, float]:
    """The band over which at least half of the states, and enough for a model, were swept."""
    domain, numbers = sweep.domain, state_numbers(sweep)
    starts, stops = np.full(numbers.max() + 1, np.inf), np.zeros(numbers.max() + 1)
    np.minimum.at(starts, numbers, sweep.frequency)
    np.maximum.at(stops, numbers, sweep.frequency)
    # Scattered points have no spans to compare.
    if np.mean(starts == stops) > 0.5 or not (np.ptp(starts) or np.ptp(stops)):
        return domain.band
    states = sweep.states

    def reached(ends: np.ndarray) -> float:
        enough = (end for end in np.unique(ends) if _enough(domain, states, ends <= end))
        return float(next(enough, ends.min()))

    lowest, highest = reached(starts), -reached(-stops)
    if lowest > highest:
        raise ValueError(
            f"the states were swept over different parts of {describe_band(domain.band)}, and no "
            "frequency has enough of them: measure every state over the same band"
        )
    return lowest, highest


def gap_errors(sweep: Sweep, disagreement: Callable[[], Disagreement]) -> jax.Array | None:
    """`Accuracy.gaps` for a sweep. `disagreement` is called only if it has gaps."""
    measured = np.unique(sweep.frequency)
    widest = _WIDEST_STEP * np.ptp(measured) * (len(measured) >= FEWEST_TO_VALIDATE)
    gaps = np.column_stack([measured[:-1], measured[1:]])[np.diff(measured) > widest]
    if not len(gaps):
        return None
    states, differ = sweep.states, disagreement()
    states = states[np.random.default_rng(0).permutation(len(states))[:_PROBE_STATES]]
    frequency = np.linspace(gaps[:, 0], gaps[:, 1], PROBES_PER_GAP)
    errors = differ(np.repeat(frequency, len(states)), np.tile(states, (frequency.size, 1)))
    powers = np.mean(abs(errors.reshape(*frequency.shape, -1)) ** 2, axis=-1).max(axis=0)
    return jnp.asarray(np.column_stack([gaps, np.fmin(np.sqrt(powers), 1)]), jnp.float32)


def _enough(domain: Domain, states: np.ndarray, chosen: np.ndarray) -> bool:
    return chosen.mean() >= 0.5 and (
        len(domain.controls) > MOST_CONTROLS or determine_a_model(domain, states[chosen])
    )
