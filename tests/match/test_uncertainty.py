import jax
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch import Status
from jaxmatch.backend.pairs import Pair
from jaxmatch.match.pipeline import Recovered, report
from jaxmatch.match.tolerance import strays
from jaxmatch.match.uncertainty import SIGMAS, LoadEstimate, estimate_load, judge, tuned_error
from jaxmatch.models.cables import Cables
from jaxmatch.reflection import TwoPort
from jaxmatch.rows import Rows
from tests.helpers import Reactance, compilations, numpy_gamma, numpy_s, random_loads, visible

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


def test_a_likely_load_is_solved_for_even_if_its_error_is_unbounded(tuner, rational, cases):
    # Clean readings that are declared noisy: each doubted load is in truth right.
    result = jm.match_batch(rational, *visible(cases), noise=0.01)
    doubted, kept = result.gamma_error == 2, result.gamma_load != 0
    assert (doubted & kept).sum() >= 10
    assert (doubted & ~kept).sum() >= 10
    assert (result.status[doubted] == Status.UNCERTAIN).all()
    # Worked out afresh: the reading at which the load would be infinite, in σ from this one.
    s = numpy_s(rational, cases.frequency, cases.controls)
    pole = s[:, 0, 0] - s[:, 0, 1] * s[:, 1, 0] / s[:, 1, 1]
    distance, passive = abs(cases.gamma_in - pole) / 0.01, abs(cases.gamma_load) < 0.999
    assert kept[passive & (distance > 1.05)].all()
    assert not kept[distance < 0.95].any()
    matched = abs(numpy_gamma(numpy_s(tuner, cases.frequency, result.controls), cases.gamma_load))
    assert np.mean(matched[doubted & kept] < 0.2) > 0.95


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


def circular(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def rms(values):
    return np.sqrt(np.mean(abs(values) ** 2, axis=0))


def with_sigma(model, sigma):
    accuracy = model.accuracy
    return model.replace(accuracy=accuracy.replace(sigma=accuracy.sigma + np.float32(sigma)))


def misread(s, reading):
    echo = reading - s[..., 0, 0]
    return echo / (s[..., 0, 1] * s[..., 1, 0] + echo * s[..., 1, 1])


@pytest.mark.parametrize("term", ["noise", "model, both", "model, known load"])
def test_the_error_is_three_sigma_of_a_monte_carlo(rational, cases, term):
    rng, sigma, size = np.random.default_rng(0), 1e-4, (600, len(cases.frequency))
    present = numpy_s(rational, cases.frequency, cases.controls)
    if term == "noise":
        result = jm.match_batch(rational, *visible(cases), noise=10 * sigma)
        loads = misread(present, cases.gamma_in + 10 * sigma * circular(rng, *size))
    elif term == "model, both":
        result = jm.match_batch(with_sigma(rational, sigma), *visible(cases))
        loads = misread(present + sigma * circular(rng, *size, 2, 2), cases.gamma_in)
    else:
        result = jm.match_load(with_sigma(rational, sigma), cases.frequency, cases.gamma_load)
        loads = cases.gamma_load
    tuned = numpy_s(rational, cases.frequency, result.controls)
    tuned = tuned + (term != "noise") * sigma * circular(rng, *size, 2, 2)
    ratio = result.gamma_error / (3 * rms(numpy_gamma(tuned, loads) - np.asarray(result.gamma)))
    linear = np.asarray(result.gamma_error) < 0.06
    assert linear.mean() > 0.3
    np.testing.assert_allclose(ratio[linear], 1.02, rtol=0.14)
    assert np.median(ratio[linear]) == pytest.approx(1, abs=0.04)


def test_the_models_error_through_the_load_recovery_is_that_of_a_monte_carlo(rational, cases):
    # Read at the match, where the load's echoes make the reading most sensitive to S.
    s = numpy_s(rational, cases.frequency, cases.best_controls)
    s = s[abs(s[:, 1, 0]) > 0.05]
    estimate = estimate_load(TwoPort.of(s), Pair.of(np.zeros(len(s))), 0.0, 1e-5)
    loads = misread(s + 1e-5 * circular(np.random.default_rng(0), 600, *s.shape), 0)
    np.testing.assert_allclose(estimate.error(), 3 * rms(loads - misread(s, 0)), rtol=0.12)


@pytest.mark.parametrize("known", [False, True], ids=["reading", "load"])
def test_the_error_for_a_tolerance_covers_a_monte_carlo_of_the_parts(tuner, rational, known):
    units = jm.make_units(tuner, 1000, key=jax.random.key(4), tolerance=0.003, largest_load=0.9)
    given = (units.gamma_load,) if known else (units.reflection(units.controls), units.controls)
    match = jm.match_load if known else jm.match_batch
    plain, result = (match(rational, units.frequency, *given, tolerance=t) for t in (0, 0.003))
    np.testing.assert_array_equal(plain.controls, result.controls)
    ratio = 3 * abs(units.reflection(result.controls) - result.gamma) / result.gamma_error
    ratio = np.asarray(ratio)[np.asarray(result.gamma_error) < 0.3]
    assert (0.7 if known else 0.4) < rms(ratio) < 1.1
    assert np.mean(ratio > 3) < 0.01


def test_ok_rows_comply_on_real_units_and_reading_again_settles_others(tuner, rational):
    units = jm.make_units(tuner, 1000, key=jax.random.key(5), tolerance=0.01)
    controls = units.controls
    for least in (0.22, 0.8):
        seen = units.frequency, units.reflection(controls), controls
        result = jm.match_batch(rational, *seen, tolerance=0.01)
        controls, ok = result.controls, np.asarray(result.status) == Status.OK
        assert ok.mean() > least
        assert np.mean(abs(units.reflection(controls))[ok] < 0.2) >= 0.995
        assert np.mean(result.status == Status.NO_MATCH) <= 0.005


def test_a_tolerance_is_a_row_of_numbers_that_compiles_once(rational, cases):
    first = jm.match_batch(rational, *visible(cases), tolerance=0.0)
    np.testing.assert_allclose(
        first.gamma_error, jm.match_batch(rational, *visible(cases)).gamma_error, rtol=0.01
    )
    with compilations() as found, pytest.warns(UserWarning, match="500 with a negative tolerance"):
        result = jm.match_batch(rational, *visible(cases), tolerance=[0.02, -0.02] * 500)
    assert not found
    np.testing.assert_array_equal(np.asarray(result.status) == Status.INVALID, [False, True] * 500)


def test_a_cables_delay_is_no_part_of_the_tuner(rational):
    cabled = rational.replace(cables=Cables(np.float32([4e-9, 7e-9])))
    # In the middle of the band these cables turn nothing.
    bare, behind = (
        strays(model, np.float32([[2, 4]]), np.float32(1.75e9), np.complex64(0.5j))
        for model in (rational, cabled)
    )
    np.testing.assert_allclose(behind, bare, rtol=1e-3)


def test_the_error_for_a_tolerance_has_derivatives_across_frequencies():
    def error(load, tolerance):
        loads = load.astype(complex) * np.complex64([1j, 0.1 + 1j])
        options = {"across": "mean", "tolerance": tolerance, "solver": jm.solvers.Grid(4001)}
        return jm.match_load(Reactance(), [1e9, 2e9], loads, **options).gamma_error.sum()

    compiled = jax.jit(jax.value_and_grad(error, (0, 1)))
    value, slopes = compiled(np.float32(0.4), np.float32(0.01))
    assert slopes[1] == pytest.approx(float(value) / 0.01, rel=1e-3)
    above, below = (compiled(np.float32(load), np.float32(0.01))[0] for load in (0.43, 0.37))
    assert slopes[0] == pytest.approx(float(above - below) / 0.06, rel=0.05)


def estimate(load, reach=0.0, bend=0.0):
    return LoadEstimate(*map(Pair.of, (load, reach, bend)))


@pytest.mark.parametrize(
    ("magnitude", "error", "load", "status"),
    [
        (0.1, 0.09, estimate(0), Status.OK),
        (0.1, 0.11, estimate(0), Status.UNCERTAIN),
        (0.3, 0.11, estimate(0), Status.UNCERTAIN),
        (0.3, 0.09, estimate(0), Status.NO_MATCH),
        # The load's error counts for more towards the rim, up to a hundred times.
        (0.5, 0.0, estimate(0, 0.06), Status.NO_MATCH),
        (0.5, 0.0, estimate(0.9, 0.06), Status.UNCERTAIN),
        (0.5, 0.0, estimate(0.9, 0.05), Status.NO_MATCH),
        (0.5, 0.0, estimate(1.1, 0.004), Status.UNCERTAIN),
        (0.5, 0.0, estimate(1.0, 0.002), Status.NO_MATCH),
        (0.5, 0.0, estimate(0, 0.2, 0.5), Status.UNCERTAIN),
        (3.0, 0.0, estimate(0, 0.0, 2.0), Status.UNCERTAIN),
    ],
)
def test_the_status_at_each_of_its_edges(magnitude, error, load, status):
    assert judge(np.float32(magnitude), np.float32(error), load, np.float32(0.2)) == status.value


@pytest.mark.parametrize(("through", "s22", "reading"), [(1e-3, 0.9, 0.5), (0.5, -0.5, 0.5)])
def test_a_reading_that_no_load_explains_leaves_the_load_unknown(through, s22, reading):
    s = TwoPort.of([[0, through], [through, s22]])
    found = estimate_load(s, Pair.of(reading), np.float32(1e-3), np.float32(0))
    assert found.error() == 2


def test_the_tuned_error_is_unknown_with_the_load_even_behind_an_opaque_tuner():
    assert tuned_error(TwoPort.of(np.diag([1, 0])), estimate(0, 3.0), np.float32(0), None) == 2


@pytest.mark.parametrize(
    ("loads", "status"),
    [
        ([0, 0.05], Status.OK),
        ([0, 0.19], Status.UNCERTAIN),
        ([0, 0.5], Status.NO_MATCH),
        ([0.19, 0.5], Status.NO_MATCH),
    ],
)
def test_one_setting_for_several_frequencies_has_the_status_of_the_worst(loads, status):
    row = Rows(np.float32([1e9, 2e9]), Pair.of(loads), np.float32(0.2), np.float32(0), None, None)
    found = Recovered(row, np.True_, LoadEstimate.exactly(row.gamma))
    wire = (TwoPort.of([[[0, 1], [1, 0]]] * 2), np.float32(0.01))
    assert report(Reactance(), found, np.zeros(1), *wire)["status"] == status.value
