import pickle

import numpy as np
import pytest
import skrf
from numpy.testing import assert_allclose

from jaxmatch.formats import problems
from jaxmatch.io.read import read_load, read_sweep

OPTIONS = "# MHz S RI R 50\n"
ROW = " 0.1 0 0.2 0 0.3 0 0.4 0\n"
S = np.array([[0.1, 0.3], [0.2, 0.4]])


def version_2(options, rows, keywords=""):
    return (
        f"[Version] 2.1\n{options}\n[Number of Ports] 2\n[Two-Port Data Order] 21_12\n"
        f"[Number of Frequencies] 1\n{keywords}[Network Data]\n{rows}\n[End]\n"
    )


def row_of(matrix):
    return "1500 " + " ".join(f"{z.real:.17g} {z.imag:.17g}" for z in matrix.T.ravel() + 0j)


def read(folder, name, text):
    (folder / name).write_text(text, encoding="utf-8")
    return (read_load if name.endswith("s1p") else read_sweep)(folder / name)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("parameter", "powers"),
    [("z", 1), ("y", -1), ("h", [[1, 0], [0, -1]]), ("g", [[-1, 0], [0, 1]])],
)
def test_other_parameters_are_normalised_in_version_1_only(tmp_path, parameter, powers, version):
    s = S * np.exp(1j * np.array([[0.3, 1], [2, -1]]))
    h = skrf.network.s2h(s[None], 50)[0]
    z = skrf.network.s2z(s[None], 50)[0]
    matrix = {"z": z, "y": np.linalg.inv(z), "h": h, "g": np.linalg.inv(h)}[parameter]
    options = f"# MHz {parameter} RI R 75"
    if version == 1:
        text = f"{options}\n{row_of(matrix / 75.0 ** np.array(powers))}"
    else:
        text = version_2(options, row_of(matrix))
    assert_allclose(read(tmp_path, "a.s2p", text).s[0], s, atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "# MHz H RI R 50\n1500 2 0 -1 0 1 0 0 0",
        "# MHz S RI R 75\n1500 0.4 0 0.6 0 0.6 0 0.4 0",
    ],
)
def test_a_series_resistor_has_no_z_matrix_but_reads(tmp_path, text):
    assert_allclose(read(tmp_path, "a.s2p", text).s[0], np.full((2, 2), 0.5), atol=1e-6)


@pytest.mark.parametrize(
    "template",
    [
        version_2("# MHz S RI R 50", "{}", "[Reference] 25\n 75 ! port 2\n"),
        "# MHz S RI R 25 75\n{}",
        "# MHz S RI\n{}\n! Gamma ! 0 1 0 1\n! Port Impedance 25 0\n! 75 0\n",
        "# MHz S RI\n{}\n! Port Impedance 25 0 0 0 0 0 75 0\n",
    ],
)
def test_a_reference_for_each_port(tmp_path, template):
    written = skrf.network.renormalize_s(S[None] + 0j, 50, [25, 75])[0]
    sweep = read(tmp_path, "a.ts", template.format(row_of(written)))
    assert_allclose(sweep.s[0], S, atol=1e-12)


@pytest.mark.parametrize("layout", ["Lower", "Upper"])
def test_triangular_matrices(tmp_path, layout):
    text = version_2(OPTIONS, "1500 0.1 0\n0.2 0 0.4 0", f"[Matrix Format] {layout}\n")
    assert_allclose(read(tmp_path, "a.ts", text).s[0], [[0.1, 0.2], [0.2, 0.4]])


@pytest.mark.parametrize(
    "text",
    [
        OPTIONS + "1600 0.1 0 0.2 0\n 0.3 0 0.4 0\n1500 0.1 0 0.2 0\n 0.3 0 0.4 0\n",
        OPTIONS + "1500" + ROW + "1500 0.7 0.6 69 0.38\n",
        OPTIONS + "1500, 0.1, 0, 0.2, 0, 0.3, 0, 0.4, 0\n",
        OPTIONS + "1500;0,1;0;0,2;0;0,3;0;0,4;0\n\x1a",
        "Tuner, bench 2\n\n#\n1.5D0" + ROW,
        version_2(OPTIONS, "1500\n0.1\n0 0.2 0 0.3 0 0.4 0\n[Noise Data]\n1600 0.7 0.6 69 19"),
    ],
)
@pytest.mark.parametrize("name", ["a.s2p", "a.ts"])
def test_layouts(tmp_path, name, text):
    sweep = read(tmp_path, name, text)
    assert sweep.frequency[0] == 1.5e9
    assert_allclose(sweep.s, np.broadcast_to(S, sweep.s.shape))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_encodings_and_line_endings(tmp_path, encoding, ending):
    text = "! 25 °C…\n# MHz S DB R 50\n1500\u00a0\u201320 90\n".replace("\n", ending)
    (tmp_path / "a.txt").write_bytes(text.encode(encoding))
    assert_allclose(read_load(tmp_path / "a.txt").gamma, [0.1j], atol=1e-15)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.s2p", OPTIONS + "1 .1 .2\n2 .1 .2\n3 .1 .2\n", "line 2: expected 9 numbers"),
        ("a.s1p", OPTIONS + "1500" + ROW, "line 2: expected 3 numbers"),
        ("a.s2p", OPTIONS + "1500" + ROW + "1600 0.1 0 0.2 0", "line 3: expected 9"),
        ("a.s2p", OPTIONS + "3" + ROW + "2" + ROW + "1 0.1 0 0.2 0", "line 4: expected 9"),
        ("a.s1p", OPTIONS + "1,500 0.1 0.2", "line 2: .*point.*comma"),
        ("a.s1p", OPTIONS + "1500 0.1 O.2", "line 2: 'O.2' is not a number"),
        ("a.s1p", OPTIONS + "1 0.1 0.2\n2 nan 0", "line 3: .*not finite"),
        ("a.s1p", OPTIONS + "-1 0.1 0.2", "line 2: the frequency is negative"),
        ("a.s1p", OPTIONS + "1 0 0\n# GHz S RI\n2 0 0", "line 3: this option line"),
        ("a.s1p", "# MHz S MA R 50\n1500 -12 30", "line 2: a magnitude is negative"),
        ("a.s1p", "# MHz S RI R 0\n1500 0 0", "line 1: R must"),
        ("a.s1p", "# MHz GHz S RI\n1500 0 0", "line 1: 'ghz' does not belong"),
        ("a.s1p", "MHz S RI R 50\n1500 0 0", "line 1: .*neither an option line nor data"),
        ("a.s1p", "", "no data"),
        ("a.s4p", OPTIONS, "4 ports"),
        ("a.s2p", "# MHz S DB R 50\n1500 -9 0 -9 0 0 0 0 0", "S12 and S22 were not measured"),
        ("a.s2p", "# MHz S RI R 75\n1500 .1 0 .2 0 0 0 0 0", "S12 and S22 were not measured"),
        ("a.ts", version_2(OPTIONS, "1" + ROW + "2" + ROW), "line 6: 1 frequencies are declared"),
        ("a.ts", version_2(OPTIONS, "1" + ROW, "[Reference] 50\n"), "line 7: 1 reference"),
        ("a.ts", version_2(OPTIONS, "1" + ROW, "[Mixed-Mode Order] D1,2 C1,2\n"), "line 7"),
        ("a.ts", "[Version] 2.0\n" + OPTIONS + "1" + ROW, "Two-Port Data Order"),
    ],
)
def test_faults_are_named(tmp_path, name, text, message):
    with pytest.raises(ValueError, match=f"{name}.*{message}") as caught:
        read(tmp_path, name, text)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("protocol", [0, 4])
def test_a_pickle_is_not_loaded(tmp_path, protocol):
    network = skrf.Network(f=[1e9], s=[0.1], f_unit="Hz")
    (tmp_path / "a.s1p").write_bytes(pickle.dumps(network, protocol))
    with pytest.raises(ValueError, match=r"a\.s1p"):
        read_load(tmp_path / "a.s1p")


def test_a_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"a\.s1p"):
        read_load(tmp_path / "a.s1p")


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_FILES", "MAX_POINTS"])
def test_limits_apply_before_parsing(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(problems, limit, 2)
    for index in range(3):
        (tmp_path / f"c={index}.s2p").write_text("# nonsense\n" * 3)
    with pytest.raises(ValueError, match="over the limit of 2"):
        read_sweep(tmp_path)
