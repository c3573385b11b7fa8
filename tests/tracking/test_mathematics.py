"""One row's filter and decision, against NumPy in float64 and against JAX's own derivatives."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import jaxmatch as jm
from jaxmatch.tracking import decide, propose
from jaxmatch.tracking import filter as kalman
from jaxmatch.tracking.belief import (
    Assumptions,
    Belief,
    Gaussian,
    Site,
    System,
    linearise,
    sensed,
)
from tests.helpers import numpy_gain, numpy_gamma

N, FREQUENCY, SETTING, SPANS = 17, 1.2e9, np.array([0.7, -0.4]), np.array([6, 4])
SMALL = [2, 3, 10, 11]  # The discrepancy and the port's reflection.
LOAD = 0.3 - 0.4j


class Ell(NamedTuple):
    """A lossy series reactance, and then a shunt susceptance."""

    @property
    def domain(self):
        return jm.Domain((1e9, 2e9), [jm.Control("x", -3, 3), jm.Control("b", -2, 2)])

    def s_params(self, frequency, controls, xp=jnp):
        z, y = (0.05 + 1j * controls[..., k] * frequency / 1e9 for k in (0, 1))
        s = xp.stack([z * y + z - y, 2 + 0 * z, 2 + 0 * z, z - y - z * y], axis=-1)
        return (s / (2 + z * y + z + y)[..., None]).reshape(*z.shape, 2, 2)


def assumed(noise=0.01, directivity=0.0, tolerance=0.0, largest_load=1.0, drift=0.0, limit=0.2):
    return Assumptions(*np.float32([noise, directivity, tolerance, largest_load, drift, limit]))


def site_at(controls=SETTING):
    return Site.at(Ell(), jnp.float32(FREQUENCY), jnp.asarray(controls, float))


def true_s(controls):
    return Ell().s_params(FREQUENCY, np.asarray(controls), np)


def true_reading(x, controls=SETTING):
    """Of a unit whose frequency and controls really are off, with no discrepancy."""
    load, _, e1, e2, e3, port = x[:12:2] + 1j * x[1:12:2]
    s = Ell().s_params(FREQUENCY * (1 + x[12]), controls * (1 + x[13:15]) + x[15:] * SPANS, np)
    gamma = numpy_gamma(s, load)
    gamma = (gamma + port) / (1 + port.conjugate() * gamma)
    return e1 + (1 + e2) * gamma / (1 - e3 * gamma)


def unknowns(load=LOAD, sigma=0.0, seed=0):
    x = sigma * np.random.default_rng(seed).normal(size=N)
    x[:2] = load.real, load.imag
    return x


def covariance(sigma, seed=0):
    root = np.eye(N) + 0.15 * np.random.default_rng(seed).normal(size=(N, N))
    return sigma**2 * root @ root.T


def textbook_update(m, P, H, innovation, R):
    """The mean, the covariance and the log likelihood, without its constant."""
    S = H @ P @ H.T + R
    K = P @ H.T @ np.linalg.inv(S)
    likelihood = multivariate_normal(cov=S).logpdf(innovation) + len(S) * np.log(2 * np.pi) / 2
    return m + K @ innovation, (np.eye(len(m)) - K @ H) @ P, likelihood


@jax.jit
def derivatives(x, controls):
    def values(x, controls):
        true = linearise(System(Ell(), True, assumed(tolerance=0.05)), site_at(controls), x)
        reading, jacobian = sensed(true, x)
        return {"gamma": true.gamma, "reading": reading}, (true, reading, jacobian)

    return jax.jacfwd(values, (0, 1), has_aux=True)(x, controls)


@pytest.mark.parametrize("seed", range(3))
def test_the_jacobians_are_those_of_jacfwd(seed):
    x = unknowns(sigma=0.1, seed=seed)
    # Those two terms are taken to first order: so first their own columns, and then all without.
    for columns in (SMALL, slice(None)):
        found, (true, _, jacobian) = derivatives(x, SETTING)
        assert_allclose(true.jacobian[..., columns], found["gamma"][0][..., columns], atol=1e-5)
        assert_allclose(jacobian[..., columns], found["reading"][0][..., columns], atol=1e-5)
        x[SMALL] = 0
    assert (abs(jacobian) > 1e-3).all()
    x[12:] = 0
    found, (true, _, _) = derivatives(x, SETTING)
    assert_allclose(true.control_jacobian, found["gamma"][1], atol=1e-5)


def test_the_bend_gives_any_move_of_the_load_exactly():
    _, (true, _, _) = derivatives(unknowns(), SETTING)
    for move in (0.5j, -0.6 + 0.2j):
        shift = true.jacobian[0] * move
        expected = numpy_gamma(true_s(SETTING), LOAD + move)
        assert_allclose(true.gamma + shift / (1 - true.bend * shift), expected, atol=1e-5)


def test_the_expected_reading_is_that_of_a_unit_with_those_errors():
    for seed in range(5):
        x = unknowns(sigma=1e-3, seed=seed)
        x[2:4], x[4:10] = 0, 100 * x[4:10]
        assert_allclose(derivatives(x, SETTING)[1][1], true_reading(x), atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_measurements_one_after_another_are_the_textbook_update(seed):
    @jax.jit
    def ours(m, P, x, H, residual, R):
        found = kalman.Posterior(-1.0, m)
        for row in range(2):
            found, variance = kalman.condition_on(found, P, x, H[row], residual[row], R[row])
        return found.gaussian(P), variance

    rng = np.random.default_rng(seed)
    m, x, H, residual = (rng.normal(size=shape) for shape in (N, N, (2, N), 2))
    P, R = covariance(1.0, seed), np.array([2.0, 5.0])
    found, variance = ours(m, P, x, H, residual, R)
    m, P, likelihood = textbook_update(m, P, H, residual - H @ (m - x), np.diag(R))
    assert_allclose(found.mean, m, atol=1e-4)
    assert_allclose(found.covariance, P, atol=1e-4)
    assert_allclose(found.weight, likelihood - 1, atol=1e-3)
    assert_allclose(variance, H[1] @ P @ H[1], rtol=1e-3)


@partial(jax.jit, static_argnums=0)
def update(phase, numbers, y, prior):
    return kalman.update(System(Ell(), phase, numbers), site_at(), y, prior)


@pytest.mark.parametrize("phase", [True, False])
def test_the_update_is_the_textbook_iterated_kalman_filter(phase):
    def h(x):
        return np.array(
            [true_reading(x).real, true_reading(x).imag] if phase else [abs(true_reading(x))]
        )

    sigma, noise = 1e-3, 3e-3
    m, P = unknowns(), covariance(sigma)
    y = h(unknowns(LOAD + 3e-3, sigma, seed=1))
    x, R = m, np.eye(len(y)) * noise**2 / len(y)
    for _ in range(10):
        H = np.stack([(h(x + step) - h(x - step)) / 2e-6 for step in 1e-6 * np.eye(N)], axis=1)
        x, posterior, likelihood = textbook_update(m, P, H, y - h(x) - H @ (m - x), R)
    found = update(phase, assumed(noise), complex(*y), Gaussian(0.0, m, P))
    assert abs(x - m).max() > 0.1 * sigma
    assert_allclose(found.mean, x, atol=0.01 * sigma)
    assert_allclose(found.covariance, posterior, atol=0.01 * sigma**2)
    assert_allclose(found.weight, likelihood, atol=0.02)


def belief_of(loads, weights=(1.0,), sigma=1e-3, controls=SETTING, count=4):
    """With empty places after the given hypotheses."""
    means = np.array([unknowns(load) for load in np.resize(loads, count)])
    weights = np.pad(np.log(weights), (0, count - len(weights)), constant_values=-1e9)
    P = np.diag(np.pad([sigma**2 / 2] * 2, (0, N - 2)))
    belief = Belief(FREQUENCY, controls, 0.0, Gaussian(weights, means, np.array([P] * count)))
    return jax.tree.map(np.float32, belief)


@jax.jit
def absorb(numbers, belief, y, controls=SETTING):
    return kalman.absorb(System(Ell(), True, numbers), belief, site_at(controls), y)


def test_the_fixed_errors_fade_towards_their_prior_only_while_the_load_moves():
    belief = belief_of([LOAD])
    belief.hypotheses.mean[:, 4:] = 1e-3
    y = true_reading(belief.hypotheses.mean[0].astype(float))
    # With so much noise the reading teaches next to nothing.
    still, moving = (
        absorb(assumed(0.5, directivity=0.03, drift=drift), belief, y).hypotheses
        for drift in (0, 0.02)
    )
    assert_allclose(still.mean[0, 4:], 1e-3, rtol=1e-3)
    assert_allclose(still.covariance[0, 4:, 4:], 0, atol=1e-9)
    assert_allclose(moving.mean[0, 4:], 0.95e-3, rtol=1e-3)
    assert_allclose(np.diag(moving.covariance[0])[4:10], (1 - 0.95**2) * 0.03**2 / 2, rtol=1e-2)
    assert_allclose(moving.mean[0, :2], [LOAD.real, LOAD.imag], atol=1e-5)


def matched_by(controls):
    s = true_s(controls)
    return -s[0, 0] / (s[0, 1] * s[1, 0] - s[0, 0] * s[1, 1])


@partial(jax.jit, static_argnums=0)
def _choose(phase, numbers, belief, y, settings):
    return decide.choose(System(Ell(), phase, numbers), belief, y, jax.vmap(site_at)(settings))


def choose(belief, settings, phase=True, y=None, **numbers):
    """Among the present setting, its polish and a solver's answer. The reading is the expected."""
    y = true_reading(belief.hypotheses.mean[0], settings[0]) if y is None else y
    y = np.complex64(y if phase else abs(y))
    return _choose(phase, assumed(**numbers), belief, y, np.float32(settings))


FAR, NEAR = np.array([-1.5, 1.0]), SETTING + 0.05


def test_the_result_is_that_of_the_chosen_setting():
    load = matched_by(SETTING)
    result = choose(belief_of([load]), [FAR, FAR + 0.1, NEAR])
    assert_allclose(result["controls"], NEAR, rtol=1e-6)
    assert_allclose(result["gamma"], numpy_gamma(true_s(NEAR), load), atol=1e-5)
    assert_allclose(result["gain"], numpy_gain(true_s(NEAR), load), atol=1e-5)
    assert_allclose(result["gamma_load"], load, atol=1e-6)
    assert result["status"] == jm.Status.OK


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_shortest_move_is_the_damped_gauss_newton_step(count):
    rng = np.random.default_rng(count)
    J, gamma = rng.normal(size=(2, count)), 0.3 * rng.normal(size=2)
    expected = -np.linalg.solve(J.T @ J + 2 * gamma @ gamma * np.eye(count), J.T @ gamma)
    found = jax.jit(propose.shortest_move)(complex(*gamma), J[0] + 1j * J[1])
    assert_allclose(found, expected, rtol=1e-3)
