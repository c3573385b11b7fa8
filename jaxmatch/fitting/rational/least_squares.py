"""Least squares for one form of the rational model, in float64 on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial.chebyshev import chebvander

from jaxmatch.domain import Domain
from jaxmatch.fitting.rational.warps import WarpBasis
from jaxmatch.measurements import Sweep
from jaxmatch.models.rational import to_unit

_REWEIGHTINGS = 3
# Holds the denominator at one where the data leave it open, as those of on/off switches do.
_LEAST_RIDGE = 1e-22


class Form(NamedTuple):
    """Which rational model is fitted.

    Attributes:
        domain: The band and the controls.
        terms: Chebyshev terms in frequency.
        warps: One basis for each control, or none for lumped controls.
        spread: The prior size of the denominator's coefficients. Against noise, it keeps a
            factor that numerator and denominator share from becoming a pole.
    """

    domain: Domain
    terms: int
    warps: tuple[WarpBasis, ...] = ()
    spread: float = 10.0


class Solution(NamedTuple):
    """Complex coefficients.

    Attributes:
        numerators: `(B, 4)`, where B runs over products of elements, then terms in frequency.
        denominator: `(B,)`. Its constant product is fixed at one, at every frequency.
        warps: For each warp, its basis's weights.
    """

    numerators: np.ndarray
    denominator: np.ndarray
    warps: tuple[np.ndarray, ...] = ()


class Design:
    """A form's basis functions at some points."""

    def __init__(self, form: Form, frequency: np.ndarray, controls: np.ndarray) -> None:
        tone = to_unit(frequency, *form.domain.band)
        self.form = form
        self.series = chebvander(tone, form.terms - 1)
        self.scaled = [
            to_unit(column, control.lower, control.upper)
            for column, control in zip(controls.T, form.domain.controls, strict=True)
        ]
        self.features = [warp.features(tone, controls[:, k]) for k, warp in enumerate(form.warps)]

    def basis(self, warps: Sequence[np.ndarray], derivative: int | None = None) -> np.ndarray:
        """`(N, B)`: the basis, or its derivative by one element."""
        columns = self.series
        for index, element in enumerate(self.scaled):
            if warps:
                element = element + self.features[index] @ warps[index]
            parts = (
                [0 * columns, columns]
                if index == derivative
                else [columns, columns * element[:, None]]
            )
            columns = np.hstack(parts)
        return columns

    def predict(self, solution: Solution) -> np.ndarray:
        """`(N, 4)`: S11, S12, S21, S22."""
        basis = self.basis(solution.warps)
        return basis @ solution.numerators / (basis @ solution.denominator)[:, None]


def residuals(form: Form, solution: Solution, sweep: Sweep) -> np.ndarray:
    """The model's S less the measured S, `(N, 2, 2)`."""
    predicted = Design(form, sweep.frequency, sweep.controls).predict(solution)
    return predicted.reshape(-1, 2, 2) - sweep.s


def unknowns(solution: Solution) -> int:
    """About how many complex numbers were fitted."""
    return sum(part.size for part in (solution.numerators, solution.denominator, *solution.warps))


def solve_lumped(form: Form, sweep: Sweep) -> Solution:
    """Solve N - S D = 0 by linear least squares, reweighted by 1 / D (Sanathanan and Koerner)."""
    basis = Design(form, sweep.frequency, sweep.controls).basis(())
    s = sweep.s.reshape(-1, 4)
    denominator = np.eye(basis.shape[1], dtype=complex)[0]
    variance = 0.0
    for _ in range(_REWEIGHTINGS):
        weighted = basis / abs(basis @ denominator).clip(1e-6)[:, None]
        shared = [-column[:, None] * weighted[:, form.terms :] for column in s.T]
        ridge = np.full(basis.shape[1] - form.terms, variance / form.spread**2)
        system = _Eliminated(weighted, shared, s * weighted[:, :1])
        numerators, denominator[form.terms :] = system.solve(ridge, 0 * ridge)
        variance = np.mean(abs(basis @ numerators / (basis @ denominator)[:, None] - s) ** 2)
    return Solution(numerators, denominator)


def refine(form: Form, start: Solution, sweep: Sweep, iterations: int) -> Solution:
    """Damped Gauss-Newton on the true error. It removes the linear fit's bias, and fits warps."""
    design, s = Design(form, sweep.frequency, sweep.controls), sweep.s.reshape(-1, 4)
    priors = [np.full(len(start.denominator) - form.terms, form.spread)]
    precision = np.concatenate(priors + [warp.priors() for warp in form.warps]) ** -2.0
    splits = np.cumsum([len(priors[0]), *map(len, start.warps)])[:-1]

    def shared_of(solution: Solution) -> np.ndarray:
        return np.concatenate([solution.denominator[form.terms :], *solution.warps])

    def misfit(solution: Solution, ridge: np.ndarray) -> float:
        errors = design.predict(solution) - s
        return float(np.sum(abs(errors) ** 2) + ridge @ abs(shared_of(solution)) ** 2)

    best, damping = start, 1e-7
    for _ in range(iterations):
        system, variance = _linearise(design, best, s)
        ridge, shared = variance * precision, shared_of(best)
        before = after = misfit(best, ridge)
        while after >= before and damping < 1e3:
            change, move = system.solve(ridge + damping * system.scale, ridge * shared)
            free, *warps = np.split(shared + move, splits)
            denominator = np.concatenate([best.denominator[: form.terms], free])
            trial = Solution(best.numerators + change, denominator, tuple(warps))
            if warps:
                trial = _refit_numerators(design, trial, s)
            after = np.nan_to_num(misfit(trial, ridge), nan=np.inf)
            best, damping = (trial, damping / 30) if after < before else (best, damping * 100)
        if after > before * (1 - 2e-3):
            break
    return best


def _linearise(design: Design, at: Solution, s: np.ndarray) -> tuple["_Eliminated", float]:
    basis = design.basis(at.warps)
    denominator = (basis @ at.denominator)[:, None]
    predicted = basis @ at.numerators / denominator
    weighted = basis / denominator
    shared = [[-column[:, None] * weighted[:, design.form.terms :]] for column in predicted.T]
    for index, features in enumerate(design.features):
        slope = design.basis(at.warps, derivative=index) / denominator
        effects = slope @ at.numerators - predicted * (slope @ at.denominator)[:, None]
        for columns, effect in zip(shared, effects.T, strict=True):
            columns.append(effect[:, None] * features)
    system = _Eliminated(weighted, [np.hstack(columns) for columns in shared], s - predicted)
    return system, float(np.mean(abs(s - predicted) ** 2))


def _refit_numerators(design: Design, solution: Solution, s: np.ndarray) -> Solution:
    basis = design.basis(solution.warps)
    weighted = basis / (basis @ solution.denominator)[:, None]
    gram = weighted.conj().T @ weighted
    return solution._replace(numerators=_least_squares(gram, weighted.conj().T @ s))


class _Eliminated:
    """`own @ n[j] + shared[j] @ p = targets[j]` for four outputs j, with n projected out."""

    def __init__(self, own: np.ndarray, shared: list[np.ndarray], targets: np.ndarray) -> None:
        orthonormal, self._triangle = np.linalg.qr(own)
        blocks = [np.column_stack(pair) for pair in zip(shared, targets.T, strict=True)]
        self._inside = [orthonormal.conj().T @ block for block in blocks]
        outside = [b - orthonormal @ inside for b, inside in zip(blocks, self._inside, strict=True)]
        self._reduced = np.asarray(np.linalg.qr(np.vstack(outside), mode="r"))
        self.scale = float(np.mean(abs(self._reduced[:, :-1]) ** 2) * len(self._reduced))

    def solve(self, ridge: np.ndarray, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """n and p, with `ridge |p|² + 2 Re(pull* p)` added to the squared error."""
        root = np.sqrt(ridge + _LEAST_RIDGE)
        matrix = np.vstack([self._reduced[:, :-1], np.diag(root)])
        p = _least_squares(matrix, np.concatenate([self._reduced[:, -1], -pull / root]))
        left = np.column_stack([inside[:, -1] - inside[:, :-1] @ p for inside in self._inside])
        return _least_squares(self._triangle, left), p


def _least_squares(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    return scipy.linalg.lstsq(matrix, right, cond=1e-13, lapack_driver="gelsy")[0]
