"""Maury tuner files: their layouts, and their way from `jaxmatch fit` to `jaxmatch match`."""

import csv
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmatch.cli.main import main
from jaxmatch.io.read import read_sweep
from jaxmatch.measurements import Sweep
from tests.formats.test_read_samples import MEASURED, needs_measured
from tests.formats.writers import Dialect, tun, tunx

TUN = """Tuner file Adaptive Modeling
Embedding: none
1 carriage, num_axis = 3

Freq     2.00000 GHz,  2 positions, default Gamma =  0.00000  0.00000
Range L P1 P2, Cal Time = 8.1 Sec
Position    100     0  5000
 0.10000  0.01000  0.20000  0.02000  0.30000  0.03000  0.40000  0.04000
Position    200    40  5000
-0.10000  0.01000  0.20000  0.02000  0.30000  0.03000  0.40000  0.04000
"""
TUNX = """Maury Swept Tuner file Adaptive v1.0
Carriage 1, 2 bands, Cal Time = 8.1 sec
Band 1, 8.0 to 9.0 GHz, 2 freqs, 1 positions
Band 1, Posn 1: 100 5000 70
8.000000000     0.1  90.0   0.2  -720.0 0.3  0.0 0.4  180.0
9.000000000     0.1  90.0   0.2  -720.0 0.3  0.0 0.4  180.0
Band 2, 10.0 to 10.0 GHz, 1 freqs, 1 positions
Band 2, Posn 1: 200 4000 80
10.000000000    0.1  90.0   0.2  -720.0 0.3  0.0 0.4  180.0
"""


@pytest.mark.parametrize("name", ["a.tun", "a.txt"])
def test_positions_under_each_frequency(write, name):
    with pytest.warns(UserWarning, match="probe2 never moves.* 5000 steps"):
        sweep = read_sweep(write(TUN, name))
    assert (sweep.names, sweep.units) == (("carriage", "probe1"), ("steps", "steps"))
    assert sweep.controls.tolist() == [[100, 0], [200, 40]]
    assert sweep.frequency.tolist() == [2e9, 2e9]
    assert_allclose(sweep.s[0], np.array([[0.1, 0.3], [0.2, 0.4]]) * (1 + 0.1j))


def test_a_folder_of_calibrations_shares_its_motors(write, tmp_path):
    write(TUN, "low.tun")
    write(TUN.replace("2.00000", "6.00000").replace("5000", "4000"), "high.tun")
    sweep = read_sweep(tmp_path)
    assert sweep.controls[:, 2].tolist() == [4000, 5000, 4000, 5000]
    assert sweep.frequency.tolist() == [6e9, 2e9, 6e9, 2e9]


def test_frequencies_under_each_position(write):
    sweep = read_sweep(write(TUNX, "a.tunx"))
    assert (sweep.controls[:, 0].tolist(), list(sweep.frequency / 1e9)) == (
        [100, 100, 200],
        [8, 9, 10],
    )
    assert_allclose(sweep.s, [[[0.1j, 0.3], [0.2, -0.4]]] * 3, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TUN.replace("2 positions", "3 positions"), "line 5: expected 3 positions here, found 2"),
        (TUN[:-20], "line 10: expected 8 numbers"),
        (TUN.replace("40  5000", "40"), "line 9: expected 3 motors"),
        (TUN + "Harmonic 2\n", "line 11: 'Harmonic 2' does not belong"),
        (TUNX.replace("2 freqs", "3 freqs"), "line 4: expected 3 rows"),
        (TUNX + "Carriage 2, 1 band\n", "line 10: each carriage"),
        ("Tuner file\n", "no positions"),
    ],
)
def test_faults(write, text, cause):
    with pytest.raises(ValueError, match=f"a.tun.*{cause}"):
        read_sweep(write(text, "a.tun"))


def test_an_embedding_is_pointed_out(write):
    with pytest.warns(UserWarning, match="line 2: .*cable.s2p"):
        read_sweep(write(TUN.replace("none", "cable.s2p").replace(" 0  5000", " 0  4000"), "a.tun"))


def slide_screw(frequency, controls):
    """A lossless line with a probe on it, whose reflection grows as it nears the line."""
    size, turn = 0.85 * np.exp(-controls[..., -1] / 1500), controls[..., 0] * frequency * 3.3e-12
    through = np.sqrt(1 - size**2) * 1j
    rows = [[size * np.exp(1j * turn), through], [through, size * np.exp(-1j * turn)]]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))


def fit_and_match(folder, source, frequency, gamma):
    rows = (f"{f:.0f} {z.real} {z.imag}\n" for f, z in zip(frequency, gamma, strict=True))
    (folder / "load.s1p").write_text("# Hz S RI R 50\n" + "".join(rows))
    model, out = str(folder / "tuner.safetensors"), folder / "settings.csv"
    assert not main(["fit", str(source), "--out", model])
    assert not main(["match", model, str(folder / "load.s1p"), "--out", str(out)])
    return list(csv.DictReader(out.read_text().splitlines()))


def test_from_fit_to_match(tmp_path):
    grid = np.array(list(product((2e9, 2.1e9), range(0, 1001, 50), [5000], range(0, 3001, 300))))
    sweep = Sweep(grid[:, 0], grid[:, 1:], slide_screw(grid[:, 0], grid[:, 1:]))
    source, other = (
        each(tmp_path, sweep, Dialect(np.random.default_rng(0))) for each in (tun, tunx)
    )
    # Both formats give the same sweep, so one fit serves both.
    with pytest.warns(UserWarning, match="probe1 never moves"):
        first, second = read_sweep(source), read_sweep(other)
    assert first.domain == second.domain
    for field in ("frequency", "controls", "s"):
        assert_allclose(getattr(first, field), getattr(second, field), rtol=0, atol=1e-10)
    frequency, load = np.array([2e9, 2.1e9]), np.array([0.5j, -0.4 - 0.3j])
    rows = fit_and_match(tmp_path, source, frequency, load)
    assert [row["status"] for row in rows] == ["OK", "OK"]
    found = np.array([[row["carriage (steps)"], row["probe2 (steps)"]] for row in rows], float)
    (s11, s12), (s21, s22) = slide_screw(frequency, found).transpose(1, 2, 0)
    assert (abs(s11 + s12 * s21 * load / (1 - s22 * load)) < 0.02).all()


@needs_measured
def test_the_measured_files():
    folder = MEASURED / "slide_screw_tuner"
    both, converted = read_sweep(folder / "two_frequencies.tun"), read_sweep(folder)
    low = both[both.frequency == 2.01e9]
    assert (len(both), low.controls[:, :2].tolist()) == (1293, converted.controls.tolist())
    assert_allclose(low.s, converted.s)
    with pytest.warns(UserWarning, match="not passive|probe1 never moves"):
        wide = read_sweep(folder / "sweep_8_to_12ghz.tunx")
    assert (wide.domain.names, len(wide.states), len(wide)) == (("carriage", "probe2"), 386, 15826)
