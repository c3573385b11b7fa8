"""Each term of the error estimate, against a Monte Carlo or a known error."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxmatch as jm
from benchmarks.simulated.bench import even_states, measure
from benchmarks.simulated.boards import varactor_tuner
from benchmarks.simulated.field_tuners import CABLED_L, cabled_l
from jaxmatch.fitting.core.noise import has_pattern, noise_level, own_error, power, rms
from jaxmatch.fitting.datasets import predict, state_grid
from jaxmatch.fitting.delays import Delays
from jaxmatch.fitting.error_map import MARGIN, Evidence, assess
from jaxmatch.fitting.interpolation import between_samples
from jaxmatch.fitting.rational import validation
from jaxmatch.fitting.rational.least_squares import Form, on_lattice, refine, solve
from jaxmatch.fitting.table.process import Kernel, Process
from tests.fitting.benches import (
    SLIDE,
    assert_honest,
    errors_and_sigmas,
    job_of,
    l_sweep,
    slide_screw,
)

NOISE = 1e-3
AXES = [np.linspace(0.5, 10, 7)] * 2


def errors_with(bias, states=None, frequencies=41, seed=0):
    """A fit's errors: noise, and `bias(frequency, controls)` in each entry."""
    states = even_states(CABLED_L, 9) if states is None else states

    def tuner(frequency, controls):
        return (bias(frequency, controls) + 0 * frequency)[:, None, None] * np.ones((2, 2))

    return measure(tuner, CABLED_L, states, frequencies, NOISE, seed)


def assessed(errors, variances=(), **options):
    return assess(job_of(errors), Evidence(errors, NOISE, [errors], variances, **options))


@pytest.mark.parametrize("own", [0.5e-3, 1e-3, 5e-3])
def test_a_models_own_error_is_what_noise_leaves_of_the_held_out_error(own):
    errors = errors_with(lambda f, c: own * np.exp(1j * (f / 1e9 + c[:, 0])))
    assert noise_level(errors) == pytest.approx(NOISE, rel=0.03)
    assert own_error(errors.s, NOISE) == pytest.approx(own, rel=0.05)
    assert assessed(errors).sigma == pytest.approx(own, rel=0.05)
    assert has_pattern(errors)


def test_an_error_hidden_in_the_noise_is_not_taken_for_none():
    quiet, faint = (errors_with(lambda f, c, size=size: size) for size in (0, NOISE / 5))
    assert own_error(faint.s, 1.02 * NOISE) > NOISE / 5
    assert has_pattern(faint)
    assert not has_pattern(quiet)
    assert np.mean(assessed(quiet, exact=True).map.excess > NOISE / 10) < 0.02


def test_a_misfit_that_jumps_along_frequency_is_not_taken_for_noise():
    errors = errors_with(lambda f, c: 0.02 * np.exp(1j * f / 17e6))
    assert noise_level(errors) == pytest.approx(NOISE, rel=0.03)


def test_a_misfit_is_stated_where_it_is():
    errors = errors_with(lambda f, c: 0.02 * (abs(f - 2e9) < 2e8) * (c[:, 0] > 9) * (c[:, 1] < 2))
    sigma_at = assessed(errors).sigma_at
    assert sigma_at(2e9, [9.8, 1]) == pytest.approx(MARGIN * 0.02, rel=0.1)
    assert sigma_at([1e9, 2e9, 2e9], [[9.8, 1], [1, 9.8], [9.8, 9.8]]).max() < 0.005
    assert sigma_at(1e9) < sigma_at(2e9) < sigma_at(2e9, [9.8, 1])


def test_a_misfit_too_faint_to_see_at_any_one_state_is_stated_everywhere():
    errors = errors_with(lambda *_: 0.7 * NOISE, even_states(CABLED_L, 30))
    accuracy = assessed(errors, exact=True)
    assert accuracy.sigma == pytest.approx(0.7 * NOISE, rel=0.1)
    assert accuracy.sigma + accuracy.map.excess.min() > MARGIN * 0.6 * NOISE


def test_variances_add_and_each_cell_covers_its_worst_corner():
    def slope(frequency, axes):
        return (0.01 * np.outer(frequency / 1e9, state_grid(axes)[:, 1])) ** 2

    accuracy, rng = (
        assessed(errors_with(lambda *_: 0), [slope] * 4, exact=True),
        np.random.default_rng(0),
    )
    frequency, controls = rng.uniform(0.7e9, 2.7e9, 500), rng.uniform(5, 10, (500, 2))
    ratio = accuracy.sigma_at(frequency, controls) / (0.02 * frequency / 1e9 * controls[:, 1])
    assert ratio.min() >= 1.29
    assert np.median(ratio) < 1.7


def test_the_error_grows_in_a_hole_and_is_total_outside_what_was_measured(strict):
    states = even_states(CABLED_L, 15)
    errors = errors_with(lambda *_: 2e-3, states[np.hypot(*(states - 5.25).T) > 3], 11)
    accuracy = assessed(errors)
    assert accuracy.sigma_at(2e9, [5.25, 5.25]) > 10 * accuracy.sigma_at(2e9, [1, 1])
    assert accuracy.sigma_at([0.7e9, 2.7e9], [[0.5, 0.5], [10, 10]]).max() < 0.01
    outside = [0.69e9, 2.71e9, np.nan, 2e9, 2e9], [[1, 1]] * 3 + [[0.4, 1], [1, 10.1]]
    with jax.numpy_dtype_promotion("strict"):
        assert accuracy.sigma_at(*outside).min() >= 1
    raised = accuracy.replace(sigma=accuracy.sigma + 0.1)
    assert raised.sigma_at(2e9, [5, 5]) - accuracy.sigma_at(2e9, [5, 5]) == pytest.approx(0.1)


def test_the_posterior_is_the_scatter_of_repeated_fits():
    form = Form(replace(CABLED_L, band=(1.5e9, 2e9)), 4, pinned=False)
    frequency, fits = np.linspace(1.5e9, 2e9, 11), []
    for seed in range(60):
        sweep = l_sweep(side=3, frequencies=frequency, seed=seed)
        solution = refine(form, solve(form, sweep), sweep, 4)
        fits.append(on_lattice(form, solution, frequency, AXES))
    scatter = power(fits - np.mean(fits, axis=0)).mean(axis=0)
    stated = validation.posterior(form, solution, sweep, NOISE)(frequency, AXES)
    assert scatter.max() > 10 * scatter.min()
    assert np.sqrt(stated.mean() / scatter.mean()) == pytest.approx(1, abs=0.2)
    assert np.corrcoef(np.log(stated.ravel()), np.log(scatter.ravel()))[0, 1] > 0.85


def test_held_out_rows_show_what_fitted_ones_hide():
    sweep, form = l_sweep(side=4, frequencies=16), Form(CABLED_L, 12)
    solution, measured = solve(form, sweep), np.unique(sweep.frequency)
    middles, axes = (measured[1:] + measured[:-1]) / 2, [np.unique(sweep.controls)] * 2
    truth = cabled_l(middles[:, None], state_grid(axes)[None])
    between = rms(on_lattice(form, solution, middles, axes) - truth)
    across = validation.held_out_frequencies(form, solution, sweep)
    assert set(across.frequency) == set(measured[1:-1])
    assert rms(across.s) > between > 2 * NOISE

    # A ratio of degree one through fewer states bends more towards a control that is not a value.
    bent = measure(lambda f, c: cabled_l(f, c**2 / 10 + 0.5), CABLED_L, sweep.states, [2e9], 0)
    form = Form(bent.domain, 1)
    solution = refine(form, solve(form, bent), bent, 9)
    fitted = rms(on_lattice(form, solution, np.array([2e9]), axes)[0] - bent.s)
    assert rms(validation.held_out_states(form, solution, bent, 5).s) > 1.3 * fitted


@pytest.mark.parametrize("term", ["held_out_states", "held_out_frequencies"])
def test_held_out_errors_reach_the_model(term, monkeypatch):
    def large(form, solution, sweep, *_, **__):
        return replace(sweep, s=np.full_like(sweep.s, 0.5) * (sweep.frequency > 2e9)[:, None, None])

    def uneven(frequency, controls):
        ripple = np.sin(controls.prod(axis=-1) + frequency / 2e8)
        return cabled_l(frequency, controls) + 2e-3 * ripple[:, None, None]

    monkeypatch.setattr(validation, term, large)
    sweep = measure(uneven, CABLED_L, even_states(CABLED_L, 3), 21)
    assert jm.fit(sweep, "rational").accuracy.sigma_at(2.4e9, [5, 5]) > 0.6


def test_a_rational_models_error_is_that_of_repeated_fits():
    frequency = np.linspace(1.5e9, 2e9, 21)
    models = [jm.fit(l_sweep(side=3, frequencies=frequency, seed=seed)) for seed in range(5)]
    errors, sigmas = np.hstack([errors_and_sigmas(model, cabled_l) for model in models])
    assert 0.35 < rms(errors / sigmas) < 1 / MARGIN


def test_a_term_that_the_form_lacks_counts_as_error():
    def tuner(frequency, controls):
        return cabled_l(2e9, controls) + 0.01 * ((frequency - 1.7e9) / 1e9)[:, None, None]

    sweep, form = measure(tuner, CABLED_L, even_states(CABLED_L, 4), 11, 0), Form(CABLED_L, 1)
    terms = validation.variances(form, solve(form, sweep), sweep, 1e-9)
    stated = np.sqrt(sum(term(np.array([0.7e9, 2.7e9]), AXES) for term in terms))
    assert np.median(stated) == pytest.approx(0.01, rel=0.2)


def test_a_frequency_in_float32_blurs_a_long_cables_phase():
    errors, rng = errors_with(lambda *_: 0), np.random.default_rng(0)
    job = job_of(errors, Delays((50e-9, 50e-9)))
    frequency = rng.uniform(2.2e9, 2.7e9, 1000)
    blur = rms(2 * np.pi * 100e-9 * (frequency.astype(np.float32) - frequency))
    assert blur < assess(job, Evidence(errors, NOISE, [], exact=True)).sigma < 4 * blur


@pytest.mark.parametrize("wandering", [0, 1])
def test_what_a_model_does_between_its_samples_is_its_error(wandering):
    sweep = l_sweep(side=5, frequencies=11)
    probes = [np.array([1.6e9, 1.7e9]), np.array([0.5, 0.5 + 9.5 / 8]), np.array([0.5])]

    def model(frequency, axes):
        f, x, _ = state_grid([frequency, *axes]).T
        steps = ((f - 0.7e9) / 0.2e9, (x - 0.5) / (9.5 / 4))[wandering]
        values = f / 1e10 + x / 30 + 0.02 * np.sin(np.pi * steps)
        return values.reshape(len(frequency), -1, 1, 1) * np.ones((2, 2))

    stated = np.sqrt(between_samples(model, sweep, CABLED_L)(probes[0], probes[1:]))
    expected = [[0, 0.02], [0, 0.02]] if wandering else [[0.02, 0.02], [0, 0]]
    np.testing.assert_allclose(stated, expected, atol=1e-9)


def test_samples_too_far_apart_to_follow_count_as_error():
    # Through three settings a parabola is exact, but a line through the nearest two is not.
    def model(frequency, axes):
        return (state_grid([frequency, *axes])[:, 1] ** 2).reshape(1, -1, 1, 1) * np.ones((2, 2))

    variance = between_samples(model, l_sweep(side=3, frequencies=1), CABLED_L)
    stated = variance(np.array([0.7e9]), [np.array([2.0]), np.array([0.5])])
    assert np.sqrt(stated.item()) == pytest.approx((2 - 0.5) * (5.25 - 2))


def test_a_processs_errors_are_those_of_draws_from_its_kernel():
    rng, kernel = np.random.default_rng(0), Kernel(np.array([0.2, 0.3]), np.array([0, -2.0]), 1e-8)
    states = rng.random((40, 2))
    draws = kernel.factor(states) @ rng.normal(size=(40, 3000))
    process = Process(kernel, states[:30], draws[:30])
    scatter = np.mean((process.mean(states[30:]) - draws[30:]) ** 2, axis=1)
    stated = process.variance(states[30:]) * process.scales.mean()
    np.testing.assert_allclose(np.sqrt(stated), np.sqrt(scatter), rtol=0.15)
    refitted = Process(kernel, states[1:30], draws[1:30]).mean(states[:1])[0] - draws[0]
    assert rms(process.left_out[0] - refitted) < 0.05 * rms(refitted)


def test_three_settings_of_a_voltage_are_not_trusted_between_them():
    circuit = varactor_tuner()
    with pytest.warns(UserWarning, match="three settings of Vp and Vs cannot show"):
        model = jm.fit(jm.grid_sweep(circuit, points=3))
    assert_honest(model, lambda *place: predict(circuit, *place))


@pytest.mark.parametrize("frequencies", [11, 13])
def test_a_sweep_too_coarse_for_its_resonances_is_doubted_between_its_points(frequencies):
    def sharp(frequency, controls):
        return cabled_l(frequency + 3e8 * np.sin(frequency / 1.3e8), controls)

    sweep = measure(sharp, CABLED_L, even_states(CABLED_L, 4), frequencies)
    assert_honest(jm.fit(sweep, "rational", delay=(0, 0)), sharp)


def test_a_network_behind_cables_is_honest_in_a_hole():
    def tuner(frequency, controls):
        return (
            slide_screw(frequency, controls) * np.exp(-2j * np.pi * frequency * 9e-9)[:, None, None]
        )

    states = jm.suggest_states(SLIDE, 120)
    states = states[np.hypot(*(states / [80, 1] - [0.5, 0.7]).T) > 0.3]
    # With far fewer steps, the stated error depends on the CPU's rounding as on a seed.
    model = jm.fit(measure(tuner, SLIDE, states, 11), jm.Architecture((24, 24)), steps=4000)
    np.testing.assert_allclose(model.cables.delays, 4.7e-9, atol=0.3e-9)
    assert_honest(model, tuner, within=0.1)
