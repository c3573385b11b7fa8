"""Steps a second of 4096 environments, against a NumPy loop over single units."""

import argparse
import time

import jax
import numpy as np

import jaxmatch as jm
from benchmarks.common import show
from benchmarks.tasks.in_numpy import READINGS, NumpyTask
from jaxmatch.study.tables import Table
from jaxmatch.study.tasks.env import TASKS
from jaxmatch.study.timing import describe_machine, timed

ENVIRONMENTS, NUMPY_EPISODES = 4096, 40


def in_jax(name: str, actions: np.ndarray) -> float:
    """Steps a second over whole episodes, each of which ends by drawing a new unit."""
    env, params = jm.make_env(name)
    keys = jax.random.split(jax.random.key(0), (1 + READINGS, ENVIRONMENTS))

    @jax.jit
    def episodes(state: object, keys: jax.Array, actions: jax.Array) -> object:
        def step(state: object, given: tuple[jax.Array, jax.Array]) -> tuple[object, object]:
            each = jax.vmap(env.step, (0, 0, 0, None))
            observation, state, reward, *_, info = each(given[0], state, given[1], params)
            return state, (observation, reward, info["relay_moves"])

        return jax.lax.scan(step, state, (keys, actions))

    given = jax.vmap(env.reset)(keys[0])[1], keys[1:], jax.device_put(actions)
    return READINGS * ENVIRONMENTS / timed(lambda: episodes(*given)).run_seconds


def in_numpy(name: str, actions: np.ndarray) -> float:
    """The same for one unit after another, with NumPy's own generator."""
    task, rng = NumpyTask(name), np.random.default_rng(0)

    def uniform(_: int, count: int) -> np.ndarray:
        return rng.random(count)

    task.reset(uniform)
    start = time.perf_counter()
    for episode in range(NUMPY_EPISODES):
        for action in actions[:, episode]:
            task.step(uniform, action)
    return READINGS * NUMPY_EPISODES / (time.perf_counter() - start)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tasks.speed", description=__doc__)
    parser.add_argument("--task", choices=TASKS, action="append", help="default: all")
    rows = []
    for name in parser.parse_args().task or TASKS:
        shape = READINGS, ENVIRONMENTS, jm.make_env(name)[0].num_actions
        actions = np.random.default_rng(1).uniform(-1, 1, shape)
        fast, slow = in_jax(name, actions), in_numpy(name, actions)
        rows.append([name, fast, slow, fast / slow])
    columns = {
        "task": "",
        f"{ENVIRONMENTS} environments": ",.0f",
        "NumPy loop": ",.0f",
        "ratio": ".0f",
    }
    show(Table("Steps a second", columns, rows, describe_machine()))


if __name__ == "__main__":
    main()
