"""Tables in .xlsx files."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxmatch.domain import Control, Domain
from jaxmatch.formats import problems, workbook
from jaxmatch.formats.numerals import is_number
from jaxmatch.io.read import read_load, read_readings, read_sweep
from tests.helpers import ROOT

LABELS = ["Frequency (MHz)", "re", "im"]
LOAD = [LABELS, [1500, 0.125, -0.25], [1600.5, 1e-7, 0.5]]
GAMMA = [0.125 - 0.25j, 1e-7 + 0.5j]
NOTES = [["Operator", "Jo"], ["Start frequency", 1500], ["Points", 2]]
SHEET = "xl/worksheets/sheet1.xml"


@pytest.fixture
def book(tmp_path):
    """Saves each list of rows as a sheet."""

    def save(*sheets, name="a.xlsx", hidden=()):
        made = openpyxl.Workbook()
        made.remove(made.active)
        for index, rows in enumerate(sheets):
            sheet = made.create_sheet(f"S{index}")
            sheet.sheet_state = "hidden" if index in hidden else "visible"
            for row in rows:
                sheet.append(row)
        made.save(tmp_path / name)
        return tmp_path / name

    return save


def patched(path, old, new, part=SHEET):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old in parts[part]
    parts[part] = parts[part].replace(old, new)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize(
    "sheets",
    [
        [LOAD],
        [[["Dipole; 20 m"], [], *([None, None, *row] for row in LOAD), [], []]],
        [[[*LABELS, "when", "note"], [*LOAD[1], datetime.date(2024, 1, 2), 'a;\n"b'], LOAD[2]]],
        [[LABELS, ["1500", "0,125", "-0,25"], ["1600,5", "1e-7", "0,5"]]],
        [[[",".join(map(str, row))] for row in LOAD]],
        [[["f", "re", "im"], ["MHz"], *LOAD[1:]]],
        [[], LOAD, []],
        [NOTES, LOAD],
    ],
)
def test_a_load_however_it_is_laid_out(book, sheets):
    load = read_load(book(*sheets))
    assert_array_equal(load.frequency, [1.5e9, 1.6005e9])
    assert_array_equal(load.gamma, GAMMA)


@pytest.mark.parametrize("letter", "bcdefgjlm")
def test_an_export_that_was_saved_as_a_workbook(book, letter):
    (path,) = (ROOT / "tests" / "data" / "instruments").glob(f"{letter}_*")
    delimiter = {"e": "\t", "f": "\t", "m": ";"}.get(letter, ",")
    rows = [line.split(delimiter) for line in path.read_text("cp1252").splitlines()]
    saved = book([[float(x) if is_number(x.strip()) else x for x in row] for row in rows])
    reader = read_sweep if letter in "fg" else read_load
    for field, values in vars(reader(path)).items():
        assert_array_equal(getattr(reader(saved), field), values)


def test_the_file_is_read_afresh_when_it_changes(book):
    read_load(book(LOAD))
    assert read_load(book([LABELS, [1500, 0.375, -0.25]])).gamma == [0.375 - 0.25j]


def test_sheets(book):
    assert_array_equal(read_load(book(LOAD, LOAD[:2], hidden=[1])).gamma, GAMMA)
    assert_allclose(read_load(book([["Z0 (ohm)", 75]], [LABELS, [1500, 0, 0]])).gamma, [0.2])
    with pytest.raises(ValueError, match="the sheets 'S0', 'S2' could each be the table"):
        read_load(book(LOAD, NOTES, LOAD))


def test_a_sheet_that_declares_too_few_rows(book):
    assert_array_equal(read_load(patched(book(LOAD), b'"A1:C3"', b'"A1:C2"')).gamma, GAMMA)


def test_formulas_count_by_their_saved_values(book):
    rows = [LABELS, [1500, "=1/8", -0.25]]
    with pytest.raises(ValueError, match="formulas have no saved values"):
        read_load(book(rows))
    with zipfile.ZipFile(book(rows)) as archive:
        empty = archive.read(SHEET).split(b"</f>")[1].split(b"</c>")[0]
    with pytest.raises(ValueError, match="formulas have no saved values"):
        read_load(patched(book(rows), empty, b"<v>0</v>"))
    assert read_load(patched(book(rows), empty, b"<v>0.125</v>")).gamma == GAMMA[:1]


def test_readings_keep_their_rows(book):
    rows = [[*LABELS, "Cp (fF)"], [1500, 0.1, 0, 500], [], [1600, "#N/A", 0, 2000]]
    readings = read_readings(book(rows), Domain((1e9, 2e9), (Control("Cp", 0, 10, "pF"),)))
    assert_array_equal(readings.controls[:, 0], [0.5, np.nan, 2])
    assert np.isnan(readings.gamma_in).tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("label", "shown", "unit", "expected"),
    [("C", '0.0\\ "fF"', "pF", 0.0004), ("C (%)", "0%", "%", 40), ("C (%)", '0.0"%"', "%", 0.4)],
)
def test_a_unit_in_a_number_format(book, label, shown, unit, expected):
    path = book([[*LABELS, label], [1500, 0.1, 0, 0.4]])
    made = openpyxl.load_workbook(path)
    made.active["D2"].number_format = shown
    made.save(path)
    domain = Domain((1e9, 2e9), (Control("C", 0, 100, unit),))
    assert read_readings(path, domain).controls.tolist() == [[expected]]


def test_a_fault_is_named_by_its_row(book):
    with pytest.raises(ValueError, match=r"a\.xlsx, line 5: 'high' is not a number"):
        read_load(book([[], *LOAD, [1700, "high", 0]]))


def write_sweeps(write, stems):
    for index, stem in enumerate(stems):
        write(f"# GHz S RI R 50\n1 0.{index} 0 .2 0 .3 0 .4 0", f"{stem}.s2p")


@pytest.mark.parametrize("stems", [("1", "2"), ("C=5_L=1", "C=7_L=1")])
@pytest.mark.parametrize("source", ["", "list.xlsx"])
def test_a_manifest(book, write, tmp_path, stems, source):
    write_sweeps(write, stems)
    rows = [[f"{stem}.s2p", c] for stem, c in zip(stems, (5.5, 7), strict=True)]
    book([["file", "C (pF)"], *rows], name="list.xlsx")
    sweep = read_sweep(tmp_path / source)
    assert (sweep.names, sweep.units, sweep.controls.tolist()) == (("C",), ("pF",), [[5.5], [7]])


def test_a_folder_of_workbooks(book, tmp_path, monkeypatch):
    labels = ["f (GHz)", *(f"s{entry}_{part}" for entry in (11, 21, 12, 22) for part in LABELS[1:])]
    for c in (1, 2):
        book([labels, [1, c / 10, 0, 0.2, 0, 0.3, 0, 0.4, 0]], name=f"c={c}.xlsx")
    assert_allclose(read_sweep(tmp_path).s[:, 0, 0], [0.1, 0.2])
    monkeypatch.setattr(problems, "MAX_BYTES", workbook.unpacked_size(tmp_path / "c=1.xlsx") + 99)
    with pytest.raises(ValueError, match=r"unpacked: .* bytes are over the limit"):
        read_sweep(tmp_path)


def test_workbooks_beside_a_whole_sweep_change_nothing(book, write, tmp_path):
    write_sweeps(write, ["c=1", "c=2"])
    book(LOAD, LOAD, name="antennas.xlsx")
    book(NOTES, name="notes.xlsx")
    write(b"PK\x03\x04", "cut.xlsx")
    assert read_sweep(tmp_path).names == ("c",)
    book([["file", "temperature"], ["c=1.s2p", 21], ["c=2.s2p", 22]], name="log.xlsx")
    with pytest.warns(UserWarning, match=r"log\.xlsx: not taken as the manifest"):
        assert read_sweep(tmp_path).names == ("c",)
    write("file,v\nc=1.s2p,1\nc=2.s2p,2\n")
    with pytest.warns(UserWarning, match=r"log\.xlsx: not taken as the manifest"):
        assert read_sweep(tmp_path).names == ("v",)


def test_a_workbook_that_may_hold_the_settings_is_no_stray(book, write, tmp_path):
    write_sweeps(write, "12")
    rows = [["file", "c"], ["1.s2p", 5], ["2.s2p", 7]]
    book(rows, rows)
    with pytest.warns(UserWarning, match="left out: .*could each be the table"):
        read_sweep(tmp_path)
    book(rows[1:])
    with pytest.raises(ValueError, match="a list of files needs a header"):
        read_sweep(tmp_path)


def test_limits_hold_before_the_workbook_is_parsed(book, monkeypatch):
    monkeypatch.setattr(openpyxl, "load_workbook", None)
    path = book([LABELS, *([f, 0, 0] for f in range(2000))])
    for module, limit, value, cause in [
        (problems, "MAX_BYTES", 2 * path.stat().st_size, "unpacked: .* bytes are over the limit"),
        (problems, "MAX_POINTS", 1000, "over the limit of 1,000 points"),
        (workbook, "MAX_PART_BYTES", 1000, "over the limit of 1,000 bytes in one piece"),
    ]:
        with monkeypatch.context() as patch, pytest.raises(ValueError, match=cause):
            patch.setattr(module, limit, value)
            read_load(path)


def test_what_is_no_sound_workbook(book, write):
    whole = book(LOAD).read_bytes()
    entities = b'<!DOCTYPE x [<!ENTITY a "b">]><worksheet'
    for content, cause in [
        (whole[: len(whole) // 2], "damaged"),
        (patched(book(LOAD), b"</sheetData>", b"").read_bytes(), "damaged"),
        (patched(book(LOAD), b"<worksheet", entities).read_bytes(), "damaged"),
        (whole.replace(b"xl/workbook", b"xl/document"), "an archive"),
        (b"\xd0\xcf\x11\xe0 as an .xls begins", "save it as .xlsx or CSV"),
        (book([]).read_bytes(), "expected a header"),
    ]:
        with pytest.raises(ValueError, match=f"b.xlsx: .*{cause}"):
            read_load(write(content, "b.xlsx"))
