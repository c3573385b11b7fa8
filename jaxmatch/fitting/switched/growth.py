"""Growing one branch's fit from one frequency to the band, and from words to their bits."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxmatch.fitting.core.noise import is_exact, power, rms, roughness
from jaxmatch.fitting.coverage import FEWEST_TO_VALIDATE
from jaxmatch.fitting.switched.file_errors import first_widths, without_quadratics
from jaxmatch.fitting.switched.least_squares import Branch, Estimate
from jaxmatch.fitting.switched.network import Form
from jaxmatch.measurements import Sweep

# Shares of the band on either side of the first frequency, and the least terms for each.
_WINDOWS = ((0.06, 2), (0.15, 2), (0.3, 3), (0.55, 4), (1.0, 5))
_MOST_TERMS = 20
_FEW_FREQUENCIES, _ROUGH_FREQUENCIES, _MOST_FREQUENCIES = 6, 24, 201
# The strays can stand in for a weaker one.
_LEAST_COUPLING = 2e-3
# The steps of `grow` that it reports.
STEPS = 4


def grow(sweep: Sweep, start: Estimate, frequency: float, report: Callable[[], None]) -> Estimate:
    """The best fit of a branch's sweep, given a start that holds at this frequency."""
    estimate = _widened(sweep, start, frequency)
    report()
    rough = sampled(sweep, start.form, max(_ROUGH_FREQUENCIES, 3 * estimate.form.terms))
    estimate = _apart_from_files(rough, estimate)
    # A drift may have led the network into a wrong valley, and the files' errors then hold its
    # misfit. So it is grown again, with the drift allowed for from the first window on.
    if (files := without_quadratics(estimate.files)) is not None:
        again = _apart_from_files(rough, _widened(sweep, start._replace(files=files), frequency))
        estimate = min(estimate, again, key=lambda each: _unexplained(rough, each))
    report()
    estimate = _without_idle_couplings(estimate)
    whole = sampled(sweep, estimate.form, _MOST_FREQUENCIES)
    estimate = whole.refine(_with_file_errors(whole, estimate), 4, learn=True)
    report()
    most = _most_terms(sweep)
    while estimate.form.terms < most and not leaves_only_noise(whole.residual_sweep(estimate)):
        terms = min(most, estimate.form.terms + 1 + estimate.form.terms // 3)
        rough = sampled(sweep, estimate.form, max(_ROUGH_FREQUENCIES, 3 * terms))
        longer = rough.refine(_with_terms(estimate, terms), 8, learn=True)
        longer = whole.refine(longer, 3, learn=True)
        gain = _spread(whole, longer) / _spread(whole, estimate)
        estimate = longer if gain < 0.998 else estimate
        if gain > 0.9:
            break
    if (plain := _without_idle_couplings(estimate)).form != estimate.form:
        whole = sampled(sweep, plain.form, _MOST_FREQUENCIES)
        estimate = whole.refine(plain, 2, learn=True)
    # What is left may still shift a whole file. The strays must not follow it.
    for _ in range(2):
        residuals = whole.residual_sweep(estimate)
        repeated = 1 - min(roughness(residuals) / estimate.noise, 1) ** 2
        if repeated < 0.2 or leaves_only_noise(residuals):
            break
        redundancy = 1 + repeated * len(residuals) / len(residuals.states) / 2
        estimate = whole.refine(estimate._replace(redundancy=redundancy), 5, learn=True)
    # The files' errors slow the descent, and the held-out errors are true only from a minimum.
    if estimate.files is not None:
        estimate = whole.refine(estimate, 4, learn=True, settled=1e-4)
    report()
    return estimate


def _most_terms(sweep: Sweep) -> int:
    count = len(np.unique(sweep.frequency))
    return count if count < FEWEST_TO_VALIDATE else min(_MOST_TERMS, int(0.6 * count))


def _widened(sweep: Sweep, start: Estimate, frequency: float) -> Estimate:
    """A rough fit of the whole band, through ever wider windows around this frequency."""
    estimate, most = start, _most_terms(sweep)
    for share, terms in _WINDOWS:
        near = sweep[abs(sweep.frequency - frequency) <= share * np.ptp(start.form.band)]
        if not len(near):
            continue
        branch = sampled(near, start.form, _FEW_FREQUENCIES + 2 * estimate.form.terms)
        terms = min(max(terms, estimate.form.terms), most)
        estimate = branch.refine(_with_terms(estimate, terms), 8, settled=2e-2)
        # A cable's phase shows as a large gain. Any small one waits until later.
        longest = min(most, len(branch.frequency))
        while estimate.noise > 1.3 * start.noise and estimate.form.terms + 2 <= longest:
            longer = branch.refine(_with_terms(estimate, estimate.form.terms + 2), 4, settled=2e-2)
            if longer.noise > 0.75 * estimate.noise:
                break
            estimate = longer
    return estimate


def _apart_from_files(branch: Branch, estimate: Estimate) -> Estimate:
    """With its priors learnt, and with them the errors that the files have."""
    # The first shapes are chosen while the network still holds a part of the files' errors.
    for steps in (4, 8):
        estimate = branch.refine(_with_file_errors(branch, estimate), steps, learn=True)
    return estimate


def leaves_only_noise(residuals: Sweep) -> bool:
    """`is_exact`, with a margin that a cable's fast ripple, which has no pattern, does not pass."""
    return is_exact(residuals, rms(residuals.s), floor=3e-5, margin=1.05)


def _spread(branch: Branch, estimate: Estimate) -> float:
    """A mean error that heeds the worse rows, as the median does not, but is not ruled by them."""
    residuals = branch.cleaned(estimate, branch.residuals(estimate))[0]
    return float(np.sqrt(power(residuals, -1))[branch.used].mean())


def _unexplained(branch: Branch, estimate: Estimate) -> float:
    """What the network leaves, times what the files' errors then leave: neither should be large."""
    return _spread(branch, estimate._replace(files=None)) * _spread(branch, estimate)


def _with_file_errors(branch: Branch, estimate: Estimate) -> Estimate:
    """With every shape of them allowed for, unless its residuals are noise already."""
    residuals = branch.residuals(estimate)
    clean = branch.cleaned(estimate, residuals)[0]
    if not branch.by_file or leaves_only_noise(branch.as_sweep(clean)):
        return estimate
    widths = first_widths(branch.shapes(residuals + branch.measured), branch.weights(clean)[0])
    return estimate._replace(
        files=np.maximum(widths, 0 if estimate.files is None else estimate.files)
    )


def _without_idle_couplings(estimate: Estimate) -> Estimate:
    """With plain words where the data rule a coupling out. Those are searched faster."""
    form = estimate.form
    columns = (form.columns[number] for number in form.unknowns.column)
    coupled = {
        column.name[0]
        for column, width in zip(columns, estimate.widths, strict=True)
        if column.kind == "coupling" and width > _LEAST_COUPLING
    }
    elements = tuple(each._replace(coupled=k in coupled) for k, each in enumerate(form.elements))
    plain = estimate.as_form(replace(form, elements=elements))
    widths = plain.form.carried_over(form, estimate.widths, plain.widths)
    return plain._replace(widths=widths, noise=estimate.noise)


def _with_terms(estimate: Estimate, terms: int) -> Estimate:
    return estimate.as_form(replace(estimate.form, terms=terms))


def sampled(sweep: Sweep, form: Form, count: int) -> Branch:
    """About as many rows as `count` frequencies have, if every state is measured at each."""
    measured, states = np.unique(sweep.frequency, return_counts=True)
    count = min(count * max(1, len(sweep.states) // states.max()), len(measured))
    chosen = measured[np.linspace(0, len(measured) - 1, count).round().astype(int)]
    return Branch(sweep[np.isin(sweep.frequency, chosen)], form)
