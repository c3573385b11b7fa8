import jax
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.report import experiment as experiments
from jaxmatch.report import grid
from jaxmatch.report.experiment import Experiment, mean_interval, share_interval
from jaxmatch.report.progress import KeptResults
from jaxmatch.study.scenarios import at_frequencies, true_reflection


def experiment_in(folder, model="compact", count=9000, full=True, minutes=60):
    model = jm.load_model(model)
    return Experiment(jm.reference_tuner(), model, count, full, minutes, KeptResults(folder))


def test_a_result_is_recalled_only_for_the_same_inputs(tmp_path):
    def recall(inputs, value):
        return KeptResults(tmp_path / "kept").recall(inputs, lambda: {"x": value})["x"]

    model = jm.load_model("compact")
    assert recall((model, "sapso", 0), 1) == 1
    assert recall((jm.load_model("compact"), "sapso", 0), 2) == 1
    assert recall((model, "sapso", 1), 3) == 3
    assert recall((model, "adam", 0), 4) == 4
    assert recall((jax.tree.map(lambda leaf: 2 * leaf, model), "sapso", 0), 5) == 5
    assert recall(jm.solvers.Grid(points=2), 6) == 6
    assert recall(jm.solvers.Grid(points=3), 7) == 7


def test_a_damaged_result_is_computed_again_and_other_files_survive(tmp_path):
    progress = KeptResults(tmp_path)
    progress.recall("a", lambda: {"x": 1})
    [path] = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-3])
    assert progress.recall("a", lambda: {"x": 2})["x"] == 2
    (tmp_path / "notes.txt").write_text("mine")
    progress.clear()
    assert [each.name for each in tmp_path.iterdir()] == ["notes.txt"]


def test_a_resumed_run_matches_nothing_again(tmp_path, monkeypatch):
    cases = experiment_in(tmp_path, count=17).cases()
    first = experiment_in(tmp_path).run("ideal", cases)
    monkeypatch.setattr(experiments, "match_batch", None)
    again = experiment_in(tmp_path).run("ideal", cases)
    jax.tree.map(np.testing.assert_array_equal, first.result, again.result)


def test_minutes_limit_only_the_slow_parts_of_a_full_report(tmp_path):
    hour, week = (experiment_in(tmp_path, "paper", minutes=each) for each in (60, 10_080))
    assert hour.usual_count("sapso", 1) == 9000
    assert 1000 < hour.slow_count("sapso", 1, runs=30) < 9000
    assert week.slow_count("sapso", 1, runs=30) == week.slow_count("grid", 1) == 9000
    with pytest.raises(ValueError, match="minutes must be positive"):
        jm.reproduce(tmp_path, minutes=0)


def test_the_shared_grid_finds_what_the_grid_solver_does():
    model = jm.load_model("compact")
    loads = np.array([0.3 + 0.2j, -0.5j, -0.7 + 0.1j, 0.9], np.complex64)
    expected = jm.match_load(model, 1.8e9, loads, solver=jm.solvers.Grid(points=21)).controls
    np.testing.assert_allclose(grid.search(model, 1.8e9, loads, 21)["controls"], expected)


def test_scenarios_on_shared_frequencies_can_still_be_matched_perfectly():
    frequency = np.array([5.0, 1, 6, 2, 4, 3])
    assert grid.shared(frequency, 2).tolist() == [5, 2, 5, 2, 5, 2]
    assert grid.shared(frequency, 99).tolist() == frequency.tolist()
    tuner = jm.reference_tuner()
    cases = jm.make_scenarios(tuner, 17)
    moved = at_frequencies(tuner, cases, grid.shared(cases.frequency, 2))
    assert abs(true_reflection(tuner, moved, moved.best_controls)).max() < 0.01
    recovered = jm.recover_load(tuner.s_params(moved.frequency, moved.controls), moved.gamma_in)
    np.testing.assert_allclose(recovered, moved.gamma_load, atol=1e-2)


def test_intervals_have_their_textbook_values():
    # Newcombe (1998), Statistics in Medicine 17, table II: 81 of 263.
    np.testing.assert_allclose(share_interval(81 / 263, 263), (0.2553, 0.3662), atol=5e-5)
    np.testing.assert_allclose(mean_interval(np.tile([0.0, 2.0], 50)), (0.804, 1.196))
    assert mean_interval(np.array([0.0, 0, 0, 9]))[0] == 0
