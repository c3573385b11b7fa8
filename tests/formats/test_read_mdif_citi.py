from itertools import product

import numpy as np
import pytest
import skrf
from numpy.testing import assert_allclose, assert_array_equal
from skrf.networkSet import NetworkSet

from jaxmatch.io.read import read_load, read_sweep

S = [[0.1, 0.3], [0.2, 0.4]]
PARTS = "% F n11x n11y n21x n21y n12x n12y n22x n22y\n"
BLOCK = f"BEGIN ACDATA\n# MHz S RI R 50\n{PARTS}1500 0.1 0 0.2 0 0.3 0 0.4 0\nEND\n"
ONE_PORT = (
    "CITIFILE A.01.00\nVAR FREQ MAG 2\nDATA {}\nSEG_LIST_BEGIN\nSEG 2e9 1e9 2\nSEG_LIST_END\n"
)


def write(folder, name, text):
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.parametrize(
    "block",
    [
        BLOCK,
        BLOCK.lower().replace(".", ",").replace("\n", " ! remark\n\t"),
        BLOCK.replace("# MHz S RI R 50", "# AC ( MHZ S MA R 50 FC 1 0 )"),
        "BEGIN b\n% freq(real) S[2,2](complex) k(real) S[1,2](complex)\n"
        "% S[2,1](complex) S[1,1](complex)\n1.5e9 0.4 0 7 0.3 0\n0.2 0 0.1 0\nEND\n",
    ],
)
def test_mdif_layouts(tmp_path, block):
    text = f'VAR Cp(real) = 2 pF\nVAR dut = "a"\n{block}var Cp(1)="500fF"\nVAR dut = "b"\n{block}'
    sweep = read_sweep(write(tmp_path, "a.mdf", text))
    assert (sweep.names, sweep.units, sweep.controls.tolist()) == (("Cp",), ("pF",), [[0.5], [2]])
    assert_array_equal(sweep.frequency, [1.5e9, 1.5e9])
    assert_allclose(sweep.s, [S, S])


@pytest.mark.parametrize(
    "body",
    [
        "% freq Y[1,1](complex)\n1e9 0.01 0",
        "% freq Z[1,1](complex)\n1e9 100 0",
        "% freq S[1,1](complex) PortZ[1](complex)\n1e9 0 0 100 0",
        "# GHz S RI R 100\n% F n11x n11y\n1 0 0",
    ],
)
def test_100_ohm_in_mdif(tmp_path, body):
    assert_allclose(read_load(write(tmp_path, "a.mdf", f"BEGIN b\n{body}\nEND")).gamma, [1 / 3])


@pytest.mark.parametrize("name", ["a.mdf", "a.cti"])
def test_a_reference_for_each_port(tmp_path, name):
    written = skrf.network.renormalize_s(np.array([S], complex), 50, [25, 75])[0].real
    labels = ["S[1,1]", "S[1,2]", "S[2,1]", "S[2,2]", "PortZ[1]", "PortZ[2]"]
    values = [*written.ravel(), 25, 75]
    if name == "a.mdf":
        lines = ["BEGIN b", f"% freq {' '.join(labels)}", "1e9", *(f"{x} 0" for x in values), "END"]
    else:
        lines = ["CITIFILE A.01.00", "VAR FREQ MAG 1", *(f"DATA {label} RI" for label in labels)]
        lines += ["VAR_LIST_BEGIN\n1e9\nVAR_LIST_END", *(f"BEGIN\n{x},0\nEND" for x in values)]
    assert_allclose(read_sweep(write(tmp_path, name, "\n".join(lines))).s[0], S, atol=1e-12)


def test_mdif_as_scikit_rf_writes_it(tmp_path):
    s = np.random.default_rng(0).uniform(-0.3, 0.3, (2, 3, 2, 4)).view(complex)
    networks = [
        skrf.Network(f=[1e9, 2e9, 3e9], f_unit="Hz", s=own, name=f"c={c}", params={"c": c})
        for c, own in enumerate(s)
    ]
    NetworkSet(networks).write_mdif(str(tmp_path / "a.mdf"))
    sweep = read_sweep(tmp_path / "a.mdf")
    assert sweep.states.tolist() == [[0], [1]]
    assert_allclose(sweep.s, s.reshape(-1, 2, 2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BLOCK.replace("END", ""), "line 1: this block has no END"),
        (BLOCK.replace(" 0.4 0", ""), "line 4: expected 9"),
        (BLOCK.replace("# MHz S RI R 50", ""), "line 1: this block needs an option line"),
        (BLOCK.replace(" S RI", " Z RI"), "line 1: Z values may or may not"),
        (BLOCK.replace("0.3 0 0.4", "0 0 0"), "line 4: S12 and S22 were not measured"),
        (f"VAR c = 1\n{BLOCK}VAR c = x\n{BLOCK}", "line 11: c is 'x'"),
        (f"VAR c = 1\n{BLOCK}VAR d = 1\n{BLOCK}", "line 11: this state sets d"),
        (f"VAR c = 1\n{BLOCK}VAR c = 2\n", "line 7: .*no block"),
        (f"VAR c = 1.5\n{BLOCK}VAR c = 1,500\n{BLOCK}", "point.*comma"),
    ],
)
def test_faults_in_mdif(tmp_path, text, message):
    with pytest.raises(ValueError, match=f"a.mdf.*{message}"):
        read_sweep(write(tmp_path, "a.mdf", text))


@pytest.mark.parametrize("order", [("a", "b", "FREQ"), ("FREQ", "a", "b")])
def test_citi_pairs_each_row_with_its_setting(tmp_path, order):
    axes = {"a": [2, 1], "b": [3, 4, 5], "FREQ": [2e9, 1e9]}
    lines = ["CITIFILE A.01.01", "NAME tuner", "CONSTANT NBR_OF_PORTS 2"]
    lines += [f"VAR {name} MAG {len(axes[name])}" for name in order]
    lines += [f"DATA S[{entry}] RI" for entry in ("1,1", "2,1", "1,2", "2,2")]
    for name in order:
        lines += ["VAR_LIST_BEGIN", *map(str, axes[name]), "VAR_LIST_END"]
    rows = [dict(zip(order, row, strict=True)) for row in product(*map(axes.get, order))]
    for name, scale in (("a", 10), ("b", 10), ("FREQ", 1e10), ("a", -10)):
        lines += ["BEGIN", *(f"{row[name] / scale},0" for row in rows), "END"]
    sweep = read_sweep(write(tmp_path, "a.cti", "\n".join(lines)))
    assert (sweep.names, len(sweep)) == (("a", "b"), 12)
    assert_allclose(sweep.s[:, :, 0] * 10, sweep.controls)
    assert_allclose(sweep.s[:, 0, 1] * 1e10, sweep.frequency)


@pytest.mark.parametrize(
    ("data", "row"),
    [
        ("S RI", "0,0.1"),
        ("S[1,1] RI", "0 , 0.1"),
        ("s[1,1] magangle", "0,1;90"),
        ("S11 DBANGLE", "-20,90"),
        ("Z[1,1] RI", f"{50 * 0.99 / 1.01}, {10 / 1.01}"),
    ],
)
def test_citi_forms(tmp_path, data, row):
    load = read_load(write(tmp_path, "a.cti", f"{ONE_PORT.format(data)}BEGIN\n{row}\n{row}\nEND"))
    assert_array_equal(load.frequency, [1e9, 2e9])
    assert_allclose(load.gamma, [0.1j, 0.1j], atol=1e-12)


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ("BEGIN\n0,0\nEND", "line 7: 2 points are declared"),
        ("BEGIN\n0,0\n0,0", "line 7: this block has no END"),
        ("BEGIN\n0,1,0,2\n0,0\nEND", "line 8: expected two numbers"),
        ("BEGIN\n0,0\nnan,0\nEND", "line 9: .*not finite"),
        ("", "line 1: a VAR or DATA line has no list"),
        ("VAR c MAG 999999999", "over the limit"),
    ],
)
def test_faults_in_citi(tmp_path, block, message):
    with pytest.raises(ValueError, match=f"a.cti.*{message}"):
        read_load(write(tmp_path, "a.cti", ONE_PORT.format("S RI") + block))
