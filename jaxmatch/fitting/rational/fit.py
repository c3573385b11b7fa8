"""Fit the rational model: choose its form, take out the errors of the files, and map its error."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np

from jaxmatch.domain import Domain
from jaxmatch.fitting.core.noise import (
    noise_level,
)
from jaxmatch.fitting.core.sweeps import thinned
from jaxmatch.fitting.coverage import is_narrow
from jaxmatch.fitting.diagnosis import assumed_values, unseen_curves
from jaxmatch.fitting.error_map import Evidence, assess
from jaxmatch.fitting.job import Fit, Job, Progress
from jaxmatch.fitting.rational import validation
from jaxmatch.fitting.rational.files import find_file_errors
from jaxmatch.fitting.rational.forms import SELECTION_ROWS, Candidate, finish, search
from jaxmatch.fitting.rational.least_squares import (
    Form,
    coefficient_table,
    on_lattice,
)
from jaxmatch.fitting.rational.probes import steep_settings
from jaxmatch.fitting.rational.warps import WarpBasis
from jaxmatch.fitting.states import MOST_CONTROLS, Unsuited, check_states
from jaxmatch.fitting.switched.design import is_large_bank
from jaxmatch.measurements import Sweep
from jaxmatch.models.rational import RationalModel
from jaxmatch.models.series import real_pairs

_MOST_ROWS = 100_000
_ENOUGH_FOR_A_NETWORK = 50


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
    best = search(form, sweep, job.progress)
    if best is None:
        raise Unsuited(
            "every rational model of this sweep has a pole inside the domain: the controls do not "
            "act as lumped elements. Use kind='auto', or measure more states"
        )
    # A large bank's form takes minutes to choose again, and the switched fit finds its drift.
    if not is_large_bank(domain):
        best = _with_file_errors(form, best, sweep, job.progress)
    job.progress("mapping the error", 0, 1)
    return _assessed(job, best, best.files.cleaned if best.files else sweep)


def _with_file_errors(form: Form, plain: Candidate, sweep: Sweep, progress: Progress) -> Candidate:
    """The fit with an error for each file, if those explain nearly all of what it had left."""

    def leaves(fitted: Candidate, share: float) -> bool:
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
        again = search(form, best.files.cleaned, progress)
        again = again and _cleaned(again, sweep)
        if again and (again.exact() or again.unexplained < best.unexplained):
            best = again
        if best is not again or best.exact():
            break
    return best if best and leaves(best, 1 / 10) else plain


def _cleaned(fitted: Candidate, sweep: Sweep, more_terms: int = 0) -> Candidate | None:
    """The same form, fitted together with the errors of the files."""
    form = fitted.form._replace(terms=fitted.form.terms + more_terms)
    start = validation.carried_over(fitted.form, fitted.solution, form)
    if form.terms >= len(np.unique(sweep.frequency)):
        return None
    if (found := find_file_errors(form, start, sweep)) is None:
        return None
    files, solution = found
    again = finish(form, solution, files.cleaned)
    return again and again._replace(files=files)


def _assessed(job: Job, fitted: Candidate, sweep: Sweep) -> Fit:
    form, solution, own, held_out, files = fitted
    sample, exact = thinned(sweep, SELECTION_ROWS), fitted.exact()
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
