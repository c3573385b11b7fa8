"""Our own solvers against brute force."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.circuits import Capacitor, Inductor, Resistor, ladder, series, shunt
from jaxmatch.study.tuners import random_ladder
from tests.helpers import (
    brute_force,
    lattice,
    numpy_gain,
    numpy_gamma,
    numpy_s,
    random_loads,
    visible,
)

FREQUENCY = 1.8e9
CLOSE = 0.005


def with_levels(model, *counts):
    controls = [
        replace(each, levels=count and np.linspace(each.lower, each.upper, count))
        for each, count in zip(model.domain.controls, counts, strict=True)
    ]
    return model.replace(domain=jm.Domain(model.domain.band, controls))


def three_controls(ohms=0.5):
    c1, c2, c3 = (Capacitor(jm.Control(f"C{n}", 0.3, 10, "pF")) for n in (1, 2, 3))
    return ladder([shunt(c1), series(Resistor(ohms), Inductor(5e-9), c2), shunt(c3)], (1.5e9, 2e9))


def fitted(circuit, like=None):
    model = jm.fit(jm.grid_sweep(circuit, points=3), "rational")
    if like is None:
        return model
    # One shape and domain for all, so that they share a compilation.
    padding = [(0, 20 - len(model.coefficients))] + [(0, 0)] * 3
    return like.replace(coefficients=np.pad(model.coefficients, padding))


@pytest.mark.smoke
def test_closed_form_is_exact_and_auto_uses_it(tuner, rational, cases, strict):
    result = jm.match_batch(rational, *visible(cases))
    score = jm.evaluate(tuner, cases, result)
    assert score.compliance >= 0.995
    assert score.median < 1e-4
    assert (result.evaluations == 5).all()


def test_closed_form_works_on_a_circuit():
    circuit = jm.ideal_l_network()
    cases = jm.make_scenarios(circuit, 200, key=jax.random.key(2))
    result = jm.match_load(circuit, cases.frequency, cases.gamma_load, solver="closed_form")
    assert np.quantile(abs(result.controls - cases.best_controls), 0.95) < 1e-2


@pytest.mark.parametrize("solver", ["closed_form", "newton"])
def test_any_load_gets_the_best_setting_in_range(tuner, rational, strict, solver):
    loads = random_loads(200)
    for circuit in (tuner, random_ladder("Pi", 101), random_ladder("T", 102)):
        model = fitted(circuit, like=rational)
        result = jm.match_load(model, FREQUENCY, loads, solver=solver)
        best = brute_force(model, FREQUENCY, loads)
        assert (best > 0.2).sum() > 20
        assert (abs(result.gamma) < best + CLOSE).all()
        np.testing.assert_array_equal(result.status == jm.Status.NO_MATCH, abs(result.gamma) >= 0.2)


def test_newton_with_an_inverse_also_finds_the_best_for_unmatchable_loads(compact):
    loads = random_loads(200, seed=1)
    result = jm.match_load(compact, FREQUENCY, loads)
    assert (abs(result.gamma) < brute_force(compact, FREQUENCY, loads) + CLOSE).all()


def test_newton_needs_no_inverse_for_sharp_matches(tuner, rational, cases):
    result = jm.match_load(rational, cases.frequency, cases.gamma_load, solver="newton")
    assert jm.evaluate(tuner, cases, result).compliance >= 0.99


@pytest.mark.parametrize("counts", [(16, 16), (64, 64), (16, 16, 16), (None, 12), (8, 8, None)])
def test_auto_finds_the_best_levels(rational, counts):
    model = with_levels(rational if len(counts) == 2 else fitted(three_controls()), *counts)
    matchable = jm.make_scenarios(rational, 150, key=jax.random.key(3)).best_controls
    sharp = jm.recover_load(rational.s_params(FREQUENCY, matchable), 0)
    loads = np.concatenate([random_loads(100), sharp])
    result = jm.match_load(model, FREQUENCY, loads)
    for control, column in zip(model.domain.controls, result.controls.T, strict=True):
        assert control.levels is None or np.isin(column, np.float32(control.levels)).all()
    assert np.mean(abs(result.gamma) < brute_force(model, FREQUENCY, loads, 801) + CLOSE) >= 0.99


@pytest.mark.parametrize("solver", ["sapso", "adam", "ims", "ideal", "grid"])
def test_every_solver_returns_levels(compact, solver):
    result = jm.match_load(with_levels(compact, 8, 8), FREQUENCY, 0.3 - 0.6j, solver=solver)
    assert np.isin(result.controls, np.linspace(0, 10, 8, dtype=np.float32)).all()


def test_gain_beats_a_low_reflection_that_burns_the_power():
    model, loads = fitted(three_controls(ohms=4.0)), random_loads(60, radius=0.85)
    quiet, efficient = (
        jm.match_load(model, FREQUENCY, loads, objective=each) for each in ("reflection", "gain")
    )
    s = numpy_s(model, FREQUENCY, lattice(model.domain, 40))
    best = np.array([numpy_gain(s, load).max() for load in loads])
    assert (efficient.gain > best - CLOSE).all()
    true_gain = numpy_gain(numpy_s(model, FREQUENCY, efficient.controls), loads)
    np.testing.assert_allclose(efficient.gain, true_gain, atol=1e-4)
    assert np.max((efficient.gain - quiet.gain)[abs(quiet.gamma) < 0.01]) > 0.05


@pytest.mark.parametrize(("across", "combine"), [("worst", np.max), ("mean", np.mean)])
def test_one_setting_for_several_bands(rational, strict, across, combine):
    frequency = np.array([1.60e9, 1.62e9, 1.64e9, 1.80e9, 1.82e9])
    loads = random_loads(40, radius=0.8)[:, None] * np.exp(-2e-9j * (frequency - 1.7e9))
    result = jm.match_load(rational, frequency, loads, across=across)
    assert (result.controls.shape, result.gamma.shape) == ((40, 2), (40, 5))
    s = numpy_s(rational, frequency, lattice(rational.domain, 151)[:, None])
    best = np.array([combine(abs(numpy_gamma(s, load)), axis=-1).min() for load in loads])
    magnitudes = np.abs(result.gamma)
    assert (combine(magnitudes, axis=-1) < best + CLOSE).all()
    np.testing.assert_array_equal(result.status == jm.Status.OK, magnitudes.max(axis=-1) < 0.2)


def test_solvers_that_only_aim_at_zero_refuse_other_goals(compact):
    with pytest.raises(ValueError, match="use 'auto'"):
        jm.match_load(compact, FREQUENCY, 0.1, solver="ims", objective="gain")
