"""Choosing the form of a rational model by validation: its series in frequency, and its warps."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmatch.fitting.core.folds import frequency_folds
from jaxmatch.fitting.core.noise import (
    NEGLIGIBLE,
    ROUNDING,
    down_to_noise,
    is_exact,
    mean_absolute_error,
    noise_level,
    rms,
    roughness,
)
from jaxmatch.fitting.core.sweeps import thinned
from jaxmatch.fitting.coverage import FEWEST_TO_VALIDATE
from jaxmatch.fitting.job import Progress
from jaxmatch.fitting.rational import validation
from jaxmatch.fitting.rational.files import FileErrors
from jaxmatch.fitting.rational.least_squares import (
    Form,
    Solution,
    refine,
    residuals,
    solve,
)
from jaxmatch.fitting.rational.poles import has_pole
from jaxmatch.fitting.rational.rates import exponential_warps
from jaxmatch.fitting.rational.warps import WarpBasis
from jaxmatch.fitting.spacing import setting_counts
from jaxmatch.fitting.states import states_needed
from jaxmatch.measurements import Sweep

_TERMS = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 17, 20, 24, 30, 38, 48, 60, 76, 96, 128)
# To first order, degree two is a ratio of degree one, which the model has without a warp.
_WARP_DEGREES = (3, 4, 6, 8, 11)
SELECTION_ROWS = 6000
_WARP_SELECTION_ROWS = 2500
_TOO_ROUGH = 0.04
# A larger form must lower the validation error by this factor.
_CLEAR_GAIN = 0.97
_WARP_GAIN = 0.99
# A longer series that does so much worse shows that noise has led the linear solve astray. It is
# then grown from the shorter one.
_ASTRAY = 1.1


class Candidate(NamedTuple):
    """A solution for all the data, with its residuals and its errors on held-out states."""

    form: Form
    solution: Solution
    residuals: Sweep
    held_out: Sweep
    files: FileErrors | None = None

    @property
    def error(self) -> float:
        return mean_absolute_error(self.held_out.s)

    @property
    def unexplained(self) -> float:
        return validation.noise_of_fit(self.residuals.s, self.solution)

    def final(self) -> bool:
        return down_to_noise(self.residuals, self._compared())

    def exact(self) -> bool:
        return is_exact(self.residuals, self._compared())

    def settled(self) -> bool:
        """Whether no richer form is worth trying."""
        return self.exact() or self.unexplained < NEGLIGIBLE

    def _compared(self) -> float:
        """What is compared with the noise. If only S12 − S21 shows it, the fit took a share."""
        if roughness(self.residuals) < np.inf:
            return self.unexplained
        taken = len(self.solution.numerators) / len(self.residuals)
        return self.unexplained * np.sqrt(max(1 - taken, 0.1))


def search(form: Form, sweep: Sweep, progress: Progress) -> Candidate | None:
    """The best candidate without a pole, from a `form` of one term."""
    free, start = _choose_terms(form, None, sweep, progress)
    if _TOO_ROUGH < roughness(replace(sweep, s=residuals(free, start, sweep))) < np.inf:
        # The misfit jumps from one frequency to the next, which no richer form would follow,
        # unless it is that of a line.
        return _better(finish(free, start, sweep), _exponential(form, sweep, progress))
    best = _lumped_or_warped(free, start, sweep, progress)
    if best is None or (best.form.spread < form.spread and not best.final()):
        pinned = _choose_terms(form._replace(pinned=True), None, sweep, progress)
        best = _better(best, _lumped_or_warped(*pinned, sweep, progress))
    return best


def _lumped_or_warped(
    form: Form, start: Solution, sweep: Sweep, progress: Progress
) -> Candidate | None:
    simple = _lengthened(finish(form, start, sweep), sweep)
    if not (simple and simple.settled()):
        curved = _exponential(form, sweep, progress)
        if curved and _better(simple, curved) is curved:
            simple, form, start = curved, curved.form, curved.solution
    if simple and simple.settled():
        return simple
    warped = _choose_warps(form, start, sweep, progress)
    if warped is None:
        return simple
    # The controls' misfit had used up terms, or hidden finer detail that may in turn hide more.
    again = _choose_terms(*warped, sweep, progress)
    if again[0].terms > form.terms:
        warped = _choose_warps(*again, sweep, progress) or again
    elif again[0].terms < form.terms:
        warped = again
    return _better(simple, _lengthened(finish(*warped, sweep), sweep))


def _exponential(form: Form, sweep: Sweep, progress: Progress) -> Candidate | None:
    """The fit in which elements are exponentials of their settings, if any seem to be."""
    warps = exponential_warps(sweep, form.domain)
    if not warps:
        return None
    weights = tuple(0j * warp.priors() for warp in warps)
    like = Solution(np.zeros(0), np.zeros(0), weights, 0j * form.connector_priors())
    found = _choose_terms(form._replace(terms=1, warps=warps), like, sweep, progress)
    return _lengthened(finish(*found, sweep), sweep)


def _lengthened(fitted: Candidate | None, sweep: Sweep) -> Candidate | None:
    """With a term or two more, if that removes a misfit too faint for held-out rows to show."""
    if fitted is None or fitted.exact() or fitted.unexplained > 1.5 * noise_level(fitted.residuals):
        return fitted
    for terms in range(fitted.form.terms + 1, fitted.form.terms + 3):
        if terms < 0.7 * len(np.unique(sweep.frequency)):
            form = fitted.form._replace(terms=terms)
            longer = finish(
                form, validation.carried_over(fitted.form, fitted.solution, form), sweep
            )
            if longer and longer.exact():
                return longer
    return fitted


def _better(simpler: Candidate | None, other: Candidate | None) -> Candidate | None:
    if simpler is None or other is None:
        return simpler or other
    return (
        other if other.error < (1.01 if other.exact() else _CLEAR_GAIN) * simpler.error else simpler
    )


def _choose_terms(
    form: Form, like: Solution | None, sweep: Sweep, progress: Progress
) -> tuple[Form, Solution]:
    """The form with the series in frequency that best predicts every fifth frequency."""
    sample, controls = thinned(sweep, SELECTION_ROWS), len(form.domain.controls)
    count = len(np.unique(sample.frequency))
    if count < FEWEST_TO_VALIDATE:
        # Too few to spare: each one is needed to follow the curve at all.
        form = form._replace(terms=count, pinned=True)
        return form, solve(form, sample, like)
    held = frequency_folds(sample) == 2
    training, tested = sample[~held], sample[held]
    most = min(len(np.unique(training.frequency)) - 1, len(training) // states_needed(controls))
    least = max(1, form.terms // 2)
    lengths = [each for each in _TERMS if min(least, most - 2) <= each <= max(most, 1)]

    def score(trial: Form, solution: Solution) -> float:
        # Spare terms let a pole and a zero pair up to follow the noise.
        pole = not form.pinned and has_pole(trial, solution)
        return rms(residuals(trial, solution, tested)) * (1 + pole)

    trials: list[tuple[Form, Solution]] = []
    best_error, misses = np.inf, 0
    for number, terms in enumerate(lengths):
        progress("choosing the order", number, len(lengths))
        trial = form._replace(terms=terms)
        solution = solve(trial, training, like)
        error = score(trial, solution)
        if trials and error > _ASTRAY * best_error:
            # Both by the same means, or the longer would win by its refining alone.
            shorter = trials[-1][0]
            trials[-1] = shorter, refine(*trials[-1], training, 5, has_pole)
            grown = validation.carried_over(*trials[-1], trial)
            solution = refine(trial, grown, training, 5, has_pole)
            best_error, error = score(*trials[-1]), score(trial, solution)
        misses += 1
        if error < 0.997 * best_error:
            trials.append((trial, solution))
            like = solution
            best_error, misses = error, misses * (error > _CLEAR_GAIN * best_error)
        # A long line shows no gain at all until the series is long enough to follow its phase.
        hopeful = best_error > 0.05 and terms * 2**controls <= 80
        if (misses >= 3 and not hopeful) or best_error < ROUNDING / 30:
            break
    return trials[-1]


def _choose_warps(
    form: Form, start: Solution, sweep: Sweep, progress: Progress
) -> tuple[Form, Solution] | None:
    """Grow the warps one feature at a time, keeping each that predicts held-out states better."""
    controls = form.domain.controls
    if len(sweep.states) < states_needed(len(controls)) + 2:
        return None
    sample = thinned(sweep, max(_WARP_SELECTION_ROWS, 30 * form.terms * 2 ** len(controls)))
    best, solution = form, refine(form, start, sample, 10)
    best_error = rms(validation.held_out_states(best, solution, sample, folds=4).s)
    if not form.warps:
        best = form._replace(warps=tuple(map(WarpBasis, controls)))
        solution = solution._replace(warps=tuple(np.zeros(0, complex) for _ in controls))
    counts, ladders = setting_counts(sweep.states), list(_warp_changes(form))
    for number, ladder in enumerate(ladders):
        progress("trying warped controls", number, len(ladders))
        misses = 0
        for change in ladder:
            trial = best._replace(warps=tuple(map(partial(_grown, change), best.warps, counts)))
            if trial == best:
                continue
            weights = map(WarpBasis.carry_over, trial.warps, best.warps, solution.warps)
            fitted = refine(trial, solution._replace(warps=tuple(weights)), sample, 25)
            error, misses = np.inf, misses + 1
            # Held-out states are costly, and gain no more than the fitted ones do.
            before = rms(residuals(best, solution, sample))
            if rms(residuals(trial, fitted, sample)) < 0.995 * before:
                error = rms(validation.held_out_states(trial, fitted, sample, folds=4).s)
            if error < _WARP_GAIN * best_error:
                best, solution, best_error, misses = trial, fitted, error, 0
            if misses == 2:
                break
    return (best, solution) if any(map(len, solution.warps)) else None


def _grown(change: dict, warp: WarpBasis, settings: int) -> WarpBasis:
    """A warp with this change, as far as so many measured settings can show it."""
    if any(warp.rate) and ("bits" in change or "each_level" in change):
        return warp  # The model adds a level's step outside the exponential.
    grown = warp._replace(**{name: max(getattr(warp, name), new) for name, new in change.items()})
    return grown._replace(degree=min(grown.degree, settings - 1 if settings > 3 else 1))


def _warp_changes(form: Form) -> Iterator[list[dict]]:
    """Ladders of ever richer warps. A ladder ends after two rungs without gain."""
    if any(control.levels for control in form.domain.controls):
        yield [{"bits": True}]
    yield [{"degree": degree} for degree in _WARP_DEGREES]
    if any(control.levels for control in form.domain.controls):
        yield [{"each_level": True}]
    if form.terms > 1:
        yield [{"terms": terms} for terms in (2, 3)]
        # What loss was hiding may now show.
        yield [{"degree": degree} for degree in _WARP_DEGREES[-2:]]


def finish(form: Form, start: Solution, sweep: Sweep) -> Candidate | None:
    """The solution for all the data; None if it cannot be freed of poles."""
    solution = refine(form, start, sweep, 6)
    if has_pole(form, solution) and not has_pole(form, start):
        solution = refine(form, start, sweep, 10, has_pole)
    others = [form._replace(terms=form.terms + more) for more in (1, -1, 2) if not form.pinned]
    others += [form._replace(spread=form.spread / 10**power) for power in range(1, 7)]
    while has_pole(form, solution):
        if not others:
            return None
        form = others.pop(0)
        form = form._replace(terms=max(form.terms, 1))
        solution = refine(form, solve(form, sweep, solution), sweep, 10)

    sample = thinned(sweep, SELECTION_ROWS)
    held_out = validation.held_out_states(form, solution, sample)
    return Candidate(form, solution, replace(sweep, s=residuals(form, solution, sweep)), held_out)
