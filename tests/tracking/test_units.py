import jax
import numpy as np
import pytest

import jaxmatch as jm
from benchmarks.simulated.field_tuners import RELAY_L, relay_l
from jaxmatch.study.loop.relays import RelayCircuit
from jaxmatch.study.loop.units import _least_move
from tests.helpers import Reactance

KEY = jax.random.key(0)


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def test_each_part_and_each_scale_is_off_by_the_tolerance():
    units = jm.make_units(Reactance(), 4000, tolerance=0.02)
    s = np.asarray(units.s_params([2.0]))
    reactance = (2 * s[:, 0, 0] / s[:, 1, 0]).imag
    assert rms(reactance / 2 - 1) == pytest.approx(0.02 * 2**0.5, rel=0.05)
    assert abs(units.reflection(units.best_controls)).max() < 1e-4


@pytest.mark.parametrize("name", ["noise", "directivity"])
def test_a_sensors_errors_have_their_sizes_and_only_noise_changes(name):
    units = jm.make_units(Reactance(), 4000, **{name: 0.03})
    first, second = (units.read(units.best_controls, key) for key in jax.random.split(KEY))
    assert rms(first) == pytest.approx(0.03, rel=0.05)
    assert rms(first - second) == pytest.approx(0.03 * 2**0.5 * (name == "noise"), rel=0.05)
    gamma = np.asarray(units.reflection(units.controls))
    size = np.sqrt(1 + (name == "directivity") * (abs(gamma) ** 2 + abs(gamma) ** 4))
    assert rms((units.read(units.controls, KEY) - gamma) / size) == pytest.approx(0.03, rel=0.05)


def test_loads_keep_their_bound_and_can_be_matched_after_any_move(tuner):
    units = jm.make_units(tuner, 300, tolerance=0.02, largest_load=0.82)
    assert 0.8 < abs(units.gamma_load).max() <= 0.82
    drifted, jumped = units.drifted(0.03, KEY), units.jumped(jax.random.key(5))
    assert rms(drifted.reflection(units.best_controls)) == pytest.approx(0.03, rel=0.12)
    assert np.median(abs(jumped.reflection(units.best_controls))) > 0.5
    for each in (drifted, jumped):
        assert abs(each.reflection(each.best_controls)).max() < 0.01


@pytest.mark.parametrize("controls", [1, 2, 3])
def test_the_least_move_is_the_pseudoinverses(controls):
    rng = np.random.default_rng(controls)
    jacobian, gamma = rng.normal(size=(50, 2, controls)), rng.normal(size=(50, 2, 1))
    found = jax.jit(_least_move)(jacobian.mT @ [1, 1j], gamma[..., 0] @ [1, 1j])
    expected = (np.linalg.pinv(jacobian) @ gamma)[..., 0]
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-5)


def test_a_fitted_model_has_no_parts(rational):
    with pytest.raises(ValueError, match="no parts"):
        jm.make_units(rational, 3, tolerance=0.01)


def test_the_relay_circuit_is_the_field_tuner(strict):
    rng = np.random.default_rng(0)
    frequency, words = rng.uniform(*RELAY_L.band, 200), rng.integers(0, [128, 128, 2], (200, 3))
    s = jax.jit(RelayCircuit.s_params)(RelayCircuit(), frequency, words)
    np.testing.assert_allclose(s, relay_l(frequency, words), atol=2e-3)


def test_units_of_many_tuners_and_keys_are_one_program():
    def study(key, noise):
        tuner, drawn = jax.random.split(key)
        errors = {"noise": noise, "tolerance": 0.02, "largest_load": 0.82}
        units = jm.make_units(jm.random_tuner(tuner), 50, key=drawn, **errors)
        return units.frequency, units.gamma_load, units.read(units.best_controls, KEY)

    frequency, loads, matched = jax.jit(jax.vmap(study))(jax.random.split(KEY), np.array([0, 0.1]))
    assert 0.7 < abs(loads).max() < 0.8201
    assert not np.isin(frequency[0], frequency[1]).any()
    assert [rms(each) for each in matched] == pytest.approx([0, 0.1], rel=0.25, abs=1e-4)


def test_traced_units_are_the_plain_ones_and_have_derivatives():
    def loads(scale, largest=0.5):
        return jm.make_units(Reactance(scale), 40, largest_load=largest).gamma_load

    np.testing.assert_allclose(jax.jit(loads)(1.0), loads(1.0), atol=1e-6)
    # A series reactance x is matched by the load -jx / (2 - jx), whose |Γ|² is x² / (4 + x²).
    power = np.abs(loads(1.0)) ** 2
    slope = jax.grad(lambda scale: (abs(loads(scale)) ** 2).sum())(1.0)
    assert slope == pytest.approx(np.sum(2 * power * (1 - power)), rel=1e-4)
    with pytest.raises(ValueError, match="too few"):
        loads(1.0, -1.0)
    assert np.isnan(jax.jit(loads)(1.0, -1.0)).all()
