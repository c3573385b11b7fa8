"""Quick signs of whether a sweep is of a switched tuner."""

from dataclasses import replace

import numpy as np

from jaxmatch.domain import Domain
from jaxmatch.fitting.core.noise import asymmetry
from jaxmatch.fitting.core.sweeps import full_frequencies
from jaxmatch.fitting.job import Job
from jaxmatch.fitting.rational.screens import screen_lumped, screen_warped
from jaxmatch.fitting.states import MOST_CONTROLS, Unsuited
from jaxmatch.fitting.switched.design import is_large_bank
from jaxmatch.fitting.switched.elements import FEWEST_WORDS, Element, Role, on_levels
from jaxmatch.measurements import Sweep

# In power, over the noise.
_CLEAR_MISFIT = 2.0
_NEGLIGIBLE = 1e-8
_WORD_SIZES = [2**bits for bits in range(5, 11)]


def has_switches(job: Job) -> bool:
    """Whether any control is stepped."""
    return any(control.levels for control in job.domain.controls)


def looks_switched(sweep: Sweep, domain: Domain) -> bool:
    """Whether there are switches, and one element for each control cannot explain the sweep.

    It is tried at the highest frequency, where the switches' strays show most.
    """
    if not any(control.levels for control in domain.controls):
        return False
    top = full_frequencies(sweep)[-1]
    rows = sweep[sweep.frequency == top]
    # At one frequency a warp can stand in for any choice among a few parts, though not in a band.
    chooses = any(2 < len(control.levels or ()) < FEWEST_WORDS for control in domain.controls)
    # Where bits moved only together, as in an even grid, a smooth warp may know more than a word.
    words = zip(domain.controls, sweep.states.T, strict=True)
    entangled = any(c.levels and Element(c, Role.WORD).entangled(seen) for c, seen in words)
    warped = [] if chooses and is_large_bank(domain) and not entangled else [screen_warped]
    for screen in (screen_lumped, *warped):
        try:
            misfit = screen(rows, replace(domain, band=(top, top)))(np.ones(len(rows), bool))
        except Unsuited:
            return is_large_bank(domain) or len(domain.controls) > MOST_CONTROLS
        if misfit.mean() < _CLEAR_MISFIT * asymmetry(rows.s) ** 2 + _NEGLIGIBLE:
            return False
    return True


def level_cautions(domain: Domain, states: np.ndarray) -> list[str]:
    """For each control that seems to be a word, but does not have a word's levels."""
    cautions = []
    for control, column in zip(domain.controls, states.T, strict=True):
        count = len(control.levels or ())
        if control.unit or np.any(column % 1) or len(np.unique(column)) < FEWEST_WORDS:
            continue
        if not count and control.lower == 0 and control.upper + 1 in _WORD_SIZES:
            cautions.append(
                f"{control.name} is taken as continuous. If it is a word of relays, give it "
                f"{control.upper + 1:g} levels (levels= or --levels)"
            )
        elif count in _WORD_SIZES and not on_levels(control, column):
            cautions.append(
                f"{control.name} was measured at whole numbers from {control.lower:g} to "
                f"{control.upper:g}, which are not on its {count} levels. If it is a word, measure "
                "the lowest and the highest too, so that every relay has moved"
            )
    return cautions
