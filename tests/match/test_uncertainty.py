import jax
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch import Status
from jaxmatch.match.uncertainty import SIGMAS
from tests.helpers import numpy_gamma, numpy_s, random_loads, visible

NOISE = 4e-4


@pytest.mark.parametrize("name", ["compact", "rational"])
def test_ok_rows_comply_and_a_second_reading_mends_most_others(request, tuner, name):
    model = request.getfixturevalue(name)
    cases = jm.make_scenarios(tuner, 1000, key=jax.random.key(8), noise=NOISE)
    result = jm.match_batch(model, *visible(cases), noise=NOISE)
    first = jm.evaluate(tuner, cases, result)
    assert first.compliance < 0.96
    assert first.ok_compliance >= 0.998
    assert first.marked_ok >= 0.83
    # Every load here can be matched, so a failure must not be passed off as a fact about the load.
    assert np.mean(result.status == Status.NO_MATCH) <= 0.003
    again = jm.read_again(tuner, cases, result.controls, key=jax.random.key(9), noise=NOISE)
    second = jm.match_batch(model, *visible(again), noise=NOISE)
    assert jm.evaluate(tuner, again, second).compliance >= 0.975


def test_the_error_is_the_furthest_that_a_misreading_can_move_the_result(rational, cases):
    result = jm.match_batch(rational, *visible(cases), noise=1e-3)
    present, tuned = (
        numpy_s(rational, cases.frequency, c) for c in (cases.controls, result.controls)
    )
    circle = SIGMAS * 1e-3 * np.exp(2j * np.pi * np.arange(720) / 720)[:, None]
    echo = cases.gamma_in + circle - present[:, 0, 0]
    loads = echo / (present[:, 0, 1] * present[:, 1, 0] + echo * present[:, 1, 1])
    furthest = abs(numpy_gamma(tuned, loads) - np.asarray(result.gamma)).max(axis=0)
    bounded = np.asarray(result.gamma_error) < 1
    assert bounded.mean() > 0.8
    np.testing.assert_allclose(result.gamma_error[bounded], furthest[bounded], rtol=0.02)


def test_a_reading_through_an_open_is_uncertain_and_leads_out_of_it(tuner, rational, cases):
    blind = jm.read_again(tuner, cases, cases.controls * [1, 0], key=jax.random.key(0))
    result = jm.match_batch(rational, *visible(blind))
    assert (result.status == Status.UNCERTAIN).all()
    again = jm.read_again(tuner, blind, result.controls, key=jax.random.key(0))
    assert jm.evaluate(tuner, again, jm.match_batch(rational, *visible(again))).compliance > 0.99


def test_a_models_own_error_makes_rows_uncertain(rational, cases):
    rough = rational.replace(
        accuracy=rational.accuracy.replace(sigma=rational.accuracy.sigma + 0.01)
    )
    sure, unsure = (jm.match_batch(model, *visible(cases)).status for model in (rational, rough))
    assert np.mean(sure == Status.OK) > 0.98
    assert np.mean(unsure == Status.UNCERTAIN) > 0.3


def test_a_known_load_near_the_limit_is_uncertain_on_a_rough_model(rational):
    rough = rational.replace(accuracy=rational.accuracy.replace(sigma=np.float32(0.01)))
    result = jm.match_load(rough, 1.8e9, random_loads(200))
    over = abs(result.gamma) - 0.2
    close = (over > 0) & (over < result.gamma_error)
    assert close.any()
    assert (result.status[close] == Status.UNCERTAIN).all()
    assert (result.status[over > result.gamma_error] == Status.NO_MATCH).all()
