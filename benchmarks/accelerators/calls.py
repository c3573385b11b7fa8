"""The calls that are compiled. Each gives a function and its arguments."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmatch as jm
from benchmarks.common import ROOT, TUNER
from jaxmatch.backend.mesh import AXIS
from jaxmatch.benchmark.workload import CASES, SCENARIOS, Case, named_model, scenarios
from jaxmatch.fitting.datasets import Examples
from jaxmatch.fitting.neural import growth, training
from jaxmatch.fitting.recipes import FORWARD_RECIPES
from jaxmatch.models.network import PRESETS

Call = tuple[Callable[..., Any], tuple[Any, ...]]

_POOL = jm.Pool()


def matching(case: Case) -> Call:
    function = case.match if case.plain else partial(case.match, pool=_POOL)
    return function, (named_model(case.model), *case.inputs())


def forward_pass() -> Call:
    cases = scenarios()
    return jm.NeuralModel.s_params, (named_model("compact"), cases.frequency, cases.controls)


def relay_search() -> Call:
    sweep = jm.read_sweep(ROOT / "examples" / "relay" / "states.csv")
    with warnings.catch_warnings(action="ignore"):
        model = jm.fit(sweep, "switched", levels={"L": 128, "C": 128, "side": 2})
    frequency = np.linspace(*model.domain.band, SCENARIOS, dtype=np.float32)
    return partial(jm.match_load, pool=_POOL), (model, frequency, scenarios(True).gamma_load)


def tracker_update(phase: bool) -> Call:
    errors = {"noise": 1e-2, "directivity": 0.03, "tolerance": 0.02}
    units = jm.make_units(TUNER, SCENARIOS, **errors)
    tracker = jm.Tracker(named_model("rational"), phase=phase, pool=_POOL, **errors)
    reading = units.read(units.controls, jax.random.key(1))
    reading = reading if phase else abs(reading)
    return jm.Tracker.update, (tracker, tracker.init(units.frequency), reading, units.controls)


def gradient() -> Call:
    def loss(model: jm.Model, frequency: jax.Array, reading: jax.Array, present: jax.Array) -> Any:
        result = jm.match_batch(model, frequency, reading, present, pool=_POOL)
        return jnp.mean(result.controls) + jnp.mean(abs(result.gamma) ** 2)

    return jax.grad(loss, (0, 2), allow_int=True), (named_model("compact"), *scenarios()[:3])


def training_step(name: str) -> Call:
    recipe, shape, rng = FORWARD_RECIPES[name], PRESETS[name], np.random.default_rng(0)
    phase = recipe.phases[-1]
    data = Examples(*(rng.random((100_000, *each), np.float32) for each in ([3], [8], [])))
    layers = growth.initial_layers(shape, data.inputs[:1000], 8, jax.random.key(0))
    moments = training.make_optimizer(recipe, phase).init(layers)
    state = training.TrainState(np.int32(0), layers, moments, np.zeros(1, np.float32))
    step = partial(training.train_step, architecture=shape, recipe=recipe, phase=phase)
    # A mapped axis of length one stands for the mesh of one device.
    on_one = jax.vmap(step, None, axis_size=1, axis_name=AXIS, out_axes=None)
    return on_one, (state, data, np.zeros(2, np.uint32))


def _case(name: str, **changes: Any) -> Callable[[], Call]:
    return partial(matching, CASES[name]._replace(**changes))


CALLS: dict[str, Callable[[], Call]] = {
    "auto": _case("auto"),
    "auto-any-loads": _case("auto-any-loads"),
    "sapso": _case("sapso"),
    "sapso-plain-vmap": _case("sapso-plain-vmap"),
    "adam": _case("adam"),
    "adam-plain-vmap": _case("adam-plain-vmap"),
    "forward-pass": forward_pass,
    "closed_form": _case("closed_form"),
    "ims-paper": _case("ims-paper"),
    # The CPU must run them to count their turns, so these two stop early.
    "sapso-paper-1-step": _case("sapso-paper", solver=jm.solvers.SAPSO(iterations=1)),
    "adam-paper-8-steps": _case("adam-paper", solver=jm.solvers.Adam(iterations=8)),
    "relay-search": relay_search,
    "tracker-update": partial(tracker_update, True),
    "tracker-update-swr": partial(tracker_update, False),
    "gradient": gradient,
    "training-step": partial(training_step, "compact"),
    "training-step-paper": partial(training_step, "paper"),
}
