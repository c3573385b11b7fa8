"""Rational models of one frequency, with which `find_bad_states` tests each state."""

import numpy as np

from jaxmatch.domain import Domain
from jaxmatch.fitting.core.bad_states import Misfit
from jaxmatch.fitting.core.noise import power
from jaxmatch.fitting.rational.least_squares import Form, refine, residuals, solve
from jaxmatch.fitting.rational.rates import exponential_warps
from jaxmatch.fitting.rational.warps import WarpBasis
from jaxmatch.fitting.spacing import setting_counts
from jaxmatch.fitting.states import MOST_CONTROLS, Unsuited, determine_a_model, states_needed
from jaxmatch.measurements import Sweep

_WARP_DEGREE = 5


def screen_lumped(sweep: Sweep, domain: Domain) -> Misfit:
    """The misfit if each control is an element's value."""
    return _screen(Form(domain, 1), sweep, states_needed(len(domain.controls)), 2)


def screen_exponential(sweep: Sweep, domain: Domain) -> Misfit:
    """The misfit if elements are exponentials of their controls, as those of stubs are."""
    warps = exponential_warps(sweep, domain) if len(domain.controls) <= MOST_CONTROLS else ()
    if not warps:
        raise Unsuited
    degrees = (min(_WARP_DEGREE, max(count - 2, 1)) for count in setting_counts(sweep.states))
    warps = tuple(warp._replace(degree=n) for warp, n in zip(warps, degrees, strict=True))
    return _screen_with(warps, sweep, domain)


def screen_warped(sweep: Sweep, domain: Domain) -> Misfit:
    """The misfit if each control sets one element in some other way."""
    warps = tuple(WarpBasis(each, _WARP_DEGREE, bits=bool(each.levels)) for each in domain.controls)
    return _screen_with(warps, sweep, domain)


def _screen_with(warps: tuple[WarpBasis, ...], sweep: Sweep, domain: Domain) -> Misfit:
    fewest = states_needed(len(warps)) + sum(len(warp.priors()) for warp in warps)
    return _screen(Form(domain, 1, warps), sweep, fewest, 15)


def _screen(form: Form, sweep: Sweep, fewest: int, iterations: int) -> Misfit:
    def misfit(kept: np.ndarray) -> np.ndarray:
        rest = sweep[kept]
        if (
            len(form.domain.controls) > MOST_CONTROLS
            or len(rest) < fewest
            or not determine_a_model(form.domain, rest.controls)
        ):
            raise Unsuited
        start = solve(form, rest)
        start = start._replace(warps=tuple(0j * warp.priors() for warp in form.warps))
        return power(residuals(form, refine(form, start, rest, iterations), rest))

    return misfit
