"""Fitting one branch: Levenberg-Marquardt under Gaussian priors whose widths are learnt too.

The widths follow MacKay's evidence rule (Neural Computation 4, 1992), so a term that the data do
not ask for fades away. Rows far from the fit count for less, as under Cauchy noise: a bad file, or
a resonance that the fit has not found yet, then cannot pull it. The errors of single files are
unknowns too, which are eliminated from the equations.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxmatch.fitting.core.damping import Linearised, Schedule, levenberg_marquardt
from jaxmatch.fitting.core.noise import asymmetry, power, unit_noise
from jaxmatch.fitting.core.sweeps import state_numbers
from jaxmatch.fitting.switched.file_errors import (
    FileEquations,
    error_shapes,
    file_equations,
    without_errors,
)
from jaxmatch.fitting.switched.network import HELD, Form, SolvedNetwork, matrices, outputs
from jaxmatch.measurements import Sweep

_ROWS_AT_ONCE, _FEWEST_FREQUENCIES = 600, 4
_DAMPING = Schedule(first=1e-6, down=10, up=10, retry=1e-7)
# A row counts half if its mean square error is this many times the usual one.
_OUTLYING = 12.0
# Data that has been through float32 is no cleaner than this, and no match needs more.
_LEAST_NOISE = 2e-6
# A prior that shrank to nothing could never grow again, and would claim to know its terms.
_NARROWEST = 0.03
# The table of frequencies by files may have so many places for each row.
_SPARSEST = 3
# Enough to tell how much of the files' errors the network could take on itself.
_DRAWS = 4
# The files' errors and the rows' weights depend on each other, and are found in turns.
_REWEIGHTINGS = 3


class Estimate(NamedTuple):
    """A form's unknowns, and their priors' σ.

    Attributes:
        noise: The usual RMS residual of the rows that were fitted.
        redundancy: How many rows are worth one, if a misfit repeats along a file's frequencies.
        files: The prior σ of each of the `error_shapes`, if the files may have such errors.
    """

    form: Form
    solution: np.ndarray
    widths: np.ndarray
    noise: float = np.inf
    redundancy: float = 1.0
    files: np.ndarray | None = None

    def as_form(self, form: Form) -> "Estimate":
        """A start for a form with the same roles, whose priors are still to be learnt."""
        widths = form.unknowns.width
        solution = form.carried_over(self.form, self.solution, 0j * widths)
        return Estimate(form, solution, widths, files=self.files)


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
        by_file: Whether each column is one file. Scattered rows are packed instead.
    """

    def __init__(self, sweep: Sweep, form: Form) -> None:
        self.frequency, place = np.unique(sweep.frequency, return_inverse=True)
        states = state_numbers(sweep)
        repeat = _earlier_copies(place * len(sweep) + states)
        file = np.unique(repeat * len(sweep) + states, return_inverse=True)[1]
        self.by_file = len(self.frequency) * (file.max() + 1) <= _SPARSEST * len(sweep)
        column = file if self.by_file else _earlier_copies(place)
        self._rows = np.zeros((len(self.frequency), column.max() + 1), int)
        self.sweep, self.used, self._form = sweep, self._rows > 0, form
        self._rows[place, column], self.used[place, column] = np.arange(len(sweep)), True
        self.measured = outputs(sweep.s)[self._rows]
        self._features = form.features(sweep.controls)[self._rows]
        # With few states a fit can follow the noise, which still shows between S12 and S21.
        self._least_noise = max(0.9 * asymmetry(sweep.s, robust=True), _LEAST_NOISE)

    def shapes(
        self, s: np.ndarray, widths: np.ndarray | float = 1.0, part: slice = slice(None)
    ) -> np.ndarray:
        """The `error_shapes` of the model's outputs `s`, at a part of the frequencies."""
        frequency, band, delays = self.frequency[part], self._form.band, self._form.delays
        turns = None if delays.seconds is None else delays.turns(frequency, band)
        return error_shapes(s, frequency / band[1], turns, widths)

    def by_row(self, table: np.ndarray) -> np.ndarray:
        """Values `(F, M, ...)` in the order of the sweep, `(N, ...)`."""
        return table[self.used][np.argsort(self._rows[self.used])]

    def solved(self, estimate: Estimate) -> Iterator[tuple[slice, SolvedNetwork]]:
        """A few frequencies at a time, which stay in the cache."""
        form = estimate.form
        step = max(_FEWEST_FREQUENCIES, _ROWS_AT_ONCE // (10 + self.used.shape[1]))
        for start in range(0, len(self.frequency), step):
            part = slice(start, start + step)
            yield part, form.solve(estimate.solution, self.frequency[part], self._features[part])

    def residuals(self, estimate: Estimate) -> np.ndarray:
        """The model's outputs less the measured ones, `(F, M, 3)`."""
        return np.concatenate([each.s for _, each in self.solved(estimate)]) - self.measured

    def cleaned(self, estimate: Estimate, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Residuals without their files' own errors; and those errors, in the priors' widths."""
        clean, sizes = residuals, np.zeros(0)
        if estimate.files is not None and self.by_file:
            shapes = self.shapes(residuals + self.measured, estimate.files)
            for _ in range(_REWEIGHTINGS):
                weights = self.weights(clean)[0] / estimate.redundancy
                clean, sizes = without_errors(shapes, residuals, weights)
        return clean, sizes

    def as_sweep(self, residuals: np.ndarray) -> Sweep:
        """Residuals `(F, M, 3)` as errors in S, with what S12 and S21 differ by."""
        model = matrices(self.by_row(residuals + self.measured))
        return replace(self.sweep, s=model - self.sweep.s)

    def residual_sweep(self, estimate: Estimate) -> Sweep:
        """The model's S less the measured one, without the files' own errors."""
        return self.as_sweep(self.cleaned(estimate, self.residuals(estimate))[0])

    def equations(self, estimate: Estimate, weights: np.ndarray) -> NormalEquations:
        """The normal equations, with `weights` `(F, M)` on the rows' squared residuals."""
        return _reduced(*self._joint_equations(estimate, weights))

    def _joint_equations(
        self, estimate: Estimate, weights: np.ndarray
    ) -> tuple[NormalEquations, FileEquations | None]:
        form, weights = estimate.form, weights / estimate.redundancy
        column, term = form.unknowns[:2]
        basis = form.basis(self.frequency, 2 * form.terms - 1)
        size, errors = column[-1] + 1, []
        moments, vector = np.zeros((len(basis.T), 2 * size * size)), np.zeros((form.terms, size))
        files, shapes = estimate.files if self.by_file else None, []
        count = 0 if files is None else np.count_nonzero(files)
        cross = np.zeros((self.used.shape[1], count, form.terms, size), complex)
        for part, network in self.solved(estimate):
            root = np.sqrt(weights[part])[..., None]
            jacobian = network.jacobian()
            jacobian *= root[..., None]
            errors.append((network.s - self.measured[part]) * root)
            flat = jacobian.reshape(len(root), -1, size)
            adjoint = flat.conj().swapaxes(1, 2)
            moments += basis[part].T @ (adjoint @ flat).reshape(len(root), -1).view(float)
            gradients = (adjoint @ errors[-1].reshape(len(root), -1, 1))[..., 0]
            vector = vector + basis[part, : form.terms].T @ gradients
            if files is not None:
                shapes.append(self.shapes(network.s, files, part) * root.swapaxes(0, 1)[..., None])
                cross += _by_file(shapes[-1], basis[part, : form.terms], jacobian)
        own = NormalEquations(_from_moments(moments, column, term), vector[term, column])
        if files is None:
            return own, None
        cross = cross[..., term, column]
        return own, file_equations(np.hstack(shapes), np.vstack(errors), cross, files)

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
            weights, noise = self.weights(self.cleaned(given, residuals)[0])
            own, files = self._joint_equations(given, weights)
            at, equations = given, _reduced(own, files)
            if learn and files and given.redundancy == 1:
                files = files.learnt(*_step_and_draws(given, equations))
                at, equations = at._replace(files=files and files.widths), _reduced(own, files)
            at = at._replace(widths=_learnt_widths(at, equations)) if learn else at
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
        return estimate._replace(noise=self.weights(self.cleaned(estimate, residuals)[0])[1])

    def determined(self, estimate: Estimate) -> float:
        """How many of the unknowns the data determine, rather than the priors."""
        matrix = self.equations(estimate, self.weights(self.residuals(estimate))[0]).matrix
        root = posterior_root(estimate.widths, matrix) / estimate.widths[:, None]
        return float(len(root) - np.sum(abs(root) ** 2))

    def loss(self, estimate: Estimate, residuals: np.ndarray, noise: float) -> float:
        """Σ 3c ln(1 + mean|r|² / cσ²) / redundancy + Σ|unknown / width|², for c = `_OUTLYING`."""
        residuals, sizes = self.cleaned(estimate, residuals)
        squares = power(residuals, -1)[self.used] / noise**2
        misfit = 3 * _OUTLYING * np.log1p(squares / _OUTLYING).sum() / estimate.redundancy
        return float(
            misfit + np.sum(abs(np.append(estimate.solution / estimate.widths, sizes)) ** 2)
        )


def stepped(estimate: Estimate, equations: NormalEquations, damping: float = 0.0) -> Estimate:
    """After a Gauss-Newton step, x − (JᴴJ + P)⁻¹ (Jᴴr + P x), with the priors' precision P."""
    step = _step(estimate, equations, _factor(estimate.widths, equations.matrix, damping))
    return estimate._replace(solution=estimate.solution + step)


def posterior_root(widths: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """R such that R Rᴴ is the covariance of the unknowns."""
    return widths[:, None] * linalg.lapack.ztrtri(_factor(widths, matrix, 0.0))[0]


def _factor(widths: np.ndarray, matrix: np.ndarray, damping: float) -> np.ndarray:
    """Cholesky's of the precision, in units of the priors' widths."""
    # In Fortran's order, which LAPACK would otherwise copy it to.
    scaled = np.multiply(matrix, widths[:, None], order="F")
    scaled *= widths
    diagonal = np.diag_indices(len(widths))
    scaled[diagonal] = scaled[diagonal].real * (1 + damping + 1e-12) + 1
    return linalg.cholesky(scaled, overwrite_a=True, check_finite=False)


def _earlier_copies(values: np.ndarray) -> np.ndarray:
    """For each value, how often it has come before."""
    order = np.argsort(values, kind="stable")
    return (np.arange(len(values)) - np.searchsorted(values[order], values[order]))[order.argsort()]


def _from_moments(moments: np.ndarray, column: np.ndarray, term: np.ndarray) -> np.ndarray:
    """JᴴJ, from the columns' own summed under each Chebyshev polynomial.

    The product of two of those polynomials is the mean of two others.
    """
    size = column[-1] + 1
    halves = moments.view(complex).reshape(-1, size, size) / 2
    matrix = np.empty((len(term), len(term)), complex, order="F")
    for own in np.unique(term):
        others, chosen = np.arange(term.max() + 1), column[term == own]
        block = halves[own + others][..., chosen] + halves[abs(own - others)][..., chosen]
        matrix[:, term == own] = block[term, column]
    return matrix


def _by_file(shapes: np.ndarray, basis: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """ΦᴴJ of each file under each Chebyshev polynomial, `(M, q, terms, columns)`."""
    files, size = len(shapes), jacobian.shape[-1]
    series = (shapes.conj()[..., None] * basis[:, None, None]).reshape(files, 3 * len(basis), -1)
    products = series.swapaxes(1, 2) @ jacobian.swapaxes(0, 1).reshape(files, -1, size)
    return products.reshape(files, shapes.shape[-1], -1, size)


def _reduced(own: NormalEquations, files: FileEquations | None) -> NormalEquations:
    """The network's equations, with any errors of the files eliminated."""
    if files is None:
        return own
    matrix, vector = files.absorbed()
    return NormalEquations(own.matrix - matrix, own.vector - vector)


def _step_and_draws(estimate: Estimate, equations: NormalEquations) -> tuple[np.ndarray, ...]:
    """The Gauss-Newton step, and draws `(unknowns, draws)` from the posterior around its end."""
    widths, factor = estimate.widths, _factor(estimate.widths, equations.matrix, 0.0)
    noise = unit_noise(np.random.default_rng(0), len(widths), _DRAWS)
    draws = widths[:, None] * linalg.solve_triangular(factor, noise, check_finite=False)
    return _step(estimate, equations, factor), draws


def _step(estimate: Estimate, equations: NormalEquations, factor: np.ndarray) -> np.ndarray:
    gradient = estimate.widths * equations.vector + estimate.solution / estimate.widths
    return -estimate.widths * linalg.cho_solve((factor, False), gradient, False, False)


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
