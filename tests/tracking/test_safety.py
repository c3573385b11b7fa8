"""Faulty sensors, bounded probes, hops and targets. The shapes are those of `test_tracker`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmatch as jm
from benchmarks.simulated.loop import able_to_present, at_another_frequency, close_loop
from benchmarks.simulated.sensors import SENSORS
from jaxmatch import Status
from jaxmatch.study.loop.units import REALISTIC
from jaxmatch.tracking.hops import VISITS
from tests.helpers import numpy_gamma
from tests.tracking.test_tracker import Steps

COUNT, KEY, LARGEST_LOAD = 300, jax.random.key(4), 0.82
FAULTS = [(True, name) for name in SENSORS if name != "sound"] + [(False, "late"), (False, "stuck")]


@pytest.fixture(scope="module")
def units(tuner):
    key = jax.random.key(21)
    return jm.make_units(tuner, COUNT, key=key, largest_load=LARGEST_LOAD, **REALISTIC)


@pytest.fixture(scope="module")
def make(rational):
    return lambda **more: jm.Tracker(rational, largest_load=LARGEST_LOAD, **REALISTIC, **more)


@pytest.fixture(scope="module")
def settled(make, units):
    return close_loop(make(), units, 6, KEY)


def assert_same(first, second, rows=slice(None)):
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a[rows], b[rows]), first, second)


@pytest.mark.parametrize(("phase", "fault"), FAULTS)
def test_a_faulty_sensor_is_seldom_wrongly_ok(make, units, phase, fault):
    answers = close_loop(make(phase=phase), units, 8, KEY, sensor=SENSORS[fault]).answers
    assert answers.wrongly_ok().mean() <= 0.005
    assert fault != "stuck" or not answers.marked_ok().any()


def test_a_sensor_that_sticks_while_tuning_or_on_another_band_is_not_ok(make, units, settled):
    def sticks(readings, rng):
        return readings[-1] * (len(readings) < 2)

    assert close_loop(make(), units, 6, KEY, sensor=sticks).answers.wrongly_ok().mean() <= 0.005
    frequency = np.asarray(units.frequency)
    frequency = np.where(frequency < 1.75e9, frequency + 2e8, frequency - 2e8)
    state = make().retune(settled.state, frequency)
    there = units.replace(frequency=frequency)
    run = close_loop(make(), there, 4, KEY, state=state, sensor=SENSORS["stuck"])
    assert not run.answers.marked_ok().any()


@pytest.mark.parametrize("phase", [True, False])
def test_a_meter_that_rounds_to_zero_is_not_tested_for_ever(make, units, phase):
    def rounds(readings, rng):
        return readings[-1] * (abs(readings[-1]) > 0.03)

    assert (
        close_loop(make(phase=phase), units, 10, KEY, sensor=rounds).answers.marked_ok()[-1] >= 0.9
    )


def test_trust_returns_once_the_sensor_is_mended(make, units):
    broken = close_loop(make(), units, 6, KEY, sensor=SENSORS["late"])
    run = close_loop(make(), units.replace(controls=broken.controls), 30, KEY, state=broken.state)
    assert run.answers.marked_ok()[-1] >= 0.9


@pytest.mark.parametrize("phase", [True, False])
def test_a_match_from_the_start_is_ok_after_a_small_test(make, units, phase):
    run = close_loop(make(phase=phase), units.replace(controls=units.best_controls), 5, KEY)
    assert run.answers.marked_ok()[0] == 0
    assert run.answers.marked_ok()[-1] >= 0.9
    assert np.quantile(run.worst(), 0.95) < 0.5


def test_the_start_is_the_setting_of_most_gain_into_50_ohm(make, tuner, units):
    tracker, grid = make(), np.mgrid[0:10:41j, 0:10:41j].reshape(2, -1).T
    start = tracker.start(tracker.init(units.frequency))
    best = abs(tuner.s_params(units.frequency[:20, None], grid)[..., 1, 0]).max(axis=1)
    assert (abs(tuner.s_params(units.frequency[:20], start[:20])[:, 1, 0]) > best - 0.005).all()


def test_probes_keep_within_their_bound_and_still_find_the_match(make, units):
    # From a setting that shows each load at a |Γ| of 0.6.
    shown = 0.6 * np.exp(2j * np.pi * np.random.default_rng(0).uniform(size=COUNT))
    loads = able_to_present(units, shown).gamma_load
    loads = np.where(abs(loads) < LARGEST_LOAD, loads, units.gamma_load)
    units = units.replace(gamma_load=jax.device_put(loads), controls=units.best_controls)
    free, bounded = (
        close_loop(make(phase=False, largest_probe=largest), units, 8, KEY) for largest in (1, 0.7)
    )
    assert np.mean(free.worst() > 0.75) > 3 * np.mean(bounded.worst() > 0.75)
    assert np.mean(bounded.worst() > 0.75) < 0.05
    assert bounded.answers.complies()[-1] > free.answers.complies()[-1] - 0.05


def test_a_hop_keeps_the_sensor_and_a_return_starts_matched(make, units, settled):
    tracker, there = make(), at_another_frequency(units, LARGEST_LOAD, KEY)
    state = tracker.retune(settled.state, there.frequency)
    np.testing.assert_array_equal(state.frequency, there.frequency)
    learnt, kept = (each.hypotheses.mean[:, 0, 4:] for each in (settled.state, state))
    np.testing.assert_allclose(kept, learnt, rtol=0.1)
    away = close_loop(tracker, there, 5, KEY, state=state)
    assert away.answers.complies()[-1] >= 0.97
    assert away.answers.wrongly_ok().max() <= 0.005

    state = tracker.retune(away.state, units.frequency)
    back = close_loop(tracker, units.replace(controls=tracker.start(state)), 1, KEY, state=state)
    assert np.mean(back.first < 0.2) >= 0.97
    assert back.answers.marked_ok()[0] >= 0.9


def test_a_load_that_changed_in_the_meantime_is_found_again(make, units, settled):
    tracker, changed = make(), units.jumped(KEY)
    state = tracker.retune(tracker.retune(settled.state, np.nan * units.frequency), units.frequency)
    run = close_loop(tracker, changed.replace(controls=tracker.start(state)), 5, KEY, state=state)
    assert run.answers.complies()[-1] >= 0.95
    assert run.answers.wrongly_ok().max() <= 0.005


def test_a_row_that_keeps_its_frequency_keeps_its_belief(make, units, settled):
    frequency = np.where(np.arange(COUNT) < 100, units.frequency, 1.75e9)
    assert_same(make().retune(settled.state, frequency), settled.state, slice(100))


@pytest.mark.parametrize("other", [1.0002, 0.9], ids=["a counter's jitter", "two channels"])
def test_a_frequency_that_changes_before_every_reading_still_gets_ok(make, units, other):
    tracker, frequency = make(), np.asarray(units.frequency)
    state, controls = tracker.init(frequency), units.controls
    for key in jax.random.split(KEY, 6):
        away = tracker.retune(state, frequency * np.float32(other))
        state = tracker.retune(away, frequency)
        run = close_loop(tracker, units.replace(controls=controls), 1, key, state=state)
        state, controls = run.state, run.controls
    assert run.answers.marked_ok()[0] >= 0.9
    assert run.answers.wrongly_ok()[0] <= 0.005


def test_a_start_outside_the_band_is_warned_of(make, units):
    with pytest.warns(UserWarning, match=f"{COUNT} rows start at mid-range.*must be in Hz"):
        make().start(make().init(units.frequency / 1e9))


def test_the_oldest_frequency_is_forgotten_first(make, units):
    tracker, channels = make(), np.linspace(1.5e9, 2e9, VISITS + 2, dtype=np.float32)
    state = tracker.init(np.full(COUNT, channels[0]))
    # The first channel is visited twice, so the second is the oldest.
    for frequency in (channels[1], channels[0], *channels[2:]):
        state, _ = tracker.update(state, np.zeros(COUNT, complex), units.controls)
        state = tracker.retune(state, np.full(COUNT, frequency))
    np.testing.assert_array_equal(state.visits.frequency[0], [*channels[-2:1:-1], channels[0]])


def test_a_state_of_the_first_release_goes_on(make, units, settled):
    stored = pickle.loads(pickle.dumps(type(settled.state)(*settled.state[:4])))
    run = close_loop(make(), units.replace(controls=settled.controls), 3, KEY, state=stored)
    assert run.answers.marked_ok()[-1] >= 0.95


@pytest.mark.parametrize(("size", "directivity"), [(0.5, 0.003), (0.9, 0.003), (0.9, 0.03)])
def test_a_target_is_presented_and_its_magnified_errors_count(tuner, rational, size, directivity):
    errors = {"noise": 1e-3, "directivity": directivity, "tolerance": 0.005}
    target = size * np.exp(2j * np.pi * np.random.default_rng(1).uniform(size=COUNT))
    units = able_to_present(jm.make_units(tuner, COUNT, key=KEY, **errors), target)
    tracker = jm.Tracker(rational, target=target, **errors)
    run = close_loop(tracker, units, 7, KEY, target=target)
    assert run.answers.wrongly_ok().max() <= 0.005
    if directivity > 0.01:
        # The sensor's own errors are then worth more than the limit.
        assert not run.answers.marked_ok().any()
        return
    assert run.answers.marked_ok()[-1] >= 0.9

    _, result = tracker.update(run.state, np.asarray(units.read(run.controls, KEY)), run.controls)
    s = np.asarray(units.s_params(result.controls))
    load, ok = np.asarray(units.gamma_load), result.status == Status.OK
    gamma = numpy_gamma(s, load)
    true = (gamma - target) / (1 - target.conj() * gamma)
    assert np.mean(abs(result.gamma - true)[ok] < result.gamma_error[ok]) >= 0.98
    loops = (1 - s[:, 1, 1] * load) * (1 - target.conj() * gamma)
    gain = abs(s[:, 1, 0] / loops) ** 2 * (1 - size**2) * (1 - abs(load) ** 2)
    assert np.median(abs(result.gain - gain)[ok]) < 0.05


def test_it_all_runs_under_jit_vmap_and_scan(strict):
    model, target, best = Steps(), 0.3j, jnp.linspace(-1, 1, 6)[:, None]
    schedule = jnp.array([1.2e9] * 4 + [1.8e9] * 4 + [1.2e9])

    def loop(largest_probe, best):
        tracker = jm.Tracker(
            model, noise=1e-3, limit=0.04, target=target, largest_probe=largest_probe
        )

        def step(carry, frequency):
            state = tracker.retune(carry[0], frequency)
            controls = jnp.where(frequency == carry[0].frequency, carry[1], tracker.start(state))
            load = jm.recover_load(model.s_params(frequency, best), target)
            reading = jm.input_reflection(model.s_params(frequency, controls), load)
            state, result = tracker.update(state, reading, controls)
            return (state, result.controls), (controls, result.status)

        return jax.lax.scan(step, (tracker.init(schedule[0]), jnp.zeros(1)), schedule)[1]

    controls, status = jax.jit(jax.vmap(loop))(jnp.full(6, 0.9), best)
    for number in (3, 7, 8):
        np.testing.assert_allclose(controls[:, number], best, atol=1e-6)
        assert (status[:, number] == Status.OK.value).all()


def test_wrong_new_arguments_are_named(rational):
    for given, cause in (
        ({"target": 25 - 10j}, "no passive reflection"),
        ({"target": np.nan}, "target"),
        ({"largest_probe": 0}, "largest_probe"),
    ):
        with pytest.raises(ValueError, match=cause):
            jm.Tracker(rational, **given)
    tracker = jm.Tracker(rational)
    with pytest.raises(ValueError, match=r"state \(2,\), frequency \(3,\)"):
        tracker.retune(tracker.init([1.6e9, 1.7e9]), [1.8e9] * 3)
