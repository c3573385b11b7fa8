"""The functions from which a control's warp is built, for controls that are not lumped values."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from jaxmatch.domain import Control
from jaxmatch.models.rational import Warp
from jaxmatch.models.series import real_pairs, to_unit

# Small, so that a level which was never measured follows the bits and the smooth curve.
_LEVEL_PRIOR = 0.05
# Each further degree is expected to be smaller by this factor, so that a curve through few
# settings is a smooth one.
_DEGREE_PRIOR = 0.4


class WarpBasis(NamedTuple):
    """An element's value is the scaled control plus a weighted sum of these functions.

    Attributes:
        control: The control.
        degree: Of the smooth curve.
        terms: Chebyshev terms in frequency, which a loss that follows the control needs.
        bits: For a stepped control: one function for each bit of the level's number, as in a
            binary-weighted bank.
        each_level: For a stepped control: one function for each level.
        size: Scales the expected size of every weight.
    """

    control: Control
    degree: int = 1
    terms: int = 1
    bits: bool = False
    each_level: bool = False
    size: float = 1.0

    def functions(self, setting: np.ndarray) -> np.ndarray:
        """`(N, functions)` at settings `(N,)`."""
        scaled = to_unit(setting, self.control.lower, self.control.upper)
        # An offset and a scale would only trade against the model's own coefficients.
        smooth = chebvander(scaled, self.degree)[:, 2:]
        steps = [np.interp(setting, self.control.levels or [], row) for row in self._steps()]
        return np.column_stack([smooth, *steps])

    def features(self, f: np.ndarray, setting: np.ndarray) -> np.ndarray:
        """`(N, terms * functions)` at scaled frequencies `f` and settings `(N,)`."""
        series = chebvander(f, self.terms - 1)
        return (series[:, :, None] * self.functions(setting)[:, None, :]).reshape(len(f), -1)

    def priors(self) -> np.ndarray:
        """The expected size of each feature's weight."""
        priors = np.ones(self.degree - 1 + len(self._steps()))
        priors[: self.degree - 1] = _DEGREE_PRIOR ** np.arange(self.degree - 1)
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
        curve, steps = np.split(weights.reshape(self.terms, -1), [self.degree - 1], axis=1)
        smooth = np.hstack([np.zeros((self.terms, 2)), curve])
        smooth[0, 1] = 1
        table = steps @ self._steps() if steps.size else steps
        return Warp(real_pairs(smooth), real_pairs(table))

    def _steps(self) -> np.ndarray:
        """The stepped functions' values at each level, `(functions, levels)`."""
        count = len(self.control.levels or [])
        # The top bit follows from the others and the control itself.
        places = np.arange((count - 1).bit_length() - 1 if self.bits and count > 1 else 0)
        bits = (np.arange(count)[None] >> places[:, None] & 1) - 0.5
        return np.vstack([bits, np.eye(count)[: count if self.each_level else 0]])
