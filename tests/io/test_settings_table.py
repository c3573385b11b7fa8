import csv

import numpy as np
import pytest

import jaxmatch as jm


def test_figures_are_right_and_names_stay_text(tmp_path):
    domain = jm.Domain((1e9, 2e9), [jm.Control("=1+1", 0, 9, "µH"), jm.Control('a,"b"', 0, 9)])
    zeros = np.zeros(2)
    result = jm.MatchResult(
        np.array([[1.5, 2], [3, 4]]),
        np.array([0.1j, 1]),
        zeros,
        zeros,
        np.array([0, 3]),
        zeros,
        zeros + 0.5,
        zeros,
    )
    jm.write_settings([1234567891.0, 5e9], result, domain, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8-sig") as file:
        header, good, bad = csv.reader(file)
    assert header[:3] == ["frequency (Hz)", "'=1+1 (µH)", 'a,"b"']
    expected = [1234567891, 1.5, 2, 0.1, 0, 20, 1.1 / 0.9, -3.0103]
    assert [float(cell) for cell in good[:-1]] == pytest.approx(expected, abs=1e-4)
    assert good[-1] == "OK"
    assert bad == ["5000000000", *[""] * 7, "INVALID"]


def test_a_batch_of_settings_across_frequencies_gets_a_row_for_each_point(tmp_path):
    domain, gamma = jm.Domain((1e9, 2e9), [jm.Control("c", 0, 9)]), np.arange(6).reshape(2, 3) / 10
    result = jm.MatchResult(np.array([[1], [2]]), gamma, gamma, 0, np.arange(2), gamma, gamma, 0)
    jm.write_settings([1e9, 1.5e9, 2e9], result, domain, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open() as file:
        rows = [(*row[:3], row[-1]) for row in csv.reader(file)]
    assert rows[3:5] == [("2000000000", "1", "0.2", "OK"), ("1000000000", "2", "0.3", "NO_MATCH")]
    with pytest.raises(ValueError, match="shape"):
        jm.write_settings([1e9, 2e9], result, domain, tmp_path / "out.csv")
