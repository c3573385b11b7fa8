"""From the branches' unknowns to the arrays of a model."""

from collections.abc import Sequence

import jax
import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from jaxmatch.fitting.switched.elements import SMOOTH_DEGREE, Element, Role
from jaxmatch.fitting.switched.network import Form
from jaxmatch.models.series import real_pairs
from jaxmatch.models.switched import Multiport, bit_weights


def to_multiport(forms: Sequence[Form], solutions: Sequence[np.ndarray]) -> Multiport:
    """The branches' networks. Their forms have the same elements."""
    terms = max(form.terms for form in forms)
    branches = [_arrays(*each, terms, False) for each in zip(forms, solutions, strict=True)]
    matrix, *elements = (real_pairs(np.stack(each, 1)) for each in zip(*branches, strict=True))
    return Multiport(matrix, tuple(elements))


def to_deviations(forms: Sequence[Form], draws: Sequence[np.ndarray]) -> jax.Array:
    """Each branch's draws `(draws, unknowns)` as `WordAccuracy.deviations`."""
    terms, size = max(form.terms for form in forms), len(forms[0].owners)
    upper = np.ravel_multi_index(np.triu_indices(size), (size, size))

    def entries(form: Form, draw: np.ndarray) -> np.ndarray:
        matrix, *elements = _arrays(form, draw, terms, True)
        triangle = np.pad(matrix[:, upper], [(0, 1), (0, 0)])
        return np.hstack([triangle, *(each.reshape(terms + 1, -1) for each in elements)])

    pairs = zip(forms, draws, strict=True)
    table = np.array([[entries(form, draw) for draw in own] for form, own in pairs])
    return real_pairs(np.moveaxis(table, 2, 0))


def _arrays(form: Form, solution: np.ndarray, terms: int, change: bool) -> list[np.ndarray]:
    """The matrix and the elements; or, for a `change` in the unknowns, the change in those."""
    matrix, values = form.parts(np.pad(form.series(solution), [(0, terms - form.terms), (0, 0)]))
    values[0] += 0 if change else form.guess
    # Times j f, which is linear in the series' own variable.
    times_x = np.zeros((terms + 1, terms))
    for term in range(terms):
        times_x[term + 1, term] += 0.5
        times_x[abs(term - 1), term] += 0.5
    scale = np.eye(terms + 1, terms) + times_x * np.ptp(form.band) / sum(form.band)
    ends = np.cumsum([element.size for element in form.elements])[:-1]
    arrays = [matrix.reshape(terms, -1)]
    for element, own in zip(form.elements, np.split(1j * scale @ values, ends, 1), strict=True):
        table, constant = _table(element)
        array = np.tensordot(own, table, 1)
        array[0] -= 0 if change else constant / max(1, table.shape[1])
        arrays.append(array)
    return arrays


def _table(element: Element) -> tuple[np.ndarray, np.ndarray]:
    """What each feature adds to the model's `(ports, values)`, and what a constant adds."""
    control = element.control
    if element.role is Role.SELECTOR:
        return np.zeros((0, 0, 1)), np.ones(1)
    if element.role is Role.SMOOTH:
        points = chebpts1(SMOOTH_DEGREE + 1)
        features = element.features(control.middle + points * control.span / 2)
        series = np.linalg.solve(chebvander(points, SMOOTH_DEGREE), features)
        return series.T[:, None], np.eye(SMOOTH_DEGREE + 1)[0]
    features = element.features(np.array(control.levels))
    if element.role is Role.CHOICE:
        return features.T[:, None], np.ones(len(features))
    weights, count = bit_weights(control, element.coupled), element.bits
    # Over the levels, each feature is exactly a sum of its port's weights.
    by_port = [
        np.linalg.lstsq(weights[:, n], features * element.ports[:, n])[0] for n in range(count)
    ]
    constant = np.eye(count) if element.coupled else np.ones((count, 1))
    return np.transpose(by_port, (2, 0, 1)), np.tile(constant, 2)
