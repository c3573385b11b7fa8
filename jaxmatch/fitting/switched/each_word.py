"""A small bank whose words were all swept needs no structure: each word is a network of its own.

That serves switches which rewire the circuit, as in a phase shifter. Each word's S is a Chebyshev
series in frequency, by linear least squares.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from jaxmatch.domain import Control, Domain
from jaxmatch.fitting.core.noise import rms, unit_noise
from jaxmatch.fitting.core.sweeps import state_numbers
from jaxmatch.fitting.coverage import FEWEST_TO_VALIDATE
from jaxmatch.fitting.switched.design import combinations
from jaxmatch.fitting.switched.elements import on_levels
from jaxmatch.fitting.switched.least_squares import Estimate
from jaxmatch.fitting.switched.network import Form, matrices, outputs
from jaxmatch.fitting.switched.validation import DRAWS, Validation
from jaxmatch.measurements import Sweep

_MOST_WORDS = 64
# The other words may have been set aside as bad files.
_LEAST_SHARE = 5 / 6
_TERMS = (2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 26, 32, 40)
# A longer series must lower the error by this factor.
_CLEAR_GAIN = 0.99


def swept_words(sweep: Sweep, domain: Domain) -> Domain | None:
    """The domain with levels on every control, if about all of its few words were swept.

    A control without levels or a unit counts if it was measured at each whole number in its range.
    """
    states, controls = sweep.states, []
    for control, column in zip(domain.controls, states.T, strict=True):
        controls.append(control if control.levels else _as_word(control, np.unique(column)))
        if not on_levels(controls[-1], column):
            return None
    stepped = Domain(domain.band, controls)
    count = combinations(stepped)
    if not _LEAST_SHARE * count <= len(states) <= count <= _MOST_WORDS:
        return None
    swept = np.unique(np.column_stack([state_numbers(sweep), sweep.frequency]), axis=0)[:, 0]
    return stepped if np.bincount(swept.astype(int)).min() >= FEWEST_TO_VALIDATE else None


def fit_word(sweep: Sweep, blank: Form) -> tuple[Estimate, Validation]:
    """The series that best predicts each frequency from the others.

    Left out, a row with the residual r and the leverage h would have the error r / (1 − h).
    """
    most, best = len(np.unique(sweep.frequency)) / 2, None
    for terms in (each for each in _TERMS if each <= most):
        fitted = _fit_series(sweep, replace(blank, terms=terms))
        if best is None or rms(fitted[1].held_out.s) < _CLEAR_GAIN * rms(best[1].held_out.s):
            best = fitted
    assert best is not None
    return best


def _fit_series(sweep: Sweep, form: Form) -> tuple[Estimate, Validation]:
    basis = form.basis(sweep.frequency)
    orthogonal, triangle = np.linalg.qr(basis)
    # The network's entries are S11, S21 and S22 themselves.
    entries = matrices(outputs(sweep.s))[:, *form.shared]
    series = linalg.solve_triangular(triangle, orthogonal.T @ entries)
    residuals = (basis @ series)[:, [[0, 1], [1, 2]]] - sweep.s
    spare = (1 - np.sum(orthogonal**2, axis=1)).clip(1e-6)[:, None, None]
    unexplained = residuals / np.sqrt(spare)
    noise = rms(unexplained)
    draws = unit_noise(np.random.default_rng(0), form.terms, 3 * DRAWS)
    deviations = noise * linalg.solve_triangular(triangle, draws).T.reshape(DRAWS, -1)
    own, held_out, rest = (replace(sweep, s=s) for s in (residuals, residuals / spare, unexplained))
    variance = noise**2 * (1 / spare.ravel() - 1)
    estimate = Estimate(form, series.T.ravel(), form.unknowns.width, noise)
    return estimate, Validation(own, own, held_out, variance, rest, rest, deviations, 0.0, 0.0)


def _as_word(control: Control, settings: np.ndarray) -> Control:
    whole = not control.unit and not np.any(settings % 1) and np.all(np.diff(settings) == 1)
    return replace(control, levels=settings.tolist()) if whole else control
