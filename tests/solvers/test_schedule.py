"""The accelerators' schedule: its loop turns, counted on the CPU, and its answers."""

from functools import partial

import jax
import jax.export
import numpy as np
import pytest

import jaxmatch as jm
from benchmarks.accelerators.loops import run_counted
from jaxmatch.benchmark.workload import CASES
from jaxmatch.solvers.pool import CPU_POOL, Demand
from tests.helpers import Reactance, Shrinking

X = np.linspace(-3, 3, 4000, dtype=np.float32)
LOADS = 1j * X / (2 + 1j * X)


def test_the_counter_tells_tested_turns_from_fixed_ones():
    def program(limit):
        def turn(x):
            x = jax.lax.fori_loop(0, 3, lambda _, x: x + 1, x)
            return jax.lax.cond(x > 100, lambda: -x, lambda: x)

        return jax.lax.while_loop(lambda x: x < limit, turn, 0)

    run = run_counted(jax.jit(program), 14)
    assert (run.result, run.turns, run.fixed_turns) == (15, 5 + 5, 15)


@pytest.mark.parametrize(
    ("name", "most_turns", "most_steps"),
    # The steps are the solver's own limit, and under a stride more for the last test.
    [
        ("auto", 30, 7 + 16 + 8),
        ("auto-any-loads", 60, 7 + 16 + 8),
        ("sapso", 130, 108),
        ("adam", 100, 508),
    ],
)
def test_9000_scenarios_take_few_turns_and_get_the_cpus_answers(
    compact, name, most_turns, most_steps
):
    case = CASES[name]
    run = run_counted(partial(case.match, pool=jm.Pool()), compact, *case.inputs())
    assert run.turns <= most_turns
    assert run.fixed_turns <= most_steps
    wide, cpu = (
        jax.tree.map(lambda x: x[:1000], run.result),
        case.match(compact, *case.inputs(1000)),
    )
    assert np.mean(wide.status == cpu.status) > 0.99
    assert np.mean(abs(wide.controls - cpu.controls).max(axis=1) < 1e-3) > 0.98
    assert np.mean(wide.evaluations == cpu.evaluations) > 0.97


@pytest.mark.parametrize("length", [9000, 9216, 100_000])
def test_a_rare_pass_takes_one_turn_however_many_rows_want_it(compact, length):
    buckets = jm.Pool(memory=2**40).buckets(compact, Demand(169, (1, 8, 72)), length)
    for wanted in np.geomspace(1, length, 200).astype(int):
        turns, slots, waiting = 0, 0, wanted
        for bucket in buckets:
            while waiting > bucket.until:
                turns, slots, waiting = turns + 1, slots + bucket.slots, waiting - bucket.slots
        assert waiting <= 0
        assert turns == 1
        assert slots <= max(9 * wanted, length / 72 + 128)


def test_a_pool_enlarges_a_bucket_as_well_as_caps_it(compact):
    def sizes(**settings):
        demand = Demand(50, (1, 2, 4, 8), rarity=24, steps="many")
        return [bucket.slots for bucket in jm.Pool(**settings).buckets(compact, demand, 8000)]

    assert sizes() == [8000, 4096, 2048, 1024]
    assert sizes(rows=150_000) == [3000, 2048, 1024]
    assert sizes(least=150_000) == [8000, 4096, 3000]
    assert sizes(least=10**9) == [8000]
    assert sizes(least=10**9, rows=500) == [10]
    assert sizes(memory=1) == [1]
    with pytest.raises(ValueError, match="least must be positive"):
        jm.Pool(least=0)


@pytest.mark.smoke
def test_a_users_solver_gets_the_same_answers_from_any_buckets():
    def match(pool):
        call = partial(jm.match_load, Reactance(), 2e9, solver=Shrinking(), pool=pool)
        return run_counted(call, LOADS)

    cpu, shrinking, capped = map(match, (CPU_POOL, jm.Pool(), jm.Pool(rows=16 * 700)))
    assert shrinking.turns < capped.turns < cpu.turns
    for run in shrinking, capped:
        np.testing.assert_allclose(run.result.controls, cpu.result.controls, atol=1e-5)
        np.testing.assert_array_equal(run.result.evaluations, cpu.result.evaluations)


@pytest.mark.smoke
@pytest.mark.parametrize("platforms", [["cpu"], ["tpu"], ["cuda", "cpu"]], ids=" and ".join)
def test_an_export_has_the_schedule_of_each_of_its_platforms(tmp_path, platforms):
    jm.export_matcher(Reactance(), tmp_path / "file", 9000, platforms=platforms, solver=Shrinking())
    exported = jax.export.deserialize(bytearray((tmp_path / "file").read_bytes()))
    text = exported.mlir_module()
    assert ("tensor<375x" in text) == ("cpu" in platforms)
    assert ("tensor<1536x" in text) == (platforms != ["cpu"])
    if "cpu" in platforms:
        loads = np.resize(LOADS, 9000)
        found = exported.call(np.full(9000, 2e9, "f"), loads, np.zeros((9000, 1), "f"))
        np.testing.assert_allclose(found["controls"][:, 0], -np.resize(X, 9000), atol=2e-3)
