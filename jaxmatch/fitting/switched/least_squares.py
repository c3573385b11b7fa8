"""Fitting one branch: Levenberg-Marquardt under Gaussian priors whose widths are learnt too.

The widths follow MacKay's evidence rule (Neural Computation 4, 1992), so a term that the data do
not ask for fades away. Rows far from the fit count for less, as under Cauchy noise: a bad file, or
a resonance that the fit has not found yet, then cannot pull it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxmatch.fitting.core.damping import Linearised, Schedule, levenberg_marquardt
from jaxmatch.fitting.core.noise import asymmetry, power
from jaxmatch.fitting.switched.network import HELD, Form, SolvedNetwork, matrices, outputs
from jaxmatch.measurements import Sweep

_ROWS_AT_ONCE = 600
_DAMPING = Schedule(first=1e-6, down=10, up=10, retry=1e-7)
# A row counts half if its mean square error is this many times the usual one.
_OUTLYING = 12.0
# Data that has been through float32 is no cleaner than this, and no match needs more.
_LEAST_NOISE = 2e-6
# A prior that shrank to nothing could never grow again, and would claim to know its terms.
_NARROWEST = 0.03


class Estimate(NamedTuple):
    """A form's unknowns, and their priors' σ.

    Attributes:
        noise: The usual RMS residual of the rows that were fitted.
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


# An estimate with its residuals.
_Point = tuple[Estimate, np.ndarray]


class NormalEquations(NamedTuple):
    """JᴴJ and Jᴴr of some rows, weighted."""

    matrix: np.ndarray
    vector: np.ndarray


class Branch:
    """The sweep of one branch for a form's elements, as F frequencies by up to M states.

    Attributes:
        frequency: `(F,)`.
        used: `(F, M)`: false for padding.
        measured: `(F, M, 3)`: the `outputs`.
    """

    def __init__(self, sweep: Sweep, form: Form) -> None:
        self.frequency, counts = np.unique(sweep.frequency, return_counts=True)
        self.sweep, self.used = sweep, np.arange(counts.max()) < counts[:, None]
        self._rows = np.zeros(self.used.shape, int)
        self._rows[self.used] = np.argsort(sweep.frequency, kind="stable")
        self.measured = outputs(sweep.s)[self._rows]
        self._features = form.features(sweep.controls)[self._rows]
        # With few states a fit can follow the noise, which still shows between S12 and S21.
        self._least_noise = max(0.9 * asymmetry(sweep.s, robust=True), _LEAST_NOISE)

    def by_row(self, table: np.ndarray) -> np.ndarray:
        """Values `(F, M, ...)` in the order of the sweep, `(N, ...)`."""
        return table[self.used][np.argsort(self._rows[self.used])]

    def solved(self, estimate: Estimate) -> Iterator[tuple[slice, SolvedNetwork]]:
        """A few frequencies at a time, which stay in the cache."""
        form, step = estimate.form, max(1, _ROWS_AT_ONCE // (10 + self.used.shape[1]))
        for start in range(0, len(self.frequency), step):
            part = slice(start, start + step)
            yield part, form.solve(estimate.solution, self.frequency[part], self._features[part])

    def residuals(self, estimate: Estimate) -> np.ndarray:
        """The model's outputs less the measured ones, `(F, M, 3)`."""
        return np.concatenate([each.s for _, each in self.solved(estimate)]) - self.measured

    def residual_sweep(self, estimate: Estimate) -> Sweep:
        """The model's S less the measured one."""
        model = matrices(self.by_row(self.residuals(estimate) + self.measured))
        return replace(self.sweep, s=model - self.sweep.s)

    def equations(self, estimate: Estimate, weights: np.ndarray) -> NormalEquations:
        """The normal equations, with `weights` `(F, M)` on the rows' squared residuals."""
        form = estimate.form
        column, term = form.unknowns[:2]
        basis = form.basis(self.frequency, 2 * form.terms - 1)
        size = column[-1] + 1
        moments, vector = np.zeros((len(basis.T), 2 * size * size)), np.zeros((form.terms, size))
        for part, network in self.solved(estimate):
            root = np.sqrt(weights[part] / estimate.redundancy)[..., None]
            jacobian = (network.jacobian() * root[..., None]).reshape(len(root), -1, size)
            residuals = ((network.s - self.measured[part]) * root).reshape(len(root), -1, 1)
            adjoint = jacobian.conj().swapaxes(1, 2)
            moments += basis[part].T @ (adjoint @ jacobian).reshape(len(root), -1).view(float)
            vector = vector + basis[part, : form.terms].T @ (adjoint @ residuals)[..., 0]
        # The product of two Chebyshev polynomials is the mean of two others.
        table, pairs = moments.view(complex).ravel(), column[:, None] * size + column[None]
        orders = term[:, None] + term[None], abs(term[:, None] - term[None])
        matrix = sum(table[order * size**2 + pairs] for order in orders) / 2
        return NormalEquations(np.asarray(matrix), vector[term, column])

    def weights(
        self, residuals: np.ndarray, noise: float | None = None
    ) -> tuple[np.ndarray, float]:
        """Each row's weight, and the usual RMS error of one output unless that is given."""
        squares = power(residuals, -1)
        # The median of the mean of three exponential variables is 0.89 of their mean.
        usual = max(float(np.median(squares[self.used])) / 0.89, self._least_noise**2)
        usual = usual if noise is None else noise**2
        return self.used / (usual + squares / _OUTLYING), float(np.sqrt(usual))

    def refine(
        self, estimate: Estimate, steps: int, learn: bool = False, settled: float = 1e-3
    ) -> Estimate:
        """Descend until a step gains less than `settled` for each row; and `learn` the priors."""
        least_gain = settled * self.used.sum() / estimate.redundancy

        def linearise(point: _Point) -> Linearised[_Point]:
            given, residuals = point
            weights, noise = self.weights(residuals)
            equations = self.equations(given, weights)
            at = given._replace(widths=_learnt_widths(given, equations)) if learn else given
            loss = self.loss(at, residuals, noise)

            def tried(trial: Estimate) -> tuple[_Point, float]:
                residuals = self.residuals(trial)
                return (trial, residuals), self.loss(trial, residuals, noise)

            def step(damping: float) -> tuple[_Point, float]:
                trial = stepped(at, equations, damping)
                if (result := tried(trial))[1] < loss:
                    return result
                # Networks that give the same S lie along curved valleys. A long step leaves the
                # valley, so a short one back to its floor follows.
                back = self.equations(trial, weights)
                return tried(stepped(trial, back, max(100 * damping, 1e-6)))

            still_learning = np.mean(abs(np.log(at.widths / given.widths))) >= 0.1
            return Linearised((at, residuals), loss, step, -1 if still_learning else least_gain)

        start = estimate, self.residuals(estimate)
        estimate, residuals = levenberg_marquardt(linearise, start, steps, _DAMPING)
        return estimate._replace(noise=self.weights(residuals)[1])

    def determined(self, estimate: Estimate) -> float:
        """How many of the unknowns the data determine, rather than the priors."""
        matrix = self.equations(estimate, self.weights(self.residuals(estimate))[0]).matrix
        root = posterior_root(estimate.widths, matrix) / estimate.widths[:, None]
        return float(len(root) - np.sum(abs(root) ** 2))

    def loss(self, estimate: Estimate, residuals: np.ndarray, noise: float) -> float:
        """Σ 3c ln(1 + mean|r|² / cσ²) / redundancy + Σ|unknown / width|², for c = `_OUTLYING`."""
        squares = power(residuals, -1)[self.used] / noise**2
        misfit = 3 * _OUTLYING * np.log1p(squares / _OUTLYING).sum() / estimate.redundancy
        return float(misfit + np.sum(abs(estimate.solution / estimate.widths) ** 2))


def stepped(estimate: Estimate, equations: NormalEquations, damping: float = 0.0) -> Estimate:
    """After a Gauss-Newton step, x − (JᴴJ + P)⁻¹ (Jᴴr + P x), with the priors' precision P."""
    widths = estimate.widths
    gradient = widths * equations.vector + estimate.solution / widths
    factor = _factor(widths, equations.matrix, damping)
    step = widths * linalg.cho_solve((factor, False), gradient, False, False)
    return estimate._replace(solution=estimate.solution - step)


def posterior_root(widths: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """R such that R Rᴴ is the covariance of the unknowns."""
    return widths[:, None] * linalg.lapack.ztrtri(_factor(widths, matrix, 0.0))[0]


def _factor(widths: np.ndarray, matrix: np.ndarray, damping: float) -> np.ndarray:
    """Cholesky's of the precision, in units of the priors' widths."""
    scaled = matrix * np.outer(widths, widths)
    diagonal = np.diag_indices(len(widths))
    scaled[diagonal] = scaled[diagonal].real * (1 + damping + 1e-12) + 1
    return linalg.cholesky(scaled, check_finite=False)


def _learnt_widths(estimate: Estimate, equations: NormalEquations) -> np.ndarray:
    """Each group's σ² becomes Σ|x|² over the number of its unknowns that the data determine."""
    group, widths = estimate.form.unknowns.group, estimate.widths
    # The widths are cheap to update beside the equations, so they are updated more often.
    for _ in range(2):
        root = linalg.lapack.ztrtri(_factor(widths, equations.matrix, 0.0))[0]
        gradient = widths * equations.vector + estimate.solution / widths
        solution = estimate.solution - widths * (root @ (gradient.conj() @ root).conj())
        determined = np.bincount(group, 1 - len(root) * power(root, -1))
        # A group that the data hardly touch keeps its width.
        squares = np.bincount(group, abs(solution) ** 2)[group] + 0.3 * widths**2
        learnt = np.sqrt(squares / (determined[group] + 0.3)).clip(widths / 3, widths * 3)
        widths = learnt.clip(_NARROWEST * _LEAST_NOISE, 10.0)
    return np.where(estimate.widths > HELD, widths, estimate.widths)
