"""The error model of a tolerance, against differences of a lossless circuit's parts in NumPy."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.backend.pairs import Pair
from jaxmatch.match.pipeline import recover, report, try_setting
from jaxmatch.match.tolerance import Waves, persistence, s_and_jacobian, spread_of_parts
from jaxmatch.models.cables import Cables
from jaxmatch.reflection import TwoPort
from jaxmatch.rows import Rows
from tests.helpers import numpy_gamma, random_loads

DOMAIN = jm.Domain((1e9, 2e9), [jm.Control("Cp", 0, 5, "pF"), jm.Control("Cs", 1, 9, "pF")])
FIXED = np.array([4.0, 0.7])  # A series coil in nH, and a capacitor across the load in pF.
FREQUENCY, LOADS = 1.7e9, random_loads(12, radius=0.7)
READ_AT, TUNED = np.random.default_rng(1).uniform([1, 2], [3, 5], (2, 12, 2))


def pi_network(frequency, controls, fixed=FIXED, xp=np):
    s = 2e-9j * np.pi * frequency
    y1, y2 = 0.05 * s * controls[..., 0], 0.05 * s * fixed[1]
    z = (s * fixed[0] + 1e3 / (s * controls[..., 1])) / 50
    a, c, d = 1 + z * y2, y1 + y2 + y1 * y2 * z, 1 + z * y1
    entries = xp.stack([a + z - c - d, 2 + 0 * a, 2 + 0 * a, d + z - a - c], axis=-1)
    return (entries / (a + z + c + d)[..., None]).reshape(*a.shape, 2, 2)


class Pi(NamedTuple):
    lumped: bool = True
    cables: Cables | None = None
    domain: jm.Domain = DOMAIN

    def s_params(self, frequency, controls):
        s = pi_network(frequency.astype(complex), controls.astype(complex), FIXED.tolist(), jnp)
        if self.cables is None:
            return s
        delays = self.cables.delays[:, None] + self.cables.delays[None]
        return s * jnp.exp(-2j * np.pi * (frequency * delays).astype(complex))


def shifts(controls):
    """p ∂Γ/∂p `(4, N)` of Cp, Cs and the fixed parts; and T = ∂Γ/∂ΓL."""

    def gamma(scales, loads=LOADS):
        return numpy_gamma(pi_network(FREQUENCY, controls * scales[:2], FIXED * scales[2:]), loads)

    of_parts = [(gamma(1 + step) - gamma(1 - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    one = np.ones(4)
    return np.array(of_parts), (gamma(one, LOADS + 1e-6) - gamma(one, LOADS - 1e-6)) / 2e-6


def spreads(model, s, jacobian):
    def one(s, jacobian, controls, load):
        return spread_of_parts(model, controls, jacobian, Waves.of(s, load))

    return jax.jit(jax.vmap(one))(s, jacobian, TUNED, LOADS)


def linearised(model):
    return jax.jit(jax.vmap(partial(s_and_jacobian, model, jnp.float32(FREQUENCY))))(TUNED)


def test_the_waves_obey_s_and_weigh_it_as_its_derivative_does():
    # Not reciprocal, so that S12 cannot stand in for S21.
    s, load = np.complex64(random_loads(4).reshape(2, 2)), np.complex64(0.5 - 0.6j)
    waves = jax.device_get(jax.jit(Waves.of)(s, load))
    np.testing.assert_allclose(waves.leaving, s @ waves.entering, rtol=1e-5)
    np.testing.assert_allclose(waves.entering, [1, load * waves.leaving[1]], rtol=1e-5)
    np.testing.assert_allclose(waves.gamma, numpy_gamma(s, load), rtol=1e-5)
    derivative = jax.jit(jax.jacfwd(numpy_gamma, holomorphic=True))(s, load)
    np.testing.assert_allclose(waves.weights, derivative, rtol=1e-5)


def test_the_jacobian_leaves_out_the_cables_and_the_codes_of_a_switch():
    delays, stepped = np.float32([0.4e-9, 0.9e-9]), replace(DOMAIN.controls[1], levels=(1, 9))
    model = Pi(False, Cables(delays), replace(DOMAIN, controls=[DOMAIN.controls[0], stepped]))

    def bare(step):
        return pi_network(FREQUENCY * (1 + step[0]), TUNED + np.array([step[1], 0]))

    expected = np.stack([(bare(h) - bare(-h)) / 2e-6 for h in 1e-6 * np.eye(3)], axis=1)
    turn = np.exp(-2j * np.pi * FREQUENCY * np.add.outer(delays, delays))
    np.testing.assert_allclose(linearised(model)[1], expected * turn, atol=2e-4)


def test_the_spread_is_that_of_the_energy_in_the_parts_that_no_control_accounts_for():
    energies, (s, jacobian) = abs(shifts(TUNED)[0]), jax.device_get(linearised(Pi()))
    np.testing.assert_allclose(spreads(Pi(), s, jacobian), 0.45 * energies[2:].sum(0), rtol=1e-4)
    np.testing.assert_allclose(spreads(Pi(False), s, jacobian), 0.45 * energies.sum(0), rtol=1e-4)


def test_a_lossy_tuner_and_a_table_are_given_energy_too():
    s = np.tile([[0, 0.5], [0.5, 0j]], (12, 1, 1))
    jacobian = np.zeros((12, 3, 2, 2), complex)
    table = 0.45 * np.pi * (1 + abs(0.5 * LOADS) ** 2)
    np.testing.assert_allclose(spreads(Pi(False), s, jacobian), table, rtol=1e-5)
    # A part in front of the attenuator moves Γ by 0.3, of which the outgoing waves show little.
    jacobian[:, 0, 0, 0] = 0.3j
    np.testing.assert_allclose(spreads(Pi(False), s, jacobian), 0.45 * 0.3, rtol=1e-5)


def test_the_correlation_falls_with_distance_and_with_each_switch():
    switches = [jm.Control(name, 0, 100, levels=range(101)) for name in "AB"]
    model = Pi(False, domain=jm.Domain(DOMAIN.band, [jm.Control("C", 2, 12), *switches]))
    after = np.float32([[3, 7, 7], [6, 7, 7], [3, 37, 7], [9, 6, 8]])
    found = jax.jit(jax.vmap(partial(persistence, model), (None, 0)))(after[0], after)
    expected = np.exp(-np.array([0, 1, 1, 4 + 2 / 900]) / 2) * [1, 1, 0.8, 0.64]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("known", [False, True], ids=["reading", "load"])
def test_the_stated_error_is_three_sigma_of_what_the_recovered_load_does_not_absorb(known):
    model, tolerance = Pi(), 2e-4
    (tuned, t_tuned), (read, t_read) = shifts(TUNED), shifts(READ_AT)
    read = read * t_tuned / t_read * (not known)
    parts_tuned, parts_read = (0.45 * abs(each[2:]).sum(axis=0) for each in (tuned, read))
    distance = np.linalg.norm((TUNED - READ_AT) / [5, 8], axis=1)
    correlation = 0.15 + 0.85 * np.exp(-((distance / 0.3) ** 2) / 2)
    variance = np.sum(abs(tuned - read)[:2] ** 2, axis=0) + parts_tuned**2 + parts_read**2
    variance -= 2 * correlation * parts_tuned * parts_read

    def error(gamma, present, controls):
        frequency, limit, noise, share = jnp.float32([FREQUENCY, 0.2, 0, tolerance])
        row = Rows(frequency, gamma, limit, noise, None if known else present, share)
        s, sigma = try_setting(model, frequency, controls)
        return report(model, recover(model, row), controls, TwoPort.of(s), sigma)["gamma_error"]

    given = LOADS if known else numpy_gamma(pi_network(FREQUENCY, READ_AT), LOADS)
    found = jax.jit(jax.vmap(error))(Pair.of(given), READ_AT, TUNED)
    np.testing.assert_allclose(found, 3 * tolerance * np.sqrt(variance), rtol=0.01)
