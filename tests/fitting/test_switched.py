"""Banks of relays: what to measure, the fit, its error, and the search of its words."""

import csv
import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmatch as jm
from benchmarks.simulated.bench import even_states, measure
from benchmarks.simulated.field_tuners import RELAY_L, behind_cables, relay_l
from jaxmatch.cli.main import main
from jaxmatch.fitting.datasets import predict
from jaxmatch.models.switched import SwitchedModel, bit_table
from tests.fitting.benches import assert_honest, errors_and_sigmas
from tests.helpers import DATA

BAND = (7e6, 54e6)
SIDE = jm.Control("side", 0, 1, levels=(0, 1))


def word(name, levels):
    return jm.Control(name, min(levels), max(levels), levels=levels)


# The capacitors' word has no zero, so not every pattern of bits can be set.
BANK = jm.Domain(BAND, [word("L", range(16)), word("C", range(1, 16)), SIDE])
WORDS = even_states(BANK, 16)


def bank(frequency, controls):
    return relay_l(frequency, np.rint(controls) * [4, 2, 1], stray=1.5)


def fit(tuner, domain, states, kind="switched"):
    return fit_sweep(measure(tuner, domain, states, 16), domain, kind)


def fit_sweep(sweep, domain, kind="switched"):
    return jm.fit(sweep, kind, levels={c.name: c.levels for c in domain.controls if c.levels})


def loads(count):
    rng = np.random.default_rng(3)
    load = 0.8 * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    return rng.uniform(*BAND, count), load


def true_reflection(tuner, frequency, controls, load):
    s = tuner(frequency, np.asarray(controls, float))
    return abs(s[..., 0, 0] + s[..., 0, 1] ** 2 * load / (1 - s[..., 1, 1] * load))


@pytest.fixture(scope="module")
def model():
    return fit(bank, BANK, jm.suggest_states(BANK, 70), "auto")


def test_a_bank_is_recognised_and_its_error_is_honest(model):
    assert model.describe() == "switched, L as 4 switches, C as 4 switches, side as a selector"
    assert_honest(model, bank, within=1e-3)


def test_a_bank_states_its_typical_error(model):
    true = np.sqrt(np.mean(errors_and_sigmas(model, bank)[0] ** 2))
    assert 0.5 < model.accuracy.sigma / true < 2
    assert 0.5 < model.accuracy.sigma_at(20e6) / true < 2


def test_info_gives_the_error_of_a_file_that_stored_none(capsys, tmp_path):
    stored = jm.load_model(DATA / "format_2" / "switched.safetensors")
    jm.save_model(stored.replace(accuracy=stored.accuracy.replace(sigma=0.0)), tmp_path / "model")
    assert main(["info", str(tmp_path / "model")]) == 0
    said = float(re.search(r"RMS error is about (\S+)", capsys.readouterr().out)[1])
    with np.load(DATA / "format_2" / "switched.npz") as values:
        assert 0.5 < said / np.median(values["sigma"]) < 2


def test_the_best_word_is_found_and_is_whole(model, strict):
    frequency, load = loads(200)
    result = jm.match_load(model, frequency, load)
    assert set(map(tuple, np.asarray(result.controls).tolist())) <= set(map(tuple, WORDS.tolist()))
    true = true_reflection(bank, frequency, result.controls, load)
    best = true_reflection(bank, frequency[:, None], WORDS[None], load[:, None]).min(axis=1)
    assert np.max(true - best) < 0.012
    ok = np.asarray(result.status) == jm.Status.OK
    assert true[ok].max() < 0.2 and ok[best < 0.2].mean() > 0.95


def test_gain_and_several_frequencies_are_searched_too(model):
    frequency, load = loads(12)
    result = jm.match_load(model, frequency, load, objective="gain", across="worst")

    def worst_gain(words):
        return jm.transducer_gain(bank(frequency[None], words[:, None]), load[None]).min(axis=1)

    chosen = np.reshape(result.controls, (-1, 3))[:1]
    assert worst_gain(chosen)[0] > worst_gain(WORDS).max() - 0.005


def test_a_tied_word_that_is_set_already_stays(model):
    # With no coil in, the side of the capacitors hardly matters.
    frequency, present = np.full(2, 7e6), np.array([[0.0, 1, 0], [0, 1, 1]])
    s = bank(frequency, present)
    reading = jm.input_reflection(s, np.dot([0.6, 0.4], jm.recover_load(s, 0.0)))
    result = jm.match_batch(model, frequency, reading, present)
    np.testing.assert_array_equal(result.controls, present)


def test_derivatives_of_a_match_are_those_of_its_word(model):
    def matched(model, frequency, real):
        return abs(jm.match_load(model, frequency, real + 0.3j).gamma) ** 2

    chosen = np.asarray(jm.match_load(model, 21e6, 0.4 + 0.3j).controls, float)
    of_model, of_frequency, of_load = jax.grad(matched, (0, 1, 2))(model, 21e6, 0.4)

    def slope(hertz, real):
        ends = (
            true_reflection(bank, 21e6 + n * hertz, chosen, 0.4 + n * real + 0.3j) for n in (-1, 1)
        )
        return np.diff(np.square(list(ends)))[0] / (2 * (hertz + real))

    np.testing.assert_allclose([of_frequency, of_load], [slope(1e3, 0), slope(0, 1e-4)], rtol=0.1)
    held = jax.grad(lambda m: abs(jm.input_reflection(m.s_params(21e6, chosen), 0.4 + 0.3j)) ** 2)
    np.testing.assert_allclose(of_model.network.matrix, held(model).network.matrix, atol=1e-5)


def test_between_words_and_in_blocks_s_is_the_nearest_words(model):
    frequency = np.array([[9e6], [50e6]])
    many = model.s_params(frequency, WORDS + 0.3)
    np.testing.assert_allclose(many[:, :5], model.s_params(frequency, WORDS[:5]), atol=1e-5)
    assert jnp.isfinite(many).all()


def test_bad_files_are_set_aside_and_a_still_relay_is_named_and_doubted():
    domain = jm.Domain(BAND, [*BANK.controls[:2]])

    def tuner(frequency, controls):
        return bank(frequency, np.concatenate([controls, 0 * controls[..., :1]], axis=-1))

    # The relays of 4 and 8 in L always move together.
    states = even_states(domain, 16)
    states = states[np.isin(states[:, 0] // 4, (0, 3)) & (states.sum(axis=1) % 3 != 2)]
    sweep = measure(tuner, domain, states, 16)
    wrong = (sweep.controls == states[20]).all(axis=1)[:, None, None]
    with pytest.warns(UserWarning) as caught:
        spoilt = replace(sweep, s=np.where(wrong, sweep.s[:, ::-1, ::-1], sweep.s))
        model = fit_sweep(spoilt, domain)
    assert "bit 2 of L never moved on its own" in str(caught[0].message)
    np.testing.assert_array_equal(model.accuracy.set_aside, states[[20]])
    unseen, seen = model.accuracy.sigma_at(14e6, [[4, 3], [12, 3]])
    assert 3 * unseen > 0.2 and seen < 0.005


def test_a_falling_word_a_range_and_cables_mix():
    domain = jm.Domain(BAND, [word("L", range(1, 17)), jm.Control("C", 20, 300, "pF")])

    def bare(frequency, controls):
        coils = relay_l(frequency, (16 - np.rint(controls[..., :1])) * [2, 0, 0])
        half = -25j * 2 * np.pi * frequency * controls[..., 1] * 1e-12
        back, through = half / (1 - half), 1 / (1 - half)
        (a, b), (_, d) = np.moveaxis(coils, (-2, -1), (0, 1))
        loop = 1 / (1 - d * back)
        entries = a + b * b * back * loop, b * through * loop, back + through**2 * d * loop
        return np.stack(entries, axis=-1)[..., [[0, 1], [1, 2]]]

    tuner = behind_cables(bare, (6.0, 9.0))
    model = fit_sweep(measure(tuner, domain, jm.suggest_states(domain, 40), 41), domain)
    assert model.cables is not None
    assert_honest(model, tuner, within=2e-3)
    frequency, load = loads(60)
    result = jm.match_load(model, frequency, load)
    settings = even_states(domain, 200)[None]
    best = true_reflection(tuner, frequency[:, None], settings, load[:, None]).min(axis=1)
    assert np.max(true_reflection(tuner, frequency, result.controls, load) - best) < 0.012


def test_nothing_is_claimed_inside_a_wide_gap_of_the_band():
    domain = jm.Domain(BAND, [word("L", range(8)), word("C", range(8))])

    def tuner(frequency, controls):
        return bank(frequency, np.append(controls, 0 * controls[..., :1], axis=-1))

    sweep = measure(tuner, domain, jm.suggest_states(domain, 30), 24)
    model = fit_sweep(sweep[abs(sweep.frequency - 30e6) > 9e6], domain)
    assert model.accuracy.sigma_at([25e6, 30e6, 36e6], [3, 5]).min() > 0.9
    assert model.accuracy.sigma_at([10e6, 45e6], [3, 5]).max() < 0.01


def test_too_few_states_are_refused_with_advice():
    with pytest.raises(ValueError, match=r"too few states.*suggest_states\(domain, 200\)"):
        fit(relay_l, RELAY_L, jm.suggest_states(RELAY_L)[:6])


def test_the_suggested_words_can_be_set_and_move_every_relay_on_each_side():
    states = jm.suggest_states(RELAY_L)
    assert len(np.unique(states, axis=0)) == 200 and np.all(states % 1 == 0)
    np.testing.assert_array_equal(jm.suggest_states(RELAY_L, 60), states[:60])
    for side in (0, 1):
        words = states[:60][states[:60, 2] == side, :2].astype(int)
        bits = (words[..., None] >> np.arange(7) & 1).reshape(len(words), -1)
        assert np.linalg.matrix_rank(np.column_stack([bits, np.ones(len(bits))])) == 15


@pytest.mark.parametrize(
    "levels, words",
    [((1, 2, 3, 4), (0, 1, 2, 3)), (range(1, 8), range(1, 8)), ((0.5, 1, 4), (0, 1, 2))],
)
def test_levels_are_their_own_words_or_are_numbered(levels, words):
    bits = bit_table(word("C", levels))
    assert (bits @ 2 ** np.arange(bits.shape[1])).tolist() == list(words)


def test_the_table_of_states_is_read_back(tmp_path, capsys):
    table = tmp_path / "states.csv"
    assert main(["states", "L=16", "C=1:1:15", "side=2", "--count", "50", "-o", str(table)]) == 0
    command = capsys.readouterr().err.splitlines()[-1].split()
    frequency = np.linspace(*BAND, 12)
    for row in csv.DictReader(table.read_text().splitlines()):
        s = bank(frequency, np.array([float(row[name]) for name in BANK.names]))
        numbers = np.column_stack([frequency, s.reshape(-1, 4).view(float)])
        np.savetxt(tmp_path / row["file"], numbers, "%.5g", header="Hz S RI R 50")
    assert main(["fit", str(table), "-o", str(tmp_path / "bank"), *command[5:]]) == 0
    model = jm.load_model(tmp_path / "bank")
    assert isinstance(model, SwitchedModel) and model.domain.controls == BANK.controls
    assert np.median(abs(predict(model, np.full(480, 3e7), WORDS) - bank(3e7, WORDS))) < 3e-4
    assert main(["states", "L=one"]) == 1
