"""A tuner calibrated at frequencies too far apart to follow is right at those, and only there."""

from dataclasses import replace

import numpy as np
import pytest

import jaxmatch as jm
from benchmarks.simulated.bench import measure
from jaxmatch.fitting.datasets import predict, state_grid
from jaxmatch.models.table import TableModel
from tests.fitting.benches import SLIDE, assert_honest, errors_and_sigmas, sigma_at, slide_screw

CALIBRATED = np.array([0.9e9, 1.8e9, 2.45e9])


def test_auto_takes_a_table_where_the_phase_cannot_be_followed():
    model = jm.fit(measure(slide_screw, SLIDE, jm.suggest_states(SLIDE, 120), CALIBRATED, 1e-4))
    assert isinstance(model, TableModel)
    assert np.median(errors_and_sigmas(model, slide_screw, CALIBRATED)[0]) < 5e-4
    assert_honest(model, slide_screw, among=CALIBRATED, within=0.01)
    assert errors_and_sigmas(model, slide_screw)[1].min() > 0.99
    assert "up to 1 between its frequencies" in repr(model)


def test_each_frequency_may_have_its_own_states_and_its_own_probe(strict):
    states = jm.suggest_states(SLIDE, 70)
    low = measure(slide_screw, SLIDE, states, np.array([1e9]), 1e-4)
    high = measure(slide_screw, SLIDE, states * [0.25, 1], np.array([4e9]), 1e-4)
    controls = np.vstack([np.insert(low.controls, 2, 0, 1), np.insert(high.controls, 1, 0, 1)])
    model = jm.fit(jm.Sweep(np.r_[low.frequency, high.frequency], controls, np.r_[low.s, high.s]))

    frequency, inside = np.array([1e9, 4e9]), np.array([[50, 0.7, 0], [12, 0, 0.7]])
    truth = slide_screw(frequency, np.array([[50, 0.7], [12, 0.7]]))
    np.testing.assert_allclose(predict(model, frequency, inside), truth, atol=2e-3)
    assert sigma_at(model, frequency, inside).max() < 0.02
    outside = np.array([[50, 0.7, 0.1], [25, 0, 0.7]])
    assert sigma_at(model, frequency, outside).min() > 0.99
    settled = model.measured_setting(frequency, outside)
    np.testing.assert_allclose(settled, [[50, 0.7, 0], [20, 0, 0.7]])
    np.testing.assert_array_equal(
        *(predict(model, frequency, np.asarray(c)) for c in (outside, settled))
    )


def test_a_table_doubts_what_lies_between_its_rows_of_states():
    def rippled(frequency, controls):
        return (
            slide_screw(frequency, controls)
            * (1 + 0.05 * np.sin(9 * controls[:, 1]))[:, None, None]
        )

    # Each state is well predicted by its row, so leaving one out says nothing of the next row.
    states = state_grid([np.linspace(0, 80, 40), np.linspace(0, 1, 4)])
    model = jm.fit(measure(rippled, SLIDE, states, 1, 1e-5), "table")
    assert_honest(model, rippled)


def test_a_table_needs_enough_states_at_each_frequency():
    sweep = measure(slide_screw, SLIDE, jm.suggest_states(SLIDE, 20), 2)
    with pytest.raises(ValueError, match="15 to 3000 states"):
        jm.fit(replace(sweep, frequency=sweep.frequency + np.arange(40)), "table")
