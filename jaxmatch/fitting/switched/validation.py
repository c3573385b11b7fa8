"""How far one branch's fit can be trusted: its posterior, tested on held-out states."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmatch.fitting import holdout
from jaxmatch.fitting.switched.growth import errors_of
from jaxmatch.fitting.switched.least_squares import (
    Branch,
    Estimate,
    mean_power,
    posterior_root,
)
from jaxmatch.fitting.switched.network import Form, Traces, matrices
from jaxmatch.measurements import Sweep

DRAWS = 8
_FOLDS = 5
_MOST_ROWS = 30_000
# The prior σ of a value that was never seen, in units of the guess at it.
_UNSEEN = 30.0


class Verdict(NamedTuple):
    """What a branch's fit is worth.

    Attributes:
        left: Its errors on its own data.
        held_out: The errors on states that it had not seen.
        surprises: Those errors, less the part that the posterior foresaw.
        deviations: `(DRAWS, unknowns)`: how far the unknowns may be off.
    """

    left: Sweep
    held_out: Sweep
    surprises: Sweep
    deviations: np.ndarray


def judge(sweep: Sweep, estimate: Estimate) -> Verdict:
    """Hold out each fifth of the states in turn, by one linear step from the fit to them all."""
    form, sweep = estimate.form, holdout.thinned(sweep, _MOST_ROWS)
    whole = Branch(Traces.of(sweep), form)
    left, numbers = errors_of(whole, estimate), holdout.state_numbers(sweep) % _FOLDS
    noise = whole.weights(whole.errors(estimate))[1]
    folds = [Branch(Traces.of(sweep[numbers == n]), form) for n in np.unique(numbers)]
    parts = [f.equations(estimate, f.weights(f.errors(estimate), noise)[0]) for f in folds]
    total = np.sum([part.matrix for part in parts], axis=0)

    errors, foreseen = [], []
    for fold, part in zip(folds, parts, strict=True):
        root = posterior_root(estimate.widths, total - part.matrix)
        step = root @ (part.vector.conj() @ root).conj()
        changes, own = (
            _changes(fold, estimate, np.vstack([step, _draws(root)])),
            errors_of(fold, estimate),
        )
        errors.append(replace(own, s=_at_most(own.s + changes[:, 0], 2)))
        foreseen.append(mean_power(changes[:, 1:].reshape(len(own), -1)))
    held_out, variance = holdout.joined(errors), np.concatenate(foreseen)
    power = mean_power(held_out.s.reshape(-1, 4))
    widening = _widening(power - noise**2, variance, noise)
    share = noise**2 / (noise**2 + widening * variance)
    surprises = replace(held_out, s=held_out.s * np.sqrt(share)[:, None, None])

    widths, (column, term, *_) = estimate.widths.copy(), form.unknowns
    unseen = len(form.shared[0]) + np.flatnonzero(unseen_features(form, sweep.states))
    widths[np.isin(column, unseen) & (term == 0)] = _UNSEEN
    # A posterior that is too narrow is so unevenly, and the worst words need more than the mean.
    return Verdict(
        left, held_out, surprises, _draws(posterior_root(widths, total)) * np.sqrt(3 * widening - 2)
    )


def unseen_features(form: Form, states: np.ndarray) -> np.ndarray:
    """Which bits never moved, or only together with others, and which levels were never set."""
    return np.concatenate([[], *(each.unseen(states[:, k]) for k, each in form.active)])


def _at_most(values: np.ndarray, size: float) -> np.ndarray:
    return values / np.maximum(abs(values) / size, 1)


def _draws(root: np.ndarray) -> np.ndarray:
    normal = np.random.default_rng(0).normal(size=(len(root), DRAWS, 2)) @ [1, 1j] / np.sqrt(2)
    return (root @ normal).T


def _changes(branch: Branch, estimate: Estimate, steps: np.ndarray) -> np.ndarray:
    """What each step does to S, to first order: `(N, steps, 2, 2)`, in the order of `errors_of`."""
    form, traces, parts = estimate.form, branch.traces, []
    series = np.stack([form.series(step) for step in steps], axis=-1)
    for part, response in branch.responses(estimate):
        columns = np.tensordot(form.basis(traces.frequency[part]), series, 1)
        slopes = response.slopes()
        moved = slopes.reshape(len(slopes), -1, slopes.shape[-1]) @ columns
        parts.append(matrices(moved.reshape(*slopes.shape[:3], -1).swapaxes(-1, -2)))
    return np.concatenate(parts)[traces.used][np.argsort(traces.rows[traces.used])]


def _widening(excess: np.ndarray, variance: np.ndarray, noise: float) -> float:
    """How many times the foreseen variance the held-out errors have; at least once."""
    weights = variance / (noise**2 + variance) ** 2
    return float(max(1.0, weights @ excess / max(weights @ variance, 1e-30)))
