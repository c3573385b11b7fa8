"""Gaussian-process regression over the controls, in float64 on the host."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import exprel

_MOST_STATES_TO_CHOOSE = 400
_MOST_OUTPUTS_TO_CHOOSE = 64


class Kernel(NamedTuple):
    """A Matérn kernel of smoothness 7/2, on settings scaled to [0, 1].

    Attributes:
        lengths: `(K,)`: how far along each control S stays alike.
        bends: `(K,)`: each control is first bent by an exponential of this rate, as a probe
            acts far more strongly near the line.
        nugget: The variance of the noise, as a share of that of S.
    """

    lengths: np.ndarray
    bends: np.ndarray
    nugget: float

    def __call__(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        scale = exprel(self.bends) * self.lengths
        r = cdist(*(x * exprel(self.bends * x) / scale for x in (first, second)))
        return (1 + r * (1 + r * (2 / 5 + r / 15))) * np.exp(-r)

    def factor(self, states: np.ndarray) -> np.ndarray:
        """The lower Cholesky factor of the measurements' covariance."""
        return scipy.linalg.cholesky(self(states, states) + self.nugget * np.eye(len(states)), True)


def likeliest_kernel(states: np.ndarray, values: np.ndarray) -> Kernel:
    """For `values` `(M, O)` at `states` `(M, K)`, with a scale of its own for each output."""
    rng, size = np.random.default_rng(0), states.shape[1]
    rows = rng.permutation(len(states))[:_MOST_STATES_TO_CHOOSE]
    values = values[rows][:, rng.permutation(values.shape[1])[:_MOST_OUTPUTS_TO_CHOOSE]]
    states, values = states[rows], values - values.mean(axis=0)

    def kernel(x: np.ndarray) -> Kernel:
        return Kernel(np.exp(x[:size]), x[size:-1], float(np.exp(x[-1])))

    def negative_log_likelihood(x: np.ndarray) -> float:
        factor = kernel(x).factor(states)
        white = scipy.linalg.solve_triangular(factor, values, lower=True)
        scales = np.mean(abs(white) ** 2, axis=0) + 1e-30
        return float(np.log(scales).mean() + 2 * np.log(factor.diagonal()).mean())

    start = np.r_[np.full(size, -1.5), np.zeros(size), -12]
    bounds = [(-4.5, 2)] * size + [(-6, 6)] * size + [(-23, 0)]
    options = {"eps": 1e-3, "ftol": 1e-4, "maxfun": 50 * len(start)}
    # With bounds, SciPy's method is L-BFGS-B.
    return kernel(minimize(negative_log_likelihood, start, bounds=bounds, options=options).x)


class Process:
    """The posterior of `values` `(M, O)` at `states` `(M, K)`.

    With the covariance K of the measurements y, leaving out state i gives the error
    −[K⁻¹ y]ᵢ / [K⁻¹]ᵢᵢ (Rasmussen and Williams, Gaussian Processes for Machine Learning, 5.4.2).

    Attributes:
        left_out: `(M, O)`: the error at each state of the posterior from all the others.
        isolation: `(M,)`: the variance of that error, as a share of the output's.
        scales: `(O,)`: each output's variance.
    """

    def __init__(self, kernel: Kernel, states: np.ndarray, values: np.ndarray) -> None:
        self._kernel, self._states, self._mean = kernel, states, values.mean(axis=0)
        self._whiten = scipy.linalg.solve_triangular(
            kernel.factor(states), np.eye(len(states)), lower=True
        )
        white = self._whiten @ (values - self._mean)
        self._weights = self._whiten.T @ white
        self.isolation = 1 / np.sum(self._whiten**2, axis=0)
        self.left_out = -self._weights * self.isolation[:, None]
        self.scales = np.mean(abs(white) ** 2, axis=0)

    def mean(self, states: np.ndarray) -> np.ndarray:
        """`(N, O)` at `states` `(N, K)`."""
        return self._mean + self._kernel(states, self._states) @ self._weights

    def variance(self, states: np.ndarray) -> np.ndarray:
        """`(N,)`, as a share of each output's."""
        explained = np.sum((self._kernel(states, self._states) @ self._whiten.T) ** 2, axis=1)
        return (1 - explained).clip(0)
