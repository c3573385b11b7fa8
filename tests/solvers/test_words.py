"""The search over words, on random networks, against S = A − Bᵀ (I + X K)⁻¹ X B for every word."""

import itertools

import jax
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.backend.pairs import Pair
from jaxmatch.models.cables import Cables
from jaxmatch.models.series import real_pairs
from jaxmatch.models.switched import Multiport, SwitchedModel
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.solvers.stages import words
from jaxmatch.solvers.stages.base import Search
from jaxmatch.solvers.stages.word_tree import argmin_of_groups, leaf_powers, terminated
from tests.helpers import numpy_gain, numpy_gamma, random_loads, wrapped


def circular(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def symmetric(rng, *shape):
    half = circular(rng, *shape, shape[-1])
    return (half + half.swapaxes(-1, -2)) / (2 * shape[-1])


def direct(matrix, values):
    """What is left of a matrix when its last ports end in these values."""
    kept, x = len(matrix) - len(values), np.diag(values)
    a, b, k = matrix[:kept, :kept], matrix[kept:, :kept], matrix[kept:, kept:]
    return a - b.T @ np.linalg.solve(np.eye(len(x)) + x @ k, x @ b)


def test_the_tree_and_its_fused_leaves_give_each_word_in_order():
    rng = np.random.default_rng(0)
    matrix, values = symmetric(rng, 4), [circular(rng, count, 1) for count in (3, 2, 2)]
    # The first values end the last port, and vary fastest.
    expected = [direct(matrix, np.ravel(x))[0, 0] for x in itertools.product(*values[::-1])]

    @jax.jit
    def both(matrix, first, *bits):
        stem = terminated(matrix[..., None, None], first)
        return terminated(terminated(stem, bits[0]), bits[1]).complex(), leaf_powers(stem, bits)

    gamma, powers = both(*map(Pair.of, [matrix, *values]))
    np.testing.assert_allclose(np.ravel(gamma), expected, rtol=1e-4)
    np.testing.assert_allclose(np.ravel(powers), np.abs(expected) ** 2, rtol=1e-4)


def test_each_group_gives_its_least_cost_and_never_a_nan():
    costs = np.random.default_rng(1).random(96, np.float32)
    costs[[0, 5, 50]] = np.nan, -np.nan, np.inf
    least, places = jax.jit(argmin_of_groups, static_argnums=1)(np.split(costs, 2), 4)
    np.testing.assert_array_equal(places, 4 * np.nanargmin(costs.reshape(-1, 4), 0) + np.arange(4))
    np.testing.assert_allclose(least, costs[places], rtol=1e-5)


@pytest.mark.parametrize(
    ("goal", "block", "at_once", "coupled"),
    [
        (Goal(), 128, 1, ()),
        (Goal("gain", "worst"), 64, 64, ()),
        (Goal("reflection", "mean"), 8, 4, ()),
        (Goal(), 512, 1, (4,)),
        (Goal("gain", "worst"), 64, 4, (1, 4)),
    ],
)
def test_the_best_of_all_words_leads_the_shortlist(goal, block, at_once, coupled, monkeypatch):
    # Two selectors; a bank that lacks the word 0; a choice of three; and a whole bank.
    levels = [(0, 1), range(1, 8), (1.5, 3.3, 6.8), (0, 1, 2), range(32)]
    ports, counts = [0, 3, 1, 0, 5], [1, 2, 3, 1, 2]
    if goal == Goal():  # Seven bits must come first, for the fused leaves.
        levels[2], counts[2] = (1.5, 3.3), 2
    for k in coupled:
        counts[k] *= ports[k]
    rng, branches = np.random.default_rng(2), 3 * 2
    matrix = symmetric(rng, branches, 2 + sum(ports))
    elements = [circular(rng, branches, *shape) for shape in zip(ports, counts, strict=True)]
    elements = [x / ports[k] if k in coupled else x for k, x in enumerate(elements)]
    controls = [jm.Control(f"c{k}", min(x), max(x), levels=x) for k, x in enumerate(levels)]
    network = Multiport(
        real_pairs(matrix.reshape(1, branches, -1)), tuple(real_pairs(x[None]) for x in elements)
    )
    delays = np.float32([3e-9, 7.1e-9])
    model = SwitchedModel(network, None, jm.Domain((1e8, 2e8), controls), cables=Cables(delays))

    def bank(k, branch, word):
        bits = word >> np.arange(ports[k]) & 1
        rows = elements[k][branch].reshape(ports[k], 2, -1)[np.arange(ports[k]), bits]
        return list(np.diag(rows) * (1 - bits) + rows @ bits if k in coupled else rows[:, 0])

    def s_of(first, low, choice, second, high):
        branch = 3 * first + second
        chosen = elements[2][branch, 0, levels[2].index(choice)]
        values = [*bank(1, branch, low), chosen, *bank(4, branch, high)]
        return direct(matrix[branch], values)

    every = list(itertools.product(*levels))
    s = np.array([s_of(*word) for word in every])[:, None, None]
    frequency = rng.uniform(1e8, 2e8, (6, 2 if goal.across else 1))
    loads = random_loads(frequency.size).reshape(frequency.shape)
    turned = loads * np.exp(-4j * np.pi * (frequency - 1.5e8) * delays[1])
    if goal.objective == "gain":
        costs = np.sqrt(1 - numpy_gain(s, turned).min(axis=-1))
    else:
        costs = abs(numpy_gamma(s, turned)).mean(axis=-1)

    def shortlist(frequency, load):
        search = Search(np.zeros(5), np.inf, np.int32(0), np.int32(0), None, 0.0)
        problem = Problem(wrapped(model, "*"), frequency, load, goal)
        return words.EveryWord(at_once).apply(problem, search).starts

    monkeypatch.setattr(words, "_BLOCK", block)
    rows = (each if goal.across else each[:, 0] for each in (frequency, loads))
    starts = jax.jit(jax.vmap(shortlist))(next(rows), Pair.of(next(rows)))
    for row, listed in enumerate(np.float64(starts).round(3).tolist()):
        numbers = [every.index(tuple(word)) for word in listed]
        assert len(set(numbers)) == words.SHORTLIST
        assert costs[numbers[0], row] == pytest.approx(costs[:, row].min(), abs=1e-5)
        assert np.all(np.diff(costs[numbers, row]) > -1e-5)
