"""Sharing a batch out over the cores changes nothing but the time."""

import contextlib
import threading

import jax
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.match.batching import lanes
from jaxmatch.solvers.pool import CHUNK
from tests.helpers import Reactance, compilations, float64


def loads(*shape):
    reactance = np.random.default_rng(0).uniform(-2, 2, shape)
    return 1j * reactance / (2 + 1j * reactance)


@pytest.mark.parametrize("cores", [1, 2, 3, 64])
def test_every_row_comes_back_in_its_place(cores, monkeypatch):
    lanes._threads()
    monkeypatch.setattr(lanes, "core_count", lambda: cores)

    def run(first, size):
        assert size <= CHUNK
        return first + np.arange(size)

    for total in (
        0,
        2,
        128,
        CHUNK,
        2 * CHUNK + 1,
        *np.random.default_rng(0).integers(2, 60_000, 20),
    ):
        joined = np.concatenate(lanes.run_in_lanes(run, total))
        np.testing.assert_array_equal(joined, np.arange(total))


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
def test_a_callers_settings_keep_the_work_in_its_thread():
    with float64():
        result = jm.match_load(Reactance(), 2e9, loads(20_000), solver=jm.solvers.Grid(7))
        on_grid = np.linspace(-4, 4, 7)
        assert np.isin(result.controls, on_grid).all()
        assert not np.isin(np.float32(on_grid), on_grid).all()


@pytest.mark.smoke
@pytest.mark.parametrize(("block", "points"), [(contextlib.nullcontext, 9), (float64, 11)])
def test_each_phase_compiles_once_and_beside_the_caller_where_it_can(block, points, monkeypatch):
    threads, compile_ahead = [], jax.stages.Lowered.compile

    def noting(lowered, *options):
        threads.append(threading.current_thread())
        return compile_ahead(lowered, *options)

    with block():
        jm.match_load(Reactance(), 2e9, loads(5), solver=jm.solvers.Grid(5))
        monkeypatch.setattr(jax.stages.Lowered, "compile", noting)
        with compilations("backend_compile") as found:
            for _ in range(2):
                jm.match_load(Reactance(), 2e9, loads(20_000), solver=jm.solvers.Grid(points))
    assert len(found) == 3
    assert len(threads) == (0 if block is float64 else 3)
    assert threading.current_thread() not in threads
