"""Fit the switched model: find the controls' roles, grow each branch, and validate the result."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmatch.fitting.core.bad_states import outlying_states
from jaxmatch.fitting.core.noise import down_to_noise, mean_absolute_error, noise_level, rms
from jaxmatch.fitting.core.sweeps import joined
from jaxmatch.fitting.coverage import FEWEST_TO_VALIDATE, wide_gaps
from jaxmatch.fitting.error_map import MARGIN, Evidence, Variance, assess
from jaxmatch.fitting.job import Fit, Job
from jaxmatch.fitting.states import Unsuited
from jaxmatch.fitting.switched import advice, growth
from jaxmatch.fitting.switched.export import to_deviations, to_multiport
from jaxmatch.fitting.switched.least_squares import Branch, Estimate
from jaxmatch.fitting.switched.network import Form
from jaxmatch.fitting.switched.roles import RoleFit, branches_of, likely_roles
from jaxmatch.fitting.switched.validation import DRAWS, Validation, validate
from jaxmatch.measurements import Sweep
from jaxmatch.models.accuracy import UNKNOWN
from jaxmatch.models.switched import SwitchedModel, WordAccuracy

# Another kind of model is not worth its minutes below this held-out MAE.
_GOOD_ENOUGH = 2e-3


class _Grown(NamedTuple):
    """A branch's fit, and the states that it set aside, `(M, K)`."""

    estimate: Estimate
    validation: Validation
    set_aside: np.ndarray


def fit_switched(job: Job) -> Fit:
    """The switched model, with the roles that predict held-out states best."""
    advice.check_size(job.domain, job.bare.states)
    job.progress("finding what each control does", 0, 1)
    best = None
    for roles in likely_roles(job.bare, job.domain):
        fit = _fit_band(job, roles)
        if (
            best is None
            or fit.model.accuracy.held_out_mae < 0.97 * best.model.accuracy.held_out_mae
        ):
            best = fit
        if best.final:
            break
    assert best is not None
    return best


def _fit_band(job: Job, roles: RoleFit) -> Fit:
    blank = Form(roles.elements, job.domain.band, split=True)
    sweeps = branches_of(roles.elements, job.bare)
    done, steps = itertools.count(1), len(sweeps) * (growth.STEPS + 1)
    job.progress("fitting the switches", 0, steps)

    def report() -> None:
        job.progress("fitting the switches", min(next(done), steps), steps)

    def fitted(sweep: Sweep, start: Estimate) -> _Grown:
        estimate = growth.grow(sweep, start, roles.frequency, report)
        bad = outlying_states(Branch(sweep, estimate.form).residual_sweep(estimate))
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
    exact, size = growth.leaves_only_noise(residuals), rms(residuals.s)
    evidence = Evidence(
        held_out if exact else unexplained,
        size if exact else noise_level(residuals),
        [residuals] if exact else [residuals, unexplained],
        [_unknown_in_gaps(np.unique(job.bare.frequency))],
        exact=exact,
        growth=0.0,
        follows_frequency=len(np.unique(job.bare.frequency)) >= FEWEST_TO_VALIDATE,
    )
    accuracy, error = assess(job, evidence), mean_absolute_error(held_out.s)
    # The map leaves out the posterior, which is worked out for each word. No word's error is
    # stated below `sigma`, so that stops at the noise, to which a measured word is known.
    typical = np.sqrt(np.median(np.concatenate([each.variance for each in validations])))

    nothing = np.zeros(len(blank.unknowns.term), complex)
    anything = np.tile(2 * UNKNOWN * (np.arange(len(nothing)) == 0), (DRAWS, 1))
    forms = [each.estimate.form if each else blank for each in branches]
    solutions = [each.estimate.solution if each else nothing for each in branches]
    draws = [MARGIN * each.validation.deviations if each else anything for each in branches]
    network = to_multiport(forms, solutions)
    set_aside = np.vstack([each.set_aside for each in known])
    by_word = WordAccuracy(
        jnp.float32(error),
        jnp.maximum(accuracy.sigma, jnp.float32(min(typical, evidence.noise))),
        map=accuracy.map,
        set_aside=jnp.asarray(set_aside) if len(set_aside) else None,
        deviations=to_deviations(forms, draws),
    )
    model = SwitchedModel(network, by_word, job.domain, cables=job.delays.cables())
    return model, exact or down_to_noise(residuals, size) or error < _GOOD_ENOUGH


def _unknown_in_gaps(measured: np.ndarray) -> Variance:
    """A word may resonate inside a wide gap of the sweep, where the posterior would not see it."""
    starts, stops = np.column_stack([measured[:-1], measured[1:]])[wide_gaps(measured)].T

    def variance(frequency: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        inside = ((frequency[:, None] > starts) & (frequency[:, None] < stops)).any(axis=1)
        return np.outer(inside * UNKNOWN**2, np.ones(math.prod(map(len, axes))))

    return variance
