"""The methods of the table, each as a function from a task to a policy for `score_policy`."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxmatch as jm
from benchmarks.common import ROOT
from benchmarks.simulated.coordinate_search import Search, by_coordinates, by_grid_and_pattern
from benchmarks.tracking import fitted
from jaxmatch.study.tasks.scoring import Policy

# Like firmware, a search rests once it reads under the first |Γ|, until it reads over the second.
# They are SWRs of 1.2 and 1.4.
_REST, _WAKE = 0.09, 0.17
# What each method aims for when the sensor is perfect.
_EXACT = 0.01


def tracker(env: jm.Env) -> Policy:
    """`Tracker`, told the task's errors. For the relay tuner it has a fitted model."""
    params = env.default_params
    model = fitted("relay") if env.name == "relay-v0" else env.tuner
    told = {
        name: getattr(params, name) or 0.0
        for name in ("noise", "directivity", "tolerance", "largest_load", "drift")
    }
    # It keeps a setting that is under its limit.
    method = jm.Tracker(model, phase=env.phase, limit=0.2 if params.noise else _EXACT, **told)

    def policy(belief: Any, observations: jax.Array, _: jax.Array) -> tuple[Any, jax.Array]:
        frequency, reading, controls = env.decode(observations)
        belief = method.init(frequency) if belief is None else belief
        belief, result = method.update(belief, reading, controls)
        return belief, env.encode(result.controls)

    return policy


def repeated_match(env: jm.Env) -> Policy | None:
    """`match_batch` on each reading, with the nominal circuit. It needs phase."""

    def policy(_: None, observations: jax.Array, __: jax.Array) -> tuple[None, jax.Array]:
        return None, env.encode(jm.match_batch(env.tuner, *env.decode(observations)).controls)

    return policy if env.phase else None


def searching(search: Callable[..., Search], env: jm.Env) -> Policy:
    """A search for each unit, which rests while the unit is matched."""
    rest = _REST if env.default_params.noise else _EXACT

    def firmware(setting: np.ndarray, rng: np.random.Generator) -> Search:
        reading = yield setting
        while True:
            running = search(env.tuner.domain, setting, rng)
            next(running)
            while reading >= rest:
                reading = yield (setting := running.send(reading))
            while reading < _WAKE:
                reading = yield setting

    def policy(running: Any, observations: jax.Array, key: jax.Array) -> tuple[Any, jax.Array]:
        _, readings, controls = map(np.asarray, env.decode(observations))
        if running is None:
            rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
            running = [firmware(start, rng) for start in controls]
            for each in running:
                next(each)
        pairs = zip(running, np.abs(readings), strict=True)
        return running, env.encode(np.array([each.send(reading) for each, reading in pairs]))

    return policy


def learned_agent(env: jm.Env) -> Policy:
    """The notebook's agent, trained on this task by the notebook's own code."""
    cells = json.loads((ROOT / "notebooks" / "8_learning_to_tune.ipynb").read_text("utf-8"))[
        "cells"
    ]
    _installer, *code = ("".join(each["source"]) for each in cells if each["cell_type"] == "code")
    names: dict[str, Any] = {"__name__": __name__}
    for source in code:
        exec(source.replace('"realistic-v0"', repr(env.name)), names)
        if "agent" in names:
            break
    return names["agent"]


def random_settings(env: jm.Env) -> Policy:
    """A new random setting at each reading."""

    def policy(_: None, observations: jax.Array, key: jax.Array) -> tuple[None, jax.Array]:
        return None, jax.random.uniform(key, (len(observations), env.num_actions), minval=-1)

    return policy


METHODS: dict[str, Callable[[jm.Env], Policy | None]] = {
    "tracker": tracker,
    "match_batch": repeated_match,
    "coordinates": partial(searching, by_coordinates),
    "pattern": partial(searching, by_grid_and_pattern),
    "agent": learned_agent,
    "random": random_settings,
}
