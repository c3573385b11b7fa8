import csv
import shutil

import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.cli.arguments import make_parser
from jaxmatch.cli.arguments.matching import SOLVERS
from jaxmatch.cli.bands import parse_band
from jaxmatch.cli.fit import parse_levels
from jaxmatch.cli.main import main
from jaxmatch.match import LIMIT
from jaxmatch.solvers import choose
from tests.helpers import MEASURED, ROOT, brute_force, numpy_gamma, numpy_s, run_python

SWEEPS, ANTENNA = ROOT / "examples" / "sweeps", ROOT / "examples" / "antenna.s1p"


def run(*arguments):
    return main([str(argument) for argument in arguments])


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def settings_of(rows):
    return np.array([[row["Cp (pF)"], row["Cs (pF)"]] for row in rows], float)


@pytest.fixture(scope="module")
def model_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "tuner.safetensors"
    assert run("fit", SWEEPS, "-o", path) == 0
    return path


@pytest.mark.smoke
def test_two_commands_match_the_example_antenna(model_file, tuner, tmp_path, capsys):
    out, picture = tmp_path / "settings.csv", tmp_path / "match.png"
    assert run("match", model_file, ANTENNA, "-o", out, "--plot", picture) == 0
    assert "20 of 121 points are outside the band" in capsys.readouterr().out
    assert picture.read_bytes().startswith(b"\x89PNG")
    rows, antenna = rows_of(out), jm.read_load(ANTENNA)
    s = numpy_s(tuner, antenna.frequency[10:-10], settings_of(rows))
    true = abs(numpy_gamma(s, antenna.gamma[10:-10]))
    np.testing.assert_allclose([float(row["|Gamma|"]) for row in rows], true, atol=2e-3)
    assert [row["status"] == "OK" for row in rows] == list(true < 0.2)
    assert np.mean(true < 0.2) > 0.5


def test_readings_keep_their_rows(model_file, tuner, tmp_path, capsys):
    reading = numpy_gamma(
        numpy_s(tuner, 1.7e9, [2, 4]), jm.recover_load(tuner.s_params(1.7e9, [3, 5]), 0)
    )
    path = tmp_path / "readings.csv"
    row = f"{reading.real};{reading.imag};4;2".replace(".", ",")
    path.write_text(f"Freq (MHz);re;im;cs (pF);cp (pF)\n900;{row}\n1700;{row}\n")
    assert run("match", model_file, path, "--noise", "1e-4") == 0
    printed = capsys.readouterr()
    rows = list(csv.DictReader(printed.out.splitlines()))
    assert [row["status"] for row in rows] == ["INVALID", "OK"]
    np.testing.assert_allclose(settings_of(rows[1:]), [[3, 5]], atol=0.02)
    assert "1 of 2 points are outside" in printed.err


def test_levels_and_one_setting_for_two_bands(tmp_path, capsys):
    folder, model = tmp_path / "sweeps", tmp_path / "model"
    folder.mkdir()
    for file in SWEEPS.iterdir():
        shutil.copy(file, folder / f"temp=25_{file.name}")
    assert run("fit", folder, "-o", model, "--levels", "cp=21", "--levels", "Cs=0:0.5:10") == 0
    assert "temp never changes" in capsys.readouterr().err
    assert run("info", model) == 0
    assert "Cs 0 to 10 pF in 21 levels" in capsys.readouterr().out
    bands = "--band", "1.7:1.71GHz", "--band", "1750MHz:1760MHz"
    assert (
        run("match", model, ANTENNA, "-o", tmp_path / "out.csv", "--across", "worst", *bands) == 0
    )
    settings = settings_of(rows_of(tmp_path / "out.csv"))
    assert settings.shape == (6, 2)
    assert (settings == settings[0]).all()
    assert (settings % 0.5 == 0).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["info", "missing"], "no such model"),
        (["info", ANTENNA], "not a jaxmatch model"),
        (["fit", ANTENNA, "-o", "model"], "antenna.s1p"),
        (["fit", SWEEPS, "-o", "nowhere/model"], "does not exist"),
        (["fit", SWEEPS, "-o", "cp=1.s2p"], "named like measurements"),
        (["fit", SWEEPS, "-o", "other.tun"], "named like measurements"),
        (["fit", SWEEPS, "-o", "model", "--levels", "Cp=0:0:1"], "START:STEP:STOP"),
        (["match", "compact", ANTENNA, "-o", ANTENNA], "also an input"),
        (["match", "compact", ANTENNA, "--plot", "match.doc"], ".png"),
        (["match", "compact", ANTENNA, "-o", "other.S1P"], "named like measurements"),
        (["match", "compact", ANTENNA, "-o", "tuner.safetensors"], "named like a model"),
        (["match", "compact", ANTENNA, "--band", "1.7:1.8GHz", "--band", "1850:1910"], "1.91 kHz"),
        (["match", "compact", ANTENNA, "--band", "1.7:1.8GHz", "--band", "2.01:3GHz"], "outside"),
        (["match", "compact", ANTENNA, "--solver", "closed_form"], "kind='rational'"),
        (["train", "compact", "-o", "model", "--forward", "paper"], "--network inverse"),
    ],
)
def test_errors_are_one_line(arguments, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(*arguments) == 1
    (line,) = (line for line in capsys.readouterr().err.splitlines() if not line.endswith("..."))
    assert line.startswith("jaxmatch: error: ")
    assert message in line
    assert not list(tmp_path.iterdir())


def test_a_read_only_file_is_kept(tmp_path, monkeypatch, capsys):
    out = tmp_path / "settings.csv"
    out.write_text("mine")
    # Permissions do not bind root, so the system's answer is imitated.
    monkeypatch.setattr("os.access", lambda path, mode: path != out)
    assert run("match", "compact", ANTENNA, "-o", out) == 1
    assert "read-only" in capsys.readouterr().err
    assert out.read_text() == "mine"


def test_the_command_line_offers_what_python_does():
    assert set(SOLVERS) == set(choose._BY_NAME)
    assert make_parser().parse_args(["match", "model", "data"]).limit == LIMIT


def test_arguments_are_parsed():
    assert parse_levels(["a=4", "b=0:0.1:0.3", "c=1,2.5"]) == {
        "a": 4,
        "b": [0, 0.1, 0.2, 0.3],
        "c": [1, 2.5],
    }
    assert parse_band("1.5e9Hz:1600 MHz") == parse_band("1.5:1.6ghz") == (1.5e9, 1.6e9)


@pytest.mark.smoke
def test_help_does_not_load_jax():
    code = """
import runpy, sys
sys.modules["jax"] = sys.modules["numpy"] = None
runpy.run_module("jaxmatch", run_name="__main__")
"""
    process = run_python(code, "match", "--help")
    assert process.returncode == 0, process.stderr
    assert "--objective" in process.stdout


def test_the_demo_prints_every_solver_beside_the_paper(capsys):
    assert run("demo", "--scenarios", "17") == 0
    lines = {line.split()[0]: line for line in capsys.readouterr().out.splitlines() if "%" in line}
    assert {
        "ideal",
        "grid",
        "sapso",
        "adam",
        "ims",
        "newton",
        "auto",
        "closed_form",
        "paper",
    } <= set(lines)
    assert "100.00%" in lines["closed_form"]
    assert lines["ims"].split()[1] != lines["ideal"].split()[1]


def test_train_makes_a_model_with_its_inverse(tmp_path):
    out = tmp_path / "model.safetensors"
    assert (
        run("train", "compact", "-o", out, "--recipe", "published", "--steps", "5", "--points", "5")
        == 0
    )
    assert jm.load_model(out).inverse.history[-1, 0] == 5


@pytest.mark.skipif(not MEASURED.exists(), reason="needs other people's measurements")
def test_a_measured_antenna_gets_what_brute_force_gets(tuner, tmp_path):
    path = MEASURED / "antenna" / "gnss_patch.s1p"
    assert run("match", "compact", path, "-o", tmp_path / "out.csv") == 0
    antenna = jm.read_load(path)
    for row in rows_of(tmp_path / "out.csv")[::100]:
        point = abs(antenna.frequency - float(row["frequency (Hz)"])).argmin()
        (best,) = brute_force(tuner, antenna.frequency[point], [antenna.gamma[point]])
        assert float(row["|Gamma|"]) < best + 0.005
