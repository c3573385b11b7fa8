"""Quick signs of whether a sweep is of a switched tuner."""

from dataclasses import replace

import numpy as np

from jaxmatch.domain import Domain
from jaxmatch.fitting.job import Job
from jaxmatch.fitting.rational.screens import screen_lumped, screen_warped
from jaxmatch.fitting.states import MOST_CONTROLS, Unsuited
from jaxmatch.fitting.switched.design import is_large_bank
from jaxmatch.measurements import Sweep

# In power, over the noise.
_CLEAR_MISFIT = 2.0
_NEGLIGIBLE = 1e-8


def has_switches(job: Job) -> bool:
    """Whether any control is stepped."""
    return any(control.levels for control in job.domain.controls)


def looks_switched(sweep: Sweep, domain: Domain) -> bool:
    """Whether there are switches, and one element for each control cannot explain the sweep.

    It is tried at the highest frequency, where the switches' strays show most.
    """
    if not any(control.levels for control in domain.controls):
        return False
    frequencies, counts = np.unique(sweep.frequency, return_counts=True)
    top = frequencies[counts >= 0.8 * counts.max()][-1]
    rows = sweep[sweep.frequency == top]
    noise = np.mean(abs(rows.s[:, 0, 1] - rows.s[:, 1, 0]) ** 2) / 2
    for screen in (screen_lumped, screen_warped):
        try:
            misfit = screen(rows, replace(domain, band=(top, top)))(np.ones(len(rows), bool))
        except Unsuited:
            return is_large_bank(domain) or len(domain.controls) > MOST_CONTROLS
        if misfit.mean() < _CLEAR_MISFIT * noise + _NEGLIGIBLE:
            return False
    return True
