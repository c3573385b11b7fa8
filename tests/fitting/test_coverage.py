"""A model does not vouch for frequencies that were not measured."""

from dataclasses import replace

import numpy as np
import pytest

import jaxmatch as jm
from tests.helpers import Reactance, mae, numpy_s, visible

TWO_BANDS = np.r_[np.linspace(1.5e9, 1.53e9, 20), np.linspace(1.97e9, 2e9, 20)]


@pytest.mark.parametrize(
    ("frequencies", "noise"), [(2, 0), (3, 0), (5, 0), (TWO_BANDS, 1e-3), (TWO_BANDS, 1e-5)]
)
def test_the_stated_error_covers_the_true_one_between_measured_frequencies(
    tuner, frequencies, noise
):
    sweep = jm.grid_sweep(tuner, frequencies, 3, noise=noise)
    model, truth = jm.fit(sweep), jm.grid_sweep(tuner, 41, 6)
    errors = numpy_s(model, truth.frequency, truth.controls) - truth.s
    true = np.sqrt(np.mean(abs(errors.reshape(36, 41, 4)) ** 2, axis=(0, 2)))
    assert true.max() > 3 * model.accuracy.sigma
    assert (true < 1e-6 + 3 * model.accuracy.sigma_at(truth.frequency[:41])).all()
    assert (model.accuracy.sigma_at(sweep.frequency) < 3e-6 + 2 * noise).all()
    assert "between its frequencies" in repr(model)


def test_rows_in_a_gap_are_not_passed_as_ok(tuner, cases, tmp_path, strict):
    jm.save_model(jm.fit(jm.grid_sweep(tuner, 3, 3)), tmp_path / "model")
    model = jm.load_model(tmp_path / "model")
    score = jm.evaluate(tuner, cases, jm.match_batch(model, *visible(cases)))
    assert score.compliance < 0.95
    assert score.ok_compliance >= 0.998
    measured = jm.recover_load(tuner.s_params(1.75e9, cases.best_controls), 0)
    reading = jm.input_reflection(tuner.s_params(1.75e9, cases.controls), measured)
    assert (
        np.mean(jm.match_batch(model, 1.75e9, reading, cases.controls).status == jm.Status.OK)
        > 0.97
    )


def test_a_network_doubts_its_gaps_too(tuner):
    model = jm.fit(jm.grid_sweep(tuner, 2, 8), jm.Architecture((16,)), steps=300)
    middle = jm.grid_sweep(tuner, [1.75e9], 8)
    assert model.accuracy.sigma_at(middle.frequency[0]) > model.accuracy.sigma + 0.02


def test_a_network_is_doubted_between_two_frequencies_that_it_has_learned():
    sweep = jm.grid_sweep(Reactance(), 2, 60)
    sweep = replace(sweep, s=sweep.s * np.where(sweep.frequency > 2e9, 1j, 1)[:, None, None])
    sigma_at = jm.fit(sweep, jm.Architecture((16, 16)), steps=1500).accuracy.sigma_at
    assert sigma_at([1e9, 3e9]).max() < 0.1
    assert sigma_at(2e9) > 0.3


def test_the_band_is_where_enough_states_were_swept(tuner):
    sweep = jm.grid_sweep(tuner, 101, 3)
    short = sweep[(sweep.controls[:, 0] < 10) | (sweep.frequency <= 1.6e9)]
    with pytest.warns(UserWarning, match=r"only over 1\.5 to 1\.6 GHz"):
        model = jm.fit(short)
    assert model.domain.band == (1.5e9, 1.6e9)
    assert mae(model, jm.grid_sweep(tuner, [1.51e9, 1.59e9], 7)) < 1e-6

    one_short = sweep[(sweep.controls != 5).any(axis=1) | (sweep.frequency <= 1.6e9)]
    assert jm.fit(one_short).domain == tuner.domain
    with pytest.raises(ValueError, match="over the same band"):
        jm.fit(sweep[(sweep.controls[:, 0] < 10) == (sweep.frequency <= 1.7e9)])
