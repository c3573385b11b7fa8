"""Fitting one branch: Levenberg-Marquardt under Gaussian priors whose widths are learnt too.

The widths follow MacKay's evidence rule (Neural Computation 4, 1992), so a term that the data do
not ask for fades away. Rows far from the fit count for less, as under Cauchy noise: a bad file, or
a resonance that the fit has not found yet, then cannot pull it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxmatch.fitting.switched.network import HELD, Form, Response, Traces

_ROWS_AT_ONCE = 600
# A row counts half if its mean square error is this many times the usual one.
_OUTLYING = 12.0
# Data that has been through float32 is no cleaner than this, and no match needs more.
_LEAST_NOISE = 2e-6
# A prior that shrank to nothing could never grow again, and would claim to know its terms.
_NARROWEST = 0.03


class Estimate(NamedTuple):
    """A form's unknowns, and their priors' σ.

    Attributes:
        noise: The usual RMS error of the rows that were fitted.
        redundancy: How many rows are worth one, if a file's errors repeat along its frequencies.
    """

    form: Form
    solution: np.ndarray
    widths: np.ndarray
    noise: float = np.inf
    redundancy: float = 1.0

    def as_form(self, form: Form) -> "Estimate":
        """A start for a form with the same elements."""
        return Estimate(form, form.carried_over(self.form, self.solution), form.unknowns.width)


class Equations(NamedTuple):
    """JᴴJ and Jᴴr of some rows, weighted."""

    matrix: np.ndarray
    vector: np.ndarray


class Branch:
    """The measurements of one branch, ready for a form's elements."""

    def __init__(self, traces: Traces, form: Form) -> None:
        self.traces, self.measured = traces, traces.measured
        controls = traces.sweep.controls[traces.rows.ravel()]
        self._features = form.features(controls).reshape(*traces.rows.shape, -1)
        # With few states a fit can follow the noise, which still shows between S12 and S21.
        s = traces.sweep.s[traces.rows[traces.used]]
        self._least_noise = max(np.median(abs(s[:, 0, 1] - s[:, 1, 0])) / 1.3, _LEAST_NOISE)

    def responses(self, estimate: Estimate) -> Iterator[tuple[slice, Response]]:
        """A few frequencies at a time, which stay in the cache."""
        frequency = self.traces.frequency
        step = max(1, _ROWS_AT_ONCE // (10 + self.traces.rows.shape[1]))
        for start in range(0, len(frequency), step):
            part = slice(start, start + step)
            yield (
                part,
                estimate.form.solve(estimate.solution, frequency[part], self._features[part]),
            )

    def errors(self, estimate: Estimate) -> np.ndarray:
        """The model's outputs less the measured ones, `(F, M, 3)`."""
        return np.concatenate([each.s for _, each in self.responses(estimate)]) - self.measured

    def equations(self, estimate: Estimate, weights: np.ndarray) -> Equations:
        """The normal equations, with `weights` `(F, M)` on the rows' squared errors."""
        form = estimate.form
        column, term = form.unknowns[:2]
        basis = form.basis(self.traces.frequency, 2 * form.terms - 1)
        size = column[-1] + 1
        moments, vector = np.zeros((len(basis.T), 2 * size * size)), np.zeros((form.terms, size))
        for part, response in self.responses(estimate):
            root = np.sqrt(weights[part] / estimate.redundancy)[..., None]
            slopes = (response.slopes() * root[..., None]).reshape(len(root), -1, size)
            errors = ((response.s - self.measured[part]) * root).reshape(len(root), -1, 1)
            adjoint = slopes.conj().swapaxes(1, 2)
            moments += basis[part].T @ (adjoint @ slopes).reshape(len(root), -1).view(float)
            vector = vector + basis[part, : form.terms].T @ (adjoint @ errors)[..., 0]
        # The product of two Chebyshev polynomials is the mean of two others.
        table, pairs = moments.view(complex).ravel(), column[:, None] * size + column[None]
        orders = term[:, None] + term[None], abs(term[:, None] - term[None])
        matrix = sum(table[order * size**2 + pairs] for order in orders) / 2
        return Equations(np.asarray(matrix), vector[term, column])

    def weights(self, errors: np.ndarray, noise: float | None = None) -> tuple[np.ndarray, float]:
        """Each row's weight, and the usual RMS error of one output unless that is given."""
        power = mean_power(errors)
        # The median of the mean of three exponential variables is 0.89 of their mean.
        usual = max(float(np.median(power[self.traces.used])) / 0.89, self._least_noise**2)
        usual = usual if noise is None else noise**2
        return self.traces.used / (usual + power / _OUTLYING), float(np.sqrt(usual))

    def refine(
        self, estimate: Estimate, steps: int, learn: bool = False, settled: float = 1e-3
    ) -> Estimate:
        """Descend until a step gains less than `settled` for each row; and `learn` the priors."""
        errors, damping = self.errors(estimate), 1e-6
        for _ in range(steps):
            weights, noise = self.weights(errors)
            equations = self.equations(estimate, weights)
            before = estimate.widths
            if learn:
                estimate = estimate._replace(widths=_learnt_widths(estimate, equations))
            loss = self._loss(estimate, errors, noise)
            for _ in range(8):
                trial, trial_errors = self._step(estimate, equations, weights, damping, loss, noise)
                gain = loss - self._loss(trial, trial_errors, noise)
                if gain > 0:
                    estimate, errors, damping = trial, trial_errors, damping / 10
                    break
                damping = max(10 * damping, 1e-7)
            moved = np.mean(abs(np.log(estimate.widths / before)))
            if not gain > settled * self.traces.used.sum() / estimate.redundancy and moved < 0.1:
                break
        return estimate._replace(noise=self.weights(errors)[1])

    def _step(
        self,
        estimate: Estimate,
        equations: Equations,
        weights: np.ndarray,
        damping: float,
        loss: float,
        noise: float,
    ) -> tuple[Estimate, np.ndarray]:
        """A Gauss-Newton step, and its errors.

        Networks that give the same S lie along curved valleys. A long step leaves the valley, so
        one that is worse than `loss` is followed by a short one back to the floor.
        """
        trial = estimate._replace(solution=stepped(estimate, equations, damping))
        errors = self.errors(trial)
        if self._loss(trial, errors, noise) >= loss:
            back = stepped(trial, self.equations(trial, weights), max(100 * damping, 1e-6))
            trial = trial._replace(solution=back)
            errors = self.errors(trial)
        return trial, errors

    def determined(self, estimate: Estimate) -> float:
        """How many of the unknowns the data determine, rather than the priors."""
        matrix = self.equations(estimate, self.weights(self.errors(estimate))[0]).matrix
        root = posterior_root(estimate.widths, matrix) / estimate.widths[:, None]
        return float(len(root) - np.sum(abs(root) ** 2))

    def _loss(self, estimate: Estimate, errors: np.ndarray, noise: float) -> float:
        power = mean_power(errors)[self.traces.used] / noise**2
        prior = np.sum(abs(estimate.solution / estimate.widths) ** 2)
        return float(
            3 * _OUTLYING * np.log1p(power / _OUTLYING).sum() / estimate.redundancy + prior
        )


def mean_power(errors: np.ndarray) -> np.ndarray:
    """The mean square over the last axis."""
    return np.mean(errors.real**2 + errors.imag**2, axis=-1)


def stepped(estimate: Estimate, equations: Equations, damping: float = 0.0) -> np.ndarray:
    """The solution after one Gauss-Newton step."""
    widths = estimate.widths
    gradient = widths * equations.vector + estimate.solution / widths
    factor = _factor(widths, equations.matrix, damping)
    return estimate.solution - widths * linalg.cho_solve((factor, False), gradient, False, False)


def posterior_root(widths: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """R such that R Rᴴ is the covariance of the unknowns."""
    return widths[:, None] * linalg.lapack.ztrtri(_factor(widths, matrix, 0.0))[0]


def _factor(widths: np.ndarray, matrix: np.ndarray, damping: float) -> np.ndarray:
    """Cholesky's of the precision, in units of the priors' widths."""
    scaled = matrix * np.outer(widths, widths)
    diagonal = np.diag_indices(len(widths))
    scaled[diagonal] = scaled[diagonal].real * (1 + damping + 1e-12) + 1
    return linalg.cholesky(scaled, check_finite=False)


def _learnt_widths(estimate: Estimate, equations: Equations) -> np.ndarray:
    group, widths = estimate.form.unknowns.group, estimate.widths
    # The widths are cheap to update beside the equations, so they are updated more often.
    for _ in range(2):
        root = linalg.lapack.ztrtri(_factor(widths, equations.matrix, 0.0))[0]
        gradient = widths * equations.vector + estimate.solution / widths
        solution = estimate.solution - widths * (root @ (gradient.conj() @ root).conj())
        determined = np.bincount(group, 1 - len(root) * mean_power(root))
        # A group that the data hardly touch keeps its width.
        power = np.bincount(group, abs(solution) ** 2)[group] + 0.3 * widths**2
        learnt = np.sqrt(power / (determined[group] + 0.3)).clip(widths / 3, widths * 3)
        widths = learnt.clip(_NARROWEST * _LEAST_NOISE, 10.0)
    return np.where(estimate.widths > HELD, widths, estimate.widths)
