"""A history is the run of `match_batch`, step by step."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxmatch as jm
from tests.helpers import DATA, Reactance, Shrinking, numpy_gamma, numpy_s, visible


def check(model, history, result, frequency):
    controls, cost, evaluations = map(np.asarray, history)
    span = model.domain.upper - model.domain.lower
    # Rounding may turn the odd search another way.
    same = (abs(controls[:, -1] - np.asarray(result.controls)) < 1e-3 * span).all(axis=1)
    assert (same & (evaluations[:, -1] == np.asarray(result.evaluations))).mean() >= 0.99
    s = numpy_s(model, np.asarray(frequency)[:50, None], controls[:50])
    true = abs(numpy_gamma(s, np.asarray(result.gamma_load)[:50, None]))
    np.testing.assert_allclose(cost[:50], true, atol=1e-3)
    spent, ended = np.diff(evaluations), evaluations == evaluations[:, -1:]
    assert (spent >= 0).all() and (spent[~ended[:, :-1]] > 0).all()
    assert (np.diff(cost)[~ended[:, 1:]] <= 0).all()


@pytest.mark.parametrize("solver", ["auto", "sapso"])
def test_a_history_improves_and_ends_at_the_answer(solver, compact, cases):
    history = jm.match_history(compact, *visible(cases), solver=solver)
    check(
        compact, history, jm.match_batch(compact, *visible(cases), solver=solver), cases.frequency
    )


def test_every_entry_of_a_switched_model_is_a_word():
    model = jm.load_model(DATA / "format_2" / "switched.safetensors")
    frequency, present = np.linspace(*model.domain.band, 20), model.domain.lower
    given = frequency, numpy_gamma(numpy_s(model, frequency, present), 0.3j), present
    history = jm.match_history(model, *given, solver=Shrinking())
    check(model, history, jm.match_batch(model, *given, solver=Shrinking()), frequency)
    for index, control in enumerate(model.domain.controls):
        assert np.isin(history.controls[..., index], control.levels).all()


def test_an_entry_is_what_a_run_with_that_budget_gives():
    given = Reactance(), 2e9, np.linspace(0.1, 0.5, 5) * (1 + 1j), 1.0
    options = {"target": 0.1j, "key": jax.random.key(3)}
    history = jm.match_history(*given, solver=jm.solvers.SAPSO(4, 9), **options)
    assert history.cost.shape == (5, 10)
    for budget in (0, 1, 4):
        result = jm.match_batch(*given, solver=jm.solvers.SAPSO(4, budget), **options)
        np.testing.assert_allclose(history.controls[:, budget], result.controls, atol=1e-5)
        np.testing.assert_allclose(history.cost[:, budget], abs(result.gamma), atol=1e-5)
        np.testing.assert_array_equal(history.evaluations[:, budget], result.evaluations)


def test_shapes_bad_rows_and_transformations():
    def run(reading, key=None):
        return jm.match_history(Reactance(), 2e9, reading, 1.0, solver=Shrinking(), key=key)

    with pytest.warns(UserWarning, match="1 of 2 rows are INVALID"):
        history = run([[0.3j], [np.nan]])
    assert history.controls.shape == (2, 1, 41, 1)
    assert [np.unique(field[1]).tolist() for field in history] == [[1], [1], [0]]
    keys = jax.vmap(jax.random.key)(np.arange(2))
    many = jax.jit(jax.vmap(run))(np.full(2, 0.3j), keys)
    np.testing.assert_allclose(many.cost[0], history.cost[0, 0], atol=1e-6)
    assert (many.cost[0] != many.cost[1]).any()
    assert jax.eval_shape(lambda: run([])).cost.shape == (0, 41)
    with pytest.raises(ValueError, match="a history has no derivatives"):
        jax.grad(lambda reading: run(reading).cost.sum())(0.3)
    with pytest.raises(ValueError, match="has a limit of 29,127 steps"):
        jm.match_history(Reactance(), 2e9, 0.3, 1.0, solver=jm.solvers.Adam(iterations=2**28))


def test_a_chain_of_stages_says_how_to_follow_it():
    with pytest.raises(NotImplementedError, match=r"match_history\(..., solver=Newton\(\)\)"):
        jm.solvers.Newton().init(None, None)


def test_the_picture_counts_each_row_within_each_budget():
    cost = np.array([[0.5, 0.1, 0.1], [0.1, 0.05, 0.3], [0.9, 0.9, 0.1]])
    evaluations = np.array([[2, 8, 8], [4, 6, 10], [2, 4, 6]])
    ax = jm.plot.histories({"a": jm.History(None, cost, evaluations)}, Figure().subplots())
    budgets, shares = ax.lines[0].get_data()
    assert budgets[1:-1].tolist() == [2, 4, 6, 8, 10]
    np.testing.assert_allclose(shares[1:-1], 100 * np.array([0, 1, 2, 3, 2]) / 3)


def test_a_path_lies_over_the_cost_with_its_controls_as_asked(tuner):
    paths, ax = {"a": [[5, 5], [2, 7]]}, Figure().subplots()
    jm.plot.search_paths(tuner, 1.8e9, 0.5j, paths, ax, controls=("Cs", 0))
    assert ax.lines[0].get_xydata().tolist() == [[5, 5], [7, 2]]
    expected = abs(numpy_gamma(numpy_s(tuner, 1.8e9, [2, 7]), 0.5j))
    assert ax.collections[0].get_array()[40, 140] == pytest.approx(expected, abs=1e-5)
    curve = jm.plot.search_paths(Reactance(), 2e9, 0, {"a": [[2], [0]]}, Figure().subplots())
    np.testing.assert_allclose(curve.lines[1].get_xydata(), [[2, 0.5**0.5], [0, 0]], atol=1e-6)
    with pytest.raises(ValueError, match="the picture is of one scenario"):
        jm.plot.search_paths(tuner, 1.8e9, 0.5j, {"a": np.zeros((3, 4, 2))})
