import jax
import numpy as np
import pytest
import skrf

import jaxmatch as jm
from jaxmatch import circuits
from jaxmatch.circuits import Capacitor, Inductor, Resistor, Tunable, ladder, series, shunt
from tests.helpers import DATA, float64, numpy_s

BAND = (1e9, 2e9)


def ngspice():
    table = np.loadtxt(DATA / "s_parameters.csv", delimiter=",", skiprows=1)
    s = (table[:, 3::2] + 1j * table[:, 4::2])[:, [0, 2, 1, 3]].reshape(-1, 2, 2)
    return table[:, 0], table[:, 1:3], s


@pytest.mark.smoke
def test_reference_tuner_agrees_with_ngspice_in_float32(tuner, strict):
    frequency, controls, s = ngspice()
    assert tuner.s_params(frequency, controls).dtype == np.complex64
    assert abs(numpy_s(tuner, frequency, controls) - s).max() < 2e-5


def test_reference_tuner_agrees_with_ngspice_in_float64(tuner):
    frequency, controls, s = ngspice()
    with float64():
        assert abs(numpy_s(tuner, frequency, controls) - s).max() < 1e-10


def test_gradients_agree_with_finite_differences_even_at_zero_capacitance(tuner):
    def parts(controls):
        s = tuner.s_params(1.7e9, controls)
        return s.real + 2 * s.imag

    slopes = jax.jit(jax.jacrev(parts))
    for setting in np.array([[0.0, 0.0], [3.0, 0.0], [0.0, 2.0], [4.0, 1.0]]):
        found = slopes(setting)
        with float64():
            expected = [(parts(setting + h) - parts(setting - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
            expected = np.stack(expected, axis=-1)
        np.testing.assert_allclose(found, expected, atol=2e-5)


def test_a_composed_pi_network_agrees_with_scikit_rf():
    c1, coil = jm.Control("C1", 0, 10, "pF"), jm.Control("L", 1, 9, "nH")
    tank = circuits.in_parallel(Inductor(coil), Capacitor(0.4e-12))
    arms = [shunt(Capacitor(c1)), series(Resistor(2.0), tank), shunt(Inductor(7e-9))]
    frequency = skrf.Frequency(1, 2, 11, "GHz")
    line, omega = skrf.media.DefinedGammaZ0(frequency, z0=50), 2 * np.pi * frequency.f
    middle = line.resistor(2 + 1 / (1 / (1j * omega * 5e-9) + 1j * omega * 0.4e-12))
    truth = line.shunt_capacitor(3e-12) ** middle ** line.shunt_inductor(7e-9)
    circuit = ladder(arms, BAND)
    assert circuit.domain.names == ("C1", "L")
    np.testing.assert_allclose(circuit.s_params(frequency.f, [3, 5]), truth.s, atol=1e-6)


def test_two_opens_in_a_row_are_an_open():
    first, second, third = (Capacitor(jm.Control(name, 0, 9, "pF")) for name in "abc")
    tee = ladder([series(first), shunt(second), series(third)], BAND)
    np.testing.assert_allclose(tee.s_params(1e9, [0, 0, 0]), np.eye(2), atol=1e-6)


def test_inputs_broadcast_and_whole_hertz_do_not_overflow():
    circuit = jm.ideal_l_network()
    assert circuit.s_params(np.full((3, 1), 1.6e9), np.ones((5, 2))).shape == (3, 5, 2, 2)
    np.testing.assert_array_equal(
        circuit.s_params(3 * 10**9, [1, 2]), circuit.s_params(3e9, [1, 2])
    )
    with pytest.raises(ValueError, match=r"\(\.\.\., 2\)"):
        circuit.s_params(1.6e9, [1, 2, 3])


def test_only_controls_that_are_one_elements_value_are_lumped():
    control = jm.Control("c", 1, 9, "pF")
    assert ladder([series(Capacitor(control))], BAND).lumped
    assert not ladder([series(Capacitor(control)), shunt(Capacitor(control))], BAND).lumped
    assert not ladder([series(Capacitor(Tunable(control, lambda v: 1e-12 / v)))], BAND).lumped


def test_a_unit_that_does_not_suit_the_element_is_refused():
    with pytest.raises(ValueError, match="unit must be one of"):
        ladder([series(Inductor(jm.Control("c", 1, 9, "pF")))], BAND).s_params(1e9, [2])


def test_dc_blocks_and_chokes_do_not_overflow():
    bias_tees = [series(Capacitor(100e-9)), shunt(Inductor(100e-6))] * 5
    circuit = ladder([*bias_tees, shunt(Capacitor(jm.Control("C", 0, 5, "pF")))], (1e9, 2e9))
    admittance = 2j * np.pi * 2e9 * 3e-12 * 50
    through = 2 / (2 + admittance)
    expected = [[through - 1, through], [through, through - 1]]
    np.testing.assert_allclose(circuit.s_params(2e9, [3.0]), expected, atol=2e-4)
