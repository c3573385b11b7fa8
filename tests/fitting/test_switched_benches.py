"""Switched tuners as they come: coupled coils, files with errors of their own, and few words."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from benchmarks.simulated.bench import even_states, match_on, measure
from benchmarks.simulated.field_tuners import (
    RELAY_L,
    coupled_relay_l,
    drifted,
    reconnected,
    relay_l,
)
from jaxmatch.fitting.core.noise import rms, unit_noise
from jaxmatch.fitting.delays import Delays
from jaxmatch.fitting.error_map import Evidence, assess
from jaxmatch.fitting.switched.design import bank_states
from jaxmatch.fitting.switched.each_word import swept_words
from jaxmatch.fitting.switched.elements import Element, Role
from jaxmatch.fitting.switched.export import to_multiport
from jaxmatch.fitting.switched.least_squares import Branch, Estimate
from jaxmatch.fitting.switched.network import Form, matrices, outputs
from jaxmatch.models.switched import SwitchedModel
from tests.fitting.benches import assert_honest, job_of

WORD = jm.Control("word", 0, 15, levels=range(16))
BANK = jm.Domain((7e6, 30e6), [replace(WORD, name="L"), replace(WORD, name="C")])
SHIFTER = jm.Domain((1e9, 2e9), [WORD])
STATES, POINTS = 48, 21
FILES = np.repeat(np.arange(STATES), POINTS)


def bank(coupling):
    def tuner(frequency, controls):
        words = np.append(np.rint(controls) * [4, 2], 0 * controls[..., :1], axis=-1)
        return coupled_relay_l(frequency, words, coupling)

    return tuner


def fit_bank(sweep):
    return jm.fit(sweep, "switched", levels={"L": 16, "C": 16})


def shifter(frequency, controls):
    """Four switched lines, with a reflection that each word has to itself."""
    word = np.rint(controls[..., 0]).astype(int)
    delay = (word[..., None] >> np.arange(4) & 1) @ [45e-12, 80e-12, 175e-12, 330e-12]
    through = 0.9 * np.exp(-2j * np.pi * frequency * delay)
    back = 0.1 * np.exp(1j * word**2) * through
    return np.stack([back, through, through, -back], axis=-1).reshape(*through.shape, 2, 2)


@pytest.fixture(scope="module")
def random_branch():
    """A random network with a falling, coupled word that lacks the level 0, and a random sweep."""
    rng, word = np.random.default_rng(0), jm.Control("word", 1, 7, levels=range(1, 8))
    element = Element(word, Role.WORD, falling=True, coupled=True)
    form = Form((element,), (1e9, 2e9), 2, True, Delays((1e-9, 2.3e-9)))
    widths = form.unknowns.width.clip(0.01, 0.3)
    rows = np.tile(np.linspace(1e9, 2e9, 9), 7), np.repeat(np.arange(1.0, 8), 9)
    # One file lacks a frequency.
    sweep = jm.Sweep(*rows, unit_noise(rng, 63, 2, 2))[np.arange(63) != 11]
    return Branch(sweep, form), Estimate(form, widths * unit_noise(rng, len(widths)), widths)


def jacobian_by_differences(branch, estimate):
    def moved(step):
        return branch.residuals(estimate._replace(solution=estimate.solution + step))

    steps = 1e-6 * np.eye(len(estimate.solution))
    return np.stack([(moved(step) - moved(-step)) / 2e-6 for step in steps], axis=-1)


def test_a_coupled_word_is_stored_as_it_was_fitted(random_branch):
    branch, estimate = random_branch
    form, sweep = estimate.form, branch.sweep
    domain = jm.Domain(form.band, [form.elements[0].control])
    model = SwitchedModel(to_multiport([form], [estimate.solution]), None, domain)
    found = jax.jit(SwitchedModel.s_params)(model, sweep.frequency, sweep.controls)
    assert_allclose(found, branch.residual_sweep(estimate).s + sweep.s, atol=1e-5)


def test_eliminating_the_files_errors_is_least_squares_under_their_covariance(random_branch):
    branch, estimate = random_branch
    rng, residuals = np.random.default_rng(1), branch.residuals(estimate)
    weights, widths = branch.used * rng.random((9, 7)), rng.random(33) * (np.arange(33) % 4 == 0)
    shapes = branch.shapes(residuals + branch.measured, widths)
    both = np.append(jacobian_by_differences(branch, estimate), residuals[..., None], axis=-1)
    expected = 0
    for file, used in enumerate(branch.used.T):
        phi, rows = (
            each[used].reshape(3 * used.sum(), -1) for each in (shapes[file], both[:, file])
        )
        covariance = np.diag(1 / weights[used, file].repeat(3)) + phi @ phi.conj().T
        expected += rows.conj().T @ np.linalg.solve(covariance, rows)
    found = branch.equations(estimate._replace(files=widths), weights)
    assert_allclose(np.column_stack(found), expected[:-1], atol=1e-6)


def test_a_small_two_port_at_either_end_of_a_cable_is_among_the_shapes(random_branch):
    branch, estimate = random_branch
    s, rng = matrices(branch.measured), np.random.default_rng(2)
    turns = estimate.form.delays.turns(branch.frequency, estimate.form.band)[:, None, :, None]
    shapes = branch.shapes(branch.measured)[0].reshape(27, -1)
    for turn in (1, turns * turns.swapaxes(-1, -2)):
        outside, through, inside = (1e-7 * np.diag(unit_noise(rng, 2)) for _ in range(3))
        seen, through = s * turn, through + np.eye(2)
        read = outside + through @ seen @ np.linalg.inv(np.eye(2) - inside @ seen) @ through
        change = outputs(read / turn - s)[:, 0].ravel()
        # Only the constant terms, or there would be more shapes than numbers.
        fitted = shapes[:, ::3] @ np.linalg.lstsq(shapes[:, ::3], change)[0]
        assert rms(change - fitted) < 1e-4 * rms(change)


@pytest.mark.parametrize("coupling, fault", [(0.08, "drifted"), (0, "reconnected")])
def test_the_errors_of_files_are_told_from_the_tuner_and_its_coupling(coupling, fault):
    sweep = measure(bank(coupling), BANK, bank_states(BANK, STATES), POINTS)
    rows = sweep.s, sweep.frequency, FILES
    s = drifted(*rows) if fault == "drifted" else reconnected(*rows, np.random.default_rng(0), 0.01)
    model = fit_bank(replace(sweep, s=s))
    assert model.network.coupled == [coupling > 0, False]
    assert model.accuracy.survey.file_error == pytest.approx(rms(s - sweep.s), rel=0.2)
    assert_honest(model, bank(coupling), within=rms(s - sweep.s) / 2)


def test_a_drift_does_not_lead_a_large_bank_into_a_wrong_network():
    def tuner(frequency, controls):
        return relay_l(frequency, np.append(controls, 1 + 0 * controls[..., :1], axis=-1))

    domain = jm.Domain(RELAY_L.band, RELAY_L.controls[:2])
    sweep = measure(tuner, domain, bank_states(domain, 50), 41)
    s = drifted(sweep.s, sweep.frequency, np.repeat(np.arange(50), 41))
    model = jm.fit(replace(sweep, s=s), "switched", levels={"L": 128, "C": 128})
    assert model.accuracy.survey.file_error == pytest.approx(rms(s - sweep.s), rel=0.2)


def test_in_a_narrow_band_what_looks_like_a_files_error_may_be_the_words_own():
    def erratic(frequency, controls):
        own = 0.01 * np.exp(1j * (np.rint(controls) @ [16, 1]) ** 2)
        return bank(0)(frequency, controls) + own[:, None, None] * np.eye(2)

    domain = replace(BANK, band=(14e6, 14.3e6))
    assert_honest(fit_bank(measure(erratic, domain, bank_states(BANK, STATES), POINTS)), erratic)


def test_where_bits_moved_only_together_no_other_word_is_known():
    # In 0, 5, 10 and 15, bit 0 goes with bit 2, and bit 1 with bit 3.
    states = even_states(BANK, 16)
    with pytest.warns(UserWarning, match="bit 0 of C never moved on its own"):
        model = fit_bank(measure(bank(0), BANK, states[states[:, 1] % 5 == 0], POINTS))
    sigma = np.asarray(model.accuracy.sigma_at(14e6, [[3, word] for word in range(16)]))
    assert sigma[::5].max() < 0.005 and np.delete(sigma, np.s_[::5]).min() > 0.99


@pytest.fixture(scope="module")
def every_word():
    return measure(shifter, SHIFTER, np.arange(16.0)[:, None], 41, 5e-4)


def test_a_phase_shifter_is_known_at_its_words_even_without_levels(every_word):
    with pytest.warns(UserWarning, match="word between the whole numbers.*16 levels"):
        model = jm.fit(every_word, steps=10)
    assert model.domain == SHIFTER
    assert_honest(model, shifter, within=5e-4)
    outcome = match_on(shifter, model)
    assert not outcome.wrongly_ok.any() and outcome.ok.sum() > 0.95 * outcome.complies.sum() > 50


def test_a_word_that_was_not_swept_is_named_and_unknown(every_word):
    with pytest.warns(UserWarning, match="word=6 has only 0 states"):
        model = jm.fit(every_word[every_word.controls[:, 0] != 6], "switched", levels={"word": 16})
    missing, swept = model.accuracy.sigma_at(1.5e9, [[6], [7]])
    assert missing > 0.9 and swept < 5e-4


def test_only_whole_numbers_without_a_unit_or_a_gap_are_taken_as_words(every_word):
    halves, even = (replace(every_word, controls=every_word.controls * n) for n in (0.5, 2))
    for sweep in (halves, even, replace(every_word, units=["V"]), every_word[::5]):
        assert swept_words(sweep, sweep.domain) is None


@pytest.mark.parametrize("levels, doubted", [(range(16), [6]), (None, range(16))])
def test_a_measured_level_has_no_held_out_error_in_any_kind(every_word, levels, doubted):
    sweep = every_word[every_word.controls[:, 0] != 6]
    job = job_of(sweep)._replace(domain=jm.Domain(SHIFTER.band, [replace(WORD, levels=levels)]))
    own, held_out = (replace(sweep, s=0 * sweep.s + size) for size in (0.002, 0.2))
    accuracy = assess(job, Evidence(held_out, 5e-4, [own, held_out]))
    sigma = np.asarray(accuracy.sigma_at(1.5e9, np.arange(16.0)[:, None]))
    assert sigma[list(doubted)].min() > 0.19 and sigma.min() > 0.0019
    # A cell of the map may reach to the next level.
    assert levels is None or np.delete(sigma, [5, 6, 7]).max() < 0.003
