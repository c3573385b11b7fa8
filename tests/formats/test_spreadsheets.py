"""Tables as people save them, and points that are missing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxmatch.domain import Control, Domain
from jaxmatch.formats.tables import table
from jaxmatch.io.read import read_load, read_readings, read_sweep

CLEAN = "f_mhz,re,im\n950,-0.1,0.2\n1500,0.3,-0.4\n"
NOTED = "note,f_mhz,re,im\na,950,-0.1,0.2\nb,1500,0.3,-0.4\n"
MARKDOWN = "| f_mhz | re | im |\n|---:|:-:|---|\n| 950 | -0.1 | 0.2 |\n| 1500 | 0.3 | -0.4 |\n"
PARTS = "s11_re,s11_im,s21_re,s21_im,s12_re,s12_im,s22_re,s22_im"


@pytest.fixture(params=[1, 1000], autouse=True)
def batch(request, monkeypatch):
    """Nothing may depend on where one batch of rows ends."""
    monkeypatch.setattr(table, "BATCH", request.param)


def assert_clean(load):
    assert_array_equal(load.frequency, [950e6, 1500e6])
    assert_allclose(load.gamma, [-0.1 + 0.2j, 0.3 - 0.4j])


@pytest.mark.parametrize(
    "text",
    [
        'f_hz,re,im\n"950,000,000",-0.1,0.2\n"1,500,000,000",0.3,-0.4',
        "f_khz;re;im\n950.000;-0,1;0,2\n1.500.000;0,3;-0,4",
        "f_mhz;re;im\n950,0;-0,1;0,2\n1.500,0;0,3;-0,4",
        'f_mhz,re,im\n950,-0.1,0.2\n"1,500",0.3,-0.4',
        "f_khz;re;im\n950 000;-0,1;0,2\n1\u202f500\u202f000;0,3;-0,4",
        "f_khz\tre\tim\n950'000\t-0.1\t0.2\n1'500'000.0\t0.3\t-0.4",
        'f,re,im\n950 MHz,-0.1,0.2\n"1,500.0 MHz",0.3,-0.4',
        "f_mhz,re,im\n950,(0.1),0.2\n1500,0.3,(0.4)",
        "f_mhz re im\n950 (0.1) 0.2\n1500 0.3 (0.4)",
        "f_mhz;re;im\n950;0,1-;0,2\n1500;0,3;0,4-",
        "f_mhz,re,im\n950,(-)0.1,0.2\n1500,0.3,(-0.4)",
        f"```csv\n{CLEAN}```\n",
        f"Here it is:\n\n~~~\n{CLEAN}~~~\n\nThe band is 950, 1500 MHz.\n",
        MARKDOWN,
        NOTED.replace("a,", '"two\nlines",'),
        f"# Antenna\n```\n{MARKDOWN}```",
        CLEAN.replace("1500", "f_mhz,re,im\n1500"),
    ],
)
def test_spellings_read_like_the_clean_file(write, text):
    assert_clean(read_load(write(text)))


@pytest.mark.parametrize(
    "text",
    [
        f"{CLEAN}Total,0.2,-0.2",
        f"{CLEAN}\n,,\nTOTAL:,2 rows\n",
        f"{NOTED}Total,2450,0.2,-0.2",
        f"{NOTED}Total (2 rows),2450,0.2,-0.2",
        f"{NOTED}Grand total,,0.2,-0.2",
        f"{NOTED}Average,1225,0.1,-0.1",
        f"{CLEAN}Min,-0.1,-0.4\nMax,0.3,0.2\n",
        f"{MARKDOWN}| **Total** | 0.2 | -0.2 |",
        "f_mhz,re,im,\n950,-0.1,0.2,\n1500,0.3,-0.4,\n2450,0.2,-0.2,Summe",
    ],
)
def test_a_total_is_no_measurement(write, text):
    with pytest.warns(UserWarning, match=r"a\.csv, line \d: .*total"):
        assert_clean(read_load(write(text)))


def test_a_total_without_a_label(write):
    with pytest.warns(UserWarning, match="line 5: .*total"):
        load = read_load(write("f_mhz,re,im\n1,0.1,0.1\n2,0.2,-0.3\n4,0.1,0.1\n7,0.4,-0.1\n"))
    assert_array_equal(load.frequency, [1e6, 2e6, 4e6])


def test_notes_that_only_sound_like_statistics(write):
    text = "f_mhz,re,im,note\n1,0,0,min\n2,0,0,average\n3,0,0,\n4,0,0,max\n"
    assert len(read_load(write(text)).gamma) == 4


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('f_mhz,re,im\n"1,500",0.1,0\n"1,600",0.1,0', "line 2: .*ambiguous.*thousands"),
        ("f_hz;re;im\n1.500.000;0.1;0", "ambiguous.*thousands"),
        ("f_hz;re;im\n1.500.000;0;0\n1,600,000;0;0", "line 3: .*thousands"),
        ("f_hz,re,im\n1,500,000,0.1,0", "line 2: 5 cells.*thousands"),
        ("f_hz re im\n1 500 000 0.1 0", "line 2: 5 cells.*thousands"),
        ('f_mhz,re,im,note\n1,0,0,"a\n2,0,0,b"\n3,0,0,c', "line 2: a quotation mark"),
        ('note,f_mhz,re,im\n"a,1,0,0\nb",2,0,0', "line 2: a quotation mark"),
        (f"```\n{CLEAN}```\n1600,0,0", "line 6: this row lies outside"),
        (f"{CLEAN}f_ghz,mag,deg\n2,0.1,0", "a second table"),
        (f"{CLEAN}# f_ghz,re,im\n2,0.1,0\n3,0.1,0", "frequency column, found 2"),
    ],
)
def test_ambiguities_are_named(write, text, cause):
    with pytest.raises(ValueError, match=f"a.csv.*{cause}"):
        read_load(write(text))


def test_brackets_beside_minus_signs_are_ambiguous(write):
    with pytest.raises(ValueError, match=r"line 3: '\(0.3\)' is ambiguous"):
        read_load(write("f_mhz,re,im\n950,-0.1,0.2\n1500,(0.3),0\n"))


def sweep_rows(count):
    return [[row // 5, 1 + row % 5, row / 100, 0, 0.2, 0, 0.3, 0, 0.4, 0] for row in range(count)]


def as_csv(rows):
    return "\n".join([f"c,f_ghz,{PARTS}", *(",".join(map(str, row)) for row in rows)])


@pytest.mark.parametrize("gap", ["", "NaN", "#N/A", "-nan(ind)", "inf"])
@pytest.mark.parametrize("column", [0, 1, 7])
def test_a_point_with_a_gap_is_dropped(write, gap, column):
    rows = sweep_rows(10)
    rows[3][column] = gap
    with pytest.warns(UserWarning, match=r"a\.csv, line 5: .* missing.*1 of 10"):
        sweep = read_sweep(write(as_csv(rows)))
    assert_allclose(sweep.s[:, 0, 0] * 100, [0, 1, 2, 4, 5, 6, 7, 8, 9])


def test_many_gaps_are_refused(write):
    rows = sweep_rows(10)
    for row in rows[2:5]:
        row[4] = ""
    with pytest.raises(ValueError, match=r"a\.csv, line 4: .*3 of 10 points"):
        read_sweep(write(as_csv(rows)))


@pytest.mark.parametrize(
    ("name", "text", "line"),
    [
        ("a.s1p", "# Hz S RI R 75\n1 -0.2 0\n2 nan nan\n3 -0.2 0", 3),
        ("a.s1p", "# Hz Z MA R 50\n1 1 0\n2 1.#QNAN 0\n3 1 0", 3),
        ("a.mdf", "BEGIN b\n% freq S[1,1](complex)\n1 0 0\n2 NaN 0\n3 0 0\nEND", 4),
        (
            "a.cti",
            "CITIFILE A\nVAR FREQ MAG 3\nDATA S RI\nSEG_LIST_BEGIN\nSEG 1 3 3\nSEG_LIST_END\n"
            "BEGIN\n0,0\nnan,0\n0,0\nEND",
            9,
        ),
    ],
)
def test_gaps_in_other_formats(write, name, text, line):
    with pytest.warns(UserWarning, match=f"{name}, line {line}: a value is missing"):
        load = read_load(write(text, name))
    assert_array_equal(load.frequency, [1, 3])
    assert_allclose(load.gamma, 0, atol=1e-15)


def test_readings_keep_a_gap_but_not_a_total(write):
    domain = Domain((1e9, 2e9), (Control("c", 0, 9),))
    with pytest.warns(UserWarning, match="line 5: .*total"):
        readings = read_readings(
            write("f_ghz,c,R,X\n1,1,50,0\n1,2,,0\n2,3,75,0\nTotal,6,,"), domain
        )
    assert_allclose(readings.gamma_in, [0, np.nan, 0.2], atol=1e-15)
    assert_array_equal(readings.controls, [[1], [2], [3]])


def test_a_repeat_beside_words_that_never_change(write):
    with pytest.warns(UserWarning, match="repeated"):
        assert len(read_load(write("f_mhz,re,im,dut\n1,0,0,whip\n1,0.05,0,whip")).gamma) == 2


def test_a_manifest_with_a_total(write, tmp_path):
    for name in "ab":
        write("# GHz S RI R 50\n1 .1 0 .2 0 .3 0 .4 0", f"{name}.s2p")
    write('file,steps\na.s2p,900\nb.s2p,"1,200.5"\nTotal,"2,100.5"\n')
    with pytest.warns(UserWarning, match="line 4: .*total"):
        assert read_sweep(tmp_path).states.tolist() == [[900], [1200.5]]
