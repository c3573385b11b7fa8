"""A named task never changes. If a pin here fails, mend the code, or give the task a new name."""

import jax
import numpy as np
import pytest

import jaxmatch as jm
from benchmarks.tasks.in_numpy import NumpyTask
from benchmarks.tasks.policies import METHODS
from jaxmatch.study.tasks import draws
from tests.helpers import float64

COMPARED = 24
# With the actions of `scripted`: unit 0's first observation, its last |Γ|, and the median |Γ| of
# all units at the last reading.
PINS = {
    "ideal-v0": [-0.3064, -0.1272, -0.7455, -0.1777, 0.7956, 0.9677, 0.9492],
    "realistic-v0": [-0.3064, -0.1272, -0.7455, -0.1081, 0.7725, 0.9673, 0.949],
    "swr-v0": [-0.3064, -0.1272, -0.7455, 0.78, 0.9673, 0.9238],
    "relay-v0": [-0.6691, -0.1339, -0.748, 1.0, 0.8507, 0.9985, 0.8599],
    "moving-v0": [-0.3064, -0.1272, -0.7455, -0.1081, 0.7725, 0.95, 0.9307],
}


def threefry(key, counters):
    """Threefry-2x32 with 20 rounds, of the blocks (0, counter): `(blocks, 2)`."""
    words = np.array([*key, key[0] ^ key[1] ^ 0x1BD11BDA], np.uint32)
    second = np.array(counters, np.uint32) + words[1]
    first = np.full_like(second, words[0])
    for group in range(5):
        for turn in ((13, 15, 26, 6), (17, 29, 16, 24))[group % 2]:
            first = first + second
            second = (second << turn | second >> 32 - turn) ^ first
        first, second = first + words[(group + 1) % 3], second + words[(group + 2) % 3] + group + 1
    return np.stack([first, second], axis=1)


def stream(*key):
    def uniform(block, count):
        bits = threefry(key, block + np.arange(count)).ravel()[:count]
        return ((bits >> 9) + 0.5) / 2**23

    return uniform


def scripted(env, units=1000):
    """Actions `(64, units, K)`, of which some are out of range."""
    reading, unit, control = np.ogrid[:64, :units, : env.num_actions]
    return 1.05 * np.sin(1 + reading * (1.3 + control) + 0.7 * unit)


def replayed(env, actions, **options):
    """The score of fixed actions, and the observations that were shown."""
    shown = []

    def policy(count, observations, key):
        shown.append(observations)
        return (count or 0) + 1, actions[count or 0]

    return jm.score_policy(env, policy, **options), np.array(shown)


def in_numpy(name, actions, unit):
    """One fixed unit's observations, |Γ| and relay moves."""
    task = NumpyTask(name)
    first = task.reset(stream(0x6A6D0000, unit))
    steps = [task.step(stream(0x6A6D0001 + n, unit), each) for n, each in enumerate(actions)]
    shown, rewards, moves = map(np.array, zip(*steps, strict=True))
    return np.array([first, *shown[:-1]]), -rewards, moves


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.smoke] * (name == "relay-v0")) for name in PINS]
)
def test_a_task_is_its_numpy_twin_and_has_its_pinned_values(name, strict):
    env = jm.make_env(name)[0]
    actions = scripted(env)
    score, shown = replayed(env, actions)
    assert score.magnitudes.shape == (64, 1000)
    for unit in range(COMPARED):
        observations, magnitudes, moves = in_numpy(name, actions[:, unit], unit)
        np.testing.assert_allclose(shown[:, unit], observations, atol=1e-4)
        np.testing.assert_allclose(score.magnitudes[:, unit], magnitudes, atol=1e-4)
        np.testing.assert_array_equal(score.moves[:, unit], moves)
    found = [*shown[0, 0], score.magnitudes[-1, 0], np.median(score.magnitudes[-1])]
    np.testing.assert_allclose(found, PINS[name], atol=1e-4)
    assert env.observation_space().contains(shown.min(axis=(0, 1)))
    assert env.observation_space().contains(shown.max(axis=(0, 1)))


@pytest.mark.smoke
def test_the_random_numbers_depend_on_the_keys_bits_alone():
    # The cipher's published answer for a key and a block of zeros.
    assert threefry((0, 0), [0]).tolist() == [[0x6B200159, 0x99BA4EFE]]
    expected = stream(0, 5)(7, 9)
    for key in (jax.random.key(5), jax.random.PRNGKey(5), jax.random.key(5, impl="rbg")):
        np.testing.assert_array_equal(draws.uniform(key, 7, 9), expected)


def test_jaxs_settings_change_no_task():
    env = jm.make_env("relay-v0")[0]
    actions = scripted(env, 3)[:4]
    # While this trace lives, JAX remembers the circuit's NumPy arrays as float32.
    traced = jax.make_jaxpr(env.reset)(jax.random.key(0))
    assert traced.out_avals[0].dtype == np.float32
    with float64(), jax.threefry_partitionable(False), jax.default_prng_impl("rbg"):
        score, shown = replayed(env, actions, units=3, readings=4)
    assert shown.dtype == np.float32
    for unit in range(3):
        observations, magnitudes, _ = in_numpy(env.name, actions[:, unit], unit)
        np.testing.assert_allclose(shown[:, unit], observations, atol=1e-6)
        np.testing.assert_allclose(score.magnitudes[:, unit], magnitudes, atol=1e-6)


def test_the_matcher_is_exact_on_the_ideal_task_within_three_readings():
    env = jm.make_env("ideal-v0")[0]
    assert jm.score_policy(env, METHODS["match_batch"](env), readings=3).under(0.01)[-1] >= 0.995


def test_the_careful_search_matches_most_units_and_then_rests():
    env = jm.make_env("swr-v0")[0]
    score = jm.score_policy(env, METHODS["pattern"](env), readings=40)
    assert score.under(0.2)[-1] > 0.9
    assert np.mean(score.magnitudes[-1] == score.magnitudes[-2]) > 0.8


def test_the_key_seeds_the_policy_and_other_parameters_reach_the_units():
    env, params = jm.make_env("realistic-v0")
    actions, random = scripted(env), METHODS["random"](env)
    first, second = (
        jm.score_policy(env, random, readings=1, key=jax.random.key(n)) for n in (1, 2)
    )
    assert np.mean(first.magnitudes != second.magnitudes) > 0.99
    usual = replayed(env, actions, readings=2)[1]
    np.testing.assert_array_equal(
        replayed(env, actions, readings=2, key=jax.random.key(1))[1], usual
    )
    quiet = replayed(env, actions, params=params.replace(noise=0.0, max_steps_in_episode=2))[1]
    assert np.std(usual[..., 3:] - quiet[..., 3:]) == pytest.approx(0.01 / 2**0.5, rel=0.05)


def test_a_scores_figures():
    score = jm.PolicyScore(np.array([[0.9, 0.1], [0.005, 0.3]]), np.array([[3, 0], [1, 2]]))
    assert (score.under(0.2).tolist(), score.under(0.01).tolist()) == ([0.5, 0.5], [0, 0.5])
    assert (score.worst, score.relay_moves) == (pytest.approx(0.6), 3)
    assert str(score).splitlines()[2].split() == ["under", "0.01", "0.0%", "50.0%"]


@pytest.mark.parametrize(
    ("answer", "options", "message"),
    [
        (np.zeros((1000, 2)), {}, "without a memory"),
        ((np.zeros((1000, 2)), None), {}, "real actions of shape"),
        ((None, np.zeros(2)), {}, r"shape \(1000, 2\)"),
        ((None, np.zeros((1000, 2), complex)), {}, "complex"),
        (None, {"units": 0}, "positive integers"),
        (None, {"readings": 2.5}, "positive integers"),
    ],
)
def test_a_wrong_policy_or_count_is_named(answer, options, message):
    with pytest.raises(ValueError, match=message):
        jm.score_policy("ideal-v0", lambda *_: answer, **options)
