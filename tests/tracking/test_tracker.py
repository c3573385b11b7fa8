"""The loop on simulated units. Tests share batch shapes, because each one compiles."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmatch as jm
from benchmarks.simulated.coordinate_search import Answers, coordinate_search
from jaxmatch import Status
from jaxmatch.study.loop.runs import track
from jaxmatch.study.loop.units import REALISTIC
from jaxmatch.tracking import _block
from tests.helpers import compilations, random_loads

COUNT, KEY = 300, jax.random.key(3)


@pytest.fixture(scope="module")
def units(tuner):
    return jm.make_units(tuner, COUNT, key=jax.random.key(11), largest_load=0.82, **REALISTIC)


@pytest.fixture(scope="module", params=[True, False], ids=["phase", "swr"])
def make(request, rational):
    given = REALISTIC | {"phase": request.param, "largest_load": 0.82}
    return lambda **changes: jm.Tracker(rational, **given | changes)


def read(tracker, units, controls, number=0):
    reading = np.array(units.read(controls, jax.random.fold_in(KEY, number)))
    return reading if tracker.phase else abs(reading)


def answers(tracker, units, readings):
    """The state after the first reading, and each reading's result."""
    state, controls, steps = tracker.init(units.frequency), units.controls, []
    for number in range(readings):
        state, result = tracker.update(state, read(tracker, units, controls, number), controls)
        controls = result.controls
        steps.append((state, result))
    return steps[0][0], [result for _, result in steps]


@pytest.fixture(scope="module")
def usual(make, units):
    """One run that several tests look at."""
    return answers(make(), units, 9)


@pytest.fixture(scope="module")
def searched(tuner, units):
    return coordinate_search(tuner.domain, units, 60, KEY).readings_to_a_match()


def drifting(units, number):
    return units.drifted(0.03, jax.random.key(number))


def test_any_load_that_a_unit_can_match_is_matched_in_a_few_readings(tuner, rational):
    units = jm.make_units(tuner, COUNT, key=jax.random.key(12), **REALISTIC)
    run = track(jm.Tracker(rational, **REALISTIC), units, 5, KEY)
    assert run.complies()[2] >= 0.94
    assert run.complies()[4] >= 0.97
    assert run.marked_ok()[4] >= 0.95
    assert run.wrongly_ok().max() <= 0.005


def test_it_matches_and_then_stays_put(usual, units):
    _, results = usual
    true = np.array([abs(units.reflection(each.controls)) for each in results])
    ok = np.array([each.status == Status.OK for each in results])
    assert np.mean(true[3] < 0.2) >= 0.95
    assert np.mean(true[5] < 0.2) >= 0.98
    assert ok[0].mean() < 0.5 < 0.93 < ok[6].mean()
    assert np.mean(ok & (true >= 0.2), axis=1).max() <= 0.005
    assert np.mean((results[7].controls == results[8].controls).all(axis=1)[ok[6]]) >= 0.98
    for each in results:
        np.testing.assert_array_equal(each.status == 0, abs(each.gamma) + each.gamma_error < 0.2)


def test_it_needs_far_fewer_readings_than_a_coordinate_search(usual, searched, units):
    true = np.array([abs(units.reflection(each.controls)) for each in usual[1][:4]])
    ours = Answers(true, None).readings_to_a_match()
    assert 3 * np.median(ours) < np.median(searched) < 60


def test_it_learns_from_whatever_setting_was_applied(make, tuner):
    units = jm.make_units(tuner, COUNT, key=jax.random.key(13), largest_load=0.82, noise=1e-3)
    tracker = make(noise=1e-3, directivity=0, tolerance=0)
    state = tracker.init(units.frequency)
    for number, controls in enumerate(np.random.default_rng(0).uniform(0.5, 6, (7, COUNT, 2))):
        state, result = tracker.update(state, read(tracker, units, controls, number), controls)
    assert np.mean(abs(result.gamma_load - units.gamma_load) < 0.02) >= 0.93


def test_readings_are_averaged(tuner, rational):
    units = jm.make_units(tuner, COUNT, key=jax.random.key(14), largest_load=0.82, noise=0.03)
    _, results = answers(jm.Tracker(rational, noise=0.03), units, 20)
    early, late = (np.median(abs(results[n].gamma_load - units.gamma_load)) for n in (2, 19))
    assert late < 0.6 * early


@pytest.mark.parametrize("drift", [0.03, 0.0], ids=["told", "untold"])
def test_it_follows_a_drift_and_recovers_from_a_jump(make, units, drift):
    def motion(units, number):
        return drifting(units, number) if number < 13 else units.replace(gamma_load=jumped)

    other = units.jumped(KEY).gamma_load
    jumped = jnp.where(abs(other) < 0.82, other, units.gamma_load)
    tracker = make(drift=drift)
    run = track(tracker, units, 20, KEY, motion)
    assert run.complies()[6:13].mean() >= (0.97 if tracker.phase else 0.9)
    assert run.complies()[13] < 0.9
    assert run.complies()[17 if tracker.phase else 19] >= 0.93
    # No answer can foresee the jump.
    assert np.delete(run.wrongly_ok(), 13).mean() <= 0.005


def test_a_perfect_sensor_does_not_make_it_too_sure(make, tuner):
    units = jm.make_units(tuner, COUNT, key=jax.random.key(15), largest_load=0.82)
    tracker = make(noise=0, directivity=0, tolerance=0)
    run = track(tracker, units, 14, KEY, lambda units, n: drifting(units, n) if n > 6 else units)
    assert run.marked_ok()[6] >= 0.97
    assert not run.wrongly_ok()[:7].any()
    assert run.wrongly_ok()[7:].mean() <= 0.005


def test_a_load_that_cannot_be_matched_is_reported(make, rational, units):
    units = units.replace(gamma_load=jnp.asarray(random_loads(COUNT, radius=0.8), complex))
    best = abs(jm.match_load(rational, units.frequency, units.gamma_load).gamma)
    run = track(make(), units, 9, KEY)
    assert np.mean(run.status[-1, best > 0.45] == Status.NO_MATCH) >= 0.7
    assert np.mean(run.status[:, best < 0.1] == Status.NO_MATCH) <= 0.01
    assert np.median(run.magnitudes[-1] - best) < 0.05
    assert run.wrongly_ok().max() <= 0.005


def test_a_bad_row_keeps_its_belief_and_touches_no_other(make, usual, units):
    tracker, (state, (first, *_)) = make(), usual
    reading, controls = read(tracker, units, first.controls), np.array(first.controls)
    clean = tracker.update(state, reading, controls)
    reading[:3], controls[3:5, 0] = [np.nan, np.inf, 2.5], [np.nan, 11]
    causes = "3 not finite, 1 with a reading that is no reflection.*, 1 with a setting out of range"
    with pytest.warns(UserWarning, match=f"5 of {COUNT} rows are INVALID: {causes}"):
        after, result = tracker.update(state, reading, controls)
    assert (result.status[:5] == Status.INVALID).all()
    np.testing.assert_array_equal(result.controls[:3], controls[:3])
    np.testing.assert_array_equal(result.controls[3:5], units.controls[3:5])
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a[:5], b[:5]), after, state)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a[5:], b[5:]), (after, result), clean)
    with pytest.warns(UserWarning, match="out of the band of 1.5 to 2 GHz.*must be in Hz"):
        tracker.update(tracker.init(units.frequency / 1e9), reading, controls)


def test_new_numbers_compile_nothing(make, usual, units):
    with compilations() as found:
        answers(make(noise=0, directivity=0.1, tolerance=0, drift=0.01, limit=0.3), units, 2)
    assert not found


def test_wrong_arguments_are_named(rational):
    for name, value in (
        ("noise", -1),
        ("tolerance", 2),
        ("limit", 0),
        ("phase", "no"),
        ("pool", 5),
    ):
        with pytest.raises(ValueError, match=name):
            jm.Tracker(rational, **{name: value})
    tracker = jm.Tracker(rational, phase=False)
    state = tracker.init([1.6e9, 1.7e9])
    for arguments, cause in (
        ((state, 0.1j, [1, 1]), "abs"),
        ((state, [0.1] * 3, [1, 1]), r"state \(2,\), reading \(3,\)"),
        ((state, 0.1, [1, 1, 1]), "Cp, Cs"),
        (((state, None), 0.1, [1, 1]), "init"),
    ):
        with pytest.raises(ValueError, match=cause):
            tracker.update(*arguments)


def test_an_accelerators_blocks_are_as_large_as_the_pool_allows(rational):
    def block(phase, **limits):
        return _block(jm.Tracker(rational, phase=phase, pool=jm.Pool(**limits)), 9000)

    assert block(True) == block(False, memory=2**33) == 9000
    assert 9000 / 2 < block(False) < 9000
    assert block(True, rows=800) == 100  # Two polishes, of four passes each.
    assert block(False, memory=1) == 1


class Steps(eqx.Module):
    """A series reactance in steps, with a leaf that is no array."""

    law: object = jnp.sinh
    domain = jm.Domain((1e9, 2e9), [jm.Control("x", -2, 2, "", np.linspace(-2, 2, 41))])

    def s_params(self, frequency, controls):
        z = 1j * (self.law(controls[..., 0]) * frequency / 1e9).astype(complex)
        rows = jnp.stack([z / (2 + z), 2 / (2 + z), 2 / (2 + z), z / (2 + z)], axis=-1)
        return rows.reshape(*z.shape, 2, 2)


def test_a_stepped_equinox_model_runs_under_jit_vmap_and_scan(strict):
    model, frequency = Steps(), jnp.full(8, 1.2e9)
    best = jnp.linspace(-1.4, 1.4, 8)[:, None]
    loads = jm.recover_load(model.s_params(frequency, best), 0)

    def loop(tracker, frequency, load):
        def step(carry, _):
            state, controls = carry
            reading = jm.input_reflection(model.s_params(frequency, controls), load)
            state, result = tracker.update(state, reading, controls)
            return (state, result.controls), result

        # The first setting lies between two levels.
        return jax.lax.scan(step, (tracker.init(frequency), jnp.array([0.23])), length=3)[1]

    tracker = jm.Tracker(model, noise=1e-3, tolerance=0.01, limit=0.04)
    results = jax.jit(jax.vmap(loop, (None, 0, 0)))(tracker, frequency, loads)
    assert np.isin(results.controls, np.float32(model.domain.controls[0].levels)).all()
    np.testing.assert_allclose(results.controls[:, -1], best, atol=1e-6)
    assert (results.status[:, -1] == Status.OK.value).all()
