import jax
import numpy as np
import pytest
from flax import struct

import jaxmatch as jm
from jaxmatch import Status
from jaxmatch.circuits import Capacitor, Inductor, Resistor, ladder, series, shunt
from tests.helpers import (
    NotAPytree,
    Reactance,
    compilations,
    float64,
    numpy_gamma,
    numpy_s,
    visible,
)


@pytest.mark.smoke
def test_auto_matches_and_reports_what_the_model_predicts(tuner, compact, cases, strict):
    result = jm.match_batch(compact, *visible(cases))
    assert jm.evaluate(tuner, cases, result).compliance >= 0.98
    s = numpy_s(compact, cases.frequency, result.controls)
    ok = np.asarray(result.status) == Status.OK
    predicted = numpy_gamma(s, np.asarray(result.gamma_load))
    np.testing.assert_allclose(result.gamma[ok], predicted[ok], atol=2e-3)
    assert np.median(abs(result.gamma_load - cases.gamma_load)) < 1e-4


def test_bad_rows_are_invalid_and_touch_no_other(compact, cases):
    clean = jm.match_batch(compact, *visible(cases))
    frequency, gamma, controls = map(np.array, visible(cases))
    frequency[:3], gamma[3:5] = (np.nan, 1.7, 2.5e9), (np.inf, complex(0, np.nan))
    controls[5], controls[6] = (11, 1), (np.nan, 1)
    with pytest.warns(UserWarning) as caught:
        result = jm.match_batch(compact, frequency, gamma, controls)
    (warning,) = caught
    for words in ("7 of 1000", "4 not finite", "2 out of the band", "GHz, but", "1 with a setting"):
        assert words in str(warning.message)
    assert warning.filename == __file__
    assert (result.status[:7] == Status.INVALID).all()
    np.testing.assert_array_equal(result.controls[:7], [*controls[:5], [5, 5], [5, 5]])
    for field, untouched in zip(result, clean, strict=True):
        assert np.isfinite(field).all()
        np.testing.assert_array_equal(field[7:], untouched[7:])


def test_new_lengths_weights_keys_and_noise_do_not_compile_again(compact, cases):
    jm.match_batch(compact, *visible(cases))
    other, key = jax.tree.map(lambda leaf: leaf * 1.0001, compact), jax.random.key(3)
    with compilations() as found:
        for length in (2, 10, 100, 777, 20_000):
            shorter = (column[np.arange(length) % 1000] for column in visible(cases))
            result = jm.match_batch(other, *shorter, key=key, noise=1e-4, limit=0.1)
            assert result.controls.shape == (length, 2)
    assert not found


@pytest.mark.smoke
def test_classes_with_the_same_fields_never_share_a_program():
    @struct.dataclass
    class Low(jm.solvers.Solver):
        def init(self, problem, key):
            return self.step(problem, None, key)

        def step(self, problem, state, key):
            return jm.solvers.Step(None, np.float32([len(type(self).__name__)]), True)

    @struct.dataclass
    class High(Low):
        pass

    found = [jm.match_load(Reactance(), 2e9, 0, solver=each()).controls[0] for each in (Low, High)]
    assert found == [3, 4]

    tunable = shunt(Capacitor(jm.Control("C", 0, 1, "pF")))
    for part in (Resistor, Inductor):
        circuit = ladder([tunable, series(part(1e-8))], (1e9, 2e9))
        expected = circuit.s_params(1e9, [[0.0]])[:, 0, 0]
        cases = jm.Scenarios(*np.float32([[1e9], [0]]), None, np.complex64([0]), None)
        read = jm.read_again(circuit, cases, np.float32([[0]]), key=jax.random.key(0))
        np.testing.assert_allclose(read.gamma_in, expected, atol=1e-6)


def test_ohms_in_place_of_reflections_get_a_warning():
    with pytest.warns(UserWarning, match="not impedances"):
        jm.match_load(Reactance(), 2e9, 25 + 10j)


def test_the_compilation_counter_can_fail():
    with compilations() as found:
        jax.jit(lambda x: x + 1)(1.0)
    assert found


@pytest.mark.parametrize("shape", [(), (0,), (1,), (2, 3), (2, 0)])
def test_inputs_broadcast_to_any_shape(shape):
    result = jm.match_load(Reactance(), 2_400_000_000, np.full(shape, 0.5j / (1 + 0.5j)))
    assert isinstance(result.controls, jax.Array)
    assert result.controls.shape == (*shape, 1)
    assert result.status.shape == result.gamma.shape == shape
    np.testing.assert_allclose(result.controls, -1, atol=0.011)


@pytest.mark.smoke
def test_it_works_inside_a_callers_jit_and_bad_rows_stay_silent():
    model, loads = Reactance(2.0), np.array([0.5j / (1 + 0.5j), np.nan])

    @jax.jit
    def match(model, loads, key):
        reading = jm.input_reflection(model.s_params(2e9, np.ones((2, 1))), loads)
        return jm.match_batch(model, [2e9, 2e9], reading, [1.0], key=key)

    result = match(model, loads, jax.random.key(0))
    assert result.status.tolist() == [Status.OK, Status.INVALID]
    np.testing.assert_allclose(result.controls[:, 0], [-0.5, 1], atol=0.006)


def test_constant_inputs_work_inside_jit_too():
    controls = jax.jit(lambda: jm.match_load(Reactance(), 2e9, [0, 0, 0]).controls)()
    np.testing.assert_allclose(controls, np.zeros((3, 1)), atol=0.011)


@pytest.mark.parametrize("solver", ["auto", "sapso", "adam"])
def test_it_works_in_float64(solver):
    with float64():
        result = jm.match_batch(Reactance(), 2e9, np.full(2000, 0.2 + 0.4j), [0.0], solver=solver)
        assert result.controls.dtype == np.float64
        np.testing.assert_allclose(result.controls, -1, atol=0.011)


def test_an_unmatchable_load_gets_the_best_setting():
    impedance = 3 + 2j
    result = jm.match_load(Reactance(), 2e9, (impedance - 1) / (impedance + 1))
    assert result.status == Status.NO_MATCH
    np.testing.assert_allclose([result.controls[0], abs(result.gamma)], [-2, 0.5], atol=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"solver": "bfgs"}, "'sapso'"),
        ({"objective": "power"}, "'gain'"),
        ({"controls": [1.0, 2.0]}, r"\(\.\.\., 1\)"),
        ({"frequency": [2e9] * 3, "gamma_in": [0.1] * 2}, "broadcast"),
        ({"frequency": "2 GHz"}, "real numbers"),
        ({"frequency": 2e9 + 0j}, "real numbers"),
        ({"model": "compact"}, "load_model"),
        ({"model": NotAPytree()}, "pytree"),
        ({"key": 3}, "jax.random.key"),
        ({"devices": []}, "jax.devices"),
        ({"solver": "ims"}, "fit_inverse"),
        ({"solver": "closed_form"}, "two controls"),
        ({"solver": "ideal"}, "two controls"),
    ],
)
def test_wrong_arguments_say_what_was_expected(change, message):
    arguments = {"model": Reactance(), "frequency": 2e9, "gamma_in": 0.1, "controls": [1.0]}
    with pytest.raises(ValueError, match=message):
        jm.match_batch(**arguments | change)
