"""The status on field tuners: never wrongly OK, and seldom in doubt of a good match."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

import jaxmatch as jm
from benchmarks.simulated.bench import match_on, measure
from benchmarks.simulated.field_tuners import (
    CABLED_L,
    PLASMA_L,
    cabled_l,
    double_stub,
    plasma_l,
    roller_t,
    varactor_pi,
)
from benchmarks.simulated.random_benches import Bench, draw_bench
from jaxmatch.fitting import kinds
from jaxmatch.fitting.core.noise import rms
from jaxmatch.fitting.datasets import predict
from jaxmatch.fitting.rational import least_squares
from jaxmatch.fitting.rational.files import Coupling, FileErrors, find_file_errors
from jaxmatch.fitting.rational.rates import exponential_warps
from jaxmatch.fitting.rational.warps import WarpBasis
from tests.fitting.benches import assert_honest, errors_and_sigmas, sigma_at


def fitted(bench):
    return jm.fit(bench.sweep())


@pytest.mark.parametrize(
    ("bench", "least_ok"),
    [
        (Bench("roller_t", roller_t, side=3, points=41), 0.5),
        (Bench("cabled_l", cabled_l, points=41, fault="drifted"), 0.9),
        (draw_bench(0, 0), 0.9),
    ],
    ids=["even grid", "drifted", "random"],
)
def test_a_bench_has_no_row_wrongly_ok(bench, least_ok):
    outcome = match_on(bench.tuner, fitted(bench), 600)
    assert not outcome.wrongly_ok.any()
    assert outcome.exceeds.mean() <= 0.02
    assert outcome.ok[outcome.complies].mean() >= least_ok


@pytest.mark.parametrize(("side", "noise", "within"), [(3, 1e-2, 1), (None, 1e-3, 3e-3)])
def test_the_low_end_of_a_wide_range_is_within_its_stated_error(side, noise, within):
    bench = Bench("roller_t", roller_t, side, points=41, noise=noise)
    model, domain, rng = fitted(bench), bench.domain, np.random.default_rng(0)
    frequency = rng.uniform(*domain.band, 2048)
    controls = domain.lower * (domain.upper / domain.lower) ** rng.random((2048, 3))
    errors = predict(model, frequency, controls) - roller_t(frequency, controls)
    sigmas = sigma_at(model, frequency, controls)
    assert np.mean(np.sqrt(np.mean(abs(errors) ** 2, axis=(1, 2))) > 2 * sigmas) <= 0.01
    assert np.median(sigmas) < within


@pytest.mark.parametrize("unit", ["V", ""])
def test_four_settings_of_a_varactor_are_not_trusted_between_them(unit):
    def two_of_them(frequency, controls):
        return varactor_pi(frequency, np.insert(controls, 2, 5, axis=-1))

    domain = jm.Domain((1.5e9, 2.5e9), [jm.Control(name, 0, 15, unit) for name in "ab"])
    grid = np.array([[a, b] for a in range(0, 16, 5) for b in range(0, 16, 5)])
    assert_honest(jm.fit(measure(two_of_them, domain, grid, 21, 1e-2)), two_of_them)
    spread = measure(two_of_them, domain, jm.suggest_states(domain), 21)
    assert_honest(jm.fit(spread), two_of_them, within=0.01)


def test_a_dial_too_uneven_for_nine_states_is_doubted_between_them():
    def uneven(frequency, controls):
        return cabled_l(frequency, controls * (1 + 0.08 * np.sin(2.2 * controls)))

    model = jm.fit(measure(uneven, CABLED_L, jm.suggest_states(CABLED_L), 31), "rational")
    errors, sigmas = errors_and_sigmas(model, uneven)
    assert np.mean(errors > 3 * sigmas) <= 0.02


def test_nine_states_at_one_frequency_are_seldom_taken_for_a_misfit():
    states, frequency, doubted = jm.suggest_states(PLASMA_L), np.array([13.56e6]), 0
    for seed in range(10):
        model = jm.fit(measure(plasma_l, PLASMA_L, states, frequency, seed=seed), "rational")
        assert_honest(model, plasma_l)
        doubted += bool(model.accuracy.survey.misfit)
    # Five values are left to show the noise, so chance alone does it about once in ten.
    assert doubted <= 3


def test_a_control_that_is_parked_gets_no_rate():
    sweep = Bench("double_stub", double_stub, side=7, points=1).sweep()
    domain = replace(sweep.domain, controls=[*sweep.domain.controls, jm.Control("parked", 0, 1)])
    parked = jm.Sweep(sweep.frequency, np.c_[sweep.controls, np.ones(len(sweep))], sweep.s)
    assert [warp.rate for warp in exponential_warps(parked, domain)[2:]] == [(0, 0)]


def test_stubs_are_followed_down_to_the_noise():
    model = fitted(Bench("double_stub", double_stub, side=4, points=31))
    assert isinstance(model, jm.RationalModel)
    assert_honest(model, double_stub, within=2e-3)


@pytest.mark.parametrize("rate", [(-2.0, 0), (4j, 1j)])
def test_an_exponential_warp_is_stored_as_its_series(rate):
    rng, basis = np.random.default_rng(0), WarpBasis(jm.Control("x", 1, 5), 3, terms=2, rate=rate)
    weights, (f, x) = 1e-5 * rng.normal(size=6), rng.uniform(-1, 1, (2, 50))
    moved = x + np.polynomial.chebyshev.chebval2d(f, x, np.c_[[0, 0], weights.reshape(2, 3)])
    expected = np.expm1((rate[0] + rate[1] * f) * moved) / sum(rate)
    linear = basis.curve(f, 3 + 2 * x)[0] + basis.features(f, 3 + 2 * x) @ weights
    np.testing.assert_allclose(linear, expected, atol=3e-8)
    series = np.asarray(basis.to_warp(weights).smooth, float) @ [1, 1j]
    np.testing.assert_allclose(np.polynomial.chebyshev.chebval2d(f, x, series), expected, atol=1e-6)


@pytest.mark.parametrize("fault", ["drifted", "reconnected"])
def test_the_errors_of_single_files_are_measured_and_taken_out(fault):
    bench = Bench("cabled_l", cabled_l, side=4, points=41, fault=fault)
    steady = bench._replace(fault="steady")
    model, size = fitted(bench), rms(bench.sweep().s - steady.sweep().s)
    assert model.accuracy.survey.file_error == pytest.approx(size, rel=0.3)
    assert model.accuracy.survey.misfit == 0
    assert rms(errors_and_sigmas(model, cabled_l)[0]) < size / 2
    assert_honest(model, cabled_l, within=2 * size)
    assert fitted(steady).accuracy.survey.file_error == 0


def test_the_files_errors_are_those_of_the_dense_mixed_model():
    bench = Bench("cabled_l", cabled_l, side=3, points=15, fault="reconnected")
    sweep, form = bench.sweep(), least_squares.Form(CABLED_L, 5, pinned=False)
    files, solution = find_file_errors(form, least_squares.solve(form, sweep), sweep)
    ridge, variances = 1e-6 * form.precisions(), np.linspace(1, 9, len(files.variances))
    coupling = Coupling(form, solution, files.cleaned, ridge)
    design = least_squares.Design(form, sweep.frequency, sweep.controls)
    own, shared, _ = least_squares.linear_system(design, solution, sweep.s.reshape(-1, 4))
    jacobian = np.hstack([block_diag(*[own] * 4), np.vstack(shared)])
    z = np.vstack([block_diag(*np.split(coupling.patterns[:, j], 9)) for j in range(4)])
    covariance = np.eye(len(z)) + z * np.tile(variances, 9) @ z.conj().T
    information = jacobian.conj().T @ np.linalg.solve(covariance, jacobian)
    information += np.diag(np.r_[np.zeros(4 * own.shape[1]), ridge])

    # Draws with the right covariance are white under the information.
    draws = coupling.draws(FileErrors(sweep, 0, variances), 1500, np.random.default_rng(0))
    steps = np.array([np.r_[n.T.ravel(), p] for n, p in draws])
    white = steps @ np.linalg.cholesky(information).conj()
    np.testing.assert_allclose(white.conj().T @ white / 1500, np.eye(len(information)), atol=0.15)


def test_a_tuner_that_no_kind_follows_is_no_files_fault_and_is_named(monkeypatch):
    def coupled(frequency, controls):
        return cabled_l(frequency, controls + 0.5 * np.sin(controls[..., ::-1]))

    monkeypatch.setattr(kinds, "KINDS", {"rational": kinds.KINDS["rational"]})
    sweep = measure(coupled, CABLED_L, jm.suggest_states(CABLED_L, 16), 15)
    with pytest.warns(UserWarning, match=r"no kind.*rational model misses.*states --after"):
        model = jm.fit(sweep, delay=(0, 0))
    assert model.accuracy.survey.file_error == 0
    assert_honest(model, coupled)
