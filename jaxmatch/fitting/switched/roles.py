"""Finding out what each control does, from fits at one frequency."""

from typing import NamedTuple

import numpy as np

from jaxmatch.domain import Domain
from jaxmatch.fitting.core.noise import power
from jaxmatch.fitting.switched.elements import (
    Element,
    Role,
    branch_count,
    branch_numbers,
    on_levels,
    possible_roles,
)
from jaxmatch.fitting.switched.least_squares import Branch, Estimate
from jaxmatch.fitting.switched.network import HELD, Form
from jaxmatch.measurements import Sweep

# Low in the band the strays matter little, and a word acts as one element.
_PLACE_IN_BAND = 0.15
_MOST_BRANCHES = 32
_STARTS = 8
# Another role must lower the error by this factor in power. Within the second, it may yet win.
_CLEAR_GAIN, _CLOSE = 0.8, 2.0


class RoleFit(NamedTuple):
    """A role for each control, with a rough fit of each branch at one frequency.

    Attributes:
        estimates: None for a branch that was not measured.
        error: The mean square error to be expected on another state.
    """

    elements: tuple[Element, ...]
    frequency: float
    estimates: list[Estimate | None]
    error: float


def likely_roles(sweep: Sweep, domain: Domain) -> list[RoleFit]:
    """The best roles, changed one control at a time; and then the next best, if that is close."""
    states, measured = sweep.states, np.unique(sweep.frequency)
    frequency = float(measured[int(np.ceil(_PLACE_IN_BAND * (len(measured) - 1)))])
    distance = abs(sweep.frequency - frequency)
    near = sweep[distance <= np.sort(distance)[min(len(states), 500) - 1]]
    options = [
        possible_roles(control) if on_levels(control, column) else [Role.SMOOTH]
        for control, column in zip(domain.controls, states.T, strict=True)
    ]
    first = tuple(Element(c, roles[0]) for c, roles in zip(domain.controls, options, strict=True))
    best = _fit_roles(first, near, domain, frequency)
    tried = {first: best}
    for _ in range(2):
        # Short controls first: while a selector is mistaken, nothing else can be told.
        for k in np.argsort([len(each.levels or ()) for each in domain.controls], kind="stable"):
            candidates = [Element(domain.controls[k], role) for role in options[k]]
            for element in [*candidates, candidates[0]._replace(coupled=True)]:
                # A word that has lost may have done so because its parts couple.
                if element.coupled and (element.bits < 2 or best.elements[k].role is Role.WORD):
                    continue
                elements = (*best.elements[:k], element, *best.elements[k + 1 :])
                if elements not in tried and _can_be_tested(elements, domain, len(states)):
                    tried[elements] = _fit_roles(elements, near, domain, frequency)
                    if tried[elements].error < _CLEAR_GAIN * best.error:
                        best = tried[elements]
    close = [
        each
        for each in tried.values()
        if _roles(each) != _roles(best) and each.error < _CLOSE * best.error
    ]
    chosen = [best, *sorted(close, key=lambda each: each.error)[:1]]
    return [_well_damped(each, near, domain) for each in chosen]


def branches_of(elements: tuple[Element, ...], sweep: Sweep) -> list[Sweep]:
    """The rows of each branch."""
    numbers = branch_numbers(elements, sweep.controls)
    return [sweep[numbers == number] for number in range(branch_count(elements))]


def _roles(fit: RoleFit) -> list[Role]:
    return [each.role for each in fit.elements]


def _can_be_tested(elements: tuple[Element, ...], domain: Domain, states: int) -> bool:
    """Whether the branches have states to spare. With fewer, any roles fit."""
    branches, entries = branch_count(elements), len(Form(elements, domain.band).shared[0])
    return branches == 1 or branches <= min(_MOST_BRANCHES, states / (entries / 3 + 3))


def _fit_roles(
    elements: tuple[Element, ...], near: Sweep, domain: Domain, frequency: float
) -> RoleFit:
    form, estimates, powers, unknowns = Form(elements, domain.band), [], [], 0.0
    for rows in branches_of(elements, near):
        estimate = None
        if len(rows):
            branch = Branch(rows, form)
            estimate = _best_of_starts(branch, form)
            powers.append(power(branch.residuals(estimate), -1)[branch.used])
            unknowns += branch.determined(estimate)
        estimates.append(estimate)
    # Generalised cross-validation, without the worst rows, which may be bad files.
    squares = np.sort(np.concatenate(powers))
    spare = max(1 - unknowns / (3 * len(squares)), 1e-3)
    error = max(squares[: 1 + int(0.9 * len(squares))].mean(), 1e-12) / spare**2
    return RoleFit(elements, frequency, estimates, float(error))


def _best_of_starts(branch: Branch, form: Form) -> Estimate:
    """From random networks, until two end equally well."""
    rng, found, entries = np.random.default_rng(0), [], len(form.shared[0])
    for _ in range(_STARTS):
        start = np.zeros(len(form.unknowns.term), complex)
        start[:entries] = rng.normal(size=(entries, 2)) @ [0.3, 0.3j]
        # The values wait until the network is roughly right.
        widths = form.unknowns.width
        held = Estimate(form, start, np.where(np.arange(len(start)) < entries, widths, HELD))
        found.append(branch.refine(branch.refine(held, 25)._replace(widths=widths), 25))
        found.sort(key=lambda each: each.noise)
        if len(found) > 2 and found[1].noise < 1.05 * found[0].noise:
            break
    return found[0]


def _well_damped(roles: RoleFit, near: Sweep, domain: Domain) -> RoleFit:
    """With each element's resistor positive, and about as large as what it is connected to.

    It is negative if a bit is on when it is 0, or a capacitance falls as its voltage rises.
    """
    for _ in range(3):
        form = Form(roles.elements, domain.band)
        gains, ratios = np.zeros(len(form.active)), []
        for fit, rows in zip(roles.estimates, branches_of(roles.elements, near), strict=True):
            if fit is not None:
                for _, network in Branch(rows, form).solved(fit):
                    change = network.s.conj()[..., None] * network.by_element()
                    gains += np.sign(change.real.sum(axis=2)).sum(axis=(0, 1))
                # The resistor's share of the voltage round its loop.
                share = np.diag(form.parts(fit.solution)[0])[2:]
                ratios.append(np.log((abs(share) + 0.01) / (abs(1 - share) + 0.01)))
        elements, steps = list(roles.elements), np.exp(np.mean(ratios, axis=0)).clip(0.2, 5)
        if np.all(gains <= 0) and np.all(abs(np.log(steps)) < 0.5):
            break
        for (k, each), gain, step in zip(form.active, gains, steps, strict=True):
            turned, rescaled = {"falling": not each.falling}, {"scale": each.scale * step}
            elements[k] = each._replace(**(turned if gain > 0 else rescaled))
        roles = _fit_roles(tuple(elements), near, domain, roles.frequency)
    return roles
