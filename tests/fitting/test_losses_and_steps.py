from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.fitting.datasets import Examples, forward_examples
from jaxmatch.fitting.neural.losses import row_losses
from jaxmatch.fitting.neural.soap import scale_by_soap
from jaxmatch.fitting.neural.training import make_optimizer
from tests.helpers import Reactance

PHASE = jm.Phase(10, 1.0)


def relative_term(loss, errors, targets, weights):
    batch, plain = Examples(None, jnp.array(targets), weights), jm.Recipe([PHASE], loss=loss)
    without, with_it = (
        row_losses(jnp.array(errors), batch, recipe, PHASE)
        for recipe in (plain, replace(plain, relative_weight=2.0))
    )
    return (with_it - without) / 2


def test_the_relative_loss_of_s_is_finite_where_a_part_is_zero():
    term = relative_term("distance", [[0.01], [0.003]], [[-0.497], [0.0]], jnp.ones(2))
    np.testing.assert_allclose(term, [0.02, 1.0], rtol=1e-5)


def test_the_relative_loss_of_a_setting_counts_from_its_lower_end():
    # Both errors are 0.8%, which is the knee.
    errors, targets = [[0.008], [-0.0008]], [[-0.004], [-0.904]]
    term = relative_term("reflection", errors, targets, jnp.ones((2, 2, 1)))
    np.testing.assert_allclose(term, np.log(2) / 2, rtol=1e-4)


def test_an_inverse_refuses_a_relative_loss_that_it_cannot_use():
    with pytest.raises(ValueError, match="only with loss='reflection'"):
        jm.fit_inverse(Reactance(), recipe=jm.Recipe([PHASE], relative_weight=0.1))


@pytest.mark.parametrize(("boost", "ratio"), [(0.0, 1), (0.25, 16)])
def test_a_boost_steps_further_along_a_flat_direction(boost, ratio):
    # The squares differ 256-fold, so the weak row and the weak column each gain 256 ** boost.
    gradient = jnp.diag(jnp.array([16.0, 1.0]))
    optimizer = make_optimizer(jm.Recipe([PHASE], decay_power=0), replace(PHASE, flat_boost=boost))
    step, _ = optimizer.update(gradient, optimizer.init(gradient), gradient)
    assert step[0, 0] < 0
    assert step[1, 1] / step[0, 0] == pytest.approx(ratio, rel=1e-3)


def test_opaque_rows_weigh_more():
    through = np.array([0.3, 0.7])[:, None, None] * [[0, 1], [1, 0]]
    weights = forward_examples(jm.Sweep([1e9, 1e9], [0, 1], through), 0.5).weights
    assert weights[0] / weights[1] == pytest.approx(np.sqrt(0.5 / 0.1))


def test_the_recovery_loss_is_the_error_of_s11_over_the_transmission():
    batch = Examples(None, np.array([[0, 0, 0.3, 0.4, 0, 0.18, 0, 0]]), np.zeros(1))
    errors = np.array([[0.03, 0.04, 1, 1, 1, 1, 1, 1]])
    loss = row_losses(errors, batch, jm.Recipe([PHASE]), replace(PHASE, recovery_weight=2.0))
    assert loss[0] == pytest.approx(2 * 0.05 / (0.5 * 0.18 + 0.01))


def test_soap_keeps_its_momentum_when_its_bases_turn():
    optimizer = scale_by_soap(b1=0.9, refresh_every=2)
    gradients = np.random.default_rng(0).normal(size=(5, 3, 2)).astype(np.float32)
    state, update = optimizer.init(gradients[0]), jax.jit(optimizer.update)
    for gradient in gradients:
        _, state = update(gradient, state)
    moments = jax.device_get(state.moments)
    expected = np.tensordot(0.1 * 0.9 ** np.arange(5)[::-1], gradients, 1)
    mean = moments.row_basis @ moments.mean @ moments.column_basis.T
    np.testing.assert_allclose(mean, expected, atol=1e-5)
