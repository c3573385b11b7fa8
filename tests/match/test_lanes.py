"""Sharing a batch out over the cores changes nothing but the time."""

import jax
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.match.batching import lanes
from tests.helpers import Reactance, float64


def loads(*shape):
    reactance = np.random.default_rng(0).uniform(-2, 2, shape)
    return 1j * reactance / (2 + 1j * reactance)


@pytest.mark.parametrize("cores", [1, 2, 3, 64])
def test_every_row_comes_back_in_its_place_from_few_lengths(cores, monkeypatch):
    lanes._threads()
    monkeypatch.setattr(lanes, "core_count", lambda: cores)
    lengths = set()

    def run(part, first, count):
        lengths.add(len(part))
        assert not part[count:].any()
        return part, first + np.arange(len(part))

    for total in (128, 129, 8192, 16_385, *np.random.default_rng(0).integers(128, 60_000, 20)):
        table = np.arange(1.0, 2 * total + 1).reshape(total, 2)
        joined, index = lanes.run_in_lanes(run, table)
        np.testing.assert_array_equal(joined, table)
        np.testing.assert_array_equal(index, np.arange(total))
    assert lengths <= {128, 512, 2048, 8192}


@pytest.mark.smoke
def test_a_swarm_draws_the_same_numbers_in_any_part():
    gamma, solver = loads(100, 170), jm.solvers.SAPSO(particles=3, iterations=0)
    gamma[99, 5] = np.nan
    with pytest.warns(UserWarning, match="1 of 17000 rows"):
        parts, whole = (
            jm.match_load(Reactance(), 2e9, gamma, solver=solver, key=jax.random.key(1), pool=pool)
            for pool in (None, jm.Pool())
        )
    assert isinstance(parts.controls, jax.Array)
    assert parts.status[99, 5] == jm.Status.INVALID
    np.testing.assert_allclose(parts.controls, whole.controls, atol=1e-5)


@pytest.mark.smoke
def test_a_callers_trace_and_settings_keep_the_work_in_its_thread():
    assert lanes.can_use_lanes()
    inside = []
    jax.jit(lambda: inside.append(lanes.can_use_lanes()))()
    assert inside == [False]
    with float64():
        result = jm.match_load(Reactance(), 2e9, loads(200), solver="grid")
        assert result.controls.dtype == np.float64
