"""A wrong file is named and set aside, and a right one is not."""

from dataclasses import replace

import chex
import numpy as np
import pytest

import jaxmatch as jm
from benchmarks.simulated.bench import even_states, measure
from benchmarks.simulated.field_tuners import PHONE_PI, VARACTOR_PI, phone_pi, varactor_pi
from jaxmatch.fitting import kinds
from jaxmatch.fitting.core.bad_states import find_bad_states
from jaxmatch.fitting.core.sweeps import state_numbers
from tests.fitting.benches import SLIDE, l_sweep, slide_screw
from tests.helpers import mae


def spoilt(sweep, swapped=(), copied=()):
    """With some states' ports swapped, and each (state, other) given the other's data."""
    by_state = sweep.s.reshape(len(sweep.states), -1, 2, 2)
    s = by_state.copy()
    for state in swapped:
        s[state] = s[state, :, ::-1, ::-1]
    for state, other in copied:
        s[state] = by_state[other]
    return replace(sweep, s=s.reshape(-1, 2, 2))


def found(sweep, domain=None):
    bad = find_bad_states(sweep, domain or sweep.domain, kinds.screens())
    return sorted(set(state_numbers(sweep)[bad].tolist()))


def test_a_swapped_state_is_named_and_the_model_is_the_same_for_any_order(tuner):
    sweep, models = spoilt(jm.grid_sweep(tuner, 51, 5, noise=1e-3), swapped=[7]), []
    for rows in (np.arange(len(sweep)), np.random.default_rng(0).permutation(len(sweep))):
        with pytest.warns(UserWarning, match=r"set aside Cp=2\.5 pF, Cs=5 pF, which"):
            models.append(jm.fit(sweep[rows]))
    chex.assert_trees_all_equal(*models)
    assert models[0].accuracy.set_aside.tolist() == [[2.5, 5]]
    assert mae(models[0], jm.random_sweep(tuner, 2000)) < 2e-4


@pytest.mark.parametrize(
    ("side", "swapped", "copied"),
    [
        (5, [0], []),
        (5, [], [(23, 24)]),
        (5, [3, 16], []),
        (5, [], [(6, 18), (18, 6)]),
        (5, [4], [(11, 12), (12, 11)]),
        (3, [8], []),
        (3, [], [(0, 4)]),
        (5, [], []),
    ],
)
def test_bad_states_are_found_behind_cables(side, swapped, copied):
    sweep = spoilt(l_sweep((0.9, 1.1), side, 11), swapped, copied)
    assert found(sweep) == sorted([*swapped, *(state for state, _ in copied)])


def test_a_bad_corner_is_found_although_the_fit_bends_to_it(tuner):
    assert found(spoilt(jm.grid_sweep(tuner, 11, 5, noise=1e-3), copied=[(0, 12)])) == [0]


@pytest.mark.parametrize("pair", [(0, 1), (1, 4), (2, 6), (3, 5), (4, 8)])
def test_no_good_state_is_blamed_when_too_few_are_left_to_tell(pair):
    assert set(found(spoilt(l_sweep(side=3, frequencies=5), copied=[pair, pair[::-1]]))) <= {*pair}


@pytest.mark.parametrize(
    ("tuner", "domain", "count"),
    [(varactor_pi, VARACTOR_PI, 50), (phone_pi, PHONE_PI, 50), (slide_screw, SLIDE, 80)],
)
def test_a_hard_tuner_keeps_its_good_states_and_loses_a_bad_one(tuner, domain, count):
    sweep = measure(tuner, domain, np.unique(jm.suggest_states(domain, count), axis=0), 2)
    assert found(sweep, domain) == []
    assert found(spoilt(sweep, copied=[(20, 41)]), domain) == [20]


def test_a_lone_state_far_from_the_others_is_kept():
    states = np.vstack([even_states(SLIDE, 9) * [1, 0.5], [80, 1]])
    assert found(measure(slide_screw, SLIDE, states, 1, 1e-4)) == []


def test_a_little_drift_in_one_file_is_no_fault():
    sweep = l_sweep(frequencies=5, noise=1e-5)
    drift = 2e-3 * (state_numbers(sweep) == 12)[:, None, None]
    assert found(replace(sweep, s=sweep.s + drift)) == []
