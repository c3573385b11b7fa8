"""The states that are suggested, at first and after a fit, and what `fit` and `info` advise."""

import csv
from dataclasses import replace

import numpy as np
import pytest

import jaxmatch as jm
from benchmarks.simulated.bench import even_states, measure
from benchmarks.simulated.field_tuners import (
    CABLED_L,
    DOUBLE_STUB,
    ROLLER_T,
    VARACTOR_PI,
    cabled_l,
)
from jaxmatch.cli.arguments import fitting as arguments
from jaxmatch.cli.main import main
from jaxmatch.fitting.spacing import setting_counts, settings_at, shares_of
from jaxmatch.fitting.states import MOST_STATES, determine_a_model
from tests.fitting.benches import errors_and_sigmas
from tests.helpers import DATA


def run(*words):
    return main(list(map(str, words)))


def domain_of(*controls):
    return jm.Domain((1e9, 2e9), controls)


def info(model, tmp_path, capsys):
    jm.save_model(model, tmp_path / "model.safetensors")
    assert run("info", tmp_path / "model.safetensors") == 0
    return capsys.readouterr().out


@pytest.mark.parametrize(
    ("domain", "count"), [(CABLED_L, 9), (ROLLER_T, 27), (DOUBLE_STUB, 25), (VARACTOR_PI, 51)]
)
def test_every_state_but_the_corners_has_new_settings(domain, count):
    states, size = jm.suggest_states(domain), len(domain.controls)
    assert len(np.unique(states, axis=0)) == count
    assert setting_counts(states) == [count - 2**size + 2] * size
    assert {*map(tuple, even_states(domain, 2))} < {*map(tuple, states)}
    assert determine_a_model(domain, states)
    # Or a drift would look like that control's doing.
    assert abs(np.corrcoef(np.arange(count), states.T)[0, 1:]).max() < 0.6


@pytest.mark.parametrize(
    ("control", "median"),
    [
        (jm.Control("L", 0.2, 20, "uH"), 2),
        (jm.Control("L", 0.2, 20), 2),
        (jm.Control("V", 1, 25, "V"), 5),
        (jm.Control("C", 10, 1000, "pF", range(10, 1001)), 100),
        (jm.Control("C", 4, 10, "pF"), 7),
        (jm.Control("C", 0, 10, "pF"), 5),
        (jm.Control("stub", 5, 95, "mm"), 50),
        (jm.Control("code", 1, 101, "", range(1, 102)), 51),
    ],
)
def test_a_wide_range_of_a_value_or_a_bias_is_covered_by_ratio(control, median):
    domain = domain_of(control)
    assert np.median(jm.suggest_states(domain, 9)) == pytest.approx(median, rel=0.01)
    shares = np.linspace(0.3, 1, 5)[:, None]
    np.testing.assert_allclose(shares_of(domain, settings_at(domain, shares, 9)), shares, atol=0.03)


def test_every_level_of_a_small_bank_is_suggested():
    codes = [jm.Control(name, 0, 31, levels=range(32)) for name in "ab"]
    assert setting_counts(jm.suggest_states(domain_of(*codes))) == [32, 32]
    word = jm.Control("word", 0, 15, levels=range(16))
    assert sorted(jm.suggest_states(domain_of(word))[:, 0]) == list(range(16))


def test_sizes_past_the_limits_are_refused_by_name(capsys):
    assert arguments.MOST_STATES == MOST_STATES
    for count in (100_000, 0, 9.5):
        with pytest.raises(ValueError, match="from 1 to 10,000"):
            jm.suggest_states(CABLED_L, count)
    with pytest.raises(SystemExit):
        run("states", "V=0:15V", "--count", 100_000)
    assert "limit of 10,000" in capsys.readouterr().err
    for settings in ("L=2000000", "C=0:1e-9:1pF"):
        assert run("states", settings) == 1
        assert "at most 1,048,576 levels" in capsys.readouterr().err
    many = domain_of(*(jm.Control(f"C{k}", 1, 2, "pF") for k in range(30)))
    assert jm.suggest_states(many).shape == (81, 30)
    assert len(np.unique(jm.suggest_states(domain_of(jm.Control("x", 0, 1)), 3000))) == 3000


@pytest.mark.parametrize("source", ["manifest", "names"])
def test_units_come_back_with_the_sweeps(source, tmp_path):
    table = tmp_path / "states.csv"
    controls = "V1=-5:15V", "C=0.02nF:400pF", "L=1,2,4 µH", "x=5:95mm", "n=0:0.5:3"
    assert run("states", *controls, "--count", 40, "-o", table) == 0
    rows = list(csv.reader(table.read_text("utf-8-sig").splitlines()))[1:]
    for name, *_ in rows:
        (tmp_path / name).write_text("# GHz S RI R 50\n1 .1 0 .2 0 .2 0 .3 0")
    if source == "names":
        table.unlink()
    sweep = jm.read_sweep(tmp_path)
    assert sweep.names == ("V1", "C", "L", "x", "n")
    assert sweep.units == ("V", "pF", "uH", "mm", "")
    assert sweep.states.tolist() == sorted([float(cell) for cell in row[1:]] for row in rows)
    assert sweep.domain.lower.tolist() == [-5, 20, 1, 5, 0]


@pytest.mark.parametrize("text", ["C=1pF:3nH", "C=32pF", "f=1:2GHz", "V=15:0V", "V=V", "V=0:V"])
def test_settings_that_could_be_misread_are_refused(text, capsys):
    assert run("states", text) == 1
    assert "V=0:15V" in capsys.readouterr().err


@pytest.fixture(scope="module")
def lopsided():
    """The corners, and otherwise only large series capacitors."""
    states = np.vstack([even_states(CABLED_L, 2), [[2, 7], [5, 5], [8, 6], [4, 8]]])
    return states, jm.fit(measure(cabled_l, CABLED_L, states, 21, 5e-3), "rational")


def test_further_states_go_where_the_model_is_weak_and_mend_it(lopsided):
    states, model = lopsided
    further = jm.suggest_states(model.domain, 4, after=model)
    assert np.median(further[:, 1]) < 3
    np.testing.assert_array_equal(jm.suggest_states(model.domain, 9, after=model)[:4], further)
    mended = jm.fit(measure(cabled_l, CABLED_L, np.vstack([states, further]), 21, 5e-3))
    before, after = (errors_and_sigmas(each, cabled_l)[1].max() for each in (model, mended))
    assert after < before / 3


def test_a_weak_model_says_why_and_what_to_measure(lopsided, rational, tmp_path, capsys):
    said = info(lopsided[1], tmp_path, capsys)
    for part in ("why:      the noise is 0.005", "Cs was measured at only 6", "states --after"):
        assert part in said
    assert "why:" not in info(rational, tmp_path, capsys)


def test_further_states_never_replace_the_table_of_measured_ones(lopsided, tmp_path, capsys):
    model, table = tmp_path / "model.safetensors", tmp_path / "more.csv"
    jm.save_model(lopsided[1], model)
    for _ in range(2):
        assert run("states", "--after", model, "--count", 3, "-o", table) == 0
    header, *rows = table.read_text("utf-8-sig").splitlines()
    assert (header, len(rows)) == ("file,Cp (pF),Cs (pF)", 3)
    (tmp_path / rows[0].split(",")[0]).touch()
    assert run("states", "--after", model, "-o", table) == 1
    assert run("states", "Cp=1:2nF", "Cs=1:2pF", "--after", model) == 1
    assert run("states") == 1
    errors = capsys.readouterr().err
    for part in ("lists sweeps that were measured", "differ in name or unit", "name the controls"):
        assert part in errors


@pytest.mark.parametrize("name", ["table", "switched", "network"])
def test_any_kind_of_model_gets_further_states(name):
    model = jm.load_model(DATA / "format_2" / f"{name}.safetensors")
    states, domain = jm.suggest_states(model.domain, 5, after=model), model.domain
    assert len(np.unique(states, axis=0)) == 5
    assert np.all((states >= domain.lower) & (states <= domain.upper))
    for control, column in zip(domain.controls, states.T, strict=True):
        assert control.levels is None or set(column) <= set(control.levels)


def test_no_state_is_suggested_twice(tuner):
    levels = dict.fromkeys(CABLED_L.names, (0.5, 1.1, 2.3, 10))
    every = np.array([[a, b] for a in levels["Cp"] for b in levels["Cs"]])
    model = jm.fit(measure(cabled_l, CABLED_L, np.delete(every, [5, 9], 0), 21), levels=levels)
    assert sorted(jm.suggest_states(model.domain, after=model).tolist()) == every[[5, 9]].tolist()
    with pytest.raises(ValueError, match="after must be a model from fit"):
        jm.suggest_states(tuner.domain, after=tuner)


def test_three_settings_without_a_unit_are_taken_for_values_aloud(tmp_path, capsys):
    sweep = measure(cabled_l, CABLED_L, even_states(CABLED_L, 3), 21)
    with pytest.warns(UserWarning, match="three settings and no unit, Cs must be taken for"):
        model = jm.fit(replace(sweep, units=["pF", ""]))
    assert model.accuracy.sigma < 1e-3
    assert "assumed:  with three settings and no unit, Cs" in info(model, tmp_path, capsys)
    assert "assumed" not in info(jm.fit(sweep), tmp_path, capsys)
