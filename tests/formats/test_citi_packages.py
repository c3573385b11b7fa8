"""The packages and keywords of the CITI description in HP's analyser manuals."""

import pytest
from numpy.testing import assert_allclose

from jaxmatch.io.read import read_load, read_sweep

STATE = "CITIFILE A.01.01\n#NA VERSION HP8510B.05.00\nNAME INSTRUMENT\n#NA POWER1 1.0E1\n"
GAMMA = [0.1 + 0.2j, 0.3]


def package(name, rows="0.1,0.2\n0.3,0", more="", arrays=("S[1,1]",)):
    declared = "".join(f"DATA {array} RI\n" for array in arrays)
    return (
        f"CITIFILE A.01.00\nNAME {name}\n{more}\nVAR FREQ MAG 2\n{declared}"
        "SEG_LIST_BEGIN\nSEG 1e9 2e9 2\nSEG_LIST_END\n" + f"BEGIN\n{rows}\nEND\n" * len(arrays)
    )


RAW, DISPLAY = package("RAW_DATA", "0.5,0.5\n0.5,0.5"), package("FORMATTED", "-0.8,0E0\n-0.9,0E0")


@pytest.mark.parametrize(
    "text",
    [
        package("FORMATTED"),
        package("MEMORY"),
        package("DATA", more="OPERATOR Jo\nSWEEP_MODE 4\nCOMMENT Z0 = unknown"),
        package("DATA", more="KIT_BEGIN\n1,2\nKIT_END") + "CHECKSUM 12\n",
        STATE + package("DATA") + STATE,
        package("CAL_SET", arrays=("E[1]", "E[2]")) + package("DATA"),
        RAW + package("DATA") + DISPLAY,
    ],
)
def test_the_corrected_data_are_found(write, text):
    assert_allclose(read_load(write(text, "a.cti")).gamma, GAMMA)


def test_an_unknown_keyword_may_give_the_reference(write):
    assert_allclose(read_load(write(package("DATA", "0,0\n0,0", "Z0 75"), "a.cti")).gamma, 0.2)


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        (package("RAW_DATA"), "line 1: NAME RAW_DATA is uncorrected"),
        (DISPLAY + package("raw_data"), "RAW_DATA is uncorrected"),
        (package("MEMORY", "0,1\n1,0") + package("DATA"), "MEMORY, is left out"),
        (package("DATA") + "CITIFILE A.01.00\nNAME DATA\n", "line 13: left out"),
    ],
)
def test_doubts(write, text, doubt):
    with pytest.warns(UserWarning, match=doubt):
        assert_allclose(read_load(write(text, "a.cti")).gamma, GAMMA)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (DISPLAY, "line 1: NAME FORMATTED holds the display's values.*no phase"),
        (STATE, "at most an instrument's state"),
        (STATE + package("CAL_SET", arrays=("E[1]",)), "line 5: no DATA line names S"),
        (package("DATA").replace("\nBEGIN", ""), "'0.1,0.2' is not a CITI statement"),
        (package("DATA", more="VAR C MAG two"), "line 3: .*not a CITI statement"),
    ],
)
def test_refusals(write, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_load(write(text, "a.cti"))


def test_each_setting_has_its_own_best_package(write):
    arrays = ("S[1,1]", "S[2,1]", "S[1,2]", "S[2,2]")
    runs = [("RAW_DATA", 1, 0.4), ("DATA", 1, 0.1), ("MEMORY", 2, 0.2)]
    text = STATE + "".join(
        package(name, f"{x},0\n{x},0", f"CONSTANT C {c}", arrays) for name, c, x in runs
    )
    sweep = read_sweep(write(text, "a.cti"))
    assert sweep.controls[:, 0].tolist() == [1, 1, 2, 2]
    assert_allclose(sweep.s[::2, 0, 0], [0.1, 0.2])
