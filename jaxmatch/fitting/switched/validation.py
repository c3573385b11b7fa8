"""How far one branch's fit can be trusted: its posterior, tested on held-out states."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmatch.fitting.core.folds import state_folds
from jaxmatch.fitting.core.noise import noise_level, power, rms, unit_noise
from jaxmatch.fitting.core.sweeps import joined
from jaxmatch.fitting.switched.file_errors import without_errors
from jaxmatch.fitting.switched.growth import sampled
from jaxmatch.fitting.switched.least_squares import Branch, Estimate, posterior_root
from jaxmatch.fitting.switched.network import Form, matrices
from jaxmatch.measurements import Sweep

DRAWS = 8
_MOST_ROWS, _FEWEST_FREQUENCIES = 30_000, 101
# A misfit under this share of the noise's power would not be noticed.
_UNNOTICED = 0.1
# A word with less |S21| matches nothing, and its resonances are far sharper than a useful word's.
# So in judging all words, its error counts as so many times the expected one at most.
_OPAQUE, _MOST_IF_OPAQUE = 0.25, 2.0
# The prior σ of a value that was never seen, in units of the guess at it.
_UNSEEN = 30.0


class Validation(NamedTuple):
    """What a branch's fit is worth.

    Attributes:
        residuals: Its errors on its own data.
        useful: Those of them at which the tuner is not opaque.
        held_out: Its errors on states that it had not seen.
        variance: `(N,)`: how much of each of those errors' mean square the posterior predicts.
        unexplained: Those errors, shrunk to the part that it does not predict.
        usual: The same, with those of opaque words capped.
        deviations: `(DRAWS, unknowns)`: how far the unknowns may be off.
        file_error: The RMS of the files' own errors, which all the errors above are without.
        hidden: The most of that which may be the model's misfit instead.
    """

    residuals: Sweep
    useful: Sweep
    held_out: Sweep
    variance: np.ndarray
    unexplained: Sweep
    usual: Sweep
    deviations: np.ndarray
    file_error: float
    hidden: float


def validate(sweep: Sweep, estimate: Estimate) -> Validation:
    """Hold out each fold of the states in turn, by one linear step from the fit to them all.

    Without a fold's rows, the covariance is Σ = (JᴴJ of the other rows + the priors' precision)⁻¹,
    and the unknowns move by Σ Jᴴr of the fold's rows.
    """
    form = estimate.form
    whole = sampled(sweep, form, max(_FEWEST_FREQUENCIES, _MOST_ROWS // len(sweep.states)))
    sweep, raw = whole.sweep, whole.residuals(estimate)
    clean, fold_of = whole.cleaned(estimate, raw)[0], state_folds(sweep)
    noise = whole.weights(clean)[1]
    folds = [Branch(sweep[fold_of == n], form) for n in np.unique(fold_of)]
    weights = [f.weights(f.cleaned(estimate, f.residuals(estimate))[0], noise)[0] for f in folds]
    parts = [fold.equations(estimate, own) for fold, own in zip(folds, weights, strict=True)]
    information = np.sum([part.matrix for part in parts], axis=0)

    errors, variances, in_full = [], [], []
    for fold, part, own in zip(folds, parts, weights, strict=True):
        root = posterior_root(estimate.widths, information - part.matrix)
        step = root @ (part.vector.conj() @ root).conj()
        changes = _changes(fold, estimate, np.vstack([step, _draws(root)]))
        residuals_here = fold.residuals(estimate)
        changes[..., 0] += residuals_here
        in_full.append(_variance(fold, changes[..., 1:]))
        if estimate.files is not None and fold.by_file:
            shapes = fold.shapes(residuals_here + fold.measured, estimate.files)
            changes = without_errors(shapes, changes, own / estimate.redundancy)[0]
        found = fold.as_sweep(changes[..., 0])
        errors.append(replace(found, s=_at_most(found.s, 2)))
        variances.append(_variance(fold, changes[..., 1:]))
    held_out, variance = joined(errors), np.concatenate(variances)
    opaque = _opaque(np.concatenate([fold.sweep.s for fold in folds]), held_out.s)
    squares, most = power(held_out.s), _MOST_IF_OPAQUE**2 * (noise**2 + variance)
    kept = np.where(opaque, most / np.maximum(squares, most), 1)
    inflation = _inflation(kept * squares - noise**2, variance, noise)
    share = noise**2 / (noise**2 + inflation * variance)
    unexplained, usual = (
        replace(held_out, s=held_out.s * np.sqrt(each)[:, None, None])
        for each in (share, share * kept)
    )

    widths, (column, term, *_) = estimate.widths.copy(), form.unknowns
    unseen = len(form.shared[0]) + np.flatnonzero(unseen_features(form, sweep.states))
    widths[np.isin(column, unseen) & (term == 0)] = _UNSEEN
    # A posterior that is too narrow is so unevenly, and the worst words need more than the mean.
    deviations = _draws(posterior_root(widths, information)) * np.sqrt(3 * inflation - 2)
    shown = float(np.median(variance / np.concatenate(in_full).clip(1e-30)))
    of_files = _file_errors(whole, estimate, raw, shown)
    residuals = whole.as_sweep(clean)
    through = abs(sweep.s[:, 1, 0])
    useful = residuals[through >= min(_OPAQUE, float(np.quantile(through, 0.75)))]
    return Validation(
        residuals, useful, held_out, inflation * variance, unexplained, usual, deviations, *of_files
    )


def _file_errors(
    branch: Branch, estimate: Estimate, residuals: np.ndarray, shown: float
) -> tuple[float, float]:
    """The RMS of the files' errors, and the most of it that may be the model's misfit instead.

    That is what all files have in common. And since only a share of the power of a misfit is
    `shown` once those errors are taken out, what is left bounds the rest of it.
    """
    clean, sizes = branch.cleaned(estimate, residuals)
    if estimate.files is None or not sizes.size:
        return 0.0, 0.0
    common = branch.shapes(residuals + branch.measured, estimate.files) @ sizes.mean(axis=0).ravel()
    errors = residuals - clean, common.swapaxes(0, 1)
    size, in_common = (rms(matrices(branch.by_row(each))) for each in errors)
    left = branch.as_sweep(clean)
    noise = min(noise_level(left), rms(left.s))
    misfit = max(rms(left.s) ** 2 - noise**2, _UNNOTICED * noise**2)
    return size, min(size, np.sqrt(in_common**2 + misfit * max(1 / max(shown, 1e-6) - 1, 0)))


def unseen_features(form: Form, states: np.ndarray) -> np.ndarray:
    """Which bits never moved, or only together with others, and which levels were never set."""
    return np.concatenate([[], *(each.unseen(states[:, k]) for k, each in form.active)])


def _opaque(measured: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The rows that could not be taken for a match, as they were measured or as predicted."""
    predicted = abs(measured + errors)
    # Near a resonance, a linear step overshoots far beyond what is passive.
    seems_clear = (predicted[:, 1, 0] >= _OPAQUE) & (predicted.max(axis=(1, 2)) <= 1)
    return (abs(measured[:, 1, 0]) < _OPAQUE) & ~seems_clear


def _at_most(values: np.ndarray, size: float) -> np.ndarray:
    return values / np.maximum(abs(values) / size, 1)


def _draws(root: np.ndarray) -> np.ndarray:
    return (root @ unit_noise(np.random.default_rng(0), len(root), DRAWS)).T


def _changes(branch: Branch, estimate: Estimate, steps: np.ndarray) -> np.ndarray:
    """What each step does to the outputs, to first order: `(F, M, 3, steps)`."""
    form, parts = estimate.form, []
    series = np.stack([form.series(step) for step in steps], axis=-1)
    for part, network in branch.solved(estimate):
        columns = np.tensordot(form.basis(branch.frequency[part]), series, 1)
        jacobian = network.jacobian()
        moved = jacobian.reshape(len(jacobian), -1, jacobian.shape[-1]) @ columns
        parts.append(moved.reshape(*jacobian.shape[:3], -1))
    return np.concatenate(parts)


def _variance(branch: Branch, changes: np.ndarray) -> np.ndarray:
    """The mean square in S of such changes, `(N,)`, in the sweep's order."""
    return power(matrices(branch.by_row(changes).swapaxes(1, 2))).mean(axis=1)


def _inflation(excess: np.ndarray, variance: np.ndarray, noise: float) -> float:
    """How many times the predicted variance the held-out errors have; at least once."""
    weights = variance / (noise**2 + variance) ** 2
    return float(max(1.0, weights @ excess / max(weights @ variance, 1e-30)))
