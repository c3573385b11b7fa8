import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.models.network import PRESETS, Network
from tests.helpers import mae


@pytest.mark.parametrize(("outputs", "count"), [(8, 1_396_296), (2, 1_395_906)])
def test_paper_preset_has_the_papers_parameter_counts(outputs, count):
    shapes = jax.eval_shape(Network(PRESETS["paper"], outputs).init, jax.random.key(0), jnp.ones(3))
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes)) == count


def test_paper_network_adds_layer_four_to_layer_six_before_the_relu():
    network = jm.load_model("paper").network
    features = np.array([1.7e9, 3.0, 2.0])
    values, sums = (features - [1.75e9, 5, 5]) / [0.25e9, 5, 5], []
    for _, layer in sorted(network.params.items()):
        sums.append(values @ np.asarray(layer["kernel"]) + np.asarray(layer["bias"]))
        values = np.maximum(sums[-1] + (sums[3] if len(sums) == 6 else 0), 0)
    np.testing.assert_allclose(network(jnp.asarray(features)), sums[-1], atol=1e-5)


@pytest.mark.smoke
def test_compact_is_small_and_accurate(tuner, compact):
    assert max(compact.network.parameter_count, compact.inverse.parameter_count) <= 50_000
    assert mae(compact, jm.random_sweep(tuner, 100_000, key=jax.random.key(11))) <= 5e-6


def test_compact_doubts_readings_through_a_nearly_open_tuner(tuner, compact, cases):
    # Its error there is up to 40 times the usual one.
    controls = cases.controls * np.float32([0.05, 0.03])
    cases = jm.read_again(tuner, cases, controls, key=jax.random.key(0))
    result = jm.match_batch(compact, *cases[:3], solver="ims")
    score = jm.evaluate(tuner, cases, result)
    assert score.marked_ok > 0
    assert score.ok_compliance == 1


def test_paper_weights_reach_the_papers_accuracy(tuner):
    paper = jm.load_model("paper")
    assert (paper.network.kind, paper.inverse.kind) == ("paper", "paper")
    assert mae(paper, jm.random_sweep(tuner, 10_000, key=jax.random.key(11))) <= 4e-5


def test_the_paper_inverse_finds_the_settings_and_its_ok_rows_match(tuner):
    paper = jm.load_model("paper")
    cases = jm.make_scenarios(paper, 4000, key=jax.random.key(11))
    found = jm.match_load(paper, cases.frequency, cases.gamma_load, solver="ims").controls
    assert (abs(found / cases.best_controls - 1) < 0.006).mean(axis=0).min() > 0.94
    cases = jm.make_scenarios(tuner, 4000, key=jax.random.key(12))
    result = jm.match_batch(paper, *cases[:3], solver="ims")
    marked_ok = np.asarray(result.status) == jm.Status.OK
    assert marked_ok.mean() > 0.8
    assert jm.evaluate(tuner, cases, result).magnitudes[marked_ok].max() < 0.2


def test_a_residual_must_join_equal_widths():
    with pytest.raises(ValueError, match="one width"):
        jm.Architecture((8, 16), "relu", (1, 2))
