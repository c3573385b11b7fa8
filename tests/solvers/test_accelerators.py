"""What can be shown of GPUs and TPUs without one."""

import re
from dataclasses import replace

import jax
import jax.export
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.backend.mesh import device_mesh
from jaxmatch.fitting.datasets import Examples
from jaxmatch.fitting.neural import growth, training
from jaxmatch.fitting.recipes import FORWARD_RECIPES
from tests.helpers import DATA, run_python, visible

PLATFORMS = ["cuda", "tpu"]


def check_portable(function, *arguments):
    """The text for both platforms, after checking it."""
    text = jax.export.export(jax.jit(function), platforms=PLATFORMS)(*arguments).mlir_module()
    assert not re.search(r"[<x]f64>", text)
    assert "callback" not in re.sub(r"(?m)^#loc.*", "", text)
    for line in text.splitlines():
        if "stablehlo.dot" in line or "stablehlo.convolution" in line:
            assert "precision = [HIGHEST, HIGHEST]" in line
    return text


def test_the_check_can_fail():
    with pytest.raises(AssertionError):
        check_portable(lambda x: x @ x, np.eye(2, dtype=np.float32))


@pytest.mark.parametrize(
    "solver",
    [
        pytest.param("auto", marks=pytest.mark.smoke),
        "sapso",
        "adam",
        "ims",
        "grid",
        "ideal",
        "closed_form",
    ],
)
def test_every_solver_lowers_at_full_precision(compact, rational, cases, solver):
    def match(model, *inputs):
        return jm.match_batch(model, *inputs, solver=solver, pool=jm.Pool())._asdict()

    model = rational if solver == "closed_form" else compact
    assert "stablehlo.dot" in check_portable(lambda *inputs: match(model, *inputs), *visible(cases))


@pytest.mark.parametrize("controls", ["warped", "stepped and continuous"])
def test_other_goals_levels_and_devices_lower_too(rational, controls):
    model = jm.load_model(DATA / "format_1" / "warped.safetensors")
    if controls != "warped":
        first, second = rational.domain.controls
        mixed = [replace(first, levels=(0, 5, 10)), second]
        model = rational.replace(domain=jm.Domain(rational.domain.band, mixed))
    options = {"objective": "gain", "across": "worst", "devices": jax.devices()}

    def match(loads):
        return jm.match_load(model, model.domain.band[0], loads, pool=jm.Pool(), **options).controls

    assert "stablehlo.while" in check_portable(match, np.zeros((20, 3), np.complex64))


@pytest.mark.parametrize("name", ["compact", "published"])
def test_the_training_step_lowers_at_full_precision(name):
    recipe, shape = FORWARD_RECIPES[name], jm.Architecture((8, 8))
    data = Examples(np.ones((9, 3), "f"), np.ones((9, 8), "f"), np.ones(9, "f"))
    layers = growth.initial_layers(shape, data.inputs, 8, jax.random.key(0))

    def step(layers):
        phase, mesh = recipe.phases[0], device_mesh(jax.devices()[:1])
        moments = training.make_optimizer(recipe, phase).init(layers)
        state = training.TrainState(np.int32(0), layers, moments, np.zeros(1, "f"))
        seed = np.zeros(2, np.uint32)
        return training.train_until(state, data, seed, 1, shape, recipe, phase, mesh).layers

    assert "stablehlo.dot" in check_portable(step, layers)


def test_memory_follows_the_budget_not_the_batch(compact):
    def scratch_bytes(count, pool):
        def match(frequency):
            return jm.match_load(compact, frequency, 0.5, solver="sapso", pool=pool).controls

        lowered = jax.jit(match).lower(jax.ShapeDtypeStruct((count,), np.float32))
        return lowered.compile().memory_analysis().temp_size_in_bytes

    budget = 2**25
    assert scratch_bytes(9000, jm.Pool(memory=budget)) < budget < scratch_bytes(90_000, jm.Pool())


@pytest.mark.smoke
def test_an_exported_matcher_runs_without_jaxmatch(tmp_path, tuner, compact, cases):
    jm.export_matcher(
        compact, tmp_path / "matcher", 1000, platforms=["cpu", *PLATFORMS], solver="ims"
    )
    np.savez(tmp_path / "inputs.npz", *visible(cases))
    code = """
import sys, pathlib, jax.export, numpy
sys.modules["jaxmatch"] = None
matcher = jax.export.deserialize(bytearray(pathlib.Path("matcher").read_bytes()))
numpy.savez("result.npz", **matcher.call(*numpy.load("inputs.npz").values()))
"""
    process = run_python(code, cwd=tmp_path)
    assert process.returncode == 0, process.stderr
    with np.load(tmp_path / "result.npz") as fields:
        assert jm.evaluate(tuner, cases, jm.MatchResult(**fields)).compliance > 0.95
