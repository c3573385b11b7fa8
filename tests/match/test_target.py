"""Matching to a source other than 50 ohm, and from the other port."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skrf

import jaxmatch as jm
from jaxmatch.backend.pairs import Pair
from jaxmatch.match.uncertainty import mismatch_error
from jaxmatch.models.abilities import abilities
from jaxmatch.models.cables import Cables
from jaxmatch.reflection import TwoPort, mismatch
from tests.helpers import (
    DATA,
    Reactance,
    compilations,
    lattice,
    numpy_gamma,
    numpy_s,
    random_loads,
    wrapped,
)

KINDS = ["cabled", "gap", "network", "switched", "table"]


def stored(kind):
    return jm.load_model(DATA / "format_2" / f"{kind}.safetensors")


def numpy_mismatch(gamma, target):
    return (gamma - target) / (1 - np.conj(target) * gamma)


def gain_from(source, s, load):
    """The textbook transducer gain."""
    loops = (1 - s[..., 0, 0] * source) * (1 - s[..., 1, 1] * load)
    loops = loops - s[..., 0, 1] * s[..., 1, 0] * source * load
    return abs(s[..., 1, 0] / loops) ** 2 * (1 - abs(source) ** 2) * (1 - abs(load) ** 2)


def random_states(domain, count, seed=0):
    rng = np.random.default_rng(seed)
    settings = lattice(domain, 101)
    return rng.uniform(*domain.band, count), settings[rng.integers(len(settings), size=count)]


def test_the_source_sees_the_power_waves_of_scikit_rf():
    s, target = random_loads(20, radius=0.6).reshape(5, 2, 2), random_loads(5, seed=1)
    network = skrf.Network(f=np.arange(1, 6), s=s, z0=50, f_unit="GHz")
    source = 50 * (1 + target.conj()) / (1 - target.conj())
    network.renormalize(np.stack([source, np.full(5, 50)], axis=1), s_def="power")
    seen = np.asarray(TwoPort.of(s).seen_from(Pair.of(target)).matrix())
    np.testing.assert_allclose(abs(seen), abs(network.s), rtol=1e-4)
    np.testing.assert_allclose(seen[:, 1, 1], network.s[:, 1, 1], rtol=1e-4)
    expected = numpy_mismatch(numpy_gamma(s, 0.3j), target)
    np.testing.assert_allclose(numpy_gamma(seen, 0.3j), expected, rtol=1e-4)
    found = mismatch(Pair.of(numpy_gamma(s, 0.3j)), Pair.of(target)).complex()
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_the_error_is_the_furthest_that_the_disc_reaches():
    gamma, target = random_loads(50), random_loads(50, seed=1)
    rim = gamma + 0.03 * np.exp(2j * np.pi * np.arange(2000) / 2000)[:, None]
    furthest = abs(numpy_mismatch(rim, target) - numpy_mismatch(gamma, target)).max(axis=0)
    found = mismatch_error(Pair.of(gamma), jnp.full(50, 0.03), Pair.of(target))
    np.testing.assert_allclose(found, furthest, rtol=1e-3)
    assert (mismatch_error(Pair.of(gamma), jnp.full(50, 2.0), Pair.of(target)) == 2).all()


@pytest.mark.parametrize(("kind", "accuracy"), [("rational", 1e-3), ("compact", 1e-2)])
def test_a_reachable_target_is_presented_by_the_true_tuner(kind, accuracy, tuner, request):
    model, (frequency, hidden) = request.getfixturevalue(kind), random_states(tuner.domain, 300)
    load = random_loads(300, radius=0.6)
    target = numpy_gamma(numpy_s(tuner, frequency, hidden), load)
    reading = numpy_gamma(numpy_s(tuner, frequency, [5, 5]), load)
    result = jm.match_batch(model, frequency, reading, [5, 5], target=target)
    s = numpy_s(tuner, frequency, result.controls)
    true, inside = numpy_mismatch(numpy_gamma(s, load), target), abs(target) < 0.9
    assert (abs(true[inside]) < accuracy).mean() >= 0.99
    assert (np.asarray(result.status)[inside] == jm.Status.OK).mean() >= 0.99
    np.testing.assert_allclose(np.asarray(result.gamma)[inside], true[inside], atol=5e-3)
    gain = gain_from(target.conj(), s, load)
    np.testing.assert_allclose(np.asarray(result.gain)[inside], gain[inside], atol=5e-3)


@pytest.mark.parametrize(("objective", "across"), [("reflection", None), ("gain", "worst")])
def test_the_search_over_words_allows_for_the_target_behind_a_cable(objective, across):
    model = stored("switched")
    model = model.replace(cables=Cables(jnp.array([9e-9, 4e-9])))
    frequency = np.interp([0.1, 0.15], [0, 1], model.domain.band)[: 2 if across else 1]
    load, target = random_loads(12, radius=0.5)[:, None], random_loads(12, 1, 0.7)[:, None]

    def costs(s):
        if objective == "gain":
            return np.sqrt(1 - gain_from(target.conj(), s, load)).max(axis=-1)
        return abs(numpy_mismatch(numpy_gamma(s, load), target)).max(axis=-1)

    best = costs(numpy_s(model, frequency, lattice(model.domain, 2)[:, None, None])).min(axis=0)
    options = {"target": target, "objective": objective, "across": across}
    result = jm.match_load(model, frequency, load, **options)
    found = costs(numpy_s(model, frequency, result.controls.reshape(12, 1, -1)))
    # Ties, and a word's own error, may cost a little.
    assert (found < best + 0.02).all()


def test_a_target_near_the_rim_magnifies_the_error_and_a_bad_one_is_invalid(rational):
    reading = numpy_gamma(numpy_s(rational, 1.8e9, [5, 5]), 0.1)
    target = np.append(numpy_gamma(numpy_s(rational, 1.8e9, [[9, 1.0]]), 0.1), [25 - 10j, np.nan])
    with pytest.warns(UserWarning, match="1 not finite, 1 with a target that is no passive"):
        result = jm.match_batch(rational, 1.8e9, reading, [5, 5], target=target, noise=1e-3)
    assert result.status.tolist() == [0, 3, 3]
    # A Monte Carlo of the readings: the stated error is three of its σ.
    noise = np.random.default_rng(0).normal(size=(4000, 2)) @ [1, 1j] * 1e-3 / 2**0.5
    loads = np.asarray(jm.recover_load(rational.s_params(1.8e9, [5, 5]), reading + noise))
    true = numpy_mismatch(
        numpy_gamma(numpy_s(rational, 1.8e9, result.controls[0]), loads), target[0]
    )
    assert abs(target[0]) > 0.8
    assert result.gamma_error[0] == pytest.approx(3 * true.std(), rel=0.05)


def test_a_plain_zero_is_no_target(rational):
    jm.match_load(rational, 1.8e9, [0.3j, 0.1])
    with compilations() as compiled:
        for zero in (0, 0j, np.zeros(()), None):
            jm.match_load(rational, 1.8e9, [0.3j, 0.1], target=zero)
    assert not compiled


@pytest.mark.parametrize("solver", ["ims", "ideal"])
def test_a_solver_for_50_ohm_refuses_a_target(solver, compact):
    with pytest.raises(ValueError, match=f"solver '{solver}' matches to 50 ohm only"):
        jm.match_load(compact, 1.8e9, 0.3j, target=0.1, solver=solver)


def slope_by_target(model, frequency, load, target, direction):
    def setting(target):
        return jm.match_load(model, frequency, load, target=target).controls

    return map(np.asarray, jax.jit(lambda *at: jax.jvp(setting, *at))((target,), (direction,)))


def test_at_a_root_the_presented_reflection_follows_the_target():
    tuner = jm.ideal_l_network()
    controls, slope = slope_by_target(tuner, 1.8e9, 0.5j, -0.2 + 0.1j, 1j)
    ends = numpy_gamma(numpy_s(tuner, 1.8e9, controls + [[1e-3], [-1e-3]] * slope), 0.5j)
    assert (ends[0] - ends[1]) / 2e-3 == pytest.approx(1j, abs=1e-2)


def test_at_a_minimum_a_series_reactance_follows_that_of_the_target():
    _, slope = slope_by_target(Reactance(), 2e9, 0.3, -0.2 + 0.1j, 1j)
    ends = np.array([-0.2 + 0.101j, -0.2 + 0.099j])
    assert slope == pytest.approx(-np.diff(((1 + ends) / (1 - ends)).imag) / 2e-3, rel=1e-2)


@pytest.mark.parametrize("kind", KINDS)
def test_a_reversed_model_keeps_its_kind_and_its_error(kind, tmp_path):
    model = stored(kind)
    frequency, controls = random_states(model.domain, 20)
    expected = numpy_s(model, frequency, controls)[:, ::-1, ::-1]
    jm.save_model(jm.reverse(model), tmp_path / "reversed.safetensors")
    loaded = jm.load_model(tmp_path / "reversed.safetensors")
    assert type(loaded) is type(model) and loaded.inverse is None
    for each in (loaded, jm.reverse(wrapped(model, "*"))):
        np.testing.assert_allclose(numpy_s(each, frequency, controls), expected, atol=2e-5)
        sigmas = (abilities(m).sigma_at(frequency, controls) for m in (each, model))
        np.testing.assert_allclose(*sigmas, rtol=1e-3)
        offered, own = abilities(each), abilities(model)
        for name in ("measured_setting", "fraction", "switched", "delays"):
            assert (getattr(offered, name) is None) == (getattr(own, name) is None), name
        if own.delays is not None:
            np.testing.assert_array_equal(offered.delays, own.delays[::-1])


def test_a_reversed_circuit_keeps_its_closed_form(tuner):
    frequency, hidden = random_states(tuner.domain, 50)
    target = numpy_s(tuner, frequency, hidden)[:, 1, 1]
    result = jm.match_load(jm.reverse(tuner), frequency, 0, target=target, solver="closed_form")
    assert abs(numpy_s(tuner, frequency, result.controls)[:, 1, 1] - target).max() < 1e-3
    assert jm.reverse(jm.reverse(tuner)) is tuner
    with pytest.raises(ValueError, match="reverse needs a model"):
        jm.reverse("compact")
