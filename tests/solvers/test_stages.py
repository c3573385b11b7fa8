"""Rules inside our own solvers that a share of matched loads would not show."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxmatch as jm
from jaxmatch.backend.pairs import Pair
from jaxmatch.circuits import Capacitor, Inductor, Resistor, ladder, series, shunt
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.solvers.stages.quadratic import Quadratic, damped_move
from tests.helpers import Reactance, numpy_gain, numpy_gamma, numpy_s, random_loads, visible


def lossy_pi(ohms=0.0):
    c1, c2 = (Capacitor(jm.Control(name, 0, 12, "pF")) for name in ("C1", "C2"))
    return ladder(
        [
            shunt(Resistor(ohms), c1),
            series(Resistor(3.0), Inductor(3e-9)),
            shunt(Resistor(ohms), c2),
        ],
        (1.5e9, 2e9),
    )


def test_of_two_roots_in_range_the_closed_form_takes_the_one_that_loses_less():
    model = lossy_pi()
    settings = np.random.default_rng(0).uniform(2.5, 6, (200, 2))
    s = numpy_s(model, 1.8e9, settings)
    loads = np.asarray(jm.recover_load(s, 0))
    result = jm.match_load(model, 1.8e9, loads, solver="closed_form")
    assert abs(result.gamma).max() < 1e-3
    gained = np.asarray(result.gain) - numpy_gain(s, loads)
    assert gained.min() > -1e-3
    assert np.mean(gained > 0.02) > 0.2


def test_without_a_root_the_closed_form_finds_the_exact_minimum():
    model, loads = lossy_pi(ohms=6.0), random_loads(200, radius=0.9)
    result = jm.match_load(model, 1.8e9, loads, solver="closed_form")
    controls, found = np.asarray(result.controls), np.abs(result.gamma)
    inner = ((controls > 0) & (controls < 12)).all(axis=1) & (found > 0.01)
    assert inner.sum() > 10
    offsets = np.stack(np.meshgrid(*[np.linspace(-0.3, 0.3, 41)] * 2), axis=-1).reshape(-1, 1, 2)
    around = numpy_s(model, 1.8e9, (controls[inner] + offsets).clip(0, 12))
    assert (found[inner] < abs(numpy_gamma(around, loads[inner])).min(axis=0) + 1e-5).all()


@pytest.mark.parametrize(
    ("unit", "gradient", "damping"),
    [
        ([0.5, 0.5], [0.2, -0.1], 0),
        ([0.5, 0.5], [0.2, -0.1], 3),
        ([0, 0.5], [1, 0.3], 0),
        ([0.9, 0.5], [-1, 0], 0),
        ([0, 1], [1, 1.9], 0),
    ],
)
def test_a_damped_move_is_the_minimum_within_the_ranges(unit, gradient, damping):
    curvature = np.array([[2.0, 1.5], [1.5, 3.0]])
    damped = curvature + damping * np.diag(np.diag(curvature))
    bounds = [(-each, 1 - each) for each in unit]
    best = minimize(lambda d: d @ gradient + d @ damped @ d / 2, [0, 0], bounds=bounds, tol=1e-12)
    quadratic = Quadratic(*(jnp.asarray(each, float) for each in (1, gradient, curvature)))
    move = damped_move(quadratic, jnp.asarray(unit, float), damping, [False, False])
    np.testing.assert_allclose(move, best.x, atol=1e-4)


def test_a_control_that_presses_on_its_bound_is_held_for_the_move():
    quadratic = Quadratic(jnp.ones(()), jnp.array([0.2, 1]), jnp.array([[2.0, 1.5], [1.5, 3.0]]))
    move = damped_move(quadratic, jnp.array([0, 0.5]), 0, [False, False])
    np.testing.assert_allclose(move, [0, -1 / 3], atol=1e-6)


def test_a_nearly_right_guess_gets_a_polish_and_no_grid(compact, cases):
    evaluations = np.asarray(jm.match_batch(compact, *visible(cases)).evaluations)
    assert np.mean(evaluations == 3) > 0.9
    assert np.mean((evaluations > 3) & (evaluations < 30)) > 2 * np.mean(evaluations > 100) > 0


@pytest.mark.parametrize(("across", "combine"), [("worst", np.max), ("mean", np.mean)])
def test_the_cost_across_frequencies_and_where_a_model_gives_nan(across, combine):
    loads, frequency = random_loads(4), jnp.full(4, 2e9)
    problem = Problem(Reactance(), frequency, Pair.of(loads), Goal(across=across))
    expected = combine(abs(numpy_gamma(numpy_s(Reactance(), 2e9, np.ones(1)), loads)))
    np.testing.assert_allclose(problem.cost(jnp.array([[1], [np.nan]])), [expected, np.inf], 1e-5)


def test_any_number_of_iterations_leaves_the_descents_after_an_inverse_room_to_move(compact):
    def updates(iterations):
        solver = jm.solvers.Newton(iterations=iterations)
        return jm.match_load(compact, 1.8e9, random_loads(200), solver=solver).iterations.max()

    assert 0 == updates(0) < updates(1) < updates(12) <= updates(10**9)
