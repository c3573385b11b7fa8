import re

import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.cli.main import main
from jaxmatch.cli.track import parse_reading, parse_setting, split_frequency, split_line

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


BAND = jm.Domain((1.8e6, 54e6), [jm.Control("f", 0, 3), jm.Control("clock", 0, 9, "MHz")])


@pytest.mark.parametrize(
    ("line", "reading", "setting"),
    [
        *(
            (line, "1.8", None)
            for line in ("1.8 at 7.1MHz", "1.8 @7100 kHz", "7.1MHz 1.8", "7.1 mhz: 1.8")
        ),
        *((line, "1.8", None) for line in ("1.8, 7.1MHz", "frequency=7.1e6 1.8")),
        *(
            (line, "1.8", "f=2")
            for line in ("1.8 at 7.1MHz f=2", "1.8 at f=2, 7.1MHz", "1.8 at 7.1MHz at f=2")
        ),
        ("1.8 at clock=3MHz freq=7.1MHz", "1.8", "clock=3MHz"),
        ("0.3<-34 @ 7.1MHz", "0.3<-34", None),
        *((line, "", None) for line in ("7.1MHz", "at 7.1 MHz")),
    ],
)
def test_a_frequency_may_stand_anywhere_on_a_line(line, reading, setting):
    rest, frequency = split_frequency(line, BAND)
    assert frequency == 7.1e6
    assert [part and part.strip() for part in split_line(rest, "swr")] == [reading, setting]


def test_a_frequency_that_could_be_misread_is_refused():
    assert split_frequency("1.8 at f=2 clock=3 MHz", BAND) == ("1.8 at f=2 clock=3 MHz", None)
    for line in ("2 at 14,2MHz", "2 at 99MHz", "2 at 7MHz 14MHz", "freq=7.1 2"):
        with pytest.raises(ValueError, match="frequency"):
            split_frequency(line, BAND)


@pytest.fixture
def converse(tuner, rational, tmp_path, monkeypatch, capsys):
    """Run `track` with a line for each step: its text, or its reading of the true Γ so far."""
    jm.save_model(rational, path := tmp_path / "model.safetensors")
    matches = {1.8e9: [2.0, 4.0], 1.6e9: [3.0, 2.0]}
    loads = {f: jm.recover_load(tuner.s_params(f, best), 0) for f, best in matches.items()}

    def run(steps, *flags):
        answers, messages, seen = [], [], []

        def reflection(frequency):
            setting = list(map(float, re.findall(r"=(\S+)", (messages[:1] + answers)[-1])))
            return complex(
                jm.input_reflection(tuner.s_params(frequency, setting), loads[frequency])
            )

        def bench():
            messages.extend(capsys.readouterr().err.splitlines()[-1:])
            for frequency, step in steps:
                seen.append(reflection(frequency))
                yield step if isinstance(step, str) else f"{step(seen):.4f} at {frequency} Hz"
                out, err = capsys.readouterr()
                answers.extend(out.splitlines())
                messages.extend(err.splitlines())

        monkeypatch.setattr("sys.stdin", bench())
        assert main(["track", str(path), "--frequency", "1.8GHz", *flags]) == 0
        return answers, messages[1:], seen

    return run


def sound(seen):
    return seen[-1]


@pytest.mark.parametrize(
    ("sensor", "cause"),
    [
        (lambda seen: seen[-2:][0], "late"),
        (lambda seen: seen[-1].conjugate(), "wrong sign"),
        (lambda seen: 0j, "stuck"),
        (lambda seen: 0.5j if len(seen) == 5 else seen[-1], "glitch"),
    ],
)
def test_a_sensors_fault_is_named_and_no_answer_is_wrongly_ok(converse, sensor, cause):
    answers, messages, seen = converse([(1.8e9, sensor)] * 8, "--start", "Cp=3 Cs=8")
    assert cause in messages[-1]
    assert all(abs(g) < 0.2 for line, g in zip(answers, seen[1:], strict=False) if "OK" in line)


def test_a_return_to_a_frequency_starts_from_its_match(converse):
    steps = [(1.8e9, sound)] * 4 + [(1.6e9, sound)] * 4 + [(1.6e9, "1.8GHz"), (1.8e9, sound)]
    answers, messages, seen = converse(steps)
    assert not messages
    assert all(answers[n].endswith(" OK") for n in (3, 7, 9))
    assert abs(seen[4]) > 0.2 > max(abs(seen[7]), abs(seen[9]))
    assert answers[8] == answers[3].replace("OK", "UNCERTAIN")


def test_a_target_follows_its_file_over_frequency(converse, tmp_path):
    (path := tmp_path / "target.s1p").write_text("# GHz S RI R 50\n1.6 0 0.3\n1.8 -0.3 0\n")
    steps = [(1.8e9, sound)] * 4 + [(1.8e9, "1.9GHz"), (1.8e9, "1.7GHz")] + [(1.6e9, sound)] * 4
    answers, messages, seen = converse(steps, "--target", str(path))
    np.testing.assert_allclose([seen[3], seen[-1]], [-0.3, 0.3j], atol=0.1)
    assert answers[-1].endswith(" OK")
    assert messages == [
        "jaxmatch: line 5: the target's file does not reach 1.9 GHz",
        "jaxmatch: line 6: the target's file has too few points near 1.7 GHz",
    ]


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
        (["--frequency", "1.8GHz", "--largest-probe", "3"], "largest_probe"),
        (["--frequency", "1.8GHz", "--start", "Cp=12"], "no setting of Cp"),
    ],
)
def test_wrong_options_are_named(flags, cause, capsys):
    assert main(["track", "compact", *flags]) == 1
    assert cause in capsys.readouterr().err
