"""The main job, from a folder of cabled sweeps and an antenna to a table of settings."""

import csv

import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch import plot
from jaxmatch.cli.fit import parse_delay
from jaxmatch.cli.main import main
from tests.fitting.benches import cabled
from tests.helpers import DATA, ROOT, numpy_gamma

EXAMPLES = ROOT / "examples"


def run(*arguments):
    return main(list(map(str, arguments)))


def test_cabled_sweeps_with_a_bad_file_match_an_antenna(tmp_path, capsys):
    model, table, picture = (tmp_path / name for name in ("m.safetensors", "s.csv", "error.png"))
    assert run("fit", EXAMPLES / "cabled", "-o", model, "--plot", picture) == 0
    fitted = capsys.readouterr()
    assert "warning: set aside Cp=3.7 pF, Cs=6.8 pF" in fitted.err
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert run("info", model) == 0
    said = capsys.readouterr().out
    assert said in fitted.out
    for part in ("delays of 4.3", "Cp=3.7 pF, Cs=6.8 pF was set aside", "weak:     nowhere"):
        assert part in said

    assert run("match", model, EXAMPLES / "antenna.s1p", "-o", table) == 0
    rows = list(csv.DictReader(table.read_text("utf-8-sig").splitlines()))
    antenna = jm.read_load(EXAMPLES / "antenna.s1p")
    settings = np.array(
        [[row[key] for key in row if key[:2] in ("Cp", "Cs")] for row in rows], float
    )
    true = abs(numpy_gamma(cabled(0.9, 1.1)(antenna.frequency, settings), antenna.gamma))
    ok = np.array([row["status"] == "OK" for row in rows])
    assert true[ok].max() < 0.2
    assert ok[true < 0.19].all()
    assert ok.mean() > 0.8


def test_the_delay_flag_reaches_the_model(tmp_path, capsys):
    assert run("fit", EXAMPLES / "cabled", "-o", tmp_path / "m", "--delay", "4.25,5.25ns") == 0
    assert "delays of 4.25 and 5.25 ns" in capsys.readouterr().out


@pytest.mark.parametrize("text", ["4.3ns,5.2ns", "4300 ps, 5.2 NS", "4.3,5.2ns", "4.3e-9,5.2e-9"])
def test_delays_are_read_with_their_units(text):
    assert parse_delay(text) == pytest.approx((4.3e-9, 5.2e-9), rel=1e-9, abs=0)


@pytest.mark.parametrize("text", ["", "4ns", "4.3,5.2", "1m,1m", "4,3ns,5,2ns", "-1ns,2ns", "a,b"])
def test_delays_that_could_be_misread_are_refused(text):
    with pytest.raises(ValueError, match=r"such as 4\.3ns,5\.2ns"):
        parse_delay(text)


@pytest.mark.parametrize(
    ("name", "weak"),
    [
        ("table", "nothing is known between the 2 measured"),
        ("gap", "of settings have an error over"),
    ],
)
def test_info_says_and_draws_where_a_model_is_weak(name, weak, tmp_path, capsys):
    from matplotlib.figure import Figure

    path = DATA / "format_2" / f"{name}.safetensors"
    assert run("info", path, "--plot", tmp_path / "error.svg") == 0
    assert weak in capsys.readouterr().out
    assert run("info", path, "--plot", tmp_path / "error.txt") == 1
    model = jm.load_model(path)
    drawn = plot.model_error(model, 0, Figure().add_subplot()).collections[0].get_array()
    assert drawn.min() >= model.accuracy.sigma
    assert (drawn.max() > 0.1) == (name == "gap")


def test_a_model_of_format_1_can_be_drawn(tmp_path):
    assert run("info", "compact", "--plot", tmp_path / "error.png") == 0
