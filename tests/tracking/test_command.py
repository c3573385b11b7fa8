import re

import pytest

import jaxmatch as jm
from jaxmatch.cli.main import main
from jaxmatch.cli.track import parse_reading, parse_setting

DOMAIN = jm.Domain((1e9, 1e9), [jm.Control("Cp", 0, 10, "pF"), jm.Control("L", 0, 3, "", range(4))])


@pytest.mark.parametrize(
    ("text", "kind", "value"),
    [
        *(
            (text, "complex", 0.3 - 0.25j)
            for text in ("0.3-0.25j", "(3e-1 - 2.5e-1i)", "0.3 -0.25")
        ),
        *((text, "complex", 0.3 - 0.25j) for text in ("0.3,-0.25", "0,3;-0,25", "0.3 \u22120.25")),
        *((text, "complex", -0.25j) for text in ("-0.25j", "0.25<-90", "0.25 ∠ 270°", "-25e-2j")),
        ("0.25j", "complex", 0.25j),
        ("0,25", "magnitude", 0.25),
        *((text, "swr", 0.2) for text in ("1.5", "1,5", "1.5:1", "VSWR 1.5", "swr=1.5:1")),
        ("inf", "swr", 1),
        ("SWR 3", "magnitude", 0.5),
        *((text, "return-loss", 0.1) for text in ("20", "-20", "20 dB")),
        ("20dB", "swr", 0.1),
    ],
)
def test_a_reading_is_taken_as_meters_spell_it(text, kind, value):
    assert parse_reading(text, kind) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        *((text, "complex") for text in ("0.3", "0,1", "50+10j", "nan 0", "1<1e999", "1 2 3")),
        *((text, "magnitude") for text in ("-0.1", "2.5", "0.1+0.1j", "nan", "")),
        *((text, "swr") for text in ("0.5", "high", "1.5 2")),
    ],
)
def test_a_reading_that_could_be_misread_is_refused(text, kind):
    with pytest.raises(ValueError, match=r"reading|number|at least"):
        parse_reading(text, kind)


def test_a_setting_is_given_by_name_or_in_order():
    for text in ("2.5 3", "2.5,3", "2,5; 3", "L=3, Cp=2.5", "Cp = 2.5 pF L=3", "Cp=0.0025nF,L=3"):
        assert parse_setting(text, DOMAIN, [1, 1]) == pytest.approx([2.5, 3])
    assert parse_setting("L=2", DOMAIN, [1, 1]) == [1, 2]
    for text in ("", "2", "Cs=1", "Cp=11", "L=1.5", "Cp=1nH", "Cp=1 Cp=2", "Cp=1 X=2", "Cp=nan"):
        with pytest.raises(ValueError, match=r"no setting|not a number"):
            parse_setting(text, DOMAIN, [1, 1])


def test_each_line_is_answered_at_once_and_a_bad_one_loses_nothing(
    tuner, rational, tmp_path, monkeypatch, capsys
):
    jm.save_model(rational, path := tmp_path / "model.safetensors")
    load = jm.recover_load(tuner.s_params(1.8e9, [2.0, 4.0]), 0)

    def reflection(setting):
        return float(abs(jm.input_reflection(tuner.s_params(1.8e9, setting), load)))

    def session(interruptions):
        answers, messages = [], []

        def bench():
            setting = [3.0, 3.0]
            for number in range(7):
                swr = (1 + reflection(setting)) / (1 - reflection(setting))
                for line in (*interruptions, f"{swr:.3f}" + " at Cp=3 Cs=3" * (number == 0)):
                    yield line + "\r\n"
                    out, err = capsys.readouterr()
                    answers.extend(out.splitlines())
                    messages.extend(err.splitlines())
                setting = list(map(float, re.findall(r"=(\S+)", answers[-1])))
            assert reflection(setting) < 0.2

        monkeypatch.setattr("sys.stdin", bench())
        assert main(["track", str(path), "--frequency", "1.8GHz", "--reading", "swr"]) == 0
        return answers, messages

    clean, _ = session([])
    assert clean[0].endswith(" UNCERTAIN")
    assert clean[-1].endswith(" OK")
    answers, messages = session(["# a note", "", "0.4"])
    assert answers[1::2] == clean
    assert answers[2] == clean[0].replace("UNCERTAIN", "INVALID")
    assert messages[1] == "jaxmatch: line 3: an SWR is at least 1, got 0.4"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "--frequency is needed"),
        (["--frequency", "1.8"], "outside the model's band"),
        (["--frequency", "1.8GHz", "--noise", "-1"], "noise"),
        (["--frequency", "1.8GHz", "--start", "Cp=12"], "no setting of Cp"),
    ],
)
def test_wrong_options_are_named(flags, cause, capsys):
    assert main(["track", "compact", *flags]) == 1
    assert cause in capsys.readouterr().err
