"""How far one branch's fit can be trusted: its posterior, tested on held-out states."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmatch.fitting.core.folds import state_folds
from jaxmatch.fitting.core.noise import power, unit_noise
from jaxmatch.fitting.core.sweeps import joined, thinned
from jaxmatch.fitting.switched.least_squares import Branch, Estimate, posterior_root
from jaxmatch.fitting.switched.network import Form, matrices
from jaxmatch.measurements import Sweep

DRAWS = 8
_MOST_ROWS = 30_000
# The prior σ of a value that was never seen, in units of the guess at it.
_UNSEEN = 30.0


class Validation(NamedTuple):
    """What a branch's fit is worth.

    Attributes:
        residuals: Its errors on its own data.
        held_out: Its errors on states that it had not seen.
        variance: `(N,)`: how much of each of those errors' mean square the posterior predicts.
        unexplained: Those errors, shrunk to the part that it does not predict.
        deviations: `(DRAWS, unknowns)`: how far the unknowns may be off.
    """

    residuals: Sweep
    held_out: Sweep
    variance: np.ndarray
    unexplained: Sweep
    deviations: np.ndarray


def validate(sweep: Sweep, estimate: Estimate) -> Validation:
    """Hold out each fold of the states in turn, by one linear step from the fit to them all.

    Without a fold's rows, the covariance is Σ = (JᴴJ of the other rows + the priors' precision)⁻¹,
    and the unknowns move by Σ Jᴴr of the fold's rows.
    """
    form, sweep = estimate.form, thinned(sweep, _MOST_ROWS)
    whole, fold_of = Branch(sweep, form), state_folds(sweep)
    noise = whole.weights(whole.residuals(estimate))[1]
    folds = [Branch(sweep[fold_of == n], form) for n in np.unique(fold_of)]
    parts = [f.equations(estimate, f.weights(f.residuals(estimate), noise)[0]) for f in folds]
    information = np.sum([part.matrix for part in parts], axis=0)

    errors, variances = [], []
    for fold, part in zip(folds, parts, strict=True):
        root = posterior_root(estimate.widths, information - part.matrix)
        step = root @ (part.vector.conj() @ root).conj()
        changes = _changes(fold, estimate, np.vstack([step, _draws(root)]))
        own = fold.residual_sweep(estimate)
        errors.append(replace(own, s=_at_most(own.s + changes[:, 0], 2)))
        variances.append(power(changes[:, 1:]).mean(axis=1))
    held_out, variance = joined(errors), np.concatenate(variances)
    inflation = _inflation(power(held_out.s) - noise**2, variance, noise)
    share = noise**2 / (noise**2 + inflation * variance)
    unexplained = replace(held_out, s=held_out.s * np.sqrt(share)[:, None, None])

    widths, (column, term, *_) = estimate.widths.copy(), form.unknowns
    unseen = len(form.shared[0]) + np.flatnonzero(unseen_features(form, sweep.states))
    widths[np.isin(column, unseen) & (term == 0)] = _UNSEEN
    # A posterior that is too narrow is so unevenly, and the worst words need more than the mean.
    deviations = _draws(posterior_root(widths, information)) * np.sqrt(3 * inflation - 2)
    residuals = whole.residual_sweep(estimate)
    return Validation(residuals, held_out, inflation * variance, unexplained, deviations)


def unseen_features(form: Form, states: np.ndarray) -> np.ndarray:
    """Which bits never moved, or only together with others, and which levels were never set."""
    return np.concatenate([[], *(each.unseen(states[:, k]) for k, each in form.active)])


def _at_most(values: np.ndarray, size: float) -> np.ndarray:
    return values / np.maximum(abs(values) / size, 1)


def _draws(root: np.ndarray) -> np.ndarray:
    return (root @ unit_noise(np.random.default_rng(0), len(root), DRAWS)).T


def _changes(branch: Branch, estimate: Estimate, steps: np.ndarray) -> np.ndarray:
    """What each step does to S, to first order: `(N, steps, 2, 2)`, in the sweep's order."""
    form, parts = estimate.form, []
    series = np.stack([form.series(step) for step in steps], axis=-1)
    for part, network in branch.solved(estimate):
        columns = np.tensordot(form.basis(branch.frequency[part]), series, 1)
        jacobian = network.jacobian()
        moved = jacobian.reshape(len(jacobian), -1, jacobian.shape[-1]) @ columns
        parts.append(matrices(moved.reshape(*jacobian.shape[:3], -1).swapaxes(-1, -2)))
    return branch.by_row(np.concatenate(parts))


def _inflation(excess: np.ndarray, variance: np.ndarray, noise: float) -> float:
    """How many times the predicted variance the held-out errors have; at least once."""
    weights = variance / (noise**2 + variance) ** 2
    return float(max(1.0, weights @ excess / max(weights @ variance, 1e-30)))
