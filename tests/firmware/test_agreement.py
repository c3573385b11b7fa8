"""The exported C against Python and against brute force, on random models of each kind."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmatch as jm
from benchmarks.simulated.bench import even_states, measure
from benchmarks.simulated.field_tuners import CABLED_L, cabled_l
from jaxmatch.backend.pairs import Pair
from jaxmatch.firmware.vectors import random_settings
from jaxmatch.match.pipeline import Recovered, Trial, find_load, report, try_setting
from jaxmatch.reflection import TwoPort
from jaxmatch.rows import Rows
from tests.firmware import random_models as random
from tests.firmware.host import built, needs_a_compiler
from tests.helpers import lattice, numpy_gain, numpy_gamma, random_loads

pytestmark = needs_a_compiler

ROWS, LIMIT, TARGET = 256, 0.25, 0.2 - 0.3j
UNEVEN = (1.0, 1.5, 2.2, 3.3, 4.7, 6.8, 7.5, 9.1)
# Each model, and what is fixed at its export.
CASES = {
    "closed form": (
        partial(random.rational, 0, [None, None], cables=True),
        {"target": TARGET, "tolerance": 0.01},
    ),
    "closed form, many levels": (partial(random.rational, 1, [range(40), range(50)]), {}),
    "one frequency, one control": (
        partial(random.rational, 2, [None], band=(1e9, 1e9)),
        {"tolerance": 0.01},
    ),
    "warps and steps": (
        partial(random.rational, 3, [None, UNEVEN, None], warped=True),
        {"tolerance": 0.005},
    ),
    "network with an inverse": (
        partial(
            random.neural,
            4,
            [None, None],
            jm.Architecture((7, 5, 7), "silu", (1, 3)),
            jm.Architecture((9,), "relu"),
            cables=True,
        ),
        {},
    ),
    "network, few levels": (
        partial(random.neural, 5, [UNEVEN, range(5)], jm.Architecture((6, 6), "tanh")),
        {"target": TARGET},
    ),
    # Two selectors; a coupled bank; a bank that lacks the word 0; and a choice of three.
    "words": (
        partial(
            random.switched,
            6,
            [((0, 1), 0, 1), (range(4), 2, 4), (range(1, 8), 3, 2), (UNEVEN[:3], 1, 3),
             ((0, 1, 2), 0, 1)],
            cables=True,
        ),
        {"target": TARGET},
    ),
    "words that are all selectors": (
        partial(random.switched, 9, [(range(8), 0, 1), (range(6), 0, 1)]),
        {},
    ),
    "words and a continuous control": (
        partial(random.switched, 7, [(None, 1, 3), (range(8), 1, 4)]),
        {},
    ),
}  # fmt: skip


@jax.jit
def _trials(model, frequency, controls):
    return jax.vmap(partial(try_setting, model))(frequency, controls)


def trials(model, frequency, controls):
    """Python's S and σ, in blocks of one length, so that each model compiles once."""
    frequency = np.broadcast_to(np.float32(frequency), len(controls))
    blocks = np.resize(np.arange(len(controls)), (-(-len(controls) // ROWS), ROWS))
    found = [_trials(model, frequency[rows], np.float32(controls[rows])) for rows in blocks]
    return Trial(*(np.concatenate(each)[: len(controls)] for each in zip(*found, strict=True)))


@jax.jit
@partial(jax.vmap, in_axes=(None, 0, 0, 0, 0))
def _report(model, row, present, controls, tuned):
    found = Recovered(row, jnp.array(True), find_load(row, present))
    return report(model, found, controls, TwoPort.of(tuned.s), tuned.sigma)


def pythons_report(model, options, controls, frequency, gamma, present=None, noise=0.0):
    """What Python says of the settings that the C chose."""
    full, tolerance = partial(np.full, ROWS), options.get("tolerance")
    before = None if present is None else trials(model, frequency, present)
    after = trials(model, frequency, controls)
    row = Rows(frequency, Pair.of(gamma), full(LIMIT), full(noise), present)
    row = row._replace(target=Pair.of(full(options["target"])) if "target" in options else None)
    if tolerance:
        found = _report(model, row._replace(tolerance=full(tolerance)), before, controls, after)
    else:  # Only a tolerance needs the model, so the other cases share their programs.
        found = _report(None, row._replace(controls=None), before, None, after)
    return jax.tree.map(np.asarray, found)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    @cache
    def export(name):
        make, options = CASES[name]
        model = make()
        return model, options, built(model, tmp_path_factory.mktemp("c"), limit=LIMIT, **options)

    return export


def readings(model, seed=0):
    rng = np.random.default_rng(seed)
    frequency = rng.uniform(*model.domain.band, ROWS).astype(np.float32)
    present, load = random_settings(model.domain, ROWS, rng), random_loads(ROWS, seed)
    gamma = numpy_gamma(trials(model, frequency, present).s, load).astype(np.complex64)
    return frequency, gamma, present, rng.choice(np.float32([0, 1e-3, 0.03]), ROWS)


def mismatch(gamma, options):
    target = options.get("target", 0)
    return (gamma - target) / (1 - np.conj(target) * gamma)


def assert_settable(domain, controls):
    for control, column in zip(domain.controls, controls.T, strict=True):
        assert ((column >= np.float32(control.lower)) & (column <= np.float32(control.upper))).all()
        assert not control.levels or np.isin(column, np.float32(control.levels)).all()


@pytest.mark.parametrize("name", CASES)
def test_the_answer_is_judged_as_python_would_and_never_more_kindly(name, exported):
    model, options, match = exported(name)
    read, statuses = readings(model), set()
    for inputs in read, (read[0], random_loads(ROWS, 1)):
        found = match(*inputs)
        python = pythons_report(model, options, found.controls, *inputs)
        assert_settable(model.domain, found.controls)
        seen = python["gamma_error"] < 0.5
        for field in ("gamma", "gamma_load", "gain"):
            np.testing.assert_allclose(found[field][seen], python[field][seen], atol=2e-4)
        # The map is rounded up by a few percent, and a tolerance has a margin.
        ratio = found.gamma_error / python["gamma_error"]
        assert ratio.min() > 0.999
        assert ratio[seen].max() < 1.06
        assert not ((found.status == jm.Status.OK) & (python["status"] != jm.Status.OK)).any()
        assert np.mean(found.status == python["status"]) >= 0.98
        statuses |= set(found.status.tolist())
    assert statuses == {jm.Status.OK, jm.Status.NO_MATCH, jm.Status.UNCERTAIN}


@pytest.mark.parametrize("name", [name for name in CASES if "words" not in name])
def test_the_setting_is_the_best_even_where_nothing_matches(name, exported):
    model, options, match = exported(name)
    frequency, loads = np.full(ROWS, np.mean(model.domain.band)), random_loads(ROWS, 2, 0.99)
    s = trials(model, frequency[0], lattice(model.domain, 60)).s
    least = abs(mismatch(numpy_gamma(s[:, None], loads), options)).min(axis=0)
    chosen = trials(model, frequency, match(frequency, loads).controls).s
    assert (least > LIMIT).any()
    excess = abs(mismatch(numpy_gamma(chosen, loads), options)) - least
    # A search may stop once it is under 0.005. Above that, only a descent is not exact.
    assert excess.max() < 0.005
    assert name != "closed form" or excess[least > 0.005].max() < 1e-5


def test_the_closed_form_finds_the_minima_that_loss_moves_away_from_the_roots(tmp_path):
    tuner, options = partial(cabled_l, metres=(0.9, 1.1)), {"target": TARGET}
    model = jm.fit(measure(tuner, CABLED_L, even_states(CABLED_L, 5), 101), "rational")
    assert model.lumped
    frequency, loads = np.full(64, np.mean(CABLED_L.band)), random_loads(64, 2, 0.99)
    s = trials(model, frequency[0], lattice(CABLED_L, 200)).s
    least = abs(mismatch(numpy_gamma(s[:, None], loads), options)).min(axis=0)
    found = abs(built(model, tmp_path, **options)(frequency, loads).gamma)
    assert (found < np.maximum(least + 1e-3, 0.005)).all()


@pytest.mark.parametrize("name", [name for name in CASES if "words" in name])
def test_the_word_that_wins_is_that_of_the_manuals_rule(name, exported):
    model, options, match = exported(name)
    frequency, loads = np.full(ROWS, model.domain.band[0]), random_loads(ROWS, 3, 0.8)
    words = lattice(model.domain, 400)
    (s, sigma), found = trials(model, frequency[0], words), match(frequency, loads)
    gamma = numpy_gamma(s[:, None], loads)
    costs = abs(mismatch(gamma, options))
    if any(control.levels is None for control in model.domain.controls):
        assert (abs(found.gamma) - costs.min(axis=0)).max() < 0.005
        return
    gains = numpy_gain(s[:, None], loads) / abs(1 - np.conj(options.get("target", 0)) * gamma) ** 2
    five = costs.argsort(axis=0)[:5]
    bounds = np.take_along_axis(costs, five, 0) + 3 * sigma[five]
    tied = bounds <= np.minimum(bounds.min(axis=0) + 0.005, 0.1)
    by_gain = np.where(tied, np.take_along_axis(gains, five, 0), -np.inf).argmax(axis=0)
    winners = five[np.where(tied.any(axis=0), by_gain, bounds.argmin(axis=0)), np.arange(ROWS)]
    assert (winners != five[0]).sum() > 10
    # The map's rounding may tip a close call.
    assert np.mean((found.controls == np.float32(words[winners])).all(axis=1)) > 0.98


def test_relays_stay_where_they_are_if_moving_them_gains_next_to_nothing(tmp_path):
    model = random.switched(8, [(range(2), 1, 2)])
    (off, _), through = np.moveaxis(model.network.elements[0], 3, 0), [0, 0.9, 0.1]
    matrix = random.real_pairs(np.array([[[*through, 0.9, 0, 0.1, 0.1, 0.1, 0]]], complex))
    values = jnp.stack([0 * off, 0 * off + 0.01], axis=3)
    network = model.network.replace(matrix=matrix, elements=(values,))
    model = model.replace(network=network, accuracy=model.accuracy.replace(map=None))
    found = built(model, tmp_path)([1e9, 1e9], [0.01, 0.01], [[0], [1]], 0)
    assert found.controls.tolist() == [[0], [1]]


@pytest.mark.parametrize("name", CASES)
def test_wild_inputs_give_a_usable_setting_and_no_false_ok(name, exported):
    model, _, match = exported(name)
    rng = np.random.default_rng(4)
    wild = np.float32([np.nan, np.inf, -np.inf, 0, -1, 1, 1e-44, 1e-20, 1e9, 9e18, 3e38, -3e38])
    frequency, gamma, present, noise = readings(model)
    for column in (frequency, gamma.real, gamma.imag, noise, *present.T):
        spoilt = rng.random(ROWS) < 0.15
        column[spoilt] = rng.choice(wild, spoilt.sum())
    domain, in_order = model.domain, abs(gamma.astype(complex)) < 1e19
    in_order &= (frequency >= domain.band[0]) & (frequency <= domain.band[1])
    slack = np.array([control.slack for control in domain.controls])
    readable = ((present >= domain.lower - slack) & (present <= domain.upper + slack)).all(axis=1)
    readable &= (noise >= 0) & np.isfinite(noise)
    for inputs, valid in [
        ((frequency, gamma, present, noise), in_order & readable),
        ((frequency, gamma), in_order),
    ]:
        found = match(*inputs)
        assert_settable(domain, found.controls)
        np.testing.assert_array_equal(found.status != jm.Status.INVALID, valid)
        assert ((found.gamma_error >= 0) & (found.gamma_error <= 2)).all()
        assert (abs(found.gamma) + found.gamma_error < LIMIT)[found.status == jm.Status.OK].all()
    assert (match(frequency, gamma, present, 1e9).status != jm.Status.OK).all()
