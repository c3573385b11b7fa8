"""Fit the switched model: find the controls' roles, grow each branch, and validate the result."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmatch.domain import nearest_level
from jaxmatch.fitting.core.bad_states import outlying_states
from jaxmatch.fitting.core.noise import down_to_noise, mean_absolute_error, noise_level, rms
from jaxmatch.fitting.core.sweeps import joined
from jaxmatch.fitting.coverage import FEWEST_TO_VALIDATE, wide_gaps
from jaxmatch.fitting.error_map import MARGIN, Evidence, Variance, assess, doubting
from jaxmatch.fitting.job import Fit, Job
from jaxmatch.fitting.states import Unsuited
from jaxmatch.fitting.switched import advice, growth
from jaxmatch.fitting.switched.each_word import fit_word, swept_words
from jaxmatch.fitting.switched.elements import Element, Role
from jaxmatch.fitting.switched.export import to_deviations, to_multiport
from jaxmatch.fitting.switched.least_squares import Branch, Estimate
from jaxmatch.fitting.switched.network import Form
from jaxmatch.fitting.switched.roles import RoleFit, branches_of, likely_roles
from jaxmatch.fitting.switched.validation import DRAWS, Validation, validate
from jaxmatch.measurements import Sweep
from jaxmatch.models.accuracy import UNKNOWN, WEAK, ErrorMap
from jaxmatch.models.switched import SwitchedModel, WordAccuracy

# Another kind of model is not worth its minutes below this held-out MAE, apart from the noise.
_GOOD_ENOUGH = 2e-3
# Other roles must lower it by the first factor. Words that share nothing cannot show a bad file.
_CLEAR_GAIN, _GAIN_WITHOUT_STRUCTURE = 0.97, 0.7
# Of complex Gaussian errors.
_MAE_PER_RMS = 1 / math.sqrt(math.pi)


class _Grown(NamedTuple):
    """A branch's fit, and the states that it set aside, `(M, K)`."""

    estimate: Estimate
    validation: Validation
    set_aside: np.ndarray


def fit_switched(job: Job) -> Fit:
    """The switched model, with the roles that predict held-out states best."""
    best, refusal = None, Unsuited()
    try:
        advice.check_size(job.domain, job.bare.states)
        job.progress("finding what each control does", 0, 1)
        for roles in likely_roles(job.bare, job.domain):
            best = _better(best, _fit_band(job, roles), _CLEAR_GAIN)
            if best.final:
                return best
    except Unsuited as error:
        refusal = error
    if swept_words(job.bare, job.domain) == job.domain:
        best = _better(best, _fit_each_word(job), _GAIN_WITHOUT_STRUCTURE)
    if best is None:
        raise refusal
    return best


def word_by_word(job: Job, fit: Fit) -> Fit:
    """In place of a weak fit of any kind, a series for each word, if all were swept."""
    domain = swept_words(job.bare, job.domain)
    if domain is None or _usual_error(fit) < WEAK:
        return fit
    each = _fit_each_word(job._replace(domain=domain))
    if _usual_error(each) > _GAIN_WITHOUT_STRUCTURE * _usual_error(fit):
        return fit
    return each._replace(cautions=each.cautions + advice.assumed_levels(job.domain, domain))


def _usual_error(fit: Fit) -> float:
    accuracy = fit.model.accuracy
    assert accuracy.map is not None
    swept = np.asarray(accuracy.map.swept) > 0
    return float(accuracy.sigma + np.median(accuracy.map.typical()[swept]))


def _better(best: Fit | None, fit: Fit, gain: float) -> Fit:
    if best and fit.model.accuracy.held_out_mae >= gain * best.model.accuracy.held_out_mae:
        return best
    return fit


def _fit_each_word(job: Job) -> Fit:
    elements = tuple(Element(control, Role.SELECTOR) for control in job.domain.controls)
    blank, none = Form(elements, job.domain.band), job.bare.states[:0]
    sweeps = branches_of(elements, job.bare)
    branches = [_Grown(*fit_word(each, blank), none) if len(each) else None for each in sweeps]
    model, final = _assessed(job, blank, branches)
    return Fit(model, final, job.delays.cautions + advice.cautions(model, blank, sweeps))


def _fit_band(job: Job, roles: RoleFit) -> Fit:
    blank = Form(roles.elements, job.domain.band, split=True)
    sweeps = branches_of(roles.elements, job.bare)
    done, steps = itertools.count(1), len(sweeps) * (growth.STEPS + 1)
    job.progress("fitting the switches", 0, steps)

    def report() -> None:
        job.progress("fitting the switches", min(next(done), steps), steps)

    def fitted(sweep: Sweep, start: Estimate) -> _Grown:
        pairs = zip(blank.elements, sweep.states.T, strict=True)
        # Until each bit is known, no coupling can be.
        elements = (
            e._replace(coupled=e.bits > 1 and not e.unseen(seen).any()) for e, seen in pairs
        )
        form = replace(blank, elements=tuple(elements), delays=job.delays)
        start = start.as_form(form)._replace(noise=start.noise)
        estimate = growth.grow(sweep, start, roles.frequency, report)
        branch = Branch(sweep, estimate.form)
        bad = outlying_states(branch.as_sweep(branch.residuals(estimate)))
        if bad.any():
            estimate = growth.grow(sweep[~bad], start, roles.frequency, lambda: None)
        validation = validate(sweep[~bad], estimate)
        report()
        return _Grown(estimate, validation, sweep[bad].states)

    branches = [
        fitted(sweep, start) if start and len(sweep.states) >= advice.fewest_states(blank) else None
        for sweep, start in zip(sweeps, roles.estimates, strict=True)
    ]
    if not any(branches):
        raise Unsuited(advice.too_few(job.domain, job.bare.states))
    job.progress("mapping the error", 0, 1)
    model, final = _assessed(job, blank, branches)
    cautions = advice.cautions(model, blank, sweeps) + advice.numbering_cautions(blank)
    return Fit(model, final, job.delays.cautions + cautions)


def _assessed(job: Job, blank: Form, branches: list[_Grown | None]) -> tuple[SwitchedModel, bool]:
    """The model, and whether it is final. Of a branch that is None, it knows nothing."""
    known = [each for each in branches if each]
    validations = [each.validation for each in known]
    residuals = joined([each.residuals for each in validations])
    held_out = joined([each.held_out for each in validations])
    unexplained = joined([each.unexplained for each in validations])
    hidden = max(each.hidden for each in validations)
    useful, wholly = (
        joined([each.useful for each in validations]),
        growth.leaves_only_noise(residuals),
    )
    # A missed resonance of an opaque word is no reason to doubt the whole band.
    judged = residuals if wholly else useful
    exact, size = growth.leaves_only_noise(judged), rms(judged.s)
    evidence = Evidence(
        held_out if exact else joined([each.usual for each in validations]),
        size if exact else noise_level(residuals),
        [residuals] if wholly else [residuals, unexplained],
        [_unseen(np.unique(job.bare.frequency), hidden)],
        exact=exact,
        growth=0.0,
        follows_frequency=len(np.unique(job.bare.frequency)) >= FEWEST_TO_VALIDATE,
        file_error=rms(np.array([each.file_error for each in validations])),
    )
    accuracy = assess(job, evidence)
    error = math.hypot(mean_absolute_error(held_out.s), _MAE_PER_RMS * hidden)
    # The map leaves out the posterior, which is worked out for each word. No word's error is
    # stated below `sigma`, so that stops at the noise, to which a measured word is known.
    typical = np.sqrt(np.median(np.concatenate([each.variance for each in validations])))

    forms, solutions, draws = zip(*(_alike(each, blank, known) for each in branches), strict=True)
    network = to_multiport(forms, solutions)
    set_aside = np.vstack([each.set_aside for each in known])
    by_word = WordAccuracy(
        jnp.float32(error),
        jnp.maximum(accuracy.sigma, jnp.float32(min(typical, evidence.noise))),
        map=_without_entangled_words(accuracy.map, blank, known),
        set_aside=jnp.asarray(set_aside) if len(set_aside) else None,
        survey=accuracy.survey,
        deviations=to_deviations(forms, draws),
    )
    model = SwitchedModel(network, by_word, job.domain, cables=job.delays.cables())
    explained = (exact or down_to_noise(judged, size)) and hidden < max(size, _GOOD_ENOUGH)
    return model, explained or error < math.hypot(_GOOD_ENOUGH, _MAE_PER_RMS * evidence.noise)


def _without_entangled_words(
    chart: ErrorMap | None, blank: Form, branches: list[_Grown]
) -> ErrorMap | None:
    """Where bits only moved together, nothing is known of the words that were not measured.

    The posterior cannot be left to say so. A fit may give one bit the work of both, and cut off
    the other's port, which then seems not to matter.
    """
    for states in (each.validation.residuals.states for each in branches):
        pairs = zip(blank.elements, states[0], strict=True)
        branch = [np.array([at]) if each.role is Role.SELECTOR else None for each, at in pairs]
        for k, element in blank.active:
            if chart and element.entangled(states[:, k]):
                levels = element.control.levels or ()
                others = np.delete(levels, nearest_level(levels, states[:, k]))
                chart = doubting(chart, [*branch[:k], others, *branch[k + 1 :]])
    return chart


def _alike(
    branch: _Grown | None, blank: Form, known: list[_Grown]
) -> tuple[Form, np.ndarray, np.ndarray]:
    """A branch's form, solution and draws, with each word coupled that is so in any branch."""
    alternatives = zip(*(each.estimate.form.elements for each in known), strict=True)
    elements = tuple(max(each, key=lambda element: element.coupled) for each in alternatives)
    form = replace(branch.estimate.form if branch else blank, elements=elements)
    nothing = np.zeros(len(form.unknowns.term), complex)
    if branch is None:
        return form, nothing, np.tile(2 * UNKNOWN * (np.arange(len(nothing)) == 0), (DRAWS, 1))
    vectors = branch.estimate.solution, *(MARGIN * branch.validation.deviations)
    solution, *draws = (form.carried_over(branch.estimate.form, v, nothing) for v in vectors)
    return form, solution, np.array(draws)


def _unseen(measured: np.ndarray, hidden: float) -> Variance:
    """What the posterior does not see.

    A word may resonate inside a wide gap of the sweep; and the files' errors may hide a misfit.
    """
    starts, stops = np.column_stack([measured[:-1], measured[1:]])[wide_gaps(measured)].T

    def variance(frequency: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        inside = ((frequency[:, None] > starts) & (frequency[:, None] < stops)).any(axis=1)
        return np.outer(np.where(inside, UNKNOWN, hidden) ** 2, np.ones(math.prod(map(len, axes))))

    return variance
