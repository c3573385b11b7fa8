"""What a rational model's error may be: on held-out rows, and from what the data leave open."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jaxmatch.fitting.core.folds import FOLDS, frequency_folds, state_folds
from jaxmatch.fitting.core.noise import power, rms
from jaxmatch.fitting.coverage import FEWEST_TO_VALIDATE
from jaxmatch.fitting.datasets import state_grid
from jaxmatch.fitting.error_map import Lattice, Variance, disagreement
from jaxmatch.fitting.rational.elimination import Eliminated
from jaxmatch.fitting.rational.files import Coupling, FileErrors
from jaxmatch.fitting.rational.least_squares import (
    WIDEST_SPREAD,
    Design,
    Form,
    Solution,
    linear_system,
    on_lattice,
    refine,
    residuals,
    solve,
    unknowns,
)
from jaxmatch.fitting.rational.warps import WarpBasis
from jaxmatch.fitting.spacing import is_value, setting_counts, three_settings
from jaxmatch.fitting.states import determine_a_model
from jaxmatch.measurements import Sweep
from jaxmatch.models.accuracy import UNKNOWN

_DRAWS = 16
_RIPPLE = 0.015
# Small enough that a step along what the data leave open has only its linear effect.
_STEP = 1e-6
# So many settings of a control show every degree of its warp that could matter.
_MANY_SETTINGS = 12
# No warp is taken to be under this share of its prior.
_LEAST_SIZE = 1e-3


def noise_of_fit(errors: np.ndarray, solution: Solution) -> float:
    """σ of the noise that would leave these n residuals, after p unknowns: RMS / √(1 − p / n)."""
    return rms(errors) / np.sqrt(max(1 - unknowns(solution) / errors.size, 0.1))


def held_out_states(form: Form, solution: Solution, sweep: Sweep, folds: int = FOLDS) -> Sweep:
    """The errors on each fold of the states, of a fit to the other folds."""
    states, first_rows = np.unique(sweep.controls, axis=0, return_index=True)
    folds = len(states) if len(states) <= 3 ** min(len(form.domain.controls), 2) + 3 else folds
    fold_of = state_folds(sweep, folds, shuffled=True)
    others = (states[fold_of[first_rows] != n] for n in range(folds))
    spare = [n for n, rest in enumerate(others) if determine_a_model(form.domain, rest)]
    if spare:
        return _held_out(form, solution, sweep, fold_of, spare)
    # No state can be spared. The residuals, scaled for what was fitted, stand in.
    errors = residuals(form, solution, sweep)
    return replace(sweep, s=errors * noise_of_fit(errors, solution) / max(rms(errors), 1e-300))


def held_out_frequencies(form: Form, solution: Solution, sweep: Sweep) -> Sweep:
    """The errors on each fold of the frequencies; none if there are too few to spare any."""
    if len(np.unique(sweep.frequency)) < FEWEST_TO_VALIDATE:
        return sweep[:0]
    return _held_out(form, solution, sweep, frequency_folds(sweep), range(FOLDS))


def variances(
    form: Form, solution: Solution, sweep: Sweep, noise: float, files: FileErrors | None = None
) -> list[Variance]:
    """What noise does to the model, and what a richer one would change.

    The richer one has a term more in frequency, and more degrees in each warp. Where those were
    too small to see in the data, they may still matter far from it.
    """
    measured, model = np.unique(sweep.frequency), partial(on_lattice, form, solution)
    # A narrower prior that served to keep out poles is no knowledge of the tuner.
    form = form._replace(spread=WIDEST_SPREAD)
    warps = _richer_warps(form, solution, sweep, noise, files)
    richer = form._replace(terms=min(form.terms + 1, len(measured)), warps=warps)
    rival = refine(richer, carried_over(form, solution, richer), sweep, 3)
    found = [
        posterior(richer, rival, sweep, noise, files),
        disagreement(model, [partial(on_lattice, richer, rival)]),
    ]
    found.append(disagreement(model, [_rounded(form, solution, seed) for seed in range(2)]))
    if form.delays.aliased:
        # The connectors' ripple is aliased too, so it may be anywhere between the samples.
        ripple = _RIPPLE**2 + np.sum(abs(solution.connectors) ** 2)
        found.append(_between(measured, lambda *_: np.full((1, 1), ripple)))
    if 1 < len(measured) <= form.terms:
        # The series passes through every frequency. What its last term adds has to stand in.
        shorter = form._replace(terms=form.terms - 1, warps=())
        change = disagreement(model, [partial(on_lattice, shorter, solve(shorter, sweep))])
        found.append(_between(measured, change))
    return found


def posterior(
    form: Form, solution: Solution, sweep: Sweep, noise: float, files: FileErrors | None = None
) -> Variance:
    """The variance that the noise and the files' errors give the model, to first order."""
    moved = _draws(form, solution, sweep, noise, files, _STEP)

    def variance(frequency: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        s = on_lattice(form, solution, frequency, axes)
        squares = sum(power(on_lattice(form, each, frequency, axes) - s) for each in moved)
        return np.asarray(squares) / (len(moved) * _STEP**2)

    return variance


def unseen_warps(form: Form, sweep: Sweep) -> list[Variance]:
    """A variance for each control that is no element's value and has three settings.

    A ratio of degree one passes through any three points, so such a sweep fits perfectly
    whatever the control does between them. The model's own slope says nothing of that.
    """

    def variance(k: int, frequency: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        settings = np.unique(sweep.controls[:, k])
        share = np.interp(state_grid(axes)[:, k], settings, np.arange(len(settings))) % 1
        return (UNKNOWN * np.minimum(share, 1 - share))[None] ** 2

    controls = form.domain.controls
    unseen = three_settings(form.domain, sweep.states)
    return [partial(variance, k) for k, c in enumerate(controls) if c in unseen and not is_value(c)]


def _draws(
    form: Form, at: Solution, sweep: Sweep, noise: float, files: FileErrors | None, step: float
) -> list[Solution]:
    """Solutions that lie `step` of the way to draws from the linearised posterior."""
    ridge, rng = noise**2 * form.precisions(), np.random.default_rng(0)
    if files is None:
        design = Design(form, sweep.frequency, sweep.controls)
        system = Eliminated(*linear_system(design, at, sweep.s.reshape(-1, 4)), quickly=False)
        steps = system.draws(ridge, _DRAWS, rng)
    else:
        steps = Coupling(form, at, sweep, ridge).draws(files, _DRAWS, rng)
    return [at.moved(form.fixed, step * noise * n, step * noise * p) for n, p in steps]


def _richer_warps(
    form: Form, solution: Solution, sweep: Sweep, noise: float, files: FileErrors | None
) -> tuple[WarpBasis, ...]:
    """Warps with the degrees that the measured settings cannot show, of their likely size.

    A warp is taken to be as slight or as rough between the settings as it is at them. But the fit
    also leaves it slight where the data say nothing. So the size is no less than that of draws of
    its second weight: the first that bends it in a way which the rest of the model cannot.
    """
    controls, counts = form.domain.controls, setting_counts(sweep.states)
    warps = form.warps or tuple(map(WarpBasis, controls))
    doubted = [
        count > 3 and (bool(form.warps) or not (control.unit and is_value(control)))
        for control, count in zip(controls, counts, strict=True)
    ]
    if not any(doubted):
        return form.warps
    bent = form._replace(
        warps=tuple(
            warp._replace(degree=max(warp.degree, (warp.lowest + 1) * doubt))
            for warp, doubt in zip(warps, doubted, strict=True)
        )
    )
    fitted = refine(bent, carried_over(form, solution, bent), sweep, 2)
    draws = _draws(bent, fitted, sweep, noise, files, 1.0)

    def richer(k: int) -> WarpBasis:
        warp = bent.warps[k]
        drawn = rms(np.array([each.warps[k][1] for each in draws])) / warp.priors()[1]
        seen = abs(solution.warps[k] / warps[k].priors()).max(initial=0) if form.warps else 0
        degree = max(warp.degree + 1, counts[k] + 1 if counts[k] < _MANY_SETTINGS else 4)
        return warp._replace(degree=degree, size=float(max(seen, min(2 * drawn, 1), _LEAST_SIZE)))

    return tuple(richer(k) if doubt else warps[k] for k, doubt in enumerate(doubted))


def _between(measured: np.ndarray, middle: Variance) -> Variance:
    """A variance that is none at the measured frequencies, and the worst of `middle` half way."""

    def variance(frequency: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        share = np.interp(frequency, measured, np.arange(len(measured))) % 1
        return (4 * share * (1 - share))[:, None] ** 2 * middle(frequency, axes).max(axis=0)

    return variance


def _rounded(form: Form, solution: Solution, seed: int) -> Lattice:
    """The model with errors like those of float32."""
    rng, eps = np.random.default_rng(seed), float(np.finfo(np.float32).eps)
    numerators, denominator = (part * rng.normal(1, eps, part.shape) for part in solution[:2])
    moved = solution._replace(numerators=numerators, denominator=denominator)
    return lambda frequency, axes: on_lattice(form, moved, frequency * (1 + eps / 2), axes)


def _held_out(
    form: Form, solution: Solution, sweep: Sweep, fold_of: np.ndarray, folds: Sequence[int]
) -> Sweep:
    errors = np.zeros_like(sweep.s)
    for fold in folds:
        held = fold_of == fold
        rest = sweep[~held]
        linear = form.pinned and not (form.warps or len(solution.connectors))
        fitted = solve(form, rest) if linear else refine(form, solution, rest, 4)
        errors[held] = residuals(form, fitted, sweep[held])
    return replace(sweep, s=errors)[np.isin(fold_of, folds)]


def carried_over(form: Form, solution: Solution, richer: Form) -> Solution:
    """The same model, as a solution of a richer form."""

    def padded(coefficients: np.ndarray) -> np.ndarray:
        by_term = coefficients.reshape(-1, form.terms, coefficients[0].size)
        longer = np.pad(by_term, [(0, 0), (0, richer.terms - form.terms), (0, 0)])
        return longer.reshape(-1, *coefficients.shape[1:])

    warps = tuple(map(WarpBasis.carry_over, richer.warps, form.warps, solution.warps))
    warps = warps or tuple(0j * warp.priors() for warp in richer.warps)
    return Solution(
        padded(solution.numerators), padded(solution.denominator), warps, solution.connectors
    )
