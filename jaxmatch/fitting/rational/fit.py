"""Fit the rational model: choose its form by validation, then solve on all the data."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmatch.domain import Domain
from jaxmatch.fitting import holdout
from jaxmatch.fitting.coverage import FEWEST_TO_VALIDATE, Disagreement, gap_errors
from jaxmatch.fitting.rational.least_squares import (
    Design,
    Form,
    Solution,
    refine,
    residuals,
    solve_lumped,
    unknowns,
)
from jaxmatch.fitting.rational.poles import has_pole
from jaxmatch.fitting.rational.warps import WarpBasis, real_pairs
from jaxmatch.fitting.states import MOST_CONTROLS, check_states, determine_a_model, states_needed
from jaxmatch.measurements import Sweep
from jaxmatch.models.rational import RationalModel

Progress = Callable[[str, int, int], None]

_TERMS = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 17, 20, 24, 30, 38, 48, 60, 76, 96, 128)
_WARP_DEGREES = (2, 3, 4, 6, 8, 11)
_MOST_ROWS = 100_000
_SELECTION_ROWS = 6000
_WARP_SELECTION_ROWS = 2500
# Data that has been through float32 is no cleaner than this.
_ROUNDING = 3e-7
# A larger form must lower the validation error by this factor.
_CLEAR_GAIN = 0.97


class PoleError(ValueError):
    """No rational model of a sweep is free of poles."""


class RationalFit(NamedTuple):
    """A model, and whether what it leaves unexplained is only noise."""

    model: RationalModel
    down_to_noise: bool


def fit_rational(sweep: Sweep, domain: Domain, progress: Progress) -> RationalFit:
    """The lumped model; or, if that leaves more than noise, a warped one that validates better."""
    if len(domain.controls) > MOST_CONTROLS:
        raise ValueError(
            f"the rational model takes up to {MOST_CONTROLS} controls, and the sweep has "
            f"{len(domain.controls)}: use kind='auto'"
        )
    check_states(domain, sweep.states)
    sweep = holdout.thinned(sweep, _MOST_ROWS)
    terms, between_frequencies = _choose_terms(domain, sweep, progress)
    form = Form(domain, terms)
    best = _finish(form, solve_lumped(form, sweep), sweep, between_frequencies)
    if best is None or not best.down_to_noise:
        warped = _choose_warps(form, sweep, progress)
        other = warped and _finish(*warped, sweep, 0.0)
        if other and (best is None or _error(other) < _CLEAR_GAIN * _error(best)):
            best = other
    if best is None:
        raise PoleError(
            "every rational model of this sweep has a pole inside the domain: the controls do not "
            "act as lumped elements. Use kind='auto', or measure more states"
        )
    accuracy = replace(best.model.accuracy, gaps=gap_errors(sweep, lambda: _next_term(form, sweep)))
    return best._replace(model=replace(best.model, accuracy=accuracy))


def _next_term(form: Form, sweep: Sweep) -> Disagreement:
    """What one more term in frequency changes; or one fewer, if the sweep allows no more."""
    sample = holdout.thinned(sweep, _SELECTION_ROWS)
    longer = form.terms < len(np.unique(sample.frequency))
    forms = form, form._replace(terms=form.terms + (1 if longer else -1))
    fits = [(each, solve_lumped(each, sample)) for each in forms]
    return lambda *points: np.subtract(*(Design(each, *points).predict(at) for each, at in fits))


def _error(fit: RationalFit) -> float:
    return float(fit.model.accuracy.held_out_mae)


def _choose_terms(domain: Domain, sweep: Sweep, progress: Progress) -> tuple[int, float]:
    """The terms in frequency, and by how much held-out rows are worse than fitted ones."""
    sample = holdout.thinned(sweep, _SELECTION_ROWS)
    frequencies, place = np.unique(sample.frequency, return_inverse=True)
    if len(frequencies) < FEWEST_TO_VALIDATE:
        # Too few to spare: each one is needed to follow the curve at all.
        return len(frequencies), 0.0
    held = (place % 5 == 2) & (place < len(frequencies) - 1)
    training, validation = sample[~held], sample[held]
    needed = states_needed(len(domain.controls))
    most = max(1, min(len(np.unique(training.frequency)) - 1, len(training) // needed))
    best, best_error, excess, misses = 1, np.inf, 0.0, 0
    for number, terms in enumerate(each for each in _TERMS if each <= most):
        progress("choosing the order", number, len(_TERMS))
        form = Form(domain, terms)
        solution = solve_lumped(form, training)
        error = holdout.rms(residuals(form, solution, validation))
        misses += 1
        if error < 0.997 * best_error:
            fitted = _noise_of_fit(residuals(form, solution, training), solution)
            excess = np.sqrt(max(error**2 - 1.2 * fitted**2, 0))
            best, best_error, misses = terms, error, misses * (error > _CLEAR_GAIN * best_error)
        # A long line shows no gain at all until the series is long enough to follow its phase.
        if misses >= 3 and (best_error < 0.05 or terms * 2 ** len(domain.controls) > 120):
            break
    return best, excess


def _choose_warps(form: Form, sweep: Sweep, progress: Progress) -> tuple[Form, Solution] | None:
    """Grow the warps one feature at a time, keeping each that predicts held-out states better."""
    controls = form.domain.controls
    if len(sweep.states) < states_needed(len(controls)) + 2:
        return None
    sample = holdout.thinned(sweep, max(_WARP_SELECTION_ROWS, 30 * form.terms * 2 ** len(controls)))
    lumped = solve_lumped(form, sample)
    best_error = holdout.rms(_held_out_errors(form, lumped, sample, folds=4))
    best = form._replace(warps=tuple(map(WarpBasis, controls)))
    solution = lumped._replace(warps=tuple(np.zeros(0, complex) for _ in controls))
    ladders = list(_warp_changes(form))
    for number, ladder in enumerate(ladders):
        progress("trying warped controls", number, len(ladders))
        misses = 0
        for change in ladder:
            trial = best._replace(warps=tuple(warp._replace(**change) for warp in best.warps))
            weights = map(WarpBasis.carry_over, trial.warps, best.warps, solution.warps)
            fitted = refine(trial, solution._replace(warps=tuple(weights)), sample, 25)
            error = holdout.rms(_held_out_errors(trial, fitted, sample, folds=4))
            misses += 1
            if error < _CLEAR_GAIN * best_error:
                best, solution, best_error, misses = trial, fitted, error, 0
            if misses == 2:
                break
    return (best, solution) if any(map(len, solution.warps)) else None


def _warp_changes(form: Form) -> Iterator[list[dict]]:
    """Ladders of ever richer warps. A ladder is left after two rungs without gain."""
    if any(control.levels for control in form.domain.controls):
        yield [{"bits": True}]
    yield [{"degree": degree} for degree in _WARP_DEGREES]
    if any(control.levels for control in form.domain.controls):
        yield [{"each_level": True}]
    if form.terms > 1:
        yield [{"tones": tones} for tones in (2, 3)]
        # What loss was hiding may now show.
        yield [{"degree": degree} for degree in _WARP_DEGREES[-2:]]


def _held_out_errors(form: Form, solution: Solution, sweep: Sweep, folds: int) -> np.ndarray:
    """The errors on each fold of the states, of a fit to the other folds."""
    states, numbers = sweep.states, holdout.state_numbers(sweep)
    folds = len(states) if len(states) <= 3 ** min(len(form.domain.controls), 2) + 3 else folds
    fold_of = np.random.default_rng(0).permutation(len(states)) % folds
    errors = []
    for fold in range(folds):
        if determine_a_model(form.domain, states[fold_of != fold]):
            held = fold_of[numbers] == fold
            rest = sweep[~held]
            fitted = refine(form, solution, rest, 6) if form.warps else solve_lumped(form, rest)
            errors.append(residuals(form, fitted, sweep[held]))
    if errors:
        return np.concatenate(errors)
    # No state can be spared. The residuals, scaled for what was fitted, stand in.
    left = residuals(form, solution, sweep)
    return left * _noise_of_fit(left, solution) / max(holdout.rms(left), 1e-300)


def _noise_of_fit(left: np.ndarray, solution: Solution) -> float:
    """σ of the noise that would leave these residuals."""
    return holdout.rms(left) / np.sqrt(max(1 - unknowns(solution) / left.size, 0.1))


def _finish(form: Form, start: Solution, sweep: Sweep, least_sigma: float) -> RationalFit | None:
    """The model of all the data; None if it cannot be freed of poles."""
    solution = refine(form, start, sweep, 6)
    while has_pole(form, solution):
        if form.spread < 1e-4:
            return None
        form = form._replace(spread=form.spread / 10)
        restart = solution if form.warps else solve_lumped(form, sweep)
        solution = refine(form, restart, sweep, 10)

    left = residuals(form, solution, sweep)
    unexplained = _noise_of_fit(left, solution)
    noise = holdout.noise_level(sweep, left)
    sample = holdout.thinned(sweep, _SELECTION_ROWS)
    errors = _held_out_errors(form, solution, sample, folds=5)
    down_to_noise = bool(unexplained < 1.1 * noise + _ROUNDING)
    if down_to_noise:
        sigma = unexplained * np.sqrt(unknowns(solution) / left.size)
    else:
        sigma = holdout.own_error(errors, noise)
    accuracy = holdout.accuracy_of(errors, max(sigma, least_sigma))
    table = np.column_stack([solution.numerators, solution.denominator])
    coefficients = real_pairs(table.reshape(-1, form.terms, 5).swapaxes(0, 1))
    warps = tuple(map(WarpBasis.to_warp, form.warps, solution.warps))
    return RationalFit(RationalModel(coefficients, warps, accuracy, form.domain), down_to_noise)
