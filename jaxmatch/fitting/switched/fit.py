"""Fit the switched model: cast the controls, grow each branch, and judge the result."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmatch.fitting import holdout
from jaxmatch.fitting.coverage import FEWEST_TO_VALIDATE, wide_gaps
from jaxmatch.fitting.error_map import MARGIN, Evidence, Variance, assess, power
from jaxmatch.fitting.job import Fit, Job
from jaxmatch.fitting.states import Unsuited
from jaxmatch.fitting.switched import advice, growth
from jaxmatch.fitting.switched.export import to_deviations, to_multiport
from jaxmatch.fitting.switched.least_squares import Branch, Estimate
from jaxmatch.fitting.switched.network import Form, Traces
from jaxmatch.fitting.switched.roles import Casting, branches_of, likely_castings
from jaxmatch.fitting.switched.validation import DRAWS, Verdict, judge
from jaxmatch.measurements import Sweep
from jaxmatch.models.accuracy import UNKNOWN
from jaxmatch.models.switched import SwitchedModel, WordAccuracy

# A bad state is this far off in RMS over most of the band, and five times as far as the others.
_LEAST_BAD_ERROR, _CONTRAST = 5e-3, 25
# Another kind of model is not worth its minutes below this held-out MAE.
_GOOD_ENOUGH = 2e-3


class _Grown(NamedTuple):
    """A branch's fit, and the states that it set aside, `(M, K)`."""

    estimate: Estimate
    verdict: Verdict
    set_aside: np.ndarray


def fit_switched(job: Job) -> Fit:
    """The switched model, with the roles that predict held-out states best."""
    advice.check_size(job.domain, job.bare.states)
    job.progress("finding what each control does", 0, 1)
    best = None
    for casting in likely_castings(job.bare, job.domain):
        fit = _fit_casting(job, casting)
        if (
            best is None
            or fit.model.accuracy.held_out_mae < 0.97 * best.model.accuracy.held_out_mae
        ):
            best = fit
        if best.final:
            break
    assert best is not None
    return best


def _fit_casting(job: Job, casting: Casting) -> Fit:
    blank = Form(casting.elements, job.domain.band, split=True)
    sweeps = branches_of(casting.elements, job.bare)
    done, steps = itertools.count(1), len(sweeps) * (growth.STEPS + 1)
    job.progress("fitting the switches", 0, steps)

    def report() -> None:
        job.progress("fitting the switches", min(next(done), steps), steps)

    def fitted(sweep: Sweep, start: Estimate) -> _Grown:
        estimate = growth.grow(sweep, start, casting.frequency, report)
        bad = _bad_rows(sweep, estimate)
        if bad.any():
            estimate = growth.grow(sweep[~bad], start, casting.frequency, lambda: None)
        verdict = judge(sweep[~bad], estimate)
        report()
        return _Grown(estimate, verdict, sweep[bad].states)

    branches = [
        fitted(sweep, start) if start and len(sweep.states) >= advice.fewest_states(blank) else None
        for sweep, start in zip(sweeps, casting.estimates, strict=True)
    ]
    if not any(branches):
        raise Unsuited(advice.too_few(job.domain, job.bare.states))
    job.progress("mapping the error", 0, 1)
    model, final = _assessed(job, blank, branches)
    cautions = advice.cautions(model, blank, sweeps)
    return Fit(model, final, job.delays.cautions + cautions)


def _bad_rows(sweep: Sweep, estimate: Estimate) -> np.ndarray:
    """Those of the few states that the fit has turned its back on."""
    errors = power(growth.errors_of(Branch(Traces.of(sweep), estimate.form), estimate).s)
    numbers = holdout.state_numbers(sweep)
    usual = np.array([np.median(errors[numbers == n]) for n in range(numbers.max() + 1)])
    bad = usual > max(_CONTRAST * np.quantile(usual, 0.8), _LEAST_BAD_ERROR**2)
    return bad[numbers]


def _assessed(job: Job, blank: Form, branches: list[_Grown | None]) -> tuple[SwitchedModel, bool]:
    """The model, and whether it is final. Of a branch that is None, it knows nothing."""
    known = [each for each in branches if each]
    left = holdout.joined([each.verdict.left for each in known])
    held_out = holdout.joined([each.verdict.held_out for each in known])
    surprises = holdout.joined([each.verdict.surprises for each in known])
    exact, noise = growth.is_exact(left), holdout.noise_level(left)
    evidence = Evidence(
        held_out if exact else surprises,
        holdout.rms(left.s) if exact else noise,
        [left] if exact else [left, surprises],
        [_unknown_in_gaps(np.unique(job.bare.frequency))],
        exact=exact,
        growth=0.0,
        follows_frequency=len(np.unique(job.bare.frequency)) >= FEWEST_TO_VALIDATE,
    )
    error = holdout.mean_absolute_error(held_out.s)
    accuracy = assess(job, evidence)

    nothing = np.zeros(len(blank.unknowns.term), complex)
    anything = np.tile(2 * UNKNOWN * (np.arange(len(nothing)) == 0), (DRAWS, 1))
    forms = [each.estimate.form if each else blank for each in branches]
    solutions = [each.estimate.solution if each else nothing for each in branches]
    draws = [MARGIN * each.verdict.deviations if each else anything for each in branches]
    network = to_multiport(forms, solutions)
    set_aside = np.vstack([each.set_aside for each in known])
    by_word = WordAccuracy(
        jnp.float32(error),
        accuracy.sigma,
        map=accuracy.map,
        set_aside=jnp.asarray(set_aside) if len(set_aside) else None,
        deviations=to_deviations(forms, draws),
    )
    model = SwitchedModel(network, by_word, job.domain, cables=job.delays.cables())
    return model, exact or holdout.rms(left.s) < 1.1 * noise or error < _GOOD_ENOUGH


def _unknown_in_gaps(measured: np.ndarray) -> Variance:
    """A word may resonate inside a wide gap of the sweep, where the posterior would not see it."""
    starts, stops = np.column_stack([measured[:-1], measured[1:]])[wide_gaps(measured)].T

    def variance(frequency: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        inside = ((frequency[:, None] > starts) & (frequency[:, None] < stops)).any(axis=1)
        return np.outer(inside * UNKNOWN**2, np.ones(math.prod(map(len, axes))))

    return variance
