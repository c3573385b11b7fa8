"""Each hand-written Jacobian, against JAX's of the same model written afresh from its equation."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebvander
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.fitting.core.noise import unit_noise
from jaxmatch.fitting.datasets import inverse_examples
from jaxmatch.fitting.delays import Delays
from jaxmatch.fitting.rational import least_squares as rational
from jaxmatch.fitting.rational.warps import WarpBasis
from jaxmatch.fitting.states import determine_a_model
from jaxmatch.fitting.switched.elements import Element, Role
from jaxmatch.fitting.switched.export import to_deviations, to_multiport
from jaxmatch.fitting.switched.least_squares import Branch, Estimate, stepped
from jaxmatch.fitting.switched.network import Form
from jaxmatch.models.switched import SwitchedModel, WordAccuracy
from tests.helpers import Reactance, float64

BAND = (1e9, 2e9)
SQUARE = jm.Domain(BAND, [jm.Control("x", -1, 1), jm.Control("y", -1, 1)])
MIXED = jm.Domain(
    BAND,
    [
        jm.Control("word", 0, 7, levels=range(8)),
        jm.Control("choice", 1, 5, levels=(1, 2, 5)),
        jm.Control("smooth", 2, 4),
    ],
)
ROLES = Role.WORD, Role.CHOICE, Role.SMOOTH
FORM = Form(tuple(map(Element, MIXED.controls, ROLES)), BAND, terms=3, split=True)


def with_jacobian(function, point, *rest):
    """A holomorphic function's value and Jacobian, in float64."""
    with float64():
        both = jax.jit(lambda *at: (function(*at), jax.jacfwd(function, holomorphic=True)(*at)))
        return tuple(map(np.asarray, both(point, *rest)))


def test_the_rational_models_jacobian():
    rng, delays = np.random.default_rng(0), np.array([3e-9, 5e-9])
    warps = tuple(WarpBasis(control, degree=3) for control in SQUARE.controls)
    form = rational.Form(SQUARE, 2, warps, delays=Delays(tuple(delays)), pinned=False)
    frequency, controls = rng.uniform(*BAND, 9), rng.uniform(-1, 1, (9, 2))
    series = chebvander((frequency - 1.5e9) / 0.5e9, 3)
    trips = np.exp(-4j * np.pi * np.outer(frequency - 1.5e9, delays))

    def model(unknowns):
        n, d, w, c = jnp.split(unknowns, [32, 39, 43])
        x, y = controls.T + jnp.einsum(
            "nkt,kt->kn", chebvander(controls, 3)[..., 2:], w.reshape(2, 2)
        )
        basis = jnp.einsum("pn,nt->npt", jnp.stack([x**0, x, y, x * y]), series[:, :2])
        basis = basis.reshape(9, 8)
        s = (basis @ n.reshape(8, 4) / (basis @ jnp.append(1, d))[:, None]).reshape(9, 2, 2)
        outwards, inwards = jnp.einsum("nt,tsp->snp", series, c.reshape(4, 2, 2))
        bounced = s @ jnp.linalg.inv(np.eye(2) - (inwards * trips)[..., None] * s)
        return (bounced + (outwards / trips)[..., None] * np.eye(2)).reshape(9, 4)

    def solution(unknowns):
        n, d, w, c = np.split(unknowns, [32, 39, 43])
        return rational.Solution(n.reshape(8, 4), np.append(1, d), tuple(w.reshape(2, 2)), c)

    design, measured = rational.Design(form, frequency, controls), unit_noise(rng, 9, 4)
    connected = 0.2 * unit_noise(rng, 59)
    assert_allclose(design.predict(solution(connected)), with_jacobian(model, connected)[0])

    matched = connected * (np.arange(59) < 43)
    s, jacobian = with_jacobian(model, matched)
    own, shared, targets = rational.linear_system(design, solution(matched), measured)
    assert_allclose(targets, measured - s)
    for entry in range(4):
        assert_allclose(own, jacobian[:, entry, entry:32:4])
        assert_allclose(shared[entry], jacobian[:, entry, 32:], atol=1e-12)


def test_states_determine_a_model_when_its_jacobian_has_full_rank():
    def model(unknowns, states):
        x, y = states.T
        parts = jnp.stack([x**0, x, y, x * y], axis=-1) @ unknowns.reshape(4, 4)
        return (parts[:, :3] / parts[:, 3:]).ravel()

    rng, answers = np.random.default_rng(0), []
    with float64():
        jacobian = jax.jit(jax.jacfwd(model, holomorphic=True))
        for _ in range(60):
            states = rng.integers(-1, 2, (7, 2)).astype(float)
            rank = np.linalg.matrix_rank(np.asarray(jacobian(unit_noise(rng, 16), states)), 1e-8)
            answers.append(determine_a_model(SQUARE, states))
            assert answers[-1] == (rank == 15)
    assert 10 < sum(answers) < 50


@pytest.fixture(scope="module")
def branch():
    """A random network and sweep, with S `(F, M, 3)` and its Jacobian from the equation."""
    rng, frequency = np.random.default_rng(0), np.array([1.1e9, 1.4e9, 1.9e9])
    states = np.column_stack([[0, 3, 5, 6], [1, 2, 5, 2], [2, 2.5, 3.3, 4]])
    rows = np.repeat(frequency, 4), np.tile(states, (3, 1))
    sweep = jm.Sweep(*rows, unit_noise(rng, 12, 2, 2))
    column, term, _, widths = FORM.unknowns
    # The ports: the tuner's two, three bits that share one resistor, and two other elements.
    owners, resistors = np.array([0, 1, 2, 2, 2, 3, 4]), np.array([1 / 3, 1 / 3, 1 / 3, 1, 1])
    ports = np.repeat(range(5), [1, 1, 1, 4, 12])

    def symmetric(values, entries, size):
        upper = jnp.zeros((size, size), complex).at[entries].set(values)
        return upper + upper.T - upper * np.eye(size)

    def outputs(unknowns, hertz, series, features):
        columns = jnp.zeros(column.max() + 1, complex).at[column].add(unknowns * series[term])
        shared, values, strays = jnp.split(columns, [15, 34])
        m = symmetric(shared, np.triu_indices(5), 5)[np.ix_(owners, owners)]
        m += symmetric(strays, FORM.strays, 7)
        each = 1j * hertz / 1.5e9 * features * (FORM.guess + values)
        x = jnp.diag(each @ np.eye(5)[ports] - resistors)
        a, b, k = m[:2, :2], m[2:, :2], m[2:, 2:]
        s = a - b.T @ jnp.linalg.solve(np.eye(5) + x @ k, x @ b)
        return jnp.stack([s[0, 0], np.sqrt(2) * s[1, 0], s[1, 1]])

    def model(unknowns):
        places = rows[0], chebvander((rows[0] - 1.5e9) / 0.5e9, 2), FORM.features(rows[1])
        return jax.vmap(outputs, (None, 0, 0, 0))(unknowns, *places).reshape(3, 4, 3)

    solution = 0.1 * unit_noise(rng, len(term))
    estimate = Estimate(FORM, solution, np.maximum(widths, 0.01), redundancy=2.0)
    return Branch(sweep, FORM), estimate, *with_jacobian(model, solution)


def test_the_switched_fits_jacobian(branch):
    branch, estimate, s, jacobian = branch
    ((_, solved),) = branch.solved(estimate)
    assert_allclose(solved.s, s)
    assert_allclose(solved.jacobian(), jacobian[..., FORM.unknowns.term == 0], atol=1e-12)


def test_the_switched_fits_normal_equations_and_step(branch):
    branch, estimate, s, jacobian = branch
    weights = np.random.default_rng(1).random((3, 4))
    root = np.sqrt(weights / 2)[..., None]
    j, r = (root[..., None] * jacobian).reshape(36, -1), (root * (s - branch.measured)).ravel()
    equations = branch.equations(estimate, weights)
    assert_allclose(equations.matrix, j.conj().T @ j, atol=1e-10)
    assert_allclose(equations.vector, j.conj().T @ r, atol=1e-10)

    rows = np.vstack([j, np.diag(1 / estimate.widths)])
    step = np.linalg.lstsq(rows, np.r_[r, estimate.solution / estimate.widths])[0]
    assert_allclose(stepped(estimate, equations).solution, estimate.solution - step, atol=1e-7)


def test_the_switched_fits_weights_give_the_gradient_of_its_loss(branch):
    branch, estimate, *_ = branch
    way = estimate.widths * unit_noise(np.random.default_rng(2), len(estimate.widths))
    ends = [estimate._replace(solution=estimate.solution + size * way) for size in (-1e-6, 1e-6)]
    losses = [branch.loss(each, branch.residuals(each), 0.3) for each in ends]
    vector = branch.equations(estimate, branch.weights(branch.residuals(estimate), 0.3)[0]).vector
    gradient = 2 * (vector + estimate.solution / estimate.widths**2)
    assert np.diff(losses)[0] / 2e-6 == pytest.approx(np.vdot(gradient, way).real, rel=1e-5)


def test_the_switched_models_error_is_what_its_draws_do_to_s(branch):
    branch, estimate, s, jacobian = branch
    sweep = branch.sweep
    draws = 1e-3 * unit_noise(np.random.default_rng(3), 2, len(estimate.solution))
    accuracy = WordAccuracy(
        jnp.float32(0), jnp.float32(0), deviations=to_deviations([FORM], [draws])
    )
    model = SwitchedModel(to_multiport([FORM], [estimate.solution]), accuracy, MIXED)
    both = jax.jit(lambda model, *at: (model.s_params(*at), model.accuracy.sigma_at(*at)))
    found, sigma = both(model, sweep.frequency, sweep.controls)
    expected = (s / [1, np.sqrt(2), 1]).reshape(12, 3)[:, [[0, 1], [1, 2]]]
    assert_allclose(found, expected, atol=1e-5)
    changes = (jacobian @ draws.T).reshape(12, -1)
    assert_allclose(sigma, np.linalg.norm(changes, axis=1) / np.sqrt(4 * 2), rtol=1e-3)


def test_an_inverse_networks_weights_are_the_jacobian_of_the_reflection():
    class Wide(Reactance):
        """Over ±0.5, a finite difference is near the derivative."""

        domain = replace(Reactance().domain, controls=[jm.Control("x", -0.5, 0.5)])

    tuner = Wide()
    examples = inverse_examples(jm.grid_sweep(tuner, 2, 5), 0.0, tuner)

    def reflection(x, load):
        z = 1j * x + (1 + load) / (1 - load)
        return (z - 1) / (z + 1)

    loads = examples.inputs[:, 1] + 1j * examples.inputs[:, 2]
    expected = 0.5 * jax.jit(jax.vmap(jax.jacfwd(reflection)))(examples.targets[:, 0], loads)
    assert_allclose(examples.weights[..., 0] @ [1, 1j], expected, rtol=5e-3)
