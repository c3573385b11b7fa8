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
from jaxmatch.backend.pairs import Pair
from jaxmatch.tracking import decide, propose
from jaxmatch.tracking import filter as kalman
from jaxmatch.tracking.belief import (
    Assumptions,
    Belief,
    Gaussian,
    Site,
    System,
    against_target,
    linearise,
    sensed,
)
from tests.helpers import numpy_gain, numpy_gamma, random_loads

N, FREQUENCY, SETTING, SPANS = 17, 1.2e9, np.array([0.7, -0.4]), np.array([6, 4])
SMALL = [2, 3, 10, 11]  # The discrepancy and the port's reflection.
FAR, NEAR = np.array([-1.5, 1.0]), SETTING + 0.05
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


def test_the_mismatch_to_a_target_has_its_own_jacobians_and_an_exact_bend():
    target, x = 0.5 + 0.6j, unknowns()
    system = System(Ell(), True, assumed(tolerance=0.05)._replace(target=Pair.of(target)))

    def mismatch(x, controls):
        found = against_target(system, linearise(system, site_at(controls), x), x)
        return found.gamma, found

    # With a perfect sensor, all of the turn of phase in e2 is the unit's.
    x[7] = 0.1
    (by_unknowns, by_controls), found = jax.jit(jax.jacfwd(mismatch, (0, 1), True))(x, SETTING)
    assert_allclose(found.jacobian, by_unknowns, atol=1e-4)
    assert_allclose(found.control_jacobian, by_controls, atol=1e-4)
    for move in (0, 0.5j, -0.6 + 0.2j):
        gamma, shift = (
            numpy_gamma(true_s(SETTING), LOAD + move) * np.exp(0.1j),
            found.jacobian[0] * move,
        )
        expected = (gamma - target) / (1 - target.conjugate() * gamma)
        assert_allclose(found.gamma + shift / (1 - found.bend * shift), expected, atol=1e-4)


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
def update(phase, numbers, y, prior, controls):
    return kalman.update(System(Ell(), phase, numbers), site_at(controls), y, prior)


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
    found = update(phase, assumed(noise), complex(*y), Gaussian(0.0, m, P), SETTING)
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
def _absorb(numbers, belief, y):
    return kalman.absorb(System(Ell(), True, numbers), belief, site_at(), y)


def absorb(numbers, belief, y):
    return _absorb(numbers, belief, np.complex64(y))


def test_a_prediction_adds_process_noise_and_lets_the_discrepancy_go():
    belief = belief_of([LOAD])._replace(unrest=np.float32(0.04))
    last = Gaussian(0.0, unknowns(sigma=1.0), covariance(0.1))
    predict = jax.jit(partial(kalman.predict, System(Ell(), True, assumed(drift=0.03))))
    _, m, P = predict(belief, SETTING + 0.5, last)
    rho = float(m[2] / last.mean[2])
    assert 0.5 < rho < 0.99
    F = np.diag([1, 1, rho, rho, *[1] * 13])
    Q = np.diag([*[(0.05 * (1 - abs(LOAD) ** 2)) ** 2 / 2] * 2, *[(1 - rho**2) / 2] * 2, *[0] * 13])
    assert_allclose(m, F @ last.mean, atol=1e-6)
    assert_allclose(P, F @ last.covariance @ F.T + Q, atol=1e-6)


def test_one_clean_reading_finds_a_load_far_from_the_prior():
    prior = Gaussian(0.0, unknowns(0j), np.diag([0.25, 0.25, *[0.0] * 15]))
    for load in random_loads(20):
        y = complex(true_reading(unknowns(load), 2 * FAR))
        found = update(True, assumed(noise=1e-5), y, prior, 2 * FAR)
        assert_allclose(found.mean[:2], [load.real, load.imag], atol=0.01)


@pytest.mark.parametrize("load", [-0.5 + 0.2j, 0.8j, 1.2j])
def test_a_jump_is_followed_at_once_but_not_past_the_rim(load):
    weights, means, _ = absorb(
        assumed(), belief_of([LOAD]), true_reading(unknowns(load))
    ).hypotheses
    found = complex(*means[0, :2])
    assert abs(found - load) < 0.01 if abs(load) < 1 else abs(found - 1.01j) < 0.03
    assert_allclose(np.exp(weights).sum(), 1, rtol=1e-5)
    assert (np.diff(weights) <= 0).all()


@pytest.mark.parametrize(("innovation", "excess"), [(0.01, 0), (0.05, 0.00225), (0.5, 0.01)])
def test_process_noise_is_learnt_from_innovations_beyond_chance(innovation, excess):
    belief = belief_of([LOAD], sigma=0)._replace(unrest=np.float32(1e-3))
    after = absorb(assumed(noise=0.01), belief, true_reading(unknowns()) + 1j * innovation)
    assert_allclose(after.unrest**2, 0.95e-6 + 0.15 * excess, rtol=0.01)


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


@jax.jit
def _choose(numbers, belief, y, settings):
    return decide.choose(System(Ell(), True, numbers), belief, y, jax.vmap(site_at)(settings))


def choose(belief, settings, **numbers):
    """Among the present setting, its polish and a solver's answer. The reading is the expected."""
    y = true_reading(belief.hypotheses.mean[0], settings[0])
    return _choose(assumed(**numbers), belief, np.complex64(y), np.float32(settings))


def test_the_result_is_that_of_the_chosen_setting():
    load = matched_by(SETTING)
    result = choose(belief_of([load]), [FAR, FAR + 0.1, NEAR])
    assert_allclose(result["controls"], NEAR, rtol=1e-6)
    assert_allclose(result["gamma"], numpy_gamma(true_s(NEAR), load), atol=1e-5)
    assert_allclose(result["gain"], numpy_gain(true_s(NEAR), load), atol=1e-5)
    assert_allclose(result["gamma_load"], load, atol=1e-6)
    assert result["status"] == jm.Status.OK


def test_the_error_covers_every_rival_that_counts_and_the_sensors_offset():
    loads, settings = [matched_by(SETTING), matched_by(SETTING + 0.3)], [FAR, FAR, SETTING]
    apart = abs(numpy_gamma(true_s(SETTING), loads[1]))
    assert apart > 0.2
    result = choose(belief_of(loads, [0.99, 0.01]), settings)
    assert apart < result["gamma_error"] < apart + 0.01
    assert result["status"] == jm.Status.UNCERTAIN
    unlikely = belief_of(loads, [0.9999, 0.0001])
    assert choose(unlikely, settings)["gamma_error"] < 0.01
    assert_allclose(choose(unlikely, settings, directivity=0.03)["gamma_error"], 0.06, rtol=1e-5)


@pytest.mark.parametrize(
    ("offset", "drift", "is_kept"), [(0.05, 0.015, True), (0.1, 0, True), (0.1, 0.015, False)]
)
def test_a_match_is_kept_unless_a_moving_load_has_used_half_the_limit(offset, drift, is_kept):
    present, load = SETTING + offset, matched_by(SETTING)
    size = abs(numpy_gamma(true_s(present), load))
    assert size < 0.1 if offset < 0.1 else 0.1 < size < 0.15
    result = choose(belief_of([load]), [present, SETTING, SETTING], drift=drift)
    assert_allclose(result["controls"], present if is_kept else SETTING, rtol=1e-6)


def test_without_phase_a_site_gains_what_its_reading_would_teach():
    forecast = jax.jit(
        lambda belief: decide.forecast(System(Ell(), False, assumed()), belief, site_at())
    )
    s = true_s(SETTING)
    for gammas, nats in (([0.5, 0.5j], 0), ([0.5, 0.8], np.log(2))):
        echoes = np.array(gammas) - s[0, 0]
        loads = echoes / (s[0, 1] * s[1, 0] + echoes * s[1, 1])
        cost = forecast(belief_of(loads, [0.5, 0.5])).cost
        assert_allclose(cost, np.mean(np.abs(gammas)) - nats, atol=1e-4)


def test_a_vague_load_is_aimed_at_further_from_the_rim():
    aims = jax.jit(lambda belief: propose.aims(System(Ell(), True, assumed()), belief, site_at()))
    for sigma in (0, 0.2):
        unknown, (load,) = aims(belief_of([0.6j], sigma=sigma))
        expected = 1.01 - np.hypot(1.01 - 0.6, 0.55 * sigma)
        assert_allclose([load, complex(*unknown[0, :2])], 1j * expected, atol=1e-5)


def test_a_polish_on_a_bound_moves_the_other_control_alone():
    load, line = matched_by([0.3, 2.02]), np.linspace([0, 2], [0.6, 2], 6001)
    best = line[abs(numpy_gamma(true_s(line), load)).argmin()]
    polished = jax.jit(partial(propose.polished, System(Ell(), True, assumed())))
    site = polished(belief_of([load]), unknowns(load), best + np.array([0.01, 0]))
    assert_allclose(site.controls, best, atol=2e-4)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_shortest_move_is_the_damped_gauss_newton_step(count):
    rng = np.random.default_rng(count)
    J, gamma = rng.normal(size=(2, count)), 0.3 * rng.normal(size=2)
    expected = -np.linalg.solve(J.T @ J + 2 * gamma @ gamma * np.eye(count), J.T @ gamma)
    found = jax.jit(propose.shortest_move)(complex(*gamma), J[0] + 1j * J[1])
    assert_allclose(found, expected, rtol=1e-3)
