"""Delays are found, taken out and put back, and doubted where the samples cannot show them."""

import warnings
from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxmatch as jm
from benchmarks.simulated.bench import even_states, match_on, matchable, measure
from benchmarks.simulated.boards import varactor_tuner
from benchmarks.simulated.field_tuners import CABLED_L, METRES_PER_SECOND, behind_cables, cabled_l
from jaxmatch.fitting.datasets import predict
from jaxmatch.fitting.delays import find_delays
from jaxmatch.study.tuners import random_ladder
from tests.fitting.benches import assert_honest, cabled, errors_and_sigmas, l_sweep

TWO_BANDS = np.r_[np.linspace(0.7e9, 0.96e9, 27), np.linspace(1.7e9, 2.2e9, 51)]


@pytest.mark.parametrize("metres", [(0.9, 1.1), (0, 2), (1.5, 0), (0.2, 0.3), (4, 3)])
@pytest.mark.parametrize("frequencies", [101, np.geomspace(0.7e9, 2.7e9, 31)])
def test_each_ports_delay_is_found(metres, frequencies):
    found = find_delays(l_sweep(metres, 3, frequencies))
    np.testing.assert_allclose(found.seconds, np.divide(metres, METRES_PER_SECOND), atol=0.2e-9)
    assert not found.ambiguous


@pytest.mark.parametrize("frequencies", [21, 41, 101, TWO_BANDS])
def test_a_tuner_without_cables_gets_none(frequencies):
    assert find_delays(l_sweep(frequencies=frequencies))[:2] == (None, False)


@pytest.mark.parametrize(
    ("metres", "points", "cause"),
    [
        ((2, 2), 41, "negative or aliased"),
        ((-0.2, 0.5), 101, "negative or aliased"),
        ((2.4, 0.5), 41, "too long for steps of 50 MHz"),
        ((1.3, 1.5), 21, "fit equally well"),
        ((0.3, 0.4), 21, "fit equally well"),
        # Just one period: only the loss shows that there may be cables at all.
        ((1.05, 1.05), 21, "fit equally well"),
    ],
)
def test_a_delay_that_may_be_aliased_is_doubted(metres, points, cause):
    found = find_delays(l_sweep(metres, 3, points))
    assert found.ambiguous
    assert cause in found.cautions[0]


def test_an_aliased_sweep_holds_at_its_frequencies_and_between_them_once_the_delays_are_given():
    tuner, sweep = cabled(1.6, 1.1), l_sweep((1.6, 1.1), 5, 21)
    with pytest.warns(UserWarning, match="trusted only at the measured frequencies"):
        model = jm.fit(sweep)
    assert errors_and_sigmas(model, tuner)[1].min() > 0.99
    assert_honest(model, tuner, among=sweep.frequency, within=3e-3)
    told = jm.fit(sweep, "rational", delay=(7.6e-9, 5.2e-9))
    np.testing.assert_allclose(told.cables.delays, [7.6e-9, 5.2e-9], rtol=1e-6)
    assert_honest(told, tuner, within=0.03)


def test_given_delays_are_checked_against_the_sweep():
    sweep, true = l_sweep((0.9, 1.5), 3, 101), np.array([4.3e-9, 7.2e-9])
    rough, twice = find_delays(sweep, 1.15 * true), find_delays(sweep, 2 * true)
    assert not rough.cautions
    assert "a delay is one way" in twice.cautions[0]
    np.testing.assert_allclose([rough.seconds, twice.seconds], [true, true], atol=0.2e-9)
    assert find_delays(l_sweep(), np.zeros(2))[:2] == (None, False)


@pytest.mark.parametrize("delay", [4e-9, (4.3, 5.2), (-1e-9, 0), (np.nan, 0), "12", (1e-9,) * 3])
def test_impossible_delays_are_refused(delay):
    with pytest.raises(ValueError, match="one-way delays of port 1 and port 2 in seconds"):
        jm.fit(l_sweep(), delay=delay)


def test_a_cabled_tuner_is_matched_exactly_and_marked_ok():
    tuner, model = cabled(0.9, 1.1), jm.fit(l_sweep((0.9, 1.1), 5, 41))
    assert model.lumped
    assert np.median(errors_and_sigmas(model, tuner)[0]) < 4e-4
    outcome = match_on(tuner, model, 300)
    can = matchable(tuner, CABLED_L, outcome)
    assert not outcome.wrongly_ok.any()
    assert outcome.exceeds.mean() <= 0.01
    assert outcome.complies[can].mean() >= 0.99
    assert outcome.ok[can].mean() >= 0.95

    # The exact solve rests on this: the fraction is straight along each control.
    parts = np.array(jax.tree.leaves(model.fraction(1.9e9, [[1, 3], [4, 3], [7, 3]])))
    assert abs(np.diff(parts, 2)).max() < 1e-4 * abs(parts).max()


def test_float32_keeps_the_phase_of_long_cables():
    model = jm.fit(l_sweep((2, 2), 3, 61, noise=0))
    errors, sigmas = errors_and_sigmas(model, cabled(2, 2))
    assert errors.max() < 1e-4
    assert np.mean(errors > 2 * sigmas) <= 0.005


def test_the_two_ways_of_adding_cables_agree():
    place = np.linspace(0.7e9, 2.7e9, 7), np.array([2.0, 5.0])
    np.testing.assert_allclose(behind_cables(cabled_l, (1, 2))(*place), cabled(1, 2)(*place))


@pytest.mark.parametrize("seed", range(14))
def test_the_stated_error_holds_on_any_bench(seed):
    rng = np.random.default_rng(seed)
    metres = rng.uniform(0, 2, 2) * (rng.random(2) > 0.2)
    tuner, domain = cabled(*metres), CABLED_L
    if seed % 3 == 0:
        circuit = varactor_tuner() if seed % 2 else random_ladder("L", 0)
        tuner = behind_cables(lambda *place: predict(circuit, *place), metres)
        domain = replace(
            circuit.domain, controls=[replace(each, lower=0.5) for each in circuit.domain.controls]
        )
    points, noise = int(rng.choice([11, 21, 31, 51, 61])), rng.choice([1e-4, 1e-3, 1e-2])
    states = even_states(domain, rng.choice([3, 4])) if seed % 4 else jm.suggest_states(domain, 14)
    with warnings.catch_warnings(record=True) as cautions:
        warnings.simplefilter("always")
        model = jm.fit(measure(tuner, domain, states, points, noise, seed), "rational")
    assert model.accuracy.set_aside is None
    assert_honest(model, tuner, within=None if cautions else 0.01 + 3 * noise)
