import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxmatch.io.read import read_sweep


def write_states(folder, stems, gain=0.2):
    """One file a state, with its place in the list as S11 in hundredths."""
    for index, stem in enumerate(stems):
        rows = (f"{f + index} {index / 100} 0 {gain} 0 0.3 0 0.4 0\n" for f in (1600, 1500))
        (folder / f"{stem}.s2p").write_text("# MHz S RI R 50\n" + "".join(rows))


@pytest.mark.parametrize(
    ("stems", "names", "units", "states"),
    [
        ("cs=1.5_cp=2 cp=3_cs=10", "cp cs", ("", ""), [[2, 1.5], [3, 10]]),
        ("tuner2_cs=1.5pf_cp=2 tuner2_cs=10pF_cp=3", "cs cp", ("pF", ""), [[1.5, 2], [10, 3]]),
        ("Cp1p5pF_Cs2pF Cp10pF_Cs2pF", "Cp Cs", ("pF", "pF"), [[1.5, 2], [10, 2]]),
        ("Cp1p5pFCs2pF Cp2pFCs3pF", "Cp Cs", ("pF", "pF"), [[1.5, 2], [2, 3]]),
        ("cp_1.5_cs_2 CP_2_CS_3", "CP CS", ("", ""), [[1.5, 2], [2, 3]]),
        ("C1_5pF_C2_1pF C1_6pF_C2_2pF", "C1 C2", ("pF", "pF"), [[5, 1], [6, 2]]),
        ("c1=1,5_c2=-2 c1=2_c2=1e-1", "c1 c2", ("", ""), [[1.5, -2], [2, 0.1]]),
        ("c_p=1_c_s=2 c_p=2_c_s=3", "c_p c_s", ("", ""), [[1, 2], [2, 3]]),
        ("c=500fF c=1pF c=2pF c=1.1nF", "c", ("pF",), [[0.5], [1], [2], [1100]]),
        ("m2_1-2GHz_009 m2_1-2GHz_010", "setting", ("",), [[9], [10]]),
        ("state-2 state-10", "state", ("",), [[2], [10]]),
        ("bias_-2V bias_-1V", "bias", ("V",), [[-2], [-1]]),
        ("v-1 v0 v1", "v", ("",), [[-1], [0], [1]]),
        ("2 10", "setting", ("",), [[2], [10]]),
    ],
)
def test_settings_in_names(tmp_path, stems, names, units, states):
    write_states(tmp_path, stems.split())
    sweep = read_sweep(tmp_path)
    assert (sweep.names, sweep.units) == (tuple(names.split()), units)
    assert sweep.controls[::2].tolist() == states
    assert_allclose(sweep.s[::2, 0, 0] * 100, range(len(states)))
    assert_array_equal(sweep.frequency[:4], [1500e6, 1600e6, 1501e6, 1601e6])


@pytest.mark.parametrize(
    ("stems", "message"),
    [
        ("a_1_2 a_2_3", "unclear|several numbers"),
        ("1_2 2_3", "several numbers"),
        ("cp1_5pF cp2_5pF", "unclear"),
        ("L4n7 L5n6", "unclear"),
        ("l=4n7 l=5n6", "unclear"),
        ("c=1_5pF c=2_5pF", "unclear"),
        ("bias-1V bias-2V", "minus sign"),
        ("v1 v2 vm1", "vm1.s2p: the name is not built like"),
        ("1_open 2_open 3_short", "3_short.s2p: the name is not built like"),
        ("cp=1_cs=1 cp=2_cs=1 cp=3", "cp=3.s2p.*others set cp, cs"),
        ("c=1pF c=2pF c=3V", "c=3V.s2p.*unit V"),
        ("c=1pF c=2pF c=3", "c=3.s2p.*no unit"),
        ("c=1_s=on c=2_s=off", "as a number"),
        ("low high", "hold no settings"),
        ("", "no two-port files"),
    ],
)
def test_unclear_names_are_refused(tmp_path, stems, message):
    write_states(tmp_path, stems.split())
    with pytest.raises(ValueError, match=message):
        read_sweep(tmp_path)


def test_strays_are_passed_over(tmp_path):
    write_states(tmp_path, ["c=1", "c=2"])
    for name in ("._c=1.s2p", "notes.txt", "antenna.s1p", "plot.png", "broken.csv"):
        (tmp_path / name).write_bytes(b"\0\5\x16\7")
    (tmp_path / "settings.csv").write_text("frequency_hz,c,gamma_re,gamma_im\n1e9,1,0,0\n")
    (tmp_path / "old").mkdir()
    assert read_sweep(tmp_path).states.tolist() == [[1], [2]]
    write_states(tmp_path, ["thru"])
    with pytest.warns(UserWarning, match=r"thru\.s2p: left out"):
        assert len(read_sweep(tmp_path)) == 4


def test_a_files_own_setting_must_be_that_of_its_name(write):
    text = "c (nF),f_ghz,s11,s21,s12,s22\n0.0011,1,0.1j,0.2j,0.2j,0.3j"
    assert read_sweep(write(text, "c=1.1pF.csv")).controls.tolist() == [[0.0011]]
    with pytest.raises(ValueError, match=r"c in the file is not the 1\.2 of its name"):
        read_sweep(write(text, "c=1.2pF.csv"))


def test_a_counter_is_no_control(tmp_path):
    write_states(tmp_path, ["run1_cp5", "run2_cp6"])
    with pytest.warns(UserWarning, match="'run' only counts"):
        assert read_sweep(tmp_path).states.tolist() == [[5], [6]]


def test_one_warning_for_a_whole_folder(tmp_path):
    write_states(tmp_path, ["c=1", "c=2", "c=3"], gain=2)
    with pytest.warns(UserWarning, match="not passive.*2 more") as caught:
        read_sweep(tmp_path)
    assert len(caught) == 1


def test_one_setting_with_two_results_is_refused(tmp_path):
    write_states(tmp_path, ["a_c=1"])
    write_states(tmp_path, ["b_c=1"])
    with pytest.warns(UserWarning, match="b_c=1.*repeated from.*a_c=1"):
        assert len(read_sweep(tmp_path)) == 4
    write_states(tmp_path, ["b_c=1"], gain=0.5)
    with pytest.raises(ValueError, match="a control is missing"):
        read_sweep(tmp_path)


@pytest.mark.parametrize(
    "manifest",
    [
        "file,Cs (pF),Cp (pF)\na1.s2p,1.5,2\nb.s2p,3,1\n",
        "Bench 2\n\nCs [pf];Cp [pf];Sweep;Note\n3;1;B.S2P;ok\n;;;\n1,5;2;.\\a1.s2p\n",
        "file,Cs,Cp\n-,pF,pF\na1.s2p,1.5,2\nb.s2p,3,1\n",
        ",Filename,Cs,Cp\n0,a1,1.5 pF,2pF\n1,b,3000 fF,1pF\n",
    ],
)
@pytest.mark.parametrize("source", ["", "list.csv"])
def test_manifests(tmp_path, manifest, source):
    write_states(tmp_path, ["a1", "b"])
    (tmp_path / "list.csv").write_text(manifest)
    sweep = read_sweep(tmp_path / source)
    assert (sweep.names, sweep.units) == (("Cs", "Cp"), ("pF", "pF"))
    assert sweep.controls[::2].tolist() == [[1.5, 2], [3, 1]]
    assert_allclose(sweep.s[::2, 0, 0], [0, 0.01])


@pytest.mark.parametrize(
    ("row", "error", "cause"),
    [
        ("c.s2p,2", FileNotFoundError, "no such file"),
        ("a.s2p,2", ValueError, "listed twice"),
        ("b.s2p,", ValueError, "c is missing"),
        ("b.s2p,two", ValueError, "not a number"),
        ("b.s2p,2,5", ValueError, "3 cells"),
    ],
)
def test_faults_in_a_manifest(tmp_path, row, error, cause):
    write_states(tmp_path, "ab")
    (tmp_path / "list.csv").write_text(f"file,c\na.s2p,1\n{row}\n")
    with pytest.raises(error, match=f"list.csv, line 3: .*{cause}"):
        read_sweep(tmp_path)


@pytest.mark.parametrize("text", ["s1.s2p,5\ns2.s2p,7\n", "file,c\ns1.s2p,low\ns2.s2p,high\n"])
def test_a_faulty_manifest_is_no_stray(tmp_path, text):
    write_states(tmp_path, ["s1", "s2"])
    (tmp_path / "list.csv").write_text(text)
    with pytest.raises(ValueError, match=r"list\.csv, line .*needs a header"):
        read_sweep(tmp_path)


def test_a_file_that_the_manifest_forgot(tmp_path):
    write_states(tmp_path, "ab")
    (tmp_path / "list.csv").write_text("file,c\na.s2p,1\n")
    with pytest.warns(UserWarning, match=r"b\.s2p: left out"):
        assert len(read_sweep(tmp_path)) == 2


@pytest.mark.parametrize(
    "text", ["file,C\n", "Bench 2\nC (pF);File name\n;\n", "forward,reverse,C", "file,C\na.s2p,\n"]
)
def test_a_manifest_without_sweeps(write, text):
    with pytest.raises(ValueError, match=r"a\.csv, line \d: this manifest lists no sweeps"):
        read_sweep(write(text))
