"""The files in tests/data/inputs, and measurements by other people where they are present."""

from pathlib import Path

import numpy as np
import pytest
import skrf
from numpy.testing import assert_allclose, assert_array_equal

from jaxmatch.io.read import read_load, read_sweep

INPUTS = Path(__file__).parents[1] / "data" / "inputs"
ONE_PORTS, TWO_PORTS = INPUTS / "one_port", INPUTS / "two_port"
MEASURED = Path(__file__).parents[3] / "shared" / "measured"
GAMMA = np.array([0.1 + 0.2j, 0.3 + 0.4j, 0.5 + 0.6j])
needs_measured = pytest.mark.skipif(not MEASURED.is_dir(), reason="no ../shared/measured")


@pytest.mark.parametrize(
    "name",
    [
        *("decimal_comma", "utf16", "options_reordered", "latin1", "utf8_bom"),
        *("lowercase_options", "no_space_after_hash", "indented_options", "two_option_lines"),
    ],
)
def test_one_ports_read_like_the_clean_file(name):
    load = read_load(ONE_PORTS / f"{name}.s1p")
    assert_array_equal(load.frequency, [1.5e9, 1.6e9, 1.7e9])
    assert_allclose(load.gamma, GAMMA)


@pytest.mark.parametrize(
    ("name", "megahertz", "states"),
    [
        ("UPPERCASE.S2P", [1500, 1600, 1700], [[]]),
        ("v2_information_block.s2p", [1500, 1600], [[]]),
        ("v2_order_12_21.s2p", [1500, 1600], [[]]),
        ("v2_order_21_12.s2p", [1500, 1600], [[]]),
        ("noise_block.s2p", [1500, 1600, 1700], [[]]),
        ("descending.s2p", [1500, 1600, 1700], [[]]),
        ("overlapping_segments.s2p", [1500, 1600, 1650, 1700, 1750, 1850], [[]]),
        ("frequency_only.cti", [1500, 1600], [[]]),
        ("noise_block.mdf", [1500, 1600, 1700], [[1], [2]]),
        ("comment_after_begin.mdf", [1500, 1600, 1700], [[1], [2]]),
    ],
)
def test_two_ports_read_like_the_clean_file(name, megahertz, states):
    sweep = read_sweep(TWO_PORTS / name)
    assert_array_equal(sweep.frequency, np.tile(megahertz, len(states)) * 1e6)
    assert_array_equal(sweep.controls, np.repeat(states, len(megahertz), axis=0))
    assert_allclose(sweep.s, np.broadcast_to([[0.1, 0.3], [0.2, 0.4]], sweep.s.shape))


def test_another_reference_is_renormalised():
    load = read_load(ONE_PORTS / "reference_75_ohm.s1p")
    assert_allclose(load.gamma, (GAMMA + 0.2) / (1 + 0.2 * GAMMA))


def test_a_repeated_frequency_is_kept_and_named():
    with pytest.warns(UserWarning, match="line 4.*1600 MHz.*repeated") as caught:
        load = read_load(ONE_PORTS / "repeated_frequency.s1p")
    assert_allclose(load.gamma[1:3], [0.3 + 0.4j, 0.31 + 0.41j])
    assert caught[0].filename == __file__


def test_a_reflection_above_one_is_kept():
    with pytest.warns(UserWarning, match="line 2.*not passive"):
        assert abs(read_load(ONE_PORTS / "gamma_above_one.s1p").gamma[0]) == pytest.approx(1.004)


def test_no_option_line_means_the_defaults():
    with pytest.warns(UserWarning, match="GHz, S, MA"):
        load = read_load(ONE_PORTS / "no_option_line.s1p")
    assert load.frequency[0] == 1500e9
    assert load.gamma[0] == pytest.approx(0.1 * np.exp(1j * np.radians(0.2)))


@pytest.mark.parametrize(
    ("name", "cause"),
    [("forward_only", "S12 and S22 were not measured"), ("power_sweep", "one frequency")],
)
def test_what_is_no_tuner_sweep_is_refused(name, cause):
    with pytest.raises(ValueError, match=f"{name}.s2p, line 2: .*{cause}"):
        read_sweep(TWO_PORTS / f"{name}.s2p")


@needs_measured
def test_the_phase_shifter():
    sweep = read_sweep(MEASURED / "phase_shifter")
    assert_array_equal(sweep.states[:, 0], [*range(0, 180, 10), 181])
    (last,) = (MEASURED / "phase_shifter").glob("*181.s2p")
    assert_allclose(sweep.s[-1001:], skrf.io.Touchstone(last).s)


@needs_measured
def test_the_slide_screw_tuner():
    sweep = read_sweep(MEASURED / "slide_screw_tuner")
    assert (len(sweep), sweep.names, sweep.frequency[0]) == (648, ("carriage", "probe"), 2.01e9)
    assert sweep.controls[-1].tolist() == [9300, 5000]
    assert sweep.s[-1, 1, 0] == 0.3555 + 0.90275j


@needs_measured
def test_the_antenna():
    load = read_load(MEASURED / "antenna" / "gnss_patch.s1p")
    assert (len(load.gamma), load.frequency[0], load.frequency[-1]) == (5001, 1e9, 2e9)
