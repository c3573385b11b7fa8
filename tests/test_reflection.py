import jax
import numpy as np
import skrf

import jaxmatch as jm
from tests.helpers import random_loads


def random_two_ports(count):
    return random_loads(4 * count, seed=1, radius=0.6).reshape(count, 2, 2) + 0.3 * np.eye(2)[::-1]


def test_input_reflection_agrees_with_scikit_rf():
    s, loads = random_two_ports(50), random_loads(50)
    frequency = skrf.Frequency(1, 2, 50, "GHz")
    truth = skrf.Network(frequency=frequency, s=s) ** skrf.Network(frequency=frequency, s=loads)
    np.testing.assert_allclose(jm.input_reflection(s, loads), truth.s[:, 0, 0], atol=2e-6)


def test_load_recovery_undoes_the_input_reflection():
    s, loads = random_two_ports(200), random_loads(200, radius=1.01)
    clear = abs(s[:, 0, 1] * s[:, 1, 0]) > 0.02
    recovered = jm.recover_load(s, jm.input_reflection(s, loads))
    np.testing.assert_allclose(recovered[clear], loads[clear], atol=1e-4)


def test_gain_of_a_series_resistor_is_that_of_a_voltage_divider():
    resistor, load = 20.0, 30.0
    s = np.array([[resistor, 100], [100, resistor]]) / (resistor + 100)
    gain = jm.transducer_gain(s, (load - 50) / (load + 50))
    np.testing.assert_allclose(gain, 4 * 50 * load / (50 + resistor + load) ** 2, rtol=1e-6)


def test_an_open_circuit_gives_finite_values_and_gradients():
    value, slope = jax.value_and_grad(lambda x: jm.recover_load(np.eye(2), x + 0j).real)(1.0)
    assert np.isfinite([value, slope]).all()
