"""Tuners, scenarios, the matcher and the score compose under `jit` and `vmap`."""

import jax
import numpy as np
import pytest
from scipy.stats import binomtest

import jaxmatch as jm
from jaxmatch import random_tuner
from jaxmatch.study.scoring import summarise
from tests.helpers import numpy_gamma, numpy_s

KEYS = jax.random.split(jax.random.key(3), 3)


def true_gamma(tuner, cases, controls):
    return numpy_gamma(numpy_s(tuner, cases.frequency, controls), np.asarray(cases.gamma_load))


@pytest.fixture(scope="module")
def path(cases):
    """Settings `(3, N, K)` on the way from the present ones to the best."""
    shares = np.array([0, 0.9, 1], np.float32)[:, None, None]
    return cases.controls + shares * (cases.best_controls - cases.controls)


@pytest.mark.parametrize("topology", ["L", "Pi", "T"])
def test_a_random_tuner_is_the_circuit_that_it_describes(topology):
    tuner = random_tuner(KEYS[0], topology)
    values, (c1, c2), omega = iter(jax.tree.leaves(tuner)), (2e-12, 7e-12), 2 * np.pi * 1.7e9

    def take(least, most):
        value = float(next(values))
        assert least <= value <= most
        return value

    def lead(least, most, farads=np.inf):
        return take(0.05, 0.4) + 1j * omega * take(least, most) - 1j / (omega * farads)

    def arm(kind):
        part = kind[1:]
        z = {
            "port": lambda: lead(0.3e-9, 3e-9),
            "stray": lambda: -1j / (omega * take(0.1e-12, 0.9e-12)),
            "coil": lambda: lead(2e-9, 5e-9),
            "C1": lambda: lead(0.03e-9, 0.2e-9, c1),
            "C2": lambda: lead(0.03e-9, 0.2e-9, c2),
        }[part]()
        return np.array([[1, z / 50], [0, 1]] if kind[0] == "-" else [[1, 0], [50 / z, 1]])

    core = {"L": "|C1 -C2 -coil", "Pi": "|C1 -coil |C2", "T": "-C1 |coil -C2"}[topology]
    arms = f"-port |stray {core} |stray -port".split()
    (a, b), (c, d) = np.linalg.multi_dot([arm(each) for each in arms])
    s = np.array([[a + b - c - d, 2], [2, b + d - a - c]]) / (a + b + c + d)
    np.testing.assert_allclose(tuner.s_params(1.7e9, [2, 7]), s, atol=1e-5)


def test_a_wrong_key_or_topology_is_refused():
    with pytest.raises(ValueError, match="'Pi'"):
        random_tuner(KEYS[0], "pi")
    with pytest.raises(ValueError, match=r"jax\.random\.key"):
        random_tuner(0)


def test_a_study_of_tuners_and_keys_is_one_program(strict):
    def study(tuner_key, key):
        tuner = random_tuner(tuner_key)
        cases = jm.make_scenarios(tuner, 50, key=key, noise=1e-3)
        result = jm.match_batch(tuner, *cases[:3], solver=jm.solvers.Grid(8), noise=1e-3)
        return tuner, cases, result, jm.evaluate(tuner, cases, result)

    found = jax.jit(jax.vmap(jax.vmap(study, (None, 0)), (0, None)))(KEYS[:2], KEYS)
    scores = found[-1]
    assert scores.compliance.shape == scores.interval[0].shape == (2, 3)
    assert len(np.unique(scores.mean)) == 6
    assert str(scores).startswith("2 x 3 scores")
    tuner, cases, result, score = jax.tree.map(lambda leaf: np.asarray(leaf)[1, 2], found)
    np.testing.assert_allclose(*map(jax.tree.leaves, (tuner, random_tuner(KEYS[1]))), rtol=1e-6)
    true = abs(true_gamma(tuner, cases, result.controls))
    assert np.median(abs(true - abs(result.gamma))) < 0.01
    expected = summarise(true, result)
    for ours, theirs in zip(*map(jax.tree.leaves, (score, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)
    np.testing.assert_allclose(np.array(scores.interval)[:, 1, 2], expected.interval, atol=1e-5)


def test_plain_settings_get_a_score_for_each_leading_place(tuner, cases, path):
    true = abs(true_gamma(tuner, cases, path))
    for settings in (path, path.swapaxes(0, 1)):
        score = jm.evaluate(tuner, cases, settings)
        np.testing.assert_allclose(score.compliance, (true < 0.2).mean(axis=1), atol=1.1e-3)
        np.testing.assert_allclose(score.median, np.median(true, axis=1), atol=1e-5)
        assert np.isnan([score.evaluations, score.marked_ok, score.ok_compliance]).all()
    alone = jm.evaluate(tuner, cases, settings=path[1])
    assert isinstance(alone.compliance, float) and alone.compliance == score.compliance[1]
    assert "nan" not in str(alone)
    for wrong in (path[:, :5], path[..., :1], path[0, 0]):
        with pytest.raises(ValueError, match="these scenarios"):
            jm.evaluate(tuner, cases, wrong)


def test_a_history_is_scored_by_step_even_if_it_has_as_many_as_scenarios(tuner, cases, path):
    few, steps = jm.Scenarios(*(each[:3] for each in cases)), path[:, :3].swapaxes(0, 1)
    score = jm.evaluate(tuner, few, jm.History(steps, None, np.tile([1, 5, 9], (3, 1))))
    np.testing.assert_allclose(
        score.magnitudes, abs(true_gamma(tuner, few, path[:, :3])), atol=1e-4
    )
    assert score.evaluations.tolist() == [1, 5, 9]
    with pytest.warns(UserWarning, match="history itself"):
        jm.evaluate(tuner, few, steps)


def test_a_target_is_scored_by_the_power_that_its_source_loses(tuner, cases, path):
    target, gamma = 0.3 - 0.2j, true_gamma(tuner, cases, path[1])
    source, port = ((1 + each) / (1 - each) for each in (np.conj(target), gamma))
    expected = abs((port - np.conj(source)) / (port + source))
    score = jm.evaluate(tuner, cases, path[1], target=target)
    np.testing.assert_allclose(score.magnitudes, expected, atol=1e-3)
    with pytest.raises(ValueError, match="target must be one value"):
        jm.evaluate(tuner, cases, path[1], target=[0, 0])


@pytest.mark.parametrize(("passed", "count"), [(0, 10), (7, 20), (997, 1000), (50, 50)])
def test_the_interval_is_wilsons(passed, count):
    magnitudes = np.where(np.arange(count) < passed, 0.1, 0.5)
    score = summarise(magnitudes, jm.MatchResult(*[np.zeros(count)] * 8))
    expected = binomtest(passed, count).proportion_ci(method="wilson")
    assert score.interval == pytest.approx(tuple(expected), abs=1e-7)
    assert 0 <= score.interval[0] <= score.compliance <= score.interval[1] <= 1
