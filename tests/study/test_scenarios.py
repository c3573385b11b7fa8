import jax
import numpy as np
import pytest

import jaxmatch as jm
from tests.helpers import numpy_gamma, numpy_s


def answer(cases, controls):
    zeros = np.zeros(len(cases.frequency))
    return jm.MatchResult(controls, *[zeros] * 7)


def test_scenarios_follow_the_papers_recipe(tuner, cases):
    for controls, expected in ((cases.best_controls, 0), (cases.controls, cases.gamma_in)):
        gamma = numpy_gamma(numpy_s(tuner, cases.frequency, controls), cases.gamma_load)
        assert np.quantile(abs(gamma - expected), 0.99) < 1e-3
    assert 0.01 < np.mean(abs(cases.gamma_load) > 1) < 0.05


def test_noise_is_circular_with_the_given_sigma_and_changes_nothing_else(tuner, cases):
    noisy = jm.make_scenarios(tuner, 1000, key=jax.random.key(7), noise=0.01)
    np.testing.assert_array_equal(noisy.gamma_load, cases.gamma_load)
    noise = np.asarray(noisy.gamma_in) - cases.gamma_in
    assert [noise.real.std(), noise.imag.std()] == pytest.approx([0.01 / 2**0.5] * 2, rel=0.08)


def test_the_score_is_of_the_true_circuit_not_of_what_the_result_claims(tuner, cases):
    assert jm.evaluate(tuner, cases, answer(cases, cases.best_controls)).compliance > 0.995
    score, untouched = jm.evaluate(tuner, cases, answer(cases, cases.controls)), abs(cases.gamma_in)
    expected = [np.mean(untouched < 0.2), untouched.mean(), np.median(untouched), untouched.std()]
    assert [score.compliance, score.mean, score.median, score.sd] == pytest.approx(
        expected, abs=1e-5
    )
    with pytest.raises(ValueError, match="these scenarios"):
        jm.evaluate(tuner, cases, answer(cases, cases.controls[:1]))


def test_a_long_batch_is_simulated_right_to_its_last_row(tuner):
    cases = jm.make_scenarios(tuner, 20_000, key=jax.random.key(1))
    for controls, expected in ((cases.best_controls, 0), (cases.controls, cases.gamma_in)):
        s = numpy_s(tuner, cases.frequency, controls)
        error = abs(numpy_gamma(s, np.asarray(cases.gamma_load)) - np.asarray(expected))
        assert np.quantile(error, 0.99) < 1e-3
        assert error[-1] < 1e-3
