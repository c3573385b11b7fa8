"""The functions from which a control's warp is built, for controls that are not lumped values."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from jaxmatch.domain import Control
from jaxmatch.models.rational import Warp
from jaxmatch.models.series import real_pairs, to_unit

# Small, so that a level which was never measured follows the bits and the smooth curve.
_LEVEL_PRIOR = 0.05
# Each further degree is expected to be smaller by this factor, so that a curve through few
# settings is a smooth one.
_DEGREE_PRIOR = 0.4
# An exponential's series is cut where its terms fall under this share of the largest.
_NEGLIGIBLE_TERM = 1e-7
_NODES = 96


class WarpBasis(NamedTuple):
    """An element's value is the scaled control x plus a weighted sum w of these functions.

    With a `rate` r, it is (exp(r x) − 1) / r + exp(r x) w, so that w still moves the setting.

    Attributes:
        control: The control.
        degree: Of the smooth curve.
        terms: Chebyshev terms in frequency, which a loss that follows the control needs.
        bits: For a stepped control: one function for each bit of the level's number, as in a
            binary-weighted bank.
        each_level: For a stepped control: one function for each level.
        size: Scales the expected size of every weight.
        rate: r at the middle of the band, and its rise from there to the top. It is imaginary for
            a length of line, and real for a varactor.
    """

    control: Control
    degree: int = 1
    terms: int = 1
    bits: bool = False
    each_level: bool = False
    size: float = 1.0
    rate: tuple[complex, complex] = (0, 0)

    @property
    def lowest(self) -> int:
        """The curve's first degree. Lower ones would only trade against the coefficients."""
        return 1 if any(self.rate) else 2

    def curve(self, f: np.ndarray, setting: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The element without weights, and its slope by x, at scaled `f`. Both broadcast."""
        scaled = to_unit(setting, self.control.lower, self.control.upper)
        if not any(self.rate):
            return scaled, np.ones_like(scaled)
        # Divided by r at the top of the band, since at the bottom it may be zero.
        rate, top = self.rate[0] + self.rate[1] * f, sum(self.rate)
        grown = np.expm1(rate * scaled)
        return grown / top, (grown + 1) * rate / top

    def on_lattice(self, weights: np.ndarray, f: np.ndarray, setting: np.ndarray) -> np.ndarray:
        """The element at each scaled frequency `(F,)` and each setting `(M,)`, `(F, M)`."""
        plain, slope = self.curve(f[:, None], setting)
        series = chebvander(f, self.terms - 1) @ weights.reshape(self.terms, -1)
        return plain + slope * (series @ self.functions(setting).T)

    def functions(self, setting: np.ndarray) -> np.ndarray:
        """`(N, functions)` at settings `(N,)`."""
        scaled = to_unit(setting, self.control.lower, self.control.upper)
        smooth = chebvander(scaled, self.degree)[:, self.lowest :]
        steps = [np.interp(setting, self.control.levels or [], row) for row in self._steps()]
        return np.column_stack([smooth, *steps])

    def features(self, f: np.ndarray, setting: np.ndarray) -> np.ndarray:
        """`(N, terms * functions)` at scaled frequencies `f` and settings `(N,)`."""
        series = chebvander(f, self.terms - 1) * self.curve(f, setting)[1][:, None]
        return (series[:, :, None] * self.functions(setting)[:, None, :]).reshape(len(f), -1)

    def priors(self) -> np.ndarray:
        """The expected size of each feature's weight."""
        smooth = _DEGREE_PRIOR ** (np.arange(self.lowest, self.degree + 1) - 2.0).clip(0)
        priors = np.r_[smooth, np.ones(len(self._steps()))]
        if self.each_level:
            priors[-len(self.control.levels or []) :] = _LEVEL_PRIOR
        return self.size * np.tile(priors, self.terms)

    def carry_over(self, old: "WarpBasis", weights: np.ndarray) -> np.ndarray:
        """Weights in this basis that come nearest to a warp in another."""
        spaced = np.linspace(self.control.lower, self.control.upper, 64)
        f, setting = (
            grid.ravel()
            for grid in np.meshgrid(np.linspace(-1, 1, 5), self.control.levels or spaced)
        )
        features = self.features(f, setting) * self.priors()
        return self.priors() * np.linalg.lstsq(features, old.features(f, setting) @ weights)[0]

    def to_warp(self, weights: np.ndarray) -> Warp:
        """The warp as the model evaluates it."""
        if any(self.rate):
            series = self._series(weights)
            return Warp(real_pairs(series), real_pairs(series[:, :0]))
        curve, steps = np.split(weights.reshape(self.terms, -1), [self.degree - 1], axis=1)
        smooth = np.hstack([np.zeros((self.terms, 2)), curve])
        smooth[0, 1] = 1
        table = steps @ self._steps() if steps.size else steps
        return Warp(real_pairs(smooth), real_pairs(table))

    def _series(self, weights: np.ndarray) -> np.ndarray:
        """The element as a Chebyshev series in frequency and setting, by interpolation."""
        nodes = chebpts1(_NODES)
        settings = self.control.middle + nodes * self.control.span / 2
        inverse = np.linalg.inv(chebvander(nodes, _NODES - 1))
        series = inverse @ self.on_lattice(weights, nodes, settings) @ inverse.T
        rows, columns = np.nonzero(abs(series) > _NEGLIGIBLE_TERM * abs(series).max())
        return series[: rows.max() + 1, : columns.max() + 1]

    def _steps(self) -> np.ndarray:
        """The stepped functions' values at each level, `(functions, levels)`."""
        count = len(self.control.levels or [])
        # The top bit follows from the others and the control itself.
        places = np.arange((count - 1).bit_length() - 1 if self.bits and count > 1 else 0)
        bits = (np.arange(count)[None] >> places[:, None] & 1) - 0.5
        return np.vstack([bits, np.eye(count)[: count if self.each_level else 0]])
