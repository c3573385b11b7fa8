import jax
import numpy as np
import pytest

import jaxmatch as jm
from benchmarks.simulated.field_tuners import RELAY_L, relay_l
from jaxmatch.study.loop.relays import RelayCircuit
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


def test_a_fitted_model_has_no_parts(rational):
    with pytest.raises(ValueError, match="no parts"):
        jm.make_units(rational, 3, tolerance=0.01)


def test_the_relay_circuit_is_the_field_tuner(strict):
    rng = np.random.default_rng(0)
    frequency, words = rng.uniform(*RELAY_L.band, 200), rng.integers(0, [128, 128, 2], (200, 3))
    s = jax.jit(RelayCircuit.s_params)(RelayCircuit(), frequency, words)
    np.testing.assert_allclose(s, relay_l(frequency, words), atol=2e-3)
