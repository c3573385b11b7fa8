"""Finding poles of a rational model inside its domain."""

import itertools

import numpy as np

from jaxmatch.fitting.datasets import even_settings, state_grid
from jaxmatch.fitting.rational.least_squares import Design, Form, Solution

_POINTS_PER_CONTROL = {1: 33, 2: 13, 3: 5, 4: 3}


def has_pole(form: Form, solution: Solution) -> bool:
    """Whether the denominator has a zero in the domain.

    A complex zero is a curve that sampling would miss. But the phase turns once around any face
    of a lattice that the curve passes through.
    """
    domain = form.domain
    nodes = np.cos(np.linspace(np.pi, 0, max(4 * form.terms, 48) if form.terms > 1 else 1))
    frequency = domain.band[0] + (nodes + 1) / 2 * (domain.band[1] - domain.band[0])
    count = _POINTS_PER_CONTROL[len(domain.controls)]
    axes = [frequency, *(even_settings(control, count) for control in domain.controls)]
    points = state_grid(axes)
    basis = Design(form, points[:, 0], points[:, 1:]).basis(solution.warps)
    values = (basis @ solution.denominator).reshape([len(axis) for axis in axes])
    if not np.all(abs(values) > 0):
        return True

    def turns(axis: int) -> np.ndarray:
        return np.angle(np.delete(values, 0, axis) / np.delete(values, -1, axis))

    return any(
        np.any(abs(np.diff(turns(one), axis=other) - np.diff(turns(other), axis=one)) > np.pi)
        for one, other in itertools.combinations(range(values.ndim), 2)
    )
