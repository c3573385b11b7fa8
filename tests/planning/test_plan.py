import csv
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmatch as jm
from tests.helpers import lattice, numpy_gain, numpy_gamma, numpy_s

FREQUENCY = np.linspace(1.45e9, 2.05e9, 41)
BANDS = {"low": [(1.612e9, 1.64e9), (1.67e9, 1.703e9)], "high": (1.851e9, 1.859e9)}
PARTS = {"free": (14, 1.3e-12), "hand": (25, 1.9e-12)}
EFFICIENCY = {"free": 0.9, "hand": ([1.5e9, 2e9], [0.2, 0.6])}
WEIGHTS = {"free": lambda f: 0.9, "hand": lambda f: 0.2 + 0.4 * (f - 1.5e9) / 0.5e9}


def antenna(case, frequency):
    (ohms, farads), omega = PARTS[case], 2 * np.pi * frequency
    z = ohms + 1j * (omega * 4e-9 - 1 / (omega * farads))
    return (z - 50) / (z + 50)


ANTENNAS = {case: jm.Load(FREQUENCY, antenna(case, FREQUENCY)) for case in PARTS}


def points_of(row, count=21):
    return np.linspace(*np.reshape(BANDS[row.band], (-1, 2)).T, count).T.ravel()


def efficiencies(tuner, row, settings, weights=WEIGHTS):
    """`(settings, points)`, over all of the row's cases."""
    frequency = points_of(row)
    s = numpy_s(tuner, frequency, np.asarray(settings)[:, None])
    cases = PARTS if row.case == "all" else [row.case]
    return np.hstack([numpy_gain(s, antenna(c, frequency)) * weights[c](frequency) for c in cases])


def decibels(power):
    return 10 * np.log10(power)


@pytest.fixture(scope="module")
def table(tuner):
    return jm.plan(tuner, ANTENNAS, BANDS, efficiency=EFFICIENCY)


def test_each_setting_is_as_good_as_brute_force(tuner, table):
    assert [(row.band, row.case) for row in table] == [
        (band, case) for band in BANDS for case in ("free", "hand", "all")
    ]
    for row in table:
        settings = np.vstack([row.controls, lattice(tuner.domain, 81)])
        worst = decibels(efficiencies(tuner, row, settings).min(axis=1) + 1e-12)
        assert worst[0] > worst.max() - 0.01, row
        assert row.tuned.worst_db == pytest.approx(worst[0], abs=0.005)


def test_radiation_efficiency_moves_the_setting_for_all(tuner, table):
    row, alike = table["low", "all"], dict.fromkeys(PARTS, lambda f: 1)
    settings = lattice(tuner.domain, 81)
    unweighted = settings[efficiencies(tuner, row, settings, alike).min(axis=1).argmax()]
    assert row.tuned.worst_db > decibels(efficiencies(tuner, row, [unweighted]).min()) + 0.1


def test_the_other_figures_are_right(tuner, table):
    row = table["high", "free"]
    frequency = points_of(row, 201)
    load, weights = antenna("free", frequency), WEIGHTS["free"](frequency)
    s = numpy_s(tuner, frequency, row.controls)
    for figures, gamma, gain in (
        (row.tuned, numpy_gamma(s, load), numpy_gain(s, load)),
        (row.bare, load, 1 - abs(load) ** 2),
    ):
        worst, power = abs(gamma).max(), gain * weights
        expected = decibels(power.min()), decibels(power.mean()), (1 + worst) / (1 - worst)
        assert figures[:3] == pytest.approx(expected, abs=2e-3)
        assert figures.status == (jm.Status.OK if worst < 0.2 else jm.Status.NO_MATCH)
    assert (row.status, row.bare.status) == (jm.Status.OK, jm.Status.NO_MATCH)
    assert not row.does_harm


def test_harm_is_named(tuner):
    matched = {"load": jm.Load(FREQUENCY, 0 * FREQUENCY)}
    row = jm.plan(tuner, matched, {"wide": (1.5e9, 2e9)})["wide", "load"]
    assert row.bare.worst_db == 0
    assert row.does_harm
    assert row.notes == (
        f"the tuner does harm: {row.tuned.worst_db:.2f} dB, and 0.00 dB without it",
    )


def test_sparse_points_and_an_uncovered_edge_are_doubted(tuner):
    ends = jm.Load(FREQUENCY[[0, -1]], antenna("free", FREQUENCY[[0, -1]]))
    short = jm.Load(FREQUENCY[:28], antenna("free", FREQUENCY[:28]))  # Up to 1.855 GHz.
    antennas = {"ends": ends, "short": short, "whole": ANTENNAS["free"]}
    table = jm.plan(tuner, antennas, {"high": BANDS["high"]})
    assert [row.status.name for row in table] == ["UNCERTAIN", "UNCERTAIN", "OK", "UNCERTAIN"]
    assert "the points of ends are too sparse" in table["high", "ends"].notes[-1]
    assert "the figures are rough" in " ".join(table["high", "ends"].notes)
    assert "judged only within the data of short" in table["high", "short"].notes[-1]


class Trap(NamedTuple):
    """A series reactance, with a narrow trap that the setting moves: out of the band at x > 0.5."""

    @property
    def domain(self):
        return jm.Domain((1e9, 2e9), [jm.Control("x", 0, 1, levels=[0, 1])])

    def s_params(self, frequency, controls):
        x = controls[..., 0]
        z = 0.3j * x + 1 / (1 + 1j * (frequency - 1.5137e9 - 4e8 * x) / 2e5)
        rows = jnp.stack([z / (2 + z), 2 / (2 + z), 2 / (2 + z), z / (2 + z)], axis=-1)
        return rows.reshape(*z.shape, 2, 2)


def test_a_resonance_of_the_tuner_between_the_points_counts():
    matched, band = {"load": jm.Load(FREQUENCY, 0 * FREQUENCY)}, {"b": (1.46e9, 1.6e9)}
    row = jm.plan(Trap(), matched, band, objective="reflection")["b", "load"]
    # At x = 0 every measured point is matched better, but the trap reflects a third.
    assert row.controls.tolist() == [1]
    assert row.status == jm.Status.OK


def test_the_mean_is_over_the_band_and_the_cases():
    other = jm.Load(FREQUENCY, np.full(len(FREQUENCY), -0.3j / (2 - 0.3j)))
    antennas = {"load": jm.Load(FREQUENCY, 0 * FREQUENCY), "other": other}
    table = jm.plan(Trap(), antennas, {"b": (1.6e9, 1.7e9)}, across="mean")
    assert [row.controls.tolist() for row in table][:2] == [[0], [1]]
    # One of the two is matched, and the other sees a reactance of 0.3.
    assert table["b", "all"].tuned.mean_db == pytest.approx(decibels((1 + 4 / 4.09) / 2), abs=5e-3)


def test_write_settings_takes_the_plan(table, tmp_path):
    jm.write_settings(table, tmp_path / "plan.csv")
    with (tmp_path / "plan.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[:4] == ["band", "case", "Cp", "Cs"]
    for cells, row in zip(rows, table, strict=True):
        names = "Cp", "Cs", "worst efficiency (dB)", "mean efficiency (dB)", "bare worst VSWR"
        expected = *row.controls, row.tuned.worst_db, row.tuned.mean_db, row.bare.vswr
        assert [float(cells[name]) for name in names] == pytest.approx(expected, rel=1e-4)
        assert (cells["case"], cells["status"]) == (row.case, row.status.name)


def test_the_picture_has_each_case_with_and_without_the_tuner(table):
    from matplotlib.figure import Figure

    lines = jm.plot.efficiency(table, Figure().add_subplot(), band="high").get_lines()
    lowest = {(line.get_color(), line.get_linestyle()): line.get_ydata().min() for line in lines}
    assert len(lowest) == 6
    assert lowest["C1", "-"] == pytest.approx(table["high", "hand"].tuned.worst_db)
    assert lowest["C1", ":"] == pytest.approx(table["high", "hand"].bare.worst_db)
    assert lowest["C1", "--"] == pytest.approx(table["high", "all"].tuned.worst_db)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bands": {"B": (824, 849)}}, "band B: 824 to 849 Hz is outside the model's band"),
        ({"bands": {"B": (1.8e9, 1.7e9)}}, "lowest, highest"),
        ({"bands": [(1.7e9, 1.8e9)]}, "mapping"),
        ({"antennas": {"all": ANTENNAS["free"]}}, "may be called 'all'"),
        ({"antennas": {"free": "free.s1p"}}, "must be a Load"),
        ({"antennas": {"free": jm.Load(FREQUENCY, 50 + 0 * FREQUENCY)}}, "passive"),
        ({"efficiency": 40}, "not in dB or percent"),
        ({"efficiency": {"free": 0.5}}, "of hand is missing"),
        ({"efficiency": {"hnad": 0.5}}, "not one of free, hand"),
        ({"efficiency": ([1.7e9, 1.9e9], [0.5, 0.5])}, "but needed for"),
        ({"target": 25 - 10j}, r"\(Z - 50\)"),
        ({"across": None}, "one setting for a band"),
        ({"limit": 0}, "above 0"),
    ],
)
def test_wrong_arguments_are_refused(tuner, changes, message):
    with pytest.raises(ValueError, match=message):
        jm.plan(tuner, **{"antennas": ANTENNAS, "bands": BANDS} | changes)
