"""Users' own models: what works, and what is refused with its cure."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import jaxmatch as jm
from tests.helpers import Reactance

LOAD = 0.5j / (1 + 0.5j)


class Equinox(eqx.Module):
    layers: eqx.nn.MLP
    scale: jax.Array
    bend: object
    repeats: int = 2

    @property
    def domain(self):
        return Reactance().domain

    def s_params(self, frequency, controls):
        for _ in range(self.repeats):
            controls = self.bend(controls)
        return Reactance(self.scale + 0 * self.layers(jnp.ones(1))[0]).s_params(frequency, controls)


class NNX(nnx.Module):
    domain = Reactance().domain

    def __init__(self):
        self.scale = nnx.Param(jnp.array(2.0))

    def s_params(self, frequency, controls):
        return Reactance(self.scale[...]).s_params(frequency, controls)


def setting(model):
    return jm.match_load(model, 2e9, LOAD, solver=jm.solvers.Grid(points=4001)).controls[0]


@pytest.mark.smoke
def test_an_equinox_module_with_functions_among_its_leaves():
    model = Equinox(eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0)), jnp.array(2.0), jnp.negative)
    value, slopes = eqx.filter_jit(eqx.filter_value_and_grad(setting))(model)
    np.testing.assert_allclose([setting(model), value, slopes.scale], [-0.5, -0.5, 0.25], atol=0.01)
    cases = jm.make_scenarios(model, 5)
    assert (
        jm.evaluate(
            model, cases, jm.match_load(model, cases.frequency, cases.gamma_load)
        ).compliance
        == 1
    )


def test_a_flax_nnx_module():
    value, slopes = jax.jit(jax.value_and_grad(setting))(NNX())
    np.testing.assert_allclose([value, slopes.scale[...]], [-0.5, 0.25], atol=0.01)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: s.reshape(*s.shape[:-2], 4), r"shape \(\.\.\., 2, 2\).*gave \(7, 4\)"),
        (lambda s: s.T, r"gave \(2, 2, 7\)"),
        (lambda s: (s.real, s.imag), "one array"),
        (abs, "must return complex"),
        (np.conj, "jax.numpy in place of NumPy"),
        (lambda s: s if s.real.sum() > 0 else -s, "jnp.where in place of if"),
    ],
)
def test_a_wrong_s_params_is_named_with_its_cure(spoil, message):
    class Spoilt(NamedTuple):
        domain = Reactance().domain

        def s_params(self, frequency, controls):
            return spoil(Reactance().s_params(frequency, controls))

    with pytest.raises(ValueError, match=f"Spoilt.s_params.*{message}"):
        setting(Spoilt())
