"""Fit the switched model: find the controls' roles, grow each branch, and validate the result."""

import itertools
from dataclasses import replace

import numpy as np

from jaxmatch.fitting.core.bad_states import outlying_states
from jaxmatch.fitting.job import Fit, Job
from jaxmatch.fitting.states import Unsuited
from jaxmatch.fitting.switched import advice, growth
from jaxmatch.fitting.switched.assessment import Grown, assessed
from jaxmatch.fitting.switched.each_word import fit_word, swept_words
from jaxmatch.fitting.switched.elements import Element, Role
from jaxmatch.fitting.switched.least_squares import Branch, Estimate
from jaxmatch.fitting.switched.network import Form
from jaxmatch.fitting.switched.roles import RoleFit, branches_of, likely_roles
from jaxmatch.fitting.switched.validation import validate
from jaxmatch.measurements import Sweep
from jaxmatch.models.accuracy import WEAK

# Other roles must lower the held-out error by this factor.
_CLEAR_GAIN = 0.97
# Words that share nothing must gain more, since they cannot show a bad file or a drift.
_GAIN_WITHOUT_STRUCTURE = 0.7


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
    if accuracy.map is None:
        return float(accuracy.sigma)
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
    branches = [Grown(*fit_word(each, blank), none) if len(each) else None for each in sweeps]
    model, final = assessed(job, blank, branches)
    return Fit(model, final, job.delays.cautions + advice.cautions(model, blank, sweeps))


def _fit_band(job: Job, roles: RoleFit) -> Fit:
    blank = Form(roles.elements, job.domain.band, split=True)
    sweeps = branches_of(roles.elements, job.bare)
    done, steps = itertools.count(1), len(sweeps) * (growth.STEPS + 1)
    job.progress("fitting the switches", 0, steps)

    def report() -> None:
        job.progress("fitting the switches", min(next(done), steps), steps)

    def fitted(sweep: Sweep, start: Estimate) -> Grown:
        form = replace(blank, elements=_may_couple(blank.elements, sweep.states), delays=job.delays)
        start = start.as_form(form)._replace(noise=start.noise)
        estimate = growth.grow(sweep, start, roles.frequency, report)
        branch = Branch(sweep, estimate.form)
        bad = outlying_states(branch.as_sweep(branch.residuals(estimate)))
        if bad.any():
            estimate = growth.grow(sweep[~bad], start, roles.frequency, lambda: None)
        validation = validate(sweep[~bad], estimate)
        report()
        return Grown(estimate, validation, sweep[bad].states)

    branches = [
        fitted(sweep, start) if start and len(sweep.states) >= advice.fewest_states(blank) else None
        for sweep, start in zip(sweeps, roles.estimates, strict=True)
    ]
    if not any(branches):
        raise Unsuited(advice.too_few(job.domain, job.bare.states))
    job.progress("mapping the error", 0, 1)
    model, final = assessed(job, blank, branches)
    cautions = advice.cautions(model, blank, sweeps) + advice.numbering_cautions(blank)
    return Fit(model, final, job.delays.cautions + cautions)


def _may_couple(elements: tuple[Element, ...], states: np.ndarray) -> tuple[Element, ...]:
    """With each word coupled whose bits have all been seen. Until then, no coupling can be."""
    return tuple(
        each._replace(coupled=each.bits > 1 and not each.unseen(settings).any())
        for each, settings in zip(elements, states.T, strict=True)
    )
