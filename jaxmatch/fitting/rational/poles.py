"""Finding poles of a rational model inside its domain."""

import itertools

import numpy as np

from jaxmatch.fitting.datasets import even_settings, state_grid
from jaxmatch.fitting.rational.least_squares import Design, Form, Solution

_POINTS_PER_CONTROL = {1: 33, 2: 13, 3: 5, 4: 3}
_MOST_FACES, _POINTS_PER_EDGE = 100, 24


def has_pole(form: Form, solution: Solution) -> bool:
    """Whether the denominator has a zero in the domain.

    A complex zero is a curve that sampling would miss. But the phase turns once around any face
    of a lattice that the curve passes through. A sharp resonance can mimic that from the corners
    alone, so such a face is followed closely along its edges.
    """
    domain = form.domain
    nodes = np.cos(np.linspace(np.pi, 0, max(4 * form.terms, 48) if form.terms > 1 else 1))
    frequency = domain.band[0] + (nodes + 1) / 2 * (domain.band[1] - domain.band[0])
    count = _POINTS_PER_CONTROL[len(domain.controls)]
    axes = [frequency, *(even_settings(control, count) for control in domain.controls)]
    points = state_grid(axes).reshape(*map(len, axes), -1)

    def denominator(places: np.ndarray) -> np.ndarray:
        rows = places.reshape(-1, len(axes))
        basis = Design(form, rows[:, 0], rows[:, 1:]).basis(solution.warps)
        return (basis @ solution.denominator).reshape(places.shape[:-1])

    values = denominator(points)
    if not np.all(abs(values) > 0):
        return True

    def turns(axis: int) -> np.ndarray:
        return np.angle(np.delete(values, 0, axis) / np.delete(values, -1, axis))

    for one, other in itertools.combinations(range(values.ndim), 2):
        winding = np.diff(turns(one), axis=other) - np.diff(turns(other), axis=one)
        faces = np.argwhere(abs(winding) > np.pi)
        for first in range(0, len(faces), _MOST_FACES):
            around = denominator(_edges(points, faces[first : first + _MOST_FACES], one, other))
            if not np.all(abs(np.angle(np.roll(around, 1, 1) * around.conj()).sum(1)) < np.pi):
                return True
    return False


def _edges(points: np.ndarray, faces: np.ndarray, one: int, other: int) -> np.ndarray:
    """`(faces, N, 1 + K)`: a walk around each face, which spans two axes from its first corner."""
    a, b = np.eye(faces.shape[1], dtype=int)[[one, other]]
    corners = np.stack([points[tuple((faces + step).T)] for step in (0, a, a + b, b, 0)], axis=1)
    shares = np.arange(_POINTS_PER_EDGE)[:, None] / _POINTS_PER_EDGE
    walk = corners[:, :-1, None] + shares * np.diff(corners, axis=1)[:, :, None]
    return walk.reshape(len(faces), -1, points.shape[-1])
