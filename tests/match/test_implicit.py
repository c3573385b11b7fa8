"""The implicit function theorem on given answers, where Γ is linear and du is known exactly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.backend.pairs import Pair
from jaxmatch.match.implicit import local_matcher, pseudo_inverse
from jaxmatch.rows import Rows
from jaxmatch.solvers.pool import CPU_POOL
from jaxmatch.solvers.problem import Goal
from tests.helpers import random_loads

# The stepped control comes first, and no two ranges are alike.
RANGES = {"switch": (0, 1), "a": (0.1, 4.7), "b": (-20, 30), "c": (0.3, 0.7)}
DOMAIN = jm.Domain(
    (1e9, 2e9),
    [
        jm.Control(name, *ends, levels=ends if name == "switch" else None)
        for name, ends in RANGES.items()
    ],
)
SPANS = DOMAIN.upper - DOMAIN.lower
JACOBIAN = np.array([0.05j, 0.3 + 0.1j, -0.1 + 0.2j, 0.15 + 0.25j])
D_LOAD = 0.6 - 0.8j

# For each case: u; Γ there; and the controls that are free to move.
CASES = {
    "a root": ([1, 0.4, 0.5, 0.6], 0, [1, 2, 3]),
    "a root on a lower bound": ([0, 0, 0.5, 0.6], 0, [2, 3]),
    "a root on an upper bound": ([0, 0.4, 0.5, 1], 0, [1, 2]),
    "a root that rounding keeps off its bound": ([0, 1 - 1e-7, 0.5, 0.6], 0, [2, 3]),
    # At right angles to the one free control's effect, so that the others press on their bounds.
    "a minimum on two bounds": ([1, 0, 1, 0.6], -0.5j * JACOBIAN[3], [3]),
    "a minimum that rounding keeps off them": ([1, 1e-8, 1 - 1e-7, 0.6], -0.5j * JACOBIAN[3], [3]),
    "a minimum in a corner": ([1, 0, 0, 0], 0.3j, []),
}


class Linear(NamedTuple):
    """Γ = J u + ΓL."""

    domain: jm.Domain = DOMAIN

    def s_params(self, frequency, controls):
        lower, per_unit = (
            jax.lax.broadcast_to_rank(jnp.asarray(each, complex), controls.ndim)
            for each in (DOMAIN.lower, JACOBIAN / SPANS)
        )
        s11 = jnp.sum((controls.astype(complex) - lower) * per_unit, axis=-1)
        entries = jnp.stack([s11, 0 * s11 + 1, 0 * s11 + 1, 0 * s11], axis=-1)
        return entries.reshape(*s11.shape, 2, 2)


def real_matrix(columns):
    return np.array([np.real(columns), np.imag(columns)])


@pytest.fixture(scope="module")
def tangents():
    u, gamma = (np.array([case[part] for case in CASES.values()]) for part in (0, 1))
    ones = jnp.ones(len(u))

    def rows(load):
        return Rows(1e9 * ones, load, 0.2 * ones, 0 * ones)

    @jax.jit
    def push_forward(load, d_load, controls):
        nearby = local_matcher(Linear(), Goal(), rows(load), controls, CPU_POOL)
        return jax.jvp(lambda load: nearby(Linear(), rows(load)), (load,), (d_load,))[1]

    loads = Pair.of(gamma - u @ JACOBIAN), Pair.of(D_LOAD * np.ones(len(u)))
    return jax.device_get(push_forward(*loads, np.float32(DOMAIN.lower + u * SPANS)))


@pytest.mark.parametrize("name", CASES)
def test_the_free_controls_take_the_shortest_move_that_cancels_most_of_a_change(name, tangents):
    row, free, du = list(CASES).index(name), CASES[name][2], np.zeros(4)
    du[free] = -np.linalg.pinv(real_matrix(JACOBIAN[free])) @ real_matrix(D_LOAD)
    np.testing.assert_allclose(tangents["controls"][row], du * SPANS, rtol=1e-4)
    np.testing.assert_allclose(tangents["gamma"][row], D_LOAD + du @ JACOBIAN, atol=1e-5)


@pytest.mark.parametrize("count", [2, 3, 5])
def test_the_pseudo_inverse_is_numpys(count):
    columns = random_loads(count, seed=count)
    rows, det = pseudo_inverse([Pair(each.real, each.imag) for each in columns])
    matrix = real_matrix(columns)
    np.testing.assert_allclose([[row.re, row.im] for row in rows], np.linalg.pinv(matrix), 1e-6)
    np.testing.assert_allclose(det, np.linalg.det(matrix @ matrix.T), rtol=1e-5)
