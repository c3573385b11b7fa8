import shutil

import chex
import jax
import numpy as np
import pytest
import safetensors.numpy

import jaxmatch as jm
from jaxmatch.fitting.core.folds import held_out_rows
from jaxmatch.fitting.neural import growth
from jaxmatch.fitting.recipes import FORWARD_RECIPES, INVERSE_RECIPES
from jaxmatch.io.monitor import FitMonitor
from jaxmatch.models.network import Network
from tests.helpers import DATA, Reactance, mae, numpy_gamma, numpy_s
from tests.io.test_model_file import retyped

TINY = jm.Architecture((12, 12), "relu", (1, 2))
GROWING = jm.Recipe([jm.Phase(60, 1e-2, width=6), jm.Phase(40, 3e-3)], batch_size=32)


@pytest.fixture(scope="module")
def sweep():
    return jm.grid_sweep(Reactance(), 3, 60)


@pytest.fixture(scope="module")
def unbroken(sweep):
    return jm.fit(sweep, TINY, recipe=GROWING)


def interrupt_at(monkeypatch, step):
    record = FitMonitor.record

    def record_then_stop(self, identity, state, *rest):
        record(self, identity, state, *rest)
        if state.step == step:
            raise KeyboardInterrupt

    monkeypatch.setattr(FitMonitor, "record", record_then_stop)


@pytest.mark.parametrize("step", [23, pytest.param(60, marks=pytest.mark.smoke), 77])
def test_an_interrupted_run_resumes_to_the_same_weights(
    sweep, unbroken, tmp_path, monkeypatch, step
):
    path = tmp_path / "run.checkpoint"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_at(patch, step)
        jm.fit(sweep, TINY, recipe=GROWING, checkpoint=path)
    # A run that began again would pass this step, and stop.
    interrupt_at(monkeypatch, step)
    chex.assert_trees_all_equal(jm.fit(sweep, TINY, recipe=GROWING, checkpoint=path), unbroken)


def test_a_version_1_checkpoint_still_resumes_and_no_other_run_may_use_it(
    sweep, tmp_path, monkeypatch
):
    path = shutil.copy(DATA / "format_1" / "training.checkpoint", tmp_path)
    other_data = jm.grid_sweep(Reactance(1.01), 3, 60)
    for data, steps in ((sweep, 200), (other_data, None)):
        with pytest.raises(ValueError, match="another run"):
            jm.fit(data, TINY, recipe=GROWING, steps=steps, checkpoint=path)
    *_, (_, stored) = sorted(safetensors.numpy.load_file(path).items())
    interrupt_at(monkeypatch, 77)
    history = jm.fit(sweep, TINY, recipe=GROWING, checkpoint=path).network.history
    np.testing.assert_array_equal(history[:80], stored[:80])
    assert history[-1, 0] == 100
    assert history[-1, 1] == pytest.approx(stored[79, 1], rel=0.1)


@pytest.mark.parametrize("tensor", ["0000", "0001"])
def test_a_checkpoint_with_a_wrong_type_is_refused(sweep, tmp_path, tensor):
    content = retyped(DATA / "format_1" / "training.checkpoint", tensor)
    (path := tmp_path / "run").write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        jm.fit(sweep, TINY, recipe=GROWING, checkpoint=path)
    assert path.read_bytes() == content


def test_a_checkpoint_of_the_rows_as_they_were_given_resumes(sweep, tmp_path, monkeypatch):
    backwards, path = sweep[::-1], tmp_path / "run.checkpoint"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("jaxmatch.learn.in_fixed_order", lambda rows: rows)
        interrupt_at(patch, 23)
        jm.fit(backwards, TINY, recipe=GROWING, checkpoint=path)
    interrupt_at(monkeypatch, 23)
    assert jm.fit(backwards, TINY, recipe=GROWING, checkpoint=path).network.history[-1, 0] == 100


def test_a_network_and_its_inverse_learn_a_small_tuner(sweep, capsys):
    shape = jm.Architecture((16, 16))
    model = jm.fit(sweep, shape, steps=1500, progress=True)
    assert "validation MSE" in capsys.readouterr().err
    assert mae(model, jm.random_sweep(Reactance(), 500, key=jax.random.key(0))) < 1e-2
    assert "held-out MAE" in repr(model)
    steps, losses, _ = np.asarray(model.network.history).T
    assert steps[-1] == 1500
    assert losses[-1] < losses[0] / 100

    both = jm.fit_inverse(Reactance(), shape, steps=1500)
    loads = np.linspace(-1.5j, 1.5j, 9) / (1 + np.linspace(-1.5j, 1.5j, 9))
    result = jm.match_load(both, 2e9, loads, solver="ims")
    assert abs(numpy_gamma(numpy_s(Reactance(), 2e9, result.controls), loads)).max() < 0.03


def test_widening_nearly_keeps_the_function():
    narrow, inputs = growth.narrowed(TINY, 5), jax.random.normal(jax.random.key(0), (200, 3))
    layers = growth.initial_layers(narrow, inputs, 2, jax.random.key(1))
    wider = growth.widen(layers, narrow, TINY, inputs)
    before, after = (
        Network(shape, 2).apply({"params": growth.to_params(weights)}, inputs)
        for shape, weights in ((narrow, layers), (TINY, wider))
    )
    assert abs(after - before).max() < 0.02 * before.std()


def test_whole_states_are_held_out(sweep):
    held = held_out_rows(sweep, 0.2, jax.random.key(0))
    assert held.mean() == 0.2
    assert not np.isin(sweep.controls[held], sweep.controls[~held]).any()


def test_the_published_recipes_have_the_papers_settings():
    for recipes, rate, epochs in ((FORWARD_RECIPES, 5e-8, 8000), (INVERSE_RECIPES, 2e-5, 3000)):
        recipe = recipes["published"]
        assert (recipe.optimizer, recipe.loss, recipe.batch_size) == ("adam", "mse", 512)
        assert recipe.phases[0].learning_rate == rate
        assert recipe.steps * 512 / (0.8 * 6_526_026) == pytest.approx(epochs, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "huge"}, "'rational'"),
        ({"kind": "compact", "recipe": "fast"}, "published"),
        ({"checkpoint": "run.checkpoint"}, "'compact' or 'paper'"),
        ({"steps": 0}, "at least 1"),
        ({"levels": {"x": 2.0}}, "whole number"),
        ({"levels": {"y": 4}}, "controls are"),
        ({"levels": {"c1": [0, 9]}}, "controls are"),
        ({"levels": {"x": [0, 9]}}, "measure the lowest"),
    ],
)
def test_bad_options_are_refused(sweep, options, message):
    with pytest.raises(ValueError, match=message):
        jm.fit(sweep, **options)
