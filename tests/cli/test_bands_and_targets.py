import csv

import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.cli.bands import parse_bands
from jaxmatch.cli.main import main
from jaxmatch.cli.targets import parse_target
from jaxmatch.io.plan_inputs import read_bands, read_efficiency
from tests.helpers import ROOT, numpy_gain, numpy_gamma, numpy_s

ANTENNA = ROOT / "examples" / "antenna.s1p"
WANTED = (25 - 10j - 50) / (25 - 10j + 50)


def run(capsys, *arguments):
    """The printed table's rows, and the summary."""
    assert main([str(argument) for argument in arguments]) == 0
    printed = capsys.readouterr()
    return list(csv.DictReader(printed.out.splitlines())), printed.err


def columns(rows, *names):
    return np.array([[row[name] for name in names] for row in rows], float)


def example_antenna(frequency):
    omega = 2 * np.pi * frequency
    z = 14 + 1j * (omega * 4e-9 - 1 / (omega * 1.3e-12))
    return (z - 50) / (z + 50)


def one_port(path, frequency, gamma):
    np.savetxt(path, np.c_[frequency, gamma.real, gamma.imag], header="Hz S RI R 50")
    return path


@pytest.fixture(scope="module")
def model(rational, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "tuner.safetensors"
    jm.save_model(rational, path)
    return path


def test_a_band_is_judged_to_its_edges(model, tuner, tmp_path, capsys):
    # One point lies in the band, and alone it would be matched perfectly.
    frequency = np.linspace(1.5e9, 2e9, 21)
    path = one_port(tmp_path / "a.s1p", frequency, example_antenna(frequency))
    band = "--across", "worst", "--band", "1.726:1.774GHz"
    rows, summary = run(capsys, "match", model, path, *band, "--limit", "0.05")
    listed, magnitude = columns(rows, "frequency (Hz)", "|Gamma|").T
    assert listed.tolist() == [1.726e9, 1.75e9, 1.774e9]
    s = numpy_s(tuner, listed, columns(rows, "Cp (pF)", "Cs (pF)"))
    np.testing.assert_allclose(magnitude, abs(numpy_gamma(s, example_antenna(listed))), atol=1e-3)
    assert magnitude.max() > 0.05
    assert {row["status"] for row in rows} == {"NO_MATCH"}
    assert "the bare antenna's" in summary

    rows, _ = run(capsys, "match", model, path, "--across", "worst", "--band", "1.755:1.77GHz")
    assert [row["status"] for row in rows] == ["OK", "OK"]
    one_port(path, frequency[::20], example_antenna(frequency[::20]))
    rows, summary = run(capsys, "match", model, path, *band)
    assert {row["status"] for row in rows} == {"UNCERTAIN"}
    assert "too sparse" in summary


@pytest.mark.parametrize(
    ("flag", "text"),
    [
        ("target", "25-10j"),
        ("target", "25 − j10 Ω"),
        ("source", "25+10johm"),
        ("target", "0.355862@-150.604"),
        ("source", "0.355862∠150.604°"),
        ("target", "26.9258@-21.8014 ohm"),
    ],
)
def test_a_target_is_presented_and_a_source_is_conjugated(flag, text):
    assert parse_target(flag, text) == pytest.approx(WANTED, abs=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.3+0.2j", "may be an impedance or a reflection"),
        ("30@20", "end it in 'ohm'"),
        ("-5+3j", "resistance above 0"),
        ("1,200", "comma is ambiguous"),
        ("25,10", "comma is ambiguous"),
        ("nan", "resistance above 0"),
        ("missing.s1p", "file that exists"),
    ],
)
def test_an_unclear_target_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse_target("target", text)


def test_either_port_presents_the_target_into_50_ohm(model, tuner, capsys):
    for port, setting in ((1, [2, 4]), (2, [3, 5])):
        wanted = numpy_s(tuner, 1.8e9, setting)[port - 1, port - 1]
        source = 50 * (1 + wanted.conj()) / (1 - wanted.conj())
        flags = "--source", f"{source:.6f}", "--port", port, "--frequency", "1.8GHz"
        rows, summary = run(capsys, "match", model, *flags)
        s = numpy_s(tuner, 1.8e9, columns(rows, "Cp (pF)", "Cs (pF)")[0])
        assert abs(s[port - 1, port - 1] - wanted) < 2e-3
        ((size, angle),) = columns(rows, "presented magnitude", "presented angle (deg)")
        assert abs(size * np.exp(1j * np.radians(angle)) - wanted) < 2e-3
        assert f"matches a source of {source:.4g} ohm" in summary
        assert f"port {3 - port} sees 50 ohm" in summary


def test_a_file_of_targets_is_interpolated_at_the_antennas_points(model, tuner, tmp_path, capsys):
    def target(frequency):
        return 0.3 * np.exp(2j * np.pi * frequency * 2e-9)

    frequency = np.linspace(1.702e9, 1.902e9, 11)
    path = one_port(tmp_path / "pa.s1p", frequency, target(frequency))
    rows, summary = run(capsys, "match", model, "--target", path, ANTENNA)
    assert "61 of 121 points are outside the target's frequencies" in summary
    rows = [row for row in rows if row["status"] == "OK"]
    assert len(rows) > 20
    listed, magnitude = columns(rows, "frequency (Hz)", "|Gamma|").T
    s = numpy_s(tuner, listed, columns(rows, "Cp (pF)", "Cs (pF)"))
    gamma, wanted = numpy_gamma(s, example_antenna(listed)), target(listed)
    true = abs((gamma - wanted) / (1 - wanted.conj() * gamma))
    np.testing.assert_allclose(magnitude, true, atol=1e-3)


def test_motors_stop_at_whole_steps_and_the_figures_are_for_those(tmp_path, capsys):
    folder, path = ROOT / "examples" / "load_pull", tmp_path / "tuner.safetensors"
    fitted = jm.fit(jm.read_sweep(folder / "tuner.tun"), "table")
    jm.save_model(fitted, path)
    rows, _ = run(capsys, "match", path, "--targets", folder / "targets.csv")
    steps = columns(rows, "carriage (steps)", "probe (steps)")
    assert (steps % 1 == 0).all()
    _, size, angle = np.loadtxt(folder / "targets.csv", delimiter=",", skiprows=1).T
    wanted, s11 = size * np.exp(1j * np.radians(angle)), numpy_s(fitted, 2.45e9, steps)[:, 0, 0]
    assert abs(s11 - wanted).max() < 0.01
    mismatch = abs((s11 - wanted) / (1 - wanted.conj() * s11))
    np.testing.assert_allclose(columns(rows, "|Gamma|")[:, 0], mismatch, atol=1e-5)


def test_plan_takes_bands_targets_and_efficiencies(model, tuner, tmp_path, capsys):
    (tmp_path / "bands.csv").write_text("band;low (MHz);high (MHz);source\n3;1710;1785,5;25+10j\n")
    flags = "--bands", tmp_path / "bands.csv", "--band", "=top=1.85:1.86GHz"
    flags += "--efficiency", "antenna=-3dB", "--plot", tmp_path / "plan.svg"
    rows, summary = run(capsys, "plan", model, ANTENNA, *flags)
    assert [(row["band"], row["case"]) for row in rows] == [
        (band, case) for band in ("3", "'=top") for case in ("antenna", "all")
    ]
    assert "3: port 1 is to present 25-10j ohm" in summary
    frequency = np.linspace(1710e6, 1785.5e6, 101)
    s, load = numpy_s(tuner, frequency, columns(rows, "Cp", "Cs")[0]), example_antenna(frequency)
    # The transducer gain from a source of reflection conj(WANTED), by the textbook.
    from_source = (1 - abs(WANTED) ** 2) / abs(1 - WANTED.conjugate() * numpy_gamma(s, load)) ** 2
    expected = 10 * np.log10((numpy_gain(s, load) * from_source).min()) - 3
    assert float(rows[0]["worst efficiency (dB)"]) == pytest.approx(expected, abs=0.005)
    assert "no tuner" in (tmp_path / "plan.svg").read_text("utf-8")


def test_bands_are_parsed():
    typed = ["B5=824:849MHz,869:894MHz", "B5=0.9:1GHz", "1:2,3:4MHz"]
    assert parse_bands(typed) == {
        "B5": [(824e6, 849e6), (869e6, 894e6), (0.9e9, 1e9)],
        "1:2,3:4MHz": [(1e6, 2e6), (3e6, 4e6)],
    }


@pytest.mark.parametrize(
    "text",
    [
        "band,low (MHz),high (MHz)\nB5,824,849\nB5,869,894\n",
        "Our bands\nName;Start [GHz];Stop [GHz];note\nB5;0,824;0,849;up\n;0,869;0,894;down\n",
        "Band,UL low,DL low,DL high,UL high\nB5,824 MHz,869 MHz,894 MHz,849 MHz\n",
    ],
)
def test_a_table_of_bands_is_read(text, tmp_path):
    (tmp_path / "bands.csv").write_text(text)
    rows = read_bands(tmp_path / "bands.csv")
    assert {row.name for row in rows} == {"B5"}
    assert sorted(each for row in rows for each in row.ranges) == [(824e6, 849e6), (869e6, 894e6)]


def test_a_bands_name_is_text(tmp_path):
    (tmp_path / "bands.csv").write_text("band,low (MHz),high (MHz)\n40 m,7,7.2\n2.4 GHz,2400,2480")
    assert [row.name for row in read_bands(tmp_path / "bands.csv")] == ["40 m", "2.4 GHz"]


def test_a_target_vswr_is_no_impedance(tmp_path):
    (tmp_path / "bands.csv").write_text("band,low (MHz),high (MHz),target VSWR\nB5,824,849,2\n")
    with pytest.warns(UserWarning, match="'target VSWR' is no band's edge"):
        assert read_bands(tmp_path / "bands.csv")[0].aims == {}


@pytest.mark.parametrize(("label", "cell"), [("(dB)", "-3.0103"), ("(%)", "50"), ("", "0.5")])
def test_a_table_of_efficiency_is_read(label, cell, tmp_path):
    text = f"freq (MHz),total efficiency,rad. efficiency {label}\n800,0.1,{cell}\n"
    (tmp_path / "e.csv").write_text(text)
    np.testing.assert_allclose(read_efficiency(tmp_path / "e.csv"), [[800e6], [0.5]], rtol=1e-5)


@pytest.mark.parametrize(
    ("command", "table", "message"),
    [
        ("match", "", "or a --target"),
        ("match --target 25", "", "give a --frequency"),
        ("match --target t.csv", "f (GHz),re,im\n1.8,0,0\n1.8,0.5,0", "use match --targets"),
        ("match --targets t.csv", "f (GHz),re,im\n1.8,0,0\n1.8,25,-10", "line 3"),
        ("match --targets t.csv", "f (GHz),re,im,target re\n1.8,0,0,0.5", "would be left out"),
        ("match --targets t.csv -o t.csv", "f (GHz),re,im\n1.8,0,0", "also an input"),
        ("plan A", "", "give a --band"),
        ("plan A A --band 1.7:1.8GHz", "", "two antenna files have one name"),
        ("plan A --band B5=824:849MHz", "", "band B5: 824 to 849 MHz is outside"),
        ("plan A --band B=1,7:1,8GHz", "", "decimal points"),
        ("plan A --band 1.7:1.8GHz --efficiency 40", "", "such as 0.4, 40% or -4dB"),
        ("plan A --band 1.7:1.8GHz --efficiency hnad=0.4", "", "must be one of antenna"),
        ("plan A --band 1.7:1.8GHz --efficiency t.csv", "f (GHz),efficiency\n1.7,40", "line 2"),
        ("plan A --bands t.csv", "band,low,high\nB3,1710,1785", "unit of 'low' is unclear"),
        ("plan A --bands t.csv", "band,low (MHz),high (MHz)\nB3,1710,", "line 2"),
        ("plan A --bands t.csv", "band,low,high,target R,target X\nB,1e9,2e9,25,9", "one column"),
        ("plan A --bands t.csv -o t.csv", "band,low (MHz),high (MHz)\nB3,1,2", "also an input"),
    ],
)
def test_errors_name_the_cause(command, table, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.csv").write_text(table)
    name, *flags = (str(ANTENNA) if word == "A" else word for word in command.split())
    assert main([name, "compact", *flags]) == 1
    assert message in capsys.readouterr().err
    assert (tmp_path / "t.csv").read_text() == table
