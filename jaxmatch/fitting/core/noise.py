"""Telling the noise of the measurements from the misfit of a model.

Residuals are a sweep whose `s` is the model's S less the measured one. Noise is taken to be white,
circular and Gaussian, with the same σ on each entry of S.
"""

import math

import numpy as np

from jaxmatch.fitting.core.sweeps import state_numbers
from jaxmatch.measurements import Sweep

# Data that has been through float32 is no cleaner than this.
ROUNDING = 3e-7
# No match is changed by less.
NEGLIGIBLE = 1e-5
# Roughness above this is taken for a misfit, unless S12 and S21 differ as much.
_LOUDEST_UNCONFIRMED_NOISE = 5e-3
# About two σ of the ratio of two estimates of the noise, times the root of their rows.
_SCATTER = 1.5


def power(errors: np.ndarray, axis: int | tuple[int, ...] = (-2, -1)) -> np.ndarray:
    """The mean square of complex errors; by default, over the entries of S."""
    return np.mean(errors.real**2 + errors.imag**2, axis=axis)


def rms(errors: np.ndarray) -> float:
    """The root mean square of complex errors."""
    return float(np.sqrt(np.mean(abs(errors) ** 2)))


def mean_absolute_error(errors: np.ndarray) -> float:
    """The mean over the real and imaginary parts of complex errors."""
    return float(np.mean(abs(errors.real) + abs(errors.imag)) / 2)


def unit_noise(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Complex noise with σ = 1."""
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def asymmetry(s: np.ndarray, robust: bool = False) -> float:
    """σ of the noise, from S `(N, 2, 2)` of a reciprocal tuner: E|S12 − S21|² = 2σ².

    A `robust` estimate, which bad files cannot sway, uses the median: ln 2 times the mean.
    """
    squares = abs(s[:, 0, 1] - s[:, 1, 0]) ** 2
    return math.sqrt((np.median(squares) / math.log(2) if robust else np.mean(squares)) / 2)


def roughness(sweep: Sweep, order: int = 6) -> float:
    """σ of the noise, from differences along frequency; inf if the states have too few points.

    A difference of order n removes what is smooth, and has the variance C(2n, n) σ².
    """
    numbers = state_numbers(sweep)
    rows = np.lexsort([sweep.frequency, numbers])
    within_state = numbers[rows][order:] == numbers[rows][:-order]
    if not within_state.any():
        return np.inf
    differences = np.diff(sweep.s[rows], order, axis=0)[within_state]
    return rms(differences) / math.sqrt(math.comb(2 * order, order))


def noise_level(residuals: Sweep) -> float:
    """σ of the noise. A misfit can only raise either estimate, so the smaller one counts."""
    return min(roughness(residuals), asymmetry(residuals.s))


def beyond_noise(mean_square: np.ndarray, count: np.ndarray, noise: float) -> np.ndarray:
    """What the mean square of `count` values has above σ², unless chance explains it.

    By chance it scatters by σ² / √count. Five times that is allowed, and more for a few values.
    """
    excess = mean_square - noise**2
    return np.where(excess > noise**2 * (5 / np.sqrt(count) + 4 / count), excess, 0)


def own_error(held_out_errors: np.ndarray, noise: float) -> float:
    """The RMS error of a model itself: what the noise does not explain of its held-out error."""
    mean_square = rms(held_out_errors) ** 2
    # Below a tenth of the whole, the difference of two estimates says nothing.
    return math.sqrt(max(mean_square - noise**2, mean_square / 10))


def has_pattern(residuals: Sweep) -> bool:
    """Whether residuals, in a fixed order, are correlated along frequency by over four σ.

    This shows a misfit that is far too small to raise their RMS.
    """
    numbers, values = state_numbers(residuals), residuals.s.reshape(-1, 4)
    points = len(residuals) // (numbers.max() + 1)
    products = np.concatenate(
        [
            (values[lag:] * values[:-lag].conj()).real[numbers[lag:] == numbers[:-lag]]
            for lag in range(1, 1 + np.clip(points // 10, 1, 8))
        ]
    )
    return bool(products.sum() > 4 * np.sqrt(np.sum(products**2)))


def down_to_noise(residuals: Sweep, size: float, margin: float = 1.1) -> bool:
    """Whether residuals of this RMS `size` leave little for any other model to gain."""
    noise = noise_level(residuals)
    if noise < ROUNDING and roughness(residuals) < _LOUDEST_UNCONFIRMED_NOISE:
        noise = roughness(residuals)  # Perhaps S12 was copied from S21.
    # From a few rows, as at one frequency, both sizes scatter by more than the margin.
    margin = max(margin, 1 + _SCATTER / math.sqrt(len(residuals)))
    return size < max(margin * noise + ROUNDING, NEGLIGIBLE)


def is_exact(residuals: Sweep, size: float, floor: float = ROUNDING, margin: float = 1.1) -> bool:
    """Whether they show no misfit at all: they are under `floor`, or are white noise."""
    return size < floor or (down_to_noise(residuals, size, margin) and not has_pattern(residuals))
