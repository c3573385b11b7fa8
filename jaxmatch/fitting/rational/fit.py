"""Fit the rational model: choose its form by validation, then solve on all the data."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmatch.domain import Domain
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
from jaxmatch.fitting.coverage import FEWEST_TO_VALIDATE, is_narrow
from jaxmatch.fitting.diagnosis import assumed_values, unseen_curves
from jaxmatch.fitting.error_map import Evidence, assess
from jaxmatch.fitting.job import Fit, Job, Progress
from jaxmatch.fitting.rational import validation
from jaxmatch.fitting.rational.files import FileErrors, find_file_errors
from jaxmatch.fitting.rational.least_squares import (
    Form,
    Solution,
    coefficient_table,
    on_lattice,
    refine,
    residuals,
    solve,
)
from jaxmatch.fitting.rational.poles import has_pole
from jaxmatch.fitting.rational.probes import steep_settings
from jaxmatch.fitting.rational.rates import exponential_warps
from jaxmatch.fitting.rational.warps import WarpBasis
from jaxmatch.fitting.spacing import setting_counts
from jaxmatch.fitting.states import MOST_CONTROLS, Unsuited, check_states, states_needed
from jaxmatch.measurements import Sweep
from jaxmatch.models.rational import RationalModel
from jaxmatch.models.series import real_pairs

_TERMS = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 17, 20, 24, 30, 38, 48, 60, 76, 96, 128)
# To first order, degree two is a ratio of degree one, which the model has without a warp.
_WARP_DEGREES = (3, 4, 6, 8, 11)
_MOST_ROWS = 100_000
_SELECTION_ROWS = 6000
_WARP_SELECTION_ROWS = 2500
_TOO_ROUGH = 0.04
# A larger form must lower the validation error by this factor.
_CLEAR_GAIN = 0.97
_WARP_GAIN = 0.99
# A longer series that does so much worse shows that noise has led the linear solve astray. It is
# then grown from the shorter one.
_ASTRAY = 1.1
_ENOUGH_FOR_A_NETWORK = 50


class _Candidate(NamedTuple):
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
        return down_to_noise(self.residuals, self.unexplained)

    def exact(self) -> bool:
        return is_exact(self.residuals, self.unexplained)

    def settled(self) -> bool:
        """Whether no richer form is worth trying."""
        return self.exact() or self.unexplained < NEGLIGIBLE


def fit_rational(job: Job) -> Fit:
    """The lumped model; or, if that leaves more than noise, a warped one that validates better."""
    domain = job.domain
    if len(domain.controls) > MOST_CONTROLS:
        raise Unsuited(
            f"the rational model takes up to {MOST_CONTROLS} controls, and the sweep has "
            f"{len(domain.controls)}: use kind='auto'"
        )
    check_states(domain, job.bare.states)
    sweep = thinned(job.bare, _MOST_ROWS)
    form = Form(domain, 1, delays=job.delays, pinned=False)
    best = _search(form, sweep, job.progress)
    if best is None:
        raise Unsuited(
            "every rational model of this sweep has a pole inside the domain: the controls do not "
            "act as lumped elements. Use kind='auto', or measure more states"
        )
    best = _with_file_errors(form, best, sweep, job.progress)
    job.progress("mapping the error", 0, 1)
    return _assessed(job, best, best.files.cleaned if best.files else sweep)


def _search(form: Form, sweep: Sweep, progress: Progress) -> _Candidate | None:
    free, start = _choose_terms(form, None, sweep, progress)
    if _TOO_ROUGH < roughness(replace(sweep, s=residuals(free, start, sweep))) < np.inf:
        # The misfit jumps from one frequency to the next, which no richer form would follow,
        # unless it is that of a line.
        return _better(_finish(free, start, sweep), _exponential(form, sweep, progress))
    best = _lumped_or_warped(free, start, sweep, progress)
    if best is None or (best.form.spread < form.spread and not best.final()):
        pinned = _choose_terms(form._replace(pinned=True), None, sweep, progress)
        best = _better(best, _lumped_or_warped(*pinned, sweep, progress))
    return best


def _with_file_errors(
    form: Form, plain: _Candidate, sweep: Sweep, progress: Progress
) -> _Candidate:
    """The fit with an error for each file, if those explain nearly all of what it had left."""

    def leaves(fitted: _Candidate, share: float) -> bool:
        """Whether it has under this share of the plain fit's squared misfit."""
        misfits = np.square([fitted.unexplained, plain.unexplained])
        now, before = misfits - noise_level(plain.residuals) ** 2
        return fitted.exact() or now < min(share * before, before)

    if plain.settled():
        return plain
    progress("looking for drift", 0, 1)
    # A series that has bent to the files' errors needs a spare term to come free of them.
    best = _cleaned(plain, sweep, 1) or _cleaned(plain, sweep, 2)
    # The form was chosen on data with those errors, so it is chosen again without them.
    for _ in range(2):
        if not (best and best.files and leaves(best, 1 / 2)):
            break
        again = _search(form, best.files.cleaned, progress)
        again = again and _cleaned(again, sweep)
        if again and (again.exact() or again.unexplained < best.unexplained):
            best = again
        if best is not again or best.exact():
            break
    return best if best and leaves(best, 1 / 10) else plain


def _cleaned(fitted: _Candidate, sweep: Sweep, more_terms: int = 0) -> _Candidate | None:
    """The same form, fitted together with the errors of the files."""
    form = fitted.form._replace(terms=fitted.form.terms + more_terms)
    start = validation.carried_over(fitted.form, fitted.solution, form)
    if form.terms >= len(np.unique(sweep.frequency)):
        return None
    if (found := find_file_errors(form, start, sweep)) is None:
        return None
    files, solution = found
    again = _finish(form, solution, files.cleaned)
    return again and again._replace(files=files)


def _lumped_or_warped(
    form: Form, start: Solution, sweep: Sweep, progress: Progress
) -> _Candidate | None:
    simple = _lengthened(_finish(form, start, sweep), sweep)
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
    return _better(simple, _lengthened(_finish(*warped, sweep), sweep))


def _exponential(form: Form, sweep: Sweep, progress: Progress) -> _Candidate | None:
    """The fit in which elements are exponentials of their settings, if any seem to be."""
    warps = exponential_warps(sweep, form.domain)
    if not warps:
        return None
    like = Solution(
        *np.zeros((2, 0)), tuple(0j * w.priors() for w in warps), 0j * form.connector_priors()
    )
    found = _choose_terms(form._replace(terms=1, warps=warps), like, sweep, progress)
    return _lengthened(_finish(*found, sweep), sweep)


def _lengthened(fitted: _Candidate | None, sweep: Sweep) -> _Candidate | None:
    """With a term or two more, if that removes a misfit too faint for held-out rows to show."""
    if fitted is None or fitted.exact() or fitted.unexplained > 1.5 * noise_level(fitted.residuals):
        return fitted
    for terms in range(fitted.form.terms + 1, fitted.form.terms + 3):
        if terms < 0.7 * len(np.unique(sweep.frequency)):
            form = fitted.form._replace(terms=terms)
            longer = _finish(
                form, validation.carried_over(fitted.form, fitted.solution, form), sweep
            )
            if longer and longer.exact():
                return longer
    return fitted


def _better(simpler: _Candidate | None, other: _Candidate | None) -> _Candidate | None:
    if simpler is None or other is None:
        return simpler or other
    return (
        other if other.error < (1.01 if other.exact() else _CLEAR_GAIN) * simpler.error else simpler
    )


def _assessed(job: Job, fitted: _Candidate, sweep: Sweep) -> Fit:
    form, solution, own, held_out, files = fitted
    sample, exact = thinned(sweep, _SELECTION_ROWS), fitted.exact()
    misfits = [own, validation.held_out_frequencies(form, solution, sample)]
    misfits += [] if exact else [held_out]
    noise = fitted.unexplained if exact else noise_level(own)
    variances = validation.variances(form, solution, sweep, fitted.unexplained, files)
    variances += validation.unseen_warps(form, sweep)
    file_error = files.size if files else 0.0
    # What looks like a file's error may be the tuner's own, as from backlash.
    variances.append(lambda *_: np.full((1, 1), file_error**2))
    steep = list(steep_settings(partial(on_lattice, form, solution), form.domain))
    evidence = Evidence(
        held_out, noise, misfits, variances, exact, file_error=file_error, steep=steep
    )
    accuracy = assess(job, evidence)
    # The held-out states were cleaned of their files' errors, which other kinds' figures include.
    as_measured = np.hypot(accuracy.held_out_mae, file_error / np.sqrt(np.pi))
    accuracy = replace(accuracy, held_out_mae=jnp.float32(as_measured))

    coefficients = real_pairs(coefficient_table(form, solution))
    warps = tuple(map(WarpBasis.to_warp, form.warps, solution.warps))
    cables = job.delays.cables(solution.connectors.reshape(-1, 2, 2))
    model = RationalModel(coefficients, warps, accuracy, form.domain, cables=cables)
    cautions = (say(form.domain, sweep.states) for say in (unseen_curves, assumed_values))
    final = fitted.final() and not (files and _may_hide_a_misfit(sweep, form.domain))
    return Fit(model, final, (*job.delays.cautions, *filter(None, cautions)))


def _may_hide_a_misfit(sweep: Sweep, domain: Domain) -> bool:
    """Whether another kind of model might follow what looks like the errors of the files."""
    stepped = any(control.levels for control in domain.controls)
    return stepped or (is_narrow(domain.band) and len(sweep.states) >= _ENOUGH_FOR_A_NETWORK)


def _choose_terms(
    form: Form, like: Solution | None, sweep: Sweep, progress: Progress
) -> tuple[Form, Solution]:
    """The form with the series in frequency that best predicts every fifth frequency."""
    sample, controls = thinned(sweep, _SELECTION_ROWS), len(form.domain.controls)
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


def _finish(form: Form, start: Solution, sweep: Sweep) -> _Candidate | None:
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

    sample = thinned(sweep, _SELECTION_ROWS)
    held_out = validation.held_out_states(form, solution, sample)
    return _Candidate(form, solution, replace(sweep, s=residuals(form, solution, sweep)), held_out)
