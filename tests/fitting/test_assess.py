"""`assess` makes the status true again, and vouches only for what its sweep covers."""

from dataclasses import replace
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch import assess
from jaxmatch.fitting.datasets import predict
from jaxmatch.models.abilities import abilities
from tests.fitting.benches import sigma_at
from tests.helpers import DATA, NotAPytree, Reactance, mae, visible


class Rippled(NamedTuple):
    """A reactance, but for an error that vanishes at each whole setting."""

    size: Any = 0.1
    domain: jm.Domain = Reactance().domain

    def s_params(self, frequency, controls):
        ripple = self.size * jnp.sin(jnp.pi * controls[..., 0] + 0 * frequency)
        return Reactance().s_params(frequency, controls) + ripple[..., None, None]


def rounded(model, kind):
    params = jax.tree.map(lambda w: np.asarray(w).astype(kind), model.network.params)
    return model.replace(network=model.network.replace(params=params))


@pytest.fixture(scope="module")
def measured(tuner):
    return jm.random_sweep(tuner, 2000, key=jax.random.key(1))


def test_rounded_weights_get_a_true_error_and_a_true_status(tuner, compact, cases, measured):
    stale = rounded(rounded(compact, np.float16), np.float32)
    # Its map would doubt most of the rows that rounding spoils, and leave little to mend.
    stale = stale.replace(accuracy=stale.accuracy.replace(map=None))
    model, truth = assess(stale, measured), jm.random_sweep(tuner, 2000, key=jax.random.key(2))
    assert model.accuracy.held_out_mae == pytest.approx(mae(stale, truth), rel=0.1)
    assert model.network is stale.network and model.inverse is stale.inverse
    before, after = (
        jm.evaluate(tuner, cases, jm.match_batch(each, *visible(cases), solver="ims"))
        for each in (stale, model)
    )
    assert before.ok_compliance < 0.99
    assert after.ok_compliance >= 0.998 and after.marked_ok > 0.5


@pytest.mark.parametrize("kind", [np.float16, jnp.bfloat16])
def test_half_precision_weights_are_saved_as_they_are(compact, tmp_path, kind):
    jm.save_model(model := rounded(compact, kind), tmp_path / "model")
    chex.assert_trees_all_equal_dtypes(jm.load_model(tmp_path / "model"), model)


def test_a_users_model_gets_its_error_without_the_noise():
    sweep = jm.random_sweep(Reactance(), 2000, noise=3e-3)
    model = assess(Rippled(1e-2), sweep)
    assert model.accuracy.sigma == pytest.approx(1e-2 / np.sqrt(2), rel=0.05)
    assert sigma_at(model, 2e9, np.array([[0.5]])) > 1e-2
    assert assess(Rippled(0.0), sweep).accuracy.sigma < 1.1e-3
    assert assess(model, sweep).model == Rippled(1e-2)


def test_a_models_own_lack_of_reciprocity_is_not_taken_for_noise():
    class Lopsided(Rippled):
        def s_params(self, frequency, controls):
            return Reactance().s_params(frequency, controls) + np.array([[0, 0.01], [-0.01, 0]])

    model = assess(Lopsided(), jm.random_sweep(Reactance(), 2000))
    assert model.accuracy.sigma == pytest.approx(0.01 / np.sqrt(2), rel=0.01)


def test_a_model_that_is_right_only_on_the_sweeps_grid_is_doubted_between():
    model = assess(Rippled(), jm.grid_sweep(Reactance(), 11, 9))
    assert model.accuracy.held_out_mae < 1e-6
    assert sigma_at(model, 2e9, np.arange(-3.5, 4)[:, None]).min() > 0.05


@pytest.mark.parametrize(
    ("kept", "unknown"),
    [
        (lambda f, a, b: f < 1.8e9, (1.81e9, 2, 2)),
        (lambda f, a, b: a < 5, (1.55e9, 5.1, 2)),
        (lambda f, a, b: abs(f - 1.8e9) > 0.05e9, (1.8e9, 2, 2)),
        (lambda f, a, b: (a < 5) | (b < 5), (1.55e9, 9.5, 9.5)),
        (lambda f, a, b: (f < 1.7e9) | (a < 5), (1.9e9, 9, 2)),
    ],
    ids=["band", "range", "gap", "corner", "corner of the band"],
)
def test_what_the_sweep_does_not_cover_is_unknown(compact, measured, kept, unknown):
    sweep = measured[kept(measured.frequency, *measured.controls.T)]
    accuracy = jax.device_get(assess(compact, sweep).accuracy)
    with jax.disable_jit():
        outside, inside = accuracy.sigma_at([unknown[0], 1.55e9], [unknown[1:], [2, 2]])
    assert outside > 0.99 and inside < 1e-3


def test_random_points_vouch_for_the_very_ends(compact, measured):
    ends = sigma_at(assess(compact, measured), np.array([1.5e9, 2e9]), np.array([[0, 10], [10, 0]]))
    assert ends.max() < 1e-3


def test_a_circuit_keeps_its_exact_form_and_sixteen_states_vouch_for_it(tuner):
    model = assess(tuner, jm.grid_sweep(tuner, points=4))
    assert abilities(model).fraction is not None
    assert sigma_at(model, 1.71e9, np.array([[2.5, 7.5]])) < 1e-5
    assert "held-out MAE" in repr(model)


@pytest.mark.parametrize("points", [2, 3, 4])
def test_a_few_settings_do_not_hide_a_control_that_bends(tuner, points):
    def bent(controls):
        return controls + 0.8 * np.sin(np.pi * controls / 5)

    grid, truth = jm.grid_sweep(tuner, points=points), jm.random_sweep(tuner, 2000)
    model = assess(tuner, replace(grid, s=predict(tuner, grid.frequency, bent(grid.controls))))
    errors = abs(predict(tuner, truth.frequency, bent(truth.controls)) - truth.s).mean(axis=(1, 2))
    assert np.mean(errors > 3 * sigma_at(model, truth.frequency, truth.controls)) < 0.01


@pytest.mark.parametrize("name", ["cabled", "table", "switched"])
def test_each_kind_stays_itself_learns_of_an_offset_and_can_be_saved(name, tmp_path):
    model = jm.load_model(DATA / "format_2" / f"{name}.safetensors")
    frequencies = np.asarray(model.frequencies) if name == "table" else 26
    own = jm.simulate_sweep(model, jm.suggest_states(model.domain, 30), frequencies)
    found = assess(model, replace(own, s=own.s + 0.01))
    assert type(found) is type(model) and type(found.accuracy) is type(model.accuracy)
    assert 0.01 <= np.median(sigma_at(found, own.frequency, own.controls)) < 0.03
    if name == "table":
        assert sigma_at(found, frequencies[:2].mean(), own.controls[:1]) > 0.99
    jm.save_model(found, tmp_path / "model")
    chex.assert_trees_all_equal(jm.load_model(tmp_path / "model"), found)


def test_a_relay_that_never_moved_is_not_vouched_for():
    model = jm.load_model(DATA / "format_2" / "switched.safetensors")
    states = jm.suggest_states(model.domain, 60)
    with pytest.warns(UserWarning, match="switch of L never moves") as caught:
        found = assess(model, jm.simulate_sweep(model, states[states[:, 0] % 2 == 0]))
    assert caught[0].filename == __file__
    assert found.accuracy.map.excess.min() > 0.99


def test_controls_are_paired_by_name_and_wrong_input_is_refused(compact, measured):
    swapped = replace(measured, controls=measured.controls[:, ::-1], names=("cs", "cp"))
    assert assess(compact, swapped).accuracy.held_out_mae < 1e-5
    for model, sweep, message in (
        (compact, replace(measured, units=("pF", "V")), "Cs in V"),
        (compact, replace(measured, frequency=measured.frequency / 1e9), "none of the"),
        (compact, "sweeps/", "needs a Sweep"),
        (Reactance(), measured, "has the controls"),
        (NotAPytree(), measured, "pytree"),
        (jax.tree.map(lambda x: np.full_like(x, np.inf), compact), measured, "not finite"),
    ):
        with pytest.raises(ValueError, match=message):
            assess(model, sweep)
