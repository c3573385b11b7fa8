"""Numbers that are typed and printed: one spelling everywhere, and no rounding in any unit."""

import csv
import shlex

import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.cli import bands, match, track
from jaxmatch.cli.fit import parse_levels
from jaxmatch.cli.main import main
from jaxmatch.formats.units import parse_quantity
from jaxmatch.io.settings_table import settings_csv

SPELLINGS = [
    *("0.3-0.4j", "0.3-j0.4", "0.3 - J 0.4", "(0.3,-0.4)", "( 0.3, -4e-1 )", "(0,3-0,4i)"),
    *("0.3+-0.4j", "0.3-0.4*i", "0.3-j*0.4", "0.3 - 0.4im", "3D-1-4D-1j", "0.3\u20130.4j"),
    *("0.5/-53.1301", "0.5 @ -53.1301°", "+0.5∠306.8699deg", "-6.0206dB<-53.1301"),
    *("-6.0206 dB @ -53.1301", '"0.3-0.4j"', "0.3\u00a0-\u00a00.4j", "\uff10.3-0.4j"),
]


def read_cell(folder, text):
    (folder / "a.csv").write_text(f"f (MHz);s11\n1;0+1j\n2;{text}\n", "utf-8")
    return jm.read_load(folder / "a.csv").gamma[1]


@pytest.mark.parametrize("text", SPELLINGS)
def test_track_takes_every_complex_value_that_a_table_does(text, tmp_path):
    assert read_cell(tmp_path, text) == pytest.approx(0.3 - 0.4j, abs=1e-5)
    for ending, setting in (("", None), (" at C=1", " C=1"), ("@ 1 2", " 1 2")):
        reading, stated = track.split_line(text + ending, "complex")
        assert track.parse_reading(reading, "complex") == pytest.approx(0.3 - 0.4j, abs=1e-5)
        assert stated == setting


def test_a_pair_needs_no_decimal_point(tmp_path):
    assert read_cell(tmp_path, "(0,-0.4)") == track.parse_reading("(0,-0.4)", "complex") == -0.4j


def test_without_phase_an_at_sign_leads_the_setting():
    assert track.split_line("0.5@60", "magnitude") == ("0.5", "60")


@pytest.mark.parametrize("text", ["0.3 1j", "0 .4j", "0.5 2/60", "0.5 200j", "0.1 100<30"])
def test_two_numbers_are_never_joined_into_one(text, tmp_path):
    with pytest.raises(ValueError, match="not a number"):
        read_cell(tmp_path, text)
    with pytest.raises(ValueError, match="not a number"):
        track.parse_reading(text, "complex")


@pytest.mark.parametrize("text", ["9999dB/0", "1.7e308+1.7e308j", "0,3-0.2j"])
def test_absurd_readings_are_refused_quietly(text):
    with pytest.raises(ValueError, match=r"no reflection|not a number"):
        track.parse_reading(text, "complex")


@pytest.mark.parametrize("power", [-15, -12, -9, 0, 9])
def test_levels_are_the_numbers_that_would_be_typed(power):
    found = parse_levels([f"C=0.5e{power}:0.5e{power}:3e{power}", f"V=-.3e{power}:.1e{power}:0"])
    assert found["C"] == [float(f"{each}e{power}") for each in (0.5, 1, 1.5, 2, 2.5, 3)]
    assert found["V"] == [float(f"{each}e{power}") for each in (-0.3, -0.2, -0.1, 0)]


@pytest.mark.parametrize("text", ["0:0:1", "0:0:0", "0:nan:1", "0:1:inf", "3:1:0", "0:1e-9:1"])
def test_levels_without_an_end_are_refused(text):
    with pytest.raises(ValueError, match="START:STEP:STOP"):
        parse_levels([f"C={text}"])


@pytest.mark.parametrize("source", ["manifest", "names"])
def test_states_in_si_units_come_back_as_they_were_listed(source, tmp_path, capsys):
    table = tmp_path / "states.csv"
    assert not main(["states", "C=0.5e-12:0.5e-12:3e-12", "L=1.5e-9:12e-9", "-o", str(table)])
    advice = shlex.split(capsys.readouterr().err.splitlines()[-1])
    assert parse_levels(advice[-1:]) == {"C": [5e-13, 1e-12, 1.5e-12, 2e-12, 2.5e-12, 3e-12]}
    rows = list(csv.DictReader(table.read_text().splitlines()))
    for row in rows:
        (tmp_path / row["file"]).write_text("# GHz S RI R 50\n1 .1 0 .2 0 .2 0 .3 0")
    if source == "names":
        table.unlink()
    expected = sorted([float(row["C"]), float(row["L"])] for row in rows)
    assert (len(expected), expected[0], expected[-1]) == (9, [5e-13, 1.5e-9], [3e-12, 12e-9])
    assert jm.read_sweep(tmp_path).states.tolist() == expected


def test_settings_are_printed_without_loss_in_any_unit():
    controls = jm.Control("C", 0, 3e-12, "F"), jm.Control("code", 0, 2**24)
    domain, setting = jm.Domain((1e9, 1e9), controls), np.float32([1.234567e-12, 2**24 - 1])
    zero = np.zeros(1, int)
    result = jm.MatchResult(setting, zero + 0.1, zero, 0, 0, zero, zero + 1, 0)
    assert ",1.234567e-12,16777215," in settings_csv(np.array([1e9]), result, domain)
    assert "C = 1.234567e-12 F, code = 16777215" in match._summary(result, domain)[0]
    line = track._spelled(domain, setting.tolist())
    assert line == "C=1.234567e-12 code=16777215"
    assert track.parse_setting(line, domain, [0, 0]) == [1.234567e-12, 2**24 - 1]
    assert track.parse_setting("C=1.1 pF", domain, [0, 0]) == [1.1e-12, 0]


def test_each_prefix_has_its_power():
    typed = ["1.1fF", "1.1pf", "1.1nF", "1.1uF", "1.1µF", "1.1mF"]
    expected = [1.1e-15, 1.1e-12, 1.1e-9, 1.1e-6, 1.1e-6, 1.1e-3]
    assert [parse_quantity(text, "F") for text in typed] == expected
    assert (parse_quantity("1.1 cm", "mm"), parse_quantity("1,1 kohm", "ohm")) == (11, 1100)


def test_frequencies_are_exact_in_any_unit():
    for text in ("1.001GHz", "1001 mhz", "1.001e6kHz", "1001000000", " 1.001e9 Hz "):
        assert bands.parse_frequency(text) == 1.001e9
    assert bands.parse_band("1.7GHz:1.8e9") == (1.7e9, 1.8e9)
    for text in ("1,800MHz", "-1GHz", "1.8G", "1.8pF", "inf", "nan", ""):
        with pytest.raises(ValueError, match="expected a frequency"):
            bands.parse_frequency(text)
    for text in ("1GHz", "1:2:3GHz", "2:1GHz", "1:2pF", ":"):
        with pytest.raises(ValueError, match="expected LOW:HIGH"):
            bands.parse_band(text)
