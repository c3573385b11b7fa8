"""What a rational model's error may be: on held-out rows, and from what the data leave open."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jaxmatch.domain import Control
from jaxmatch.fitting.core.folds import FOLDS, frequency_folds, state_folds
from jaxmatch.fitting.core.noise import power, rms
from jaxmatch.fitting.coverage import FEWEST_TO_VALIDATE
from jaxmatch.fitting.error_map import Lattice, Variance, disagreement
from jaxmatch.fitting.rational.elimination import Eliminated
from jaxmatch.fitting.rational.least_squares import (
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
from jaxmatch.fitting.states import determine_a_model
from jaxmatch.measurements import Sweep

_DRAWS = 12
_RIPPLE = 0.015
# Small enough that a step along what the data leave open has only its linear effect.
_STEP = 1e-5
# How far a warp that was never seen may move a setting, as a share of the way to a measured one.
_UNSEEN_WARP = 0.3
_VALUE_UNIT = re.compile(r"[fpnuµμmk]?(f|h|ohms?|Ω)", re.IGNORECASE)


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


def variances(form: Form, solution: Solution, sweep: Sweep, noise: float) -> list[Variance]:
    """What noise does to the model, and what a richer one would change.

    The richer one has a term more in frequency, and a degree more in each warp. Where those were
    too small to see in the data, they may still matter far from it.
    """
    measured, model = np.unique(sweep.frequency), partial(on_lattice, form, solution)
    # A warp that is slight at the measured settings is taken to be slight between them.
    warps = tuple(
        warp._replace(degree=warp.degree + 1, size=_size(weights / warp.priors()))
        for warp, weights in zip(form.warps, solution.warps, strict=True)
    )
    richer = form._replace(terms=min(form.terms + 1, len(measured)), warps=warps)
    rival = refine(richer, carried_over(form, solution, richer), sweep, 2)
    found = [
        posterior(richer, rival, sweep, noise),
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


def posterior(form: Form, solution: Solution, sweep: Sweep, noise: float) -> Variance:
    """The variance that the noise of the sweep gives the model, to first order."""
    design = Design(form, sweep.frequency, sweep.controls)
    system = Eliminated(*linear_system(design, solution, sweep.s.reshape(-1, 4)), quickly=False)
    steps = list(system.draws(noise**2 * form.precisions(), _DRAWS, np.random.default_rng(0)))

    def variance(frequency: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        def at(size: float, step: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            moved = solution.moved(form.fixed, size * noise * step[0], size * noise * step[1])
            return on_lattice(form, moved, frequency, axes)

        changes = ((at(_STEP, step) - at(-_STEP, step)) / (2 * _STEP) for step in steps)
        return np.mean(list(map(power, changes)), axis=0)

    return variance


def unseen_warps(
    form: Form, solution: Solution, sweep: Sweep
) -> tuple[list[Variance], tuple[str, ...]]:
    """A variance and a caution for each control that is no element's value and has three settings.

    A ratio of degree one passes through any three points, so such a sweep fits perfectly
    whatever the control does between them.
    """

    def variance(k: int, frequency: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        away = abs(axes[k][:, None] - np.unique(sweep.controls[:, k])).min(axis=1)
        moved = [*axes[:k], axes[k] + _UNSEEN_WARP * away, *axes[k + 1 :]]
        return power(
            np.subtract(*(on_lattice(form, solution, frequency, a) for a in (axes, moved)))
        )

    unseen = {
        k: control.name
        for k, control in enumerate(form.domain.controls)
        if len(np.unique(sweep.controls[:, k])) <= 3 < len(control.levels or range(4))
        and not _may_be_a_value(control)
    }
    caution = (
        f"three settings of {' and '.join(unseen.values())} cannot show what happens between them, "
        "unless a control is a value in F, H or ohm: the model is trusted only near them. Measure "
        "more settings, such as those of suggest_states(domain, 100)"
    )
    return [partial(variance, k) for k in unseen], (caution,) * bool(unseen)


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


def _size(shares: np.ndarray) -> float:
    return float(np.clip(abs(shares).max(initial=0), 1e-3, 1))


def _may_be_a_value(control: Control) -> bool:
    """By its unit. One without a unit is taken for a value, unless its levels count from zero."""
    if control.unit:
        return bool(_VALUE_UNIT.fullmatch(control.unit))
    return not control.levels or list(control.levels) != list(range(len(control.levels)))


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
    return Solution(
        padded(solution.numerators), padded(solution.denominator), warps, solution.connectors
    )
