import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.match.uncertainty import ANYWHERE
from jaxmatch.planning.interpolation import interpolate

DENSE = np.linspace(0.7e9, 1.2e9, 1001)


def antenna(frequency, centre=0.9e9, q=6.0, ohms=20.0, delay=0.0):
    z = ohms * (1 + 1j * q * (frequency / centre - centre / frequency))
    return (z - 50) / (z + 50) * np.exp(-2j * np.pi * frequency * delay)


def measured(points, spacing=np.linspace, **parts):
    frequency = spacing(0.7e9, 1.2e9, points)
    return jm.Load(frequency, antenna(frequency, **parts))


def test_an_antenna_behind_a_cable_is_followed_round_the_circle():
    load, truth = measured(51, delay=35e-9), antenna(DENSE, delay=35e-9)  # 126 degrees a step
    gamma, error = interpolate(load, DENSE)
    assert abs(np.interp(DENSE, load.frequency, load.gamma) - truth).max() > 0.4
    assert abs(gamma - truth).max() < 1e-3
    assert error.max() < 0.01


def test_the_error_covers_the_truth_on_random_antennas():
    rng, trusted = np.random.default_rng(1), 0
    for index in range(300):
        points = int(10 ** rng.uniform(0.7, 2.5))
        parts = {"centre": rng.uniform(0.8e9, 1.1e9), "q": 10 ** rng.uniform(0.3, 2)}
        parts |= {"ohms": rng.uniform(5, 150), "delay": rng.uniform(0, 0.6) * (points - 1) / 0.5e9}
        load = measured(points, np.geomspace if index % 3 else np.linspace, **parts)
        gamma, error = interpolate(load, DENSE)
        if error.max() < ANYWHERE:
            trusted += 1
            assert (abs(gamma - antenna(DENSE, **parts)) <= error + 0.005).all(), (points, parts)
    assert trusted > 100


@pytest.mark.parametrize(
    "load",
    [measured(11, q=80, centre=0.925e9), measured(51, delay=80e-9), measured(2)],
    ids=["a resonance between two points", "over half a turn a step", "two points"],
)
def test_sparse_points_say_nothing_between_them(load):
    assert interpolate(load, np.array([0.927e9]))[1] == ANYWHERE
    gamma, error = interpolate(load, load.frequency)
    np.testing.assert_array_equal(gamma, load.gamma)
    assert not error.any()


def test_a_gap_between_dense_segments_is_doubted():
    frequency = np.r_[np.linspace(0.7e9, 0.8e9, 41), np.linspace(1.1e9, 1.2e9, 41)]
    _, error = interpolate(jm.Load(frequency, antenna(frequency)), np.array([0.751e9, 0.9e9]))
    assert error[0] < 1e-3
    assert error[1] == ANYWHERE


def test_noise_on_a_matched_load_is_not_taken_for_sparseness():
    noise = 0.003 * np.random.default_rng(0).normal(size=(201, 2)) @ [1, 1j]
    assert interpolate(jm.Load(np.linspace(0.7e9, 1.2e9, 201), noise), DENSE)[1].max() < 0.05


def test_repeats_are_averaged_and_nothing_is_extrapolated():
    load = jm.Load(np.array([3e9, 1e9, 2e9, 2e9]), np.array([0.3, 0.1, 0.19, 0.21]))
    gamma, _ = interpolate(load, np.array([0.9e9, 1.5e9, 2e9, 3.1e9, np.nan]))
    np.testing.assert_allclose(gamma, [np.nan, 0.15, 0.2, np.nan, np.nan])


def test_a_target_may_turn_either_way():
    source = measured(51, delay=8e-9)
    gamma, error = interpolate(jm.Load(source.frequency, source.gamma.conj()), DENSE, False)
    assert abs(gamma - antenna(DENSE, delay=8e-9).conj()).max() < 1e-3
    assert error.max() < 0.01
    assert interpolate(measured(51, delay=70e-9), DENSE, False)[1].max() == ANYWHERE
