"""SAPSO and AD-Adam against plain NumPy transcriptions of the paper's two algorithms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.backend.pairs import Pair
from jaxmatch.backend.random import draw
from jaxmatch.solvers import SAPSO, Adam, Problem
from jaxmatch.solvers.problem import Goal
from tests.helpers import float64

FREQUENCY = 1.8e9
# The second load's best setting is on a bound, so particles leave the range and Adam is projected.
LOADS = [-0.2 + 0.7j, 0.6 + 0.4j]


def psi(picofarads, load):
    """|Γ| behind a shunt and a series capacitor, from impedances alone."""
    susceptance = 2e-12j * np.pi * FREQUENCY * np.asarray(picofarads)
    z = 1 / (susceptance[0] + 1 / (1 / susceptance[1] + 50 * (1 + load) / (1 - load)))
    return abs((z - 50) / (z + 50))


def paper_sapso(load, numbers, k1=2.05, k2=2.05, cooling=0.5, penalty=2000):
    """Yields the positions, personal costs and global best, first and after each iteration."""
    _, start, spread = next(numbers)
    x, v = 10 * start.T, 2 * spread.T - 1
    p_best, p_cost = x.copy(), np.array([psi(each, load) for each in x])
    g_best, g_cost = x[p_cost.argmin()].copy(), p_cost.min()
    temperature, kappa = -g_cost / np.log(0.2), k1 + k2
    chi = 2 / abs(2 - kappa - np.sqrt(kappa**2 - 4 * kappa))
    while True:
        yield x, p_cost, g_best, g_cost
        bet, r1, r2 = next(numbers)
        p = np.exp(-(p_cost - g_cost) / temperature)
        p /= p.sum()
        leader = next(x[k].copy() for k in range(len(x)) if bet <= p[: k + 1].sum())
        for n in range(len(x)):
            v[n] = chi * (
                v[n] + k1 * r1[0, n] * (p_best[n] - x[n]) + k2 * r2[0, n] * (leader - x[n])
            )
            x[n] += v[n]
            cost = psi(x[n], load) + (0 if ((x[n] >= 0) & (x[n] <= 10)).all() else penalty)
            if cost < p_cost[n]:
                p_best[n], p_cost[n] = x[n], cost
            if cost < g_cost:
                g_best, g_cost = x[n].copy(), cost
        temperature *= cooling


def paper_adam(load, alpha=0.013, b1=0.9, b2=0.999, eps=1e-8):
    theta, m, v = np.array([5.0, 5.0]), 0, 0
    for t in range(1, 10_000):
        yield theta
        g = np.array([psi(theta + h, load) - psi(theta - h, load) for h in 1e-6 * np.eye(2)]) / 2e-6
        m, v = b1 * m + (1 - b1) * g, b2 * v + (1 - b2) * g**2
        theta = theta - alpha * (m / (1 - b1**t)) / (np.sqrt(v / (1 - b2**t)) + eps)
        theta = theta.clip(0, 10)


def our_steps(solver, load, keys):
    problem = Problem(jm.ideal_l_network(), jnp.asarray(FREQUENCY), Pair.of(load), Goal())
    step, advance = jax.jit(solver.init)(problem, keys[0]), jax.jit(type(solver).step)
    for key in keys[1:]:
        yield step
        step = advance(solver, problem, step.state, key)


def random_numbers(keys, particles):
    return (jax.tree.map(np.array, draw(key, (2, particles))) for key in keys)


@pytest.mark.parametrize("load", LOADS)
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {}),
        (
            {"individual": 1.5, "social": 2.8, "cooling": 0.9},
            {"k1": 1.5, "k2": 2.8, "cooling": 0.9},
        ),
    ],
)
def test_sapso_is_algorithm_1(load, ours, theirs):
    with float64():
        keys = jax.random.split(jax.random.key(5), 25)
        paper = paper_sapso(load, random_numbers(keys, 12), **theirs)
        for step, (x, costs, best, cost) in zip(
            our_steps(SAPSO(particles=12, **ours), load, keys), paper, strict=False
        ):
            np.testing.assert_allclose(10 * step.state.position.T, x, atol=1e-8)
            np.testing.assert_allclose(step.state.personal_cost, costs, atol=1e-8)
            np.testing.assert_allclose(step.controls, best, atol=1e-8)
            assert step.done == (cost < 0.005)


@pytest.mark.parametrize("penalty", [2000, 0.3])
def test_a_particle_out_of_range_pays_the_whole_penalty(penalty):
    solver = SAPSO(particles=12) if penalty == 2000 else SAPSO(particles=12, penalty=penalty)
    with float64():
        problem = Problem(jm.ideal_l_network(), jnp.asarray(FREQUENCY), Pair.of(LOADS[0]), Goal())
        swarm = solver.init(problem, jax.random.key(0)).state
        fleeing = swarm._replace(
            velocity=swarm.velocity + 9, personal_cost=swarm.personal_cost + 1e4
        )
        after = solver.step(problem, fleeing, jax.random.key(1)).state
        assert (after.position > 1).all()
        np.testing.assert_allclose(
            after.personal_cost - psi(10 * after.position, LOADS[0]), penalty
        )
        np.testing.assert_array_equal(after.global_best, swarm.global_best)


def test_without_a_penalty_the_answer_is_still_in_range():
    with float64():
        keys = jax.random.split(jax.random.key(5), 25)
        # Only a negative capacitance would match this load.
        steps = list(our_steps(SAPSO(particles=12, penalty=0), -0.31 + 0.175j, keys))
        assert steps[-1].state.personal_cost.min() < steps[-1].state.global_cost
        assert all(((step.controls >= 0) & (step.controls <= 10)).all() for step in steps)


def test_the_matcher_runs_that_swarm_with_each_rows_own_numbers():
    with float64():
        key = jax.random.key(3)
        solver = SAPSO(particles=12, iterations=40, threshold=0.03)
        result = jm.match_load(jm.ideal_l_network(), FREQUENCY, LOADS, solver=solver, key=key)
        for row, load in enumerate(LOADS):
            keys = (jax.random.fold_in(jax.random.fold_in(key, row), t) for t in range(41))
            paper = enumerate(paper_sapso(load, random_numbers(keys, 12)))
            t, best = next((t, at[2]) for t, at in paper if at[3] < 0.03 or t == 40)
            np.testing.assert_allclose(result.controls[row], best, atol=1e-8)
            assert (result.iterations[row], result.evaluations[row]) == (t, 12 * (t + 1))
        assert 0 < result.iterations[0] < result.iterations[1] == 40


@pytest.mark.parametrize("load", LOADS)
def test_adam_is_algorithm_2(load):
    with float64():
        steps = our_steps(Adam(), load, [None] * (200 if load == LOADS[0] else 700))
        pressed = False
        for step, theta in zip(steps, paper_adam(load), strict=False):
            pressed |= theta[0] == 0
            np.testing.assert_allclose(step.controls, theta, atol=1e-6)
            assert step.done == (psi(theta, load) < 0.005)
        assert pressed == (load == LOADS[1])
