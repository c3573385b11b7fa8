from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.fitting.datasets import Examples
from jaxmatch.fitting.neural.losses import row_losses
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
