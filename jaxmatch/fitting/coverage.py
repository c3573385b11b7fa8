"""Which frequencies a sweep vouches for."""

import numpy as np

from jaxmatch.domain import Domain, describe_band
from jaxmatch.fitting.core.sweeps import state_numbers
from jaxmatch.fitting.states import MOST_CONTROLS, determine_a_model
from jaxmatch.measurements import Sweep

# With fewer, none can be held out, so nothing tests a fit between them.
FEWEST_TO_VALIDATE = 10
_WIDEST_STEP = 1 / 8
_NARROW = 1.2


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


def wide_gaps(measured: np.ndarray) -> np.ndarray:
    """Which steps between ascending frequencies no held-out frequency can vouch for."""
    widest = _WIDEST_STEP * np.ptp(measured) * (len(measured) >= FEWEST_TO_VALIDATE)
    return np.diff(measured) > widest


def is_narrow(band: tuple[float, float]) -> bool:
    """Whether a band is too narrow to tell effects apart by how they vary with frequency."""
    return band[1] < _NARROW * band[0]


def _enough(domain: Domain, states: np.ndarray, chosen: np.ndarray) -> bool:
    return chosen.mean() >= 0.5 and (
        len(domain.controls) > MOST_CONTROLS or determine_a_model(domain, states[chosen])
    )
