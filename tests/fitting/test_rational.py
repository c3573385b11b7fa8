import jax
import numpy as np
import pytest

import jaxmatch as jm
from benchmarks.simulated.boards import bank_tuner, varactor_tuner
from jaxmatch.circuits import Capacitor, Inductor, Resistor, ladder, series, shunt
from jaxmatch.fitting.rational.least_squares import Form, Solution
from jaxmatch.fitting.rational.poles import has_pole
from jaxmatch.fitting.rational.warps import WarpBasis
from jaxmatch.fitting.states import determine_a_model, states_needed
from jaxmatch.models.neural import NeuralModel
from jaxmatch.study.tuners import random_ladder
from tests.helpers import MEASURED, mae

KEY = jax.random.key(4)


def truth_of(circuit):
    return jm.random_sweep(circuit, 2000, key=KEY)


def chain_of(count, band=(1.5e9, 2e9)):
    arms = [series(Resistor(1.0), Inductor(2e-9))]
    for number in range(count):
        arm = series if number % 2 else shunt
        arms.append(arm(Resistor(0.5), Capacitor(jm.Control(f"C{number}", 0.5, 6, "pF"))))
    return ladder(arms, band)


@pytest.mark.smoke
def test_nine_clean_sweeps_give_the_tuner_to_rounding(tuner, rational, strict):
    assert mae(rational, truth_of(tuner)) < 3e-7
    assert rational.domain == tuner.domain
    assert "held-out MAE" in repr(rational)


@pytest.mark.parametrize("topology", ["L", "Pi", "T"])
def test_auto_takes_the_rational_model_for_any_ladder(topology):
    circuit = random_ladder(topology, seed=100)
    model = jm.fit(jm.simulate_sweep(circuit, jm.suggest_states(circuit.domain)))
    assert model.lumped
    assert mae(model, truth_of(circuit)) < 1e-6


def test_noise_averages_out_and_the_model_knows_its_own_error(tuner):
    model = jm.fit(jm.grid_sweep(tuner, 201, 5, noise=1e-3, key=KEY))
    error = mae(model, truth_of(tuner))
    assert model.lumped
    assert error <= 6e-5
    assert model.accuracy.held_out_mae == pytest.approx(1e-3 / np.sqrt(np.pi), rel=0.1)
    assert model.accuracy.sigma == pytest.approx(error * np.sqrt(np.pi), rel=0.4)


@pytest.mark.parametrize(
    ("count", "band"), [(1, (1e9, 2e9)), (2, (0.3e9, 6e9)), (3, (2e9, 2e9)), (4, (1.5e9, 2e9))]
)
def test_scattered_states_of_one_to_four_controls_in_any_band(count, band):
    circuit = chain_of(count, band)
    states = jm.suggest_states(circuit.domain, states_needed(count) + 3)
    model = jm.fit(jm.simulate_sweep(circuit, states, 101 if count == 2 else 26), "rational")
    assert mae(model, truth_of(circuit)) < 1e-5


def test_points_that_each_have_their_own_frequency(tuner):
    model = jm.fit(jm.random_sweep(tuner, 400, key=jax.random.key(5)), "rational")
    assert mae(model, truth_of(tuner)) < 1e-6


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_the_fewest_suggested_states_determine_a_model(count):
    domain = chain_of(count).domain
    states = jm.suggest_states(domain, states_needed(count))
    assert len(np.unique(states, axis=0)) == states_needed(count)
    assert determine_a_model(domain, states)


@pytest.mark.parametrize("kind", ["auto", "rational"])
def test_too_few_or_badly_placed_states_are_refused(tuner, kind):
    with pytest.raises(ValueError, match="at least 6 different settings, and the sweep has 4"):
        jm.fit(jm.grid_sweep(tuner, points=2), kind)
    for states in ([[x, x] for x in range(10)], [[x, y] for x in (1, 9) for y in range(6)]):
        with pytest.raises(ValueError, match="do not determine"):
            jm.fit(jm.simulate_sweep(tuner, states), kind)


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("noise", [0, 1e-4])
def test_a_tuner_of_switches_needs_only_the_states_that_it_has(count, noise):
    circuit = chain_of(count)
    sweep = jm.grid_sweep(circuit, points=2, noise=noise)
    with pytest.raises(ValueError, match="C0 is an on/off switch"):
        jm.fit(sweep)
    model = jm.fit(sweep, "rational", levels=dict.fromkeys(circuit.domain.names, 2))
    assert mae(model, jm.grid_sweep(circuit, 37, points=2)) < 5e-5 + noise


@pytest.mark.parametrize(("place", "inside"), [(0.31, True), (1.2, False)])
def test_a_pole_is_found_between_the_lattice_points(tuner, place, inside):
    # Zero only at x = place, y = -0.47.
    denominator = np.array([-place + 0.47j, 1, 1j, 0])
    assert has_pole(Form(tuner.domain, 1), Solution(np.zeros((4, 4)), denominator)) == inside


def test_a_sharp_resonance_of_a_stub_is_no_pole():
    domain, rate = jm.Domain((1e9, 2e9), [jm.Control("length", 0, 1)]), (6j, 2j)
    form = Form(domain, 1, (WarpBasis(domain.controls[0], rate=rate),))
    # D = 1 − 1.005 z, where z = 1 + 8j x lies on the unit circle.
    solution = Solution(np.zeros((2, 4)), np.array([-0.005, -1.005 * 8j]), (np.zeros(1),))
    assert not has_pole(form, solution)


def test_noise_on_a_control_without_effect_makes_no_pole():
    one = chain_of(1)
    sweep = jm.simulate_sweep(one, np.repeat([0.5, 3, 6], 3), 51, noise=1e-3, key=KEY)
    idle = np.tile(np.repeat([0.0, 1, 2], 51), 3)
    sweep = jm.Sweep(sweep.frequency, np.c_[sweep.controls, idle], sweep.s, units=["pF", "pF"])
    model = jm.fit(sweep, "rational")
    truth = truth_of(one)
    settings = np.c_[truth.controls, np.random.default_rng(0).uniform(0, 2, len(truth))]
    assert abs(model.s_params(truth.frequency, settings) - truth.s).max() < 0.01


@pytest.mark.parametrize("make", [varactor_tuner, bank_tuner])
def test_controls_that_are_not_lumped_values_are_matched_from_100_noisy_sweeps(make, tmp_path):
    circuit = make()
    sweep = jm.simulate_sweep(
        circuit, jm.suggest_states(circuit.domain, 100), 26, noise=1e-3, key=KEY
    )
    levels = {each.name: 32 for each in circuit.domain.controls if each.levels}
    jm.save_model(jm.fit(sweep, "rational", levels=levels), tmp_path / "model")
    model = jm.load_model(tmp_path / "model")
    assert not model.lumped
    cases = jm.make_scenarios(circuit, 500, key=KEY)
    result = jm.match_load(model, cases.frequency, cases.gamma_load)
    assert jm.evaluate(circuit, cases, result).compliance >= 0.99


def test_auto_takes_a_network_where_no_ratio_of_degree_one_fits():
    def line_and_probe(count, seed):
        position, depth = np.random.default_rng(seed).uniform(size=(2, count))
        size, turn = 0.9 * depth**2, np.exp(-6j * position)
        through = 1j * np.sqrt(1 - size**2)
        s = np.stack([size * turn, through, through, size / turn], axis=-1).reshape(-1, 2, 2)
        return jm.Sweep(np.full(count, 2e9), np.c_[position, depth], s)

    model = jm.fit(line_and_probe(200, 0), steps=1500)
    assert isinstance(model, NeuralModel)
    assert mae(model, line_and_probe(200, 1)) < 2e-3


@pytest.mark.skipif(not MEASURED.exists(), reason="needs other people's measurements")
def test_a_measured_slide_screw_tuner_beats_a_quintic_rbf():
    from scipy.interpolate import RBFInterpolator

    sweep = jm.read_sweep(MEASURED / "slide_screw_tuner" / "sweep_2010mhz.csv")
    held = np.arange(len(sweep)) % 5 == 2
    scaled = sweep.controls / np.ptp(sweep.controls, axis=0)
    errors = (
        RBFInterpolator(scaled[~held], sweep.s[~held], kernel="quintic")(scaled[held])
        - sweep.s[held]
    )
    assert mae(jm.fit(sweep[~held]), sweep[held]) <= abs(errors.view(float)).mean()
