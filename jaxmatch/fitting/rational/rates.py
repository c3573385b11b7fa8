"""Finding the controls whose element is an exponential of the setting.

A stub of length l reflects exp(−2jβl), and a varactor's capacitance falls about exponentially.
No polynomial leads there by small steps, so the rates are found by a scan.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from jaxmatch.domain import Domain
from jaxmatch.fitting.core.noise import power
from jaxmatch.fitting.core.sweeps import full_frequencies
from jaxmatch.fitting.coverage import is_narrow
from jaxmatch.fitting.rational.warps import WarpBasis
from jaxmatch.fitting.spacing import setting_counts
from jaxmatch.measurements import Sweep
from jaxmatch.models.series import to_unit

# Over half of a control's range: a line's turn in radians at the top of the band, and a decay.
# The first is an imaginary rate, and the second a real one.
_TURNS, _DECAYS = np.arange(0.5, 20, 0.25), np.arange(0.5, 4, 0.25)
_FREQUENCIES = 5
_REWEIGHTINGS = 2
_MOST_STATES = 80
# Rates must leave under this share of the lumped model's squared misfit.
_MUST_GAIN = 0.25
# The misfit that rules a rate out; finite, for the polishing.
_ALIASED = 1e30


def exponential_warps(sweep: Sweep, domain: Domain) -> tuple[WarpBasis, ...]:
    """For each control a warp with its rate, which may be zero; or none, if no rates help."""
    samples = _samples(sweep)
    # Three settings fit any rate.
    counts = np.array(setting_counts(sweep.states))
    free = counts > 3
    if not free.any() or min(map(len, samples)) < 2 ** (len(domain.controls) + 1):
        return ()
    # Half a cycle between settings. Only a wide band tells a faster turn from its alias.
    fastest = np.pi / 2 * (counts - 1) if is_narrow(domain.band) else np.inf

    def misfit(rates: np.ndarray) -> np.ndarray:
        total = np.sum([_misfit(each, domain, rates) for each in samples], axis=0)
        return np.where(np.any(rates.imag > fastest, axis=1), _ALIASED, total)

    rough = _scan(misfit, free * (domain.upper - domain.lower))
    if not rough.any():
        return ()
    polished = minimize(
        lambda factors: misfit(factors * rough[None])[0],
        np.ones(len(rough)),
        method="Nelder-Mead",
        bounds=[(0.5, 1.5)] * len(rough),
        options={"xatol": 1e-4, "fatol": np.inf, "maxfev": 60 * len(rough)},
    )
    if not polished.fun < _MUST_GAIN * misfit(0 * rough[None])[0]:
        return ()
    rates = polished.x * rough
    rises = 1j * rates.imag * np.ptp(domain.band) / (2 * domain.band[1])
    return tuple(
        WarpBasis(control, rate=(rate - rise, rise))
        for control, rate, rise in zip(domain.controls, rates, rises, strict=True)
    )


def _samples(sweep: Sweep) -> list[Sweep]:
    """Some states at each of a few frequencies."""
    full, rng = full_frequencies(sweep), np.random.default_rng(0)
    places = (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES * len(full)
    rows = (np.flatnonzero(sweep.frequency == f) for f in np.unique(full[places.astype(int)]))
    return [sweep[rng.permutation(each)[:_MOST_STATES]] for each in rows]


def _scan(misfit: Callable[[np.ndarray], np.ndarray], spans: np.ndarray) -> np.ndarray:
    """The best of the trial rates for each control, `(K,)`; zero for one of no span."""
    trials = np.r_[0, 1j * _TURNS, -_DECAYS]
    # The controls start alike: over their ranges, or for each unit of their settings.
    starts = np.vstack([np.outer(trials, each) for each in (np.sign(spans), spans / spans.max())])
    rates = starts[misfit(starts).argmin()]
    for one in [*np.eye(len(spans))[spans > 0]] * 2:
        others = rates * (1 - one) + np.outer(np.r_[trials, rates @ one], one)
        rates = others[misfit(others).argmin()]
    return rates


def _misfit(sweep: Sweep, domain: Domain, rates: np.ndarray) -> np.ndarray:
    """For each row of `rates` `(T, K)`: the mean of |N / D − S|², fitted at one frequency."""
    rates = rates.real + 1j * rates.imag * sweep.frequency[0] / domain.band[1]
    basis = np.ones((len(rates), len(sweep), 1))
    for control, column, rate in zip(domain.controls, sweep.controls.T, rates.T, strict=True):
        x = to_unit(column, control.lower, control.upper)
        element = np.where(rate[:, None] == 0, x, np.expm1(np.outer(rate, x)))
        basis = np.concatenate([basis, basis * element[..., None]], axis=-1)
    # Reweighted as in `solve`, or a steep rate would win by giving most states no weight.
    for _ in range(_REWEIGHTINGS):
        basis = np.linalg.qr(basis)[0]
        products = np.concatenate([basis * s[:, None] for s in sweep.s.reshape(-1, 4).T], axis=-1)
        outside = products - basis @ (basis.conj().mT @ products)
        outside = outside.reshape(len(rates), -1, basis.shape[-1])
        coefficients = np.linalg.eigh(outside.conj().mT @ outside)[1][..., :1]
        denominator = abs(basis @ coefficients).clip(1e-6)
        basis = basis / denominator
    errors = (outside @ coefficients).reshape(len(rates), -1, 4) / denominator
    return power(errors)
