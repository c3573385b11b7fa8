"""The statistics that the fits rest on, each against a direct calculation."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from benchmarks.simulated.bench import even_states, measure
from benchmarks.simulated.field_tuners import CABLED_L, cabled_l
from jaxmatch.fitting.core import folds, noise
from jaxmatch.fitting.core.damping import Linearised, Schedule, levenberg_marquardt
from jaxmatch.fitting.core.sweeps import state_numbers
from jaxmatch.fitting.rational import least_squares as rational
from jaxmatch.fitting.rational.elimination import Eliminated
from jaxmatch.fitting.rational.validation import noise_of_fit
from jaxmatch.fitting.switched.elements import Element, Role
from jaxmatch.fitting.switched.least_squares import Branch, Estimate, _learnt_widths, stepped
from jaxmatch.fitting.switched.network import Form, matrices
from jaxmatch.fitting.switched.validation import validate
from jaxmatch.fitting.table.process import Kernel, Process, likeliest_kernel

SIGMA = 1e-3


def residuals(misfit=lambda frequency: 0 * frequency):
    def tuner(frequency, controls):
        return misfit(frequency)[:, None, None] * np.ones((2, 2))

    return measure(tuner, CABLED_L, even_states(CABLED_L, 9), 41, SIGMA)


def test_each_estimate_of_the_noise_is_its_sigma():
    sweep = residuals(lambda frequency: 1e-3 * frequency / 1e9)
    found = [noise.asymmetry(sweep.s, robust) for robust in (False, True)]
    assert_allclose([*found, noise.roughness(sweep), noise.roughness(sweep, 2)], SIGMA, rtol=0.04)
    one_way = sweep.s.copy()
    one_way[:41, 0, 1] = 1
    assert noise.asymmetry(one_way, robust=True) == pytest.approx(SIGMA, rel=0.04)


@pytest.mark.parametrize(
    ("misfit", "near", "exact"), [(0, True, True), (0.3, True, False), (0.7, False, False)]
)
@pytest.mark.parametrize("copied", [False, True])
def test_only_white_noise_is_exact(misfit, near, exact, copied):
    sweep = residuals(lambda frequency: misfit * SIGMA * np.exp(1j * frequency / 1e9))
    sweep = replace(sweep, s=sweep.s[:, [[0, 1], [1, 1]], [[0, 0], [0, 1]]]) if copied else sweep
    assert noise.down_to_noise(sweep, noise.rms(sweep.s)) == near
    assert noise.is_exact(sweep, noise.rms(sweep.s)) == exact


def test_damping_leads_down_a_curved_valley_and_never_uphill():
    losses = []

    def rosenbrock(point):
        return np.array([10 * (point[1] - point[0] ** 2), 1 - point[0]])

    def linearise(point):
        r, j = rosenbrock(point), np.array([[-20 * point[0], 10], [-1, 0]])

        def step(damping):
            trial = point - np.linalg.solve(j.T @ j + damping * np.eye(2), j.T @ r)
            return trial, np.nan if trial[1] < -2 else np.sum(rosenbrock(trial) ** 2)

        losses.append(r @ r)
        return Linearised(point, r @ r, step, least_gain=1e-12)

    found = levenberg_marquardt(linearise, np.array([-1.2, 1]), 100, Schedule(1e-3, 10, 10))
    assert_allclose(found, 1, atol=1e-6)
    assert np.all(np.diff(losses) < 0) and len(losses) < 100


def test_folds_hold_whole_states_or_frequencies_and_spare_the_edges():
    sweep = residuals()
    for shuffled in (False, True):
        by_state = folds.state_folds(sweep, shuffled=shuffled).reshape(81, 41)
        assert not np.ptp(by_state, axis=1).any()
        assert sorted(np.bincount(by_state[:, 0])) == [16, 16, 16, 16, 17]
    by_frequency = folds.frequency_folds(sweep).reshape(81, 41)
    assert (by_frequency == [-1, *np.arange(1, 40) % 5, -1]).all()
    held = sweep[folds.held_out_rows(sweep, 0.2, jax.random.key(0), keep_edges=True)]
    assert len(held.states) == 16 and not np.isin(held.controls, [0.5, 10]).any()


@pytest.mark.parametrize("quickly", [False, True])
def test_elimination_solves_the_whole_system_and_draws_from_its_covariance(quickly):
    rng = np.random.default_rng(0)
    own, shared, targets = (noise.unit_noise(rng, *s) for s in [(6, 2), (4, 6, 3), (6, 4)])
    shared += own[:, :1]  # The two sets of unknowns are then correlated.
    ridge, pull = np.array([0.5, 9, 30]), noise.unit_noise(rng, 3)
    whole = np.hstack([np.kron(np.eye(4), own), shared.reshape(24, 3)])
    covariance = np.linalg.inv(whole.conj().T @ whole + np.diag(np.r_[np.zeros(8), ridge]))
    expected = covariance @ (whole.conj().T @ targets.T.ravel() - np.r_[np.zeros(8), pull])

    system = Eliminated(own, list(shared), targets, quickly)
    n, p = system.solve(ridge, pull)
    assert_allclose(np.r_[n.T.ravel(), p], expected, atol=1e-9)
    draws = np.array([np.r_[n.T.ravel(), p] for n, p in system.draws(ridge, 2000, rng)])
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws.T)
    assert_allclose(white @ white.conj().T / 2000, np.eye(11), atol=0.1)


@pytest.fixture(scope="module")
def bank():
    """A sweep of a random network with one word, and the fit to it."""
    rng, word = np.random.default_rng(0), jm.Control("word", 0, 15, levels=range(16))
    form = Form((Element(word, Role.WORD),), (1e9, 2e9), terms=2, split=True)
    widths = form.unknowns.width.clip(max=0.3)
    true = Estimate(form, widths * noise.unit_noise(rng, len(widths)), widths)
    rows = np.tile([1e9, 1.5e9, 2e9], 16), np.repeat(np.arange(16.0), 3)
    blank = jm.Sweep(*rows, np.zeros((48, 2, 2)))
    s = Branch(blank, form).residual_sweep(true).s
    sweep = replace(blank, s=s + 1e-4 * noise.unit_noise(rng, 48, 2, 2))
    return sweep, Branch(sweep, form).refine(true, 30, settled=1e-9)


def test_a_switched_fits_held_out_errors_and_their_variance_are_those_without_the_fold(bank):
    sweep, estimate = bank
    validation, held = validate(sweep, estimate), state_numbers(sweep) % 5 == 0
    rest, fold = (Branch(sweep[rows], estimate.form) for rows in (~held, held))
    weights = rest.weights(rest.residuals(estimate), estimate.noise)[0]
    equations = rest.equations(estimate, weights)
    ((_, solved),) = fold.solved(estimate)
    column, term = estimate.form.unknowns[:2]
    series = np.array([[1, -1], [1, 0], [1, 1]])[:, None, None, term]
    jacobian, count = solved.jacobian()[..., column] * series, held.sum()

    step = stepped(estimate, equations).solution - estimate.solution
    change = matrices(jacobian @ step).swapaxes(0, 1).reshape(count, 2, 2)
    found = validation.held_out.s[:count] - fold.residual_sweep(estimate).s
    assert noise.rms(found - change) < 0.05 * noise.rms(change)

    covariance = np.linalg.inv(equations.matrix + np.diag(estimate.widths**-2.0))
    changes = matrices(np.moveaxis(jacobian @ np.linalg.cholesky(covariance), -1, 0))
    variance = noise.power(changes).sum(axis=0).mean()
    # Eight draws give it roughly, and the held-out errors may inflate it.
    assert 0.5 < validation.variance[:count].mean() / variance < 2


def test_a_posterior_that_is_too_narrow_is_inflated_to_the_held_out_errors(bank):
    sweep, estimate = bank
    # Rows that count ninefold leave the fit as it is, and its posterior a ninth as wide.
    narrow = estimate._replace(widths=estimate.widths / 3, redundancy=1 / 9)
    honest, inflated = validate(sweep, estimate), validate(sweep, narrow)
    assert 0.5 < inflated.variance.mean() / honest.variance.mean() < 2
    assert noise.rms(inflated.deviations) > noise.rms(honest.deviations) / 1.5
    # What the posterior explains is taken out of the held-out errors.
    assert noise.rms(honest.held_out.s) > 1.5e-4
    shares = abs(honest.unexplained.s / honest.held_out.s)[:, 0, 0] ** 2
    assert_allclose(shares, 1 / (1 + honest.variance / estimate.noise**2))


def test_the_priors_widths_are_learnt_where_the_evidence_is_greatest(bank):
    sweep, estimate = bank
    branch = Branch(sweep, estimate.form)
    equations = branch.equations(estimate, branch.weights(branch.residuals(estimate))[0])
    information, group = equations.matrix, estimate.form.unknowns.group
    projected = information @ estimate.solution - equations.vector

    def log_evidence(widths):
        precision = information * np.outer(widths, widths) + np.eye(len(widths))
        fitted = np.vdot(widths * projected, np.linalg.solve(precision, widths * projected))
        return fitted.real - np.linalg.slogdet(precision)[1]

    for _ in range(100):
        estimate = estimate._replace(widths=_learnt_widths(estimate, equations))
    for number in np.unique(group):
        for factor in (0.7, 1.4):
            other = estimate.widths * np.where(group == number, factor, 1)
            assert log_evidence(other) < log_evidence(estimate.widths) + 0.05


def test_the_unknowns_that_the_data_determine_are_the_trace_of_the_hat_matrix(bank):
    sweep, estimate = bank
    branch = Branch(sweep, estimate.form)
    information = branch.equations(estimate, branch.weights(branch.residuals(estimate))[0]).matrix
    hat = np.linalg.solve(information + np.diag(estimate.widths**-2.0), information)
    assert branch.determined(estimate) == pytest.approx(np.trace(hat).real, rel=1e-3)


def one_frequency(side, seed, sigma):
    return measure(cabled_l, CABLED_L, even_states(CABLED_L, side), np.array([2e9]), sigma, seed)


def test_the_noise_of_a_rational_fit_allows_for_its_unknowns():
    form, found = rational.Form(CABLED_L, 1), []
    for seed in range(40):
        sweep = one_frequency(3, seed, SIGMA)
        solution = rational.refine(form, rational.solve(form, sweep), sweep, 4)
        found.append(noise_of_fit(rational.residuals(form, solution, sweep), solution))
    assert noise.rms(np.array(found)) == pytest.approx(SIGMA, rel=0.1)


def test_a_rational_fit_ends_where_its_prior_balances_its_residuals():
    sweep, form = one_frequency(4, 0, 0.1), rational.Form(CABLED_L, 1, spread=0.05)
    start = rational.solve(form._replace(spread=10.0), sweep)
    solution = rational.refine(form, start, sweep, 50)
    design = rational.Design(form, sweep.frequency, sweep.controls)
    _, shared, targets = rational.linear_system(design, solution, sweep.s.reshape(-1, 4))
    from_data = np.vstack(shared).conj().T @ targets.T.ravel()
    from_prior = noise.rms(targets) ** 2 * solution.denominator[1:] / form.spread**2
    assert noise.rms(from_data - from_prior) < 0.1 * noise.rms(from_prior)


def test_the_likeliest_kernel_is_the_one_that_made_the_data():
    rng, true = np.random.default_rng(0), Kernel(np.array([0.1]), np.array([0.0]), 1e-3)
    states = rng.random((40, 1))
    values = true.factor(states) @ rng.normal(size=(40, 64))
    found = likeliest_kernel(states, values)
    noise_variance = found.nugget * Process(found, states, values).scales.mean()
    assert_allclose([*found.lengths, noise_variance], [0.1, 1e-3], rtol=0.3)
