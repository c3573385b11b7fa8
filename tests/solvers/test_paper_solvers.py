import jax
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.solvers import SAPSO, Adam, Grid
from tests.helpers import Reactance, brute_force, compilations, random_loads, visible

LOAD = 0.5j / (1 + 0.5j)


@pytest.mark.parametrize(
    ("solver", "least", "evaluations"),
    [("sapso", 0.9592, (1700, 2200)), ("adam", 0.9342, (500, 620)), ("ims", 0.95, (2, 2))],
)
def test_compliance_and_work_are_at_least_the_papers(
    tuner, compact, cases, strict, solver, least, evaluations
):
    result = jm.match_batch(compact, *visible(cases), solver=solver)
    score = jm.evaluate(tuner, cases, result)
    assert score.compliance >= least
    assert evaluations[0] <= score.evaluations <= evaluations[1]
    assert ((result.controls >= 0) & (result.controls <= 10)).all()


def test_sapso_counts_its_own_evaluations_and_no_setting_compiles_again(compact, cases, strict):
    usual = jm.match_batch(compact, *visible(cases), solver="sapso")
    np.testing.assert_array_equal(usual.evaluations, 1 + 50 * (usual.iterations + 1))
    with compilations() as found:
        changed = SAPSO(iterations=60, penalty=0, cooling=0.6, follow_personal_best=True)
        greedy = jm.match_batch(compact, *visible(cases), solver=changed)
    assert not found
    assert np.max(greedy.iterations) == 60
    assert np.mean(greedy.evaluations) < 0.7 * np.mean(usual.evaluations)
    assert ((greedy.controls >= 0) & (greedy.controls <= 10)).all()


@pytest.mark.smoke
def test_sapso_depends_on_the_key_but_not_on_the_pool():
    def solve(**options):
        return jm.match_load(
            Reactance(), 2e9, np.full(50, LOAD), solver=SAPSO(particles=5), **options
        )

    queued, whole = solve(pool=jm.Pool(rows=35)), solve(pool=jm.Pool())
    np.testing.assert_array_equal(queued.evaluations, whole.evaluations)
    np.testing.assert_allclose(queued.controls, whole.controls, atol=1e-5)
    assert len(np.unique(whole.controls)) == 50
    np.testing.assert_array_equal(
        whole.controls, solve(pool=jm.Pool(), key=jax.random.key(0)).controls
    )
    assert not np.allclose(whole.controls, solve(pool=jm.Pool(), key=jax.random.key(1)).controls)


def test_adam_stops_at_its_last_iteration_and_stays_in_range():
    def cost(x):
        return abs(1j * (x + 1) / (2 + 1j * (x + 1)))

    x = mean = square = 0.0
    for step in range(1, 41):
        gradient = (cost(x + 1e-6) - cost(x - 1e-6)) / 2e-6
        mean, square = 0.9 * mean + 0.1 * gradient, 0.999 * square + 0.001 * gradient**2
        x -= 0.0013 * 8 * mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.999**step)) + 1e-8)
    result = jm.match_load(Reactance(), 2e9, LOAD, solver=Adam(iterations=40))
    np.testing.assert_allclose(result.controls, [x], atol=1e-4)
    assert (result.iterations, result.evaluations) == (40, 81)
    with compilations() as found:
        pinned = jm.match_load(Reactance(0.1), 2e9, LOAD, solver=Adam(learning_rate=0.05))
    assert not found
    assert pinned.controls[0] == -4


def test_the_ideal_formula_solves_the_schematic_but_not_the_tuner(tuner, cases):
    schematic = jm.ideal_l_network()
    own = jm.make_scenarios(schematic, 1000, key=jax.random.key(1))
    assert (
        jm.evaluate(
            schematic, own, jm.match_batch(schematic, *visible(own), solver="ideal")
        ).compliance
        > 0.99
    )
    score = jm.evaluate(tuner, cases, jm.match_batch(schematic, *visible(cases), solver="ideal"))
    assert 0.002 < score.compliance < 0.025


def test_the_ideal_formula_is_judged_by_the_model_that_was_passed(tuner, compact, cases):
    score = jm.evaluate(tuner, cases, jm.match_batch(compact, *visible(cases), solver="ideal"))
    assert score.marked_ok == pytest.approx(score.compliance, abs=0.002)
    assert score.mean == pytest.approx(0.905, abs=0.02)


def test_grid_search_is_brute_force(rational, strict):
    loads = random_loads(30)
    result = jm.match_load(rational, 1.7e9, loads, solver=Grid(points=47))
    np.testing.assert_allclose(
        abs(result.gamma), brute_force(rational, 1.7e9, loads, 47), atol=1e-5
    )
    assert (result.evaluations == 47**2).all()


@pytest.mark.parametrize(
    "make", [lambda: SAPSO(particles=0), lambda: Adam(iterations=2.5), lambda: Grid(points=1)]
)
def test_bad_settings_are_refused(make):
    with pytest.raises(ValueError, match="must be"):
        make()
