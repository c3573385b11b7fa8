import jax
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.benchmark import workload
from jaxmatch.benchmark.baseline import plain_vmap
from jaxmatch.benchmark.measure import measure
from jaxmatch.benchmark.precision import FORMATS, with_operands
from jaxmatch.benchmark.workload import CASES
from tests.helpers import Reactance, numpy_gamma, numpy_s


class Walk(jm.solvers.Solver):
    """Steps of 1 from -4, for at most 6."""

    iterations = 6

    def init(self, problem, key):
        return self.step(problem, np.array([-5.0], np.float32), key)

    def step(self, problem, state, key):
        return jm.solvers.Step(state + 1, state + 1, problem.cost(state + 1) < 0.01, 1)


def test_the_baseline_stops_each_scenario_at_its_match_or_its_last_step():
    # A load of 1 - jx is matched by a series reactance of x; this reading is taken at 1.
    needed = np.array([-4, -1, 4])
    z = 1 + 1j * (1 - needed)
    found = plain_vmap(
        Reactance(), np.full(3, 2e9), (z - 1) / (z + 1), np.ones((3, 1)), solver=Walk()
    )
    assert found.controls[:, 0].tolist() == [-4, -1, 2]
    assert found.done.tolist() == [True, True, False]
    assert found.evaluations.tolist() == [2, 5, 8]


def test_compliance_is_on_the_true_circuit_for_every_row_of_a_long_batch(tuner):
    cases, case = workload.scenarios(False), CASES["auto"]
    np.testing.assert_array_equal(case.inputs(9500)[2][9000:], cases.controls[:500])
    tuned = numpy_gamma(numpy_s(tuner, cases.frequency, cases.best_controls), cases.gamma_load)
    matched = np.sum(abs(tuned) < 0.2) + np.sum(abs(cases.gamma_in[:500]) < 0.2)
    controls = np.concatenate([cases.best_controls, cases.controls[:500]])
    assert case.compliance(controls) == pytest.approx(matched / 9500, abs=3 / 9500)


def test_any_loads_are_uniform_within_their_disc():
    loads = CASES["auto-any-loads"].inputs()[1]
    assert 0.899 < abs(loads).max() <= 0.9 and abs(loads.mean()) < 0.02
    assert np.mean(abs(loads) < 0.45) == pytest.approx(1 / 4, abs=0.02)


def test_only_a_lack_of_memory_becomes_a_row(monkeypatch):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(workload, "match_batch", fail)
    for error in (MemoryError(), jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: 9 GB")):  # noqa: B007
        assert measure("auto", CASES["auto"], 10, 0)[0].remark == "out of memory"
    error = jax.errors.JaxRuntimeError("INTERNAL: something else")
    with pytest.raises(jax.errors.JaxRuntimeError):
        measure("auto", CASES["auto"], 10, 0)


def test_operands_are_rounded_in_a_network_that_has_run_before(compact, cases):
    def error(model):
        return np.mean(abs(model.s_params(cases.frequency, cases.controls) - exact))

    exact = compact.s_params(cases.frequency, cases.controls)
    tf32, bf16 = (error(with_operands(compact, each, native=False)) for each in FORMATS)
    # Half a unit in the last place is 6e-8 in float32, 5e-4 in TF32 and 4e-3 in bfloat16.
    assert error(compact) < 1e-6 < 5e-5 < tf32 < 5e-4 < bf16


@pytest.mark.parametrize("operands", FORMATS)
def test_a_gpu_is_asked_for_the_format_in_both_networks(operands, compact):
    def both(model, features):
        return model.network(features), model.inverse(features)

    traced = jax.jit(both).trace(with_operands(compact, operands, native=True), np.ones((4, 3)))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert text.count(f"lhs_precision_type = {operands}") == text.count("dot_general") == 10
