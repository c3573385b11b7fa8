"""gymnax's interface. Most tests take the relay tuner, which compiles soonest."""

import jax
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.study.tasks.env import TASKS
from tests.helpers import run_python

KEY, OTHER = jax.random.split(jax.random.key(0))


@pytest.fixture(scope="module")
def env():
    return jm.make_env("relay-v0")[0]


@pytest.fixture(scope="module")
def short(env):
    return env.default_params.replace(max_steps_in_episode=2)


@pytest.fixture(scope="module")
def wrappers():
    return pytest.importorskip("gymnax.wrappers")


def test_an_episode_is_truncated_and_the_next_has_a_new_unit(env, short):
    first, state = env.reset(KEY, short)
    action = env.encode([5, 9, 1])
    seen, state, _, terminated, truncated, info = env.step(KEY, state, action, short)
    assert (state.time, terminated, truncated) == (1, False, False)
    np.testing.assert_array_equal(info["final_observation"], seen)
    assert env.decode(seen)[2].tolist() == [5, 9, 1]

    seen, state, _, terminated, truncated, info = env.step(
        OTHER, state, env.encode([6, 9, 0]), short
    )
    assert (state.time, terminated, truncated, info["relay_moves"]) == (0, False, True, 3)
    assert info["final_observation"][0] == first[0] != seen[0]
    np.testing.assert_allclose(seen, env.reset(OTHER, short)[0], atol=1e-5)


def test_an_action_is_clipped_and_nan_leaves_a_control(env):
    first, state = env.reset(KEY)
    seen, _, reward, *_ = env.step(KEY, state, [np.nan, np.inf, -7.0])
    assert env.decode(seen)[2].tolist() == [env.decode(first)[2][0], 127, 0]
    assert -1 <= reward < 0


def test_wrong_arguments_are_named(env):
    seen, state = env.reset(KEY)
    for call, message in [
        (lambda: jm.make_env("ideal"), "'ideal-v0'"),
        (lambda: env.reset(jax.random.split(KEY)), "one JAX key"),
        (lambda: env.reset(0), "one JAX key"),
        (lambda: env.step(KEY, state, [0.0, 0.0]), "an action is 3 real numbers"),
        (lambda: env.step(KEY, state, np.zeros((4, 3))), "jax.vmap"),
        (lambda: env.decode(seen[1:]), "an observation is 5"),
        (lambda: env.encode([1j, 0, 0]), "a setting is 3 real numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_spaces_need_no_gymnax():
    code = """
import sys, jax, jaxmatch as jm
env, params = jm.make_env("swr-v0")
space = env.observation_space(params)
sample = space.sample(jax.random.key(0))
assert sample.shape == (4,) and space.contains(sample)
assert not space.contains(sample.at[3].set(-0.1))
assert "gymnax" not in sys.modules
"""
    run = run_python(code)
    assert run.returncode == 0, run.stderr


def test_gymnaxs_wrappers_count_the_episodes(wrappers, env, short):
    flat = wrappers.FlattenObservationWrapper(env)
    logged = wrappers.LegacyStepAPIWrapper(wrappers.LogWrapper(flat))
    (_, state), rewards = logged.reset(KEY, short), []
    for key in (KEY, OTHER):
        action = logged.action_space(short).sample(key)
        seen, state, reward, done, info = logged.step(key, state, action, short)
        rewards.append(reward)
    assert (done, info["returned_episode_lengths"]) == (True, 2)
    assert info["returned_episode_returns"] == pytest.approx(sum(rewards))
    assert flat.observation_space(short).contains(seen)


def test_gymnasium_runs_one_environment(wrappers, env, short):
    one = wrappers.GymnaxToGymWrapper(env, short)
    one.reset(seed=3)
    steps = [one.step(one.action_space.sample()) for _ in range(3)]
    assert [bool(each[3]) for each in steps] == [False, True, False]
    assert all(one.observation_space.contains(np.asarray(each[0])) for each in steps)


def test_of_many_environments_only_the_finished_one_restarts(wrappers, env, short):
    many = wrappers.GymnaxToVectorGymWrapper(env, 3, short)
    first = many.reset(seed=3)[0]
    many.env_state = many.env_state.replace(time=many.env_state.time.at[1].set(1))
    seen, _, _, truncated, _ = many.step(many.action_space.sample())
    assert truncated.tolist() == (seen[:, 0] != first[:, 0]).tolist() == [False, True, False]
    assert many.observation_space.contains(np.asarray(seen))


@pytest.mark.parametrize("name", TASKS)
def test_each_task_traces_in_gymnaxs_rollouts_and_time_steps(wrappers, name):
    rollout = pytest.importorskip("gymnax.experimental.rollout")
    env, params = jm.make_env(name)
    seen, actions, *_ = jax.eval_shape(rollout.RolloutWrapper(env=env).single_rollout, KEY, None)
    assert seen.shape == (64, *env.observation_space(params).shape)
    assert actions.shape == (64, env.num_actions)
    stepped = wrappers.GymnaxToDmEnvWrapper(env)
    first = jax.eval_shape(stepped.reset, KEY)
    second = jax.eval_shape(stepped.step, KEY, first, np.zeros(env.num_actions))
    assert jax.tree.leaves(first.state) == jax.tree.leaves(second.state)
