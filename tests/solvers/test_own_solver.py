"""A solver from outside the package gets every path of the matcher."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import struct

import jaxmatch as jm
from jaxmatch.solvers import Solver, Step
from tests.helpers import Reactance, Shrinking, compilations

X = np.linspace(-3, 3, 40)
LOADS = 1j * X / (2 + 1j * X)


@pytest.mark.smoke
def test_it_gets_batching_the_status_and_its_counts(strict):
    with pytest.warns(UserWarning, match="1 of 42 rows"):
        result = jm.match_load(Reactance(), 2e9, [*LOADS, 0.5, np.nan], solver=Shrinking())
    np.testing.assert_allclose(result.controls[:40, 0], -X, atol=2e-3)
    assert result.status.tolist() == [0] * 40 + [jm.Status.NO_MATCH, jm.Status.INVALID]
    assert result.iterations[40] == Shrinking.iterations > result.iterations[:40].max()
    np.testing.assert_array_equal(result.evaluations[:41], 16 * (result.iterations[:41] + 1))


def test_it_works_alone_in_jit_and_in_any_pool():
    def match(loads, **options):
        return jm.match_load(Reactance(), 2e9, loads, solver=Shrinking(), **options).controls

    usual = match(LOADS)
    np.testing.assert_allclose(match(LOADS[0]), usual[0], atol=1e-5)
    np.testing.assert_allclose(jax.jit(match)(LOADS), usual, atol=1e-5)
    np.testing.assert_allclose(match(LOADS, pool=jm.Pool(memory=50_000)), usual, atol=1e-5)


def test_it_gets_levels_and_other_goals(rational):
    controls = [replace(each, levels=np.arange(11)) for each in rational.domain.controls]
    bank = rational.replace(domain=jm.Domain(rational.domain.band, controls))
    frequency = np.array([1.7e9, 1.71e9])
    loads = jm.recover_load(bank.s_params(frequency, [2.0, 6.0]), 0)
    options = {"objective": "gain", "across": "mean"}
    result = jm.match_load(bank, frequency, loads, solver=Shrinking(), **options)
    best = jm.match_load(bank, frequency, loads, solver="grid", **options)
    np.testing.assert_array_equal(result.controls, best.controls)


class Fixed(Solver):
    def init(self, problem, key):
        return Step({"key": key, "gamma": problem.reflection(jnp.zeros(1))}, jnp.zeros(1), False)

    def step(self, problem, state, key):
        return Step(state, jnp.ones(self.size) * self.value, True)


class Plain(Fixed):
    def __init__(self, value, size=1):
        self.value, self.size = value, size


@dataclass(frozen=True)
class Frozen(Fixed):
    value: float
    size: int = 1


@struct.dataclass
class Flax(Fixed):
    value: float
    size: int = 1


@pytest.mark.parametrize("kind", [Plain, Frozen, Flax])
def test_any_kind_of_class_works_and_new_settings_compile_nothing(kind):
    assert jm.match_load(Reactance(), 2e9, 0, solver=kind(1.0)).controls == 1
    with compilations() as found:
        result = jm.match_load(Reactance(), 2e9, 0, solver=kind(9.0))
    assert not found
    assert result.controls == 4


def test_mistakes_are_named():
    class NoStep(Solver):
        init = Fixed.init

    class Tuple(Fixed):
        def init(self, problem, key):
            return None, jnp.zeros(1), True

    class Changing(Fixed):
        def init(self, problem, key):
            return Step(0, jnp.zeros(1), False)

        def step(self, problem, state, key):
            return Step(0.5, jnp.zeros(1), True)

    mistakes = {
        "needs a method 'step'": NoStep(),
        "must return a jaxmatch.solvers.Step": Tuple(),
        r"controls of shape \(1,\)": Plain(1.0, size=2),
        r"init gives int32\[\] and step gives float32\[\]": Changing(),
        "or an object": Plain,
    }
    for message, solver in mistakes.items():
        with pytest.raises(ValueError, match=message):
            jm.match_load(Reactance(), 2e9, 0, solver=solver)
