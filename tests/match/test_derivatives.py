"""Slopes of the answer, against finite differences of optima that SciPy finds in float64."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import fsolve, minimize, minimize_scalar

import jaxmatch as jm
from jaxmatch.circuits import Capacitor, Inductor, Resistor, ladder, series, shunt
from tests.helpers import Reactance, Shrinking, numpy_gain, numpy_gamma, visible

CP, CS = jm.Control("Cp", 0.2, 6, "pF"), jm.Control("Cs", 0.5, 8, "pF")
BOUNDS = [(0.2, 6), (0.5, 8)]
# It compiles soonest, and the derivative is that of the optimum next to any solver's answer.
GRID = jm.solvers.Grid(points=201)


def circuit(nanohenries=4.0, cs=CS):
    coil = Resistor(2.0), Inductor(1e-9 * nanohenries)
    return ladder([shunt(Capacitor(CP)), series(*coil, Capacitor(cs))], (1.5e9, 2e9))


def exact_s(gigahertz, controls, nanohenries):
    omega = 2j * np.pi * np.asarray(gigahertz)
    y = 50e-3 * omega * controls[0]
    z = (2 + omega * nanohenries + 1e3 / (omega * controls[1])) / 50
    entries = np.stack([z - y - y * z, 2 + 0 * z, 2 + 0 * z, z - y + y * z], axis=-1)
    return (entries / (2 + z + y + y * z)[..., None]).reshape(*z.shape, 2, 2)


def differences(function, at, step=1e-3):
    moves = step * np.eye(len(at))
    return np.stack([(function(at + h) - function(at - h)) / (2 * step) for h in moves], axis=-1)


def close(ours, theirs, share=0.03):
    assert np.linalg.norm(theirs) > 0
    np.testing.assert_allclose(ours, theirs, atol=share * np.abs(theirs).max())


def parts(value):
    return np.array([value.real, value.imag])


def exact_root(start, gigahertz, load, nanohenries=4.0):
    return fsolve(lambda c: parts(numpy_gamma(exact_s(gigahertz, c, nanohenries), load)), start)


@pytest.mark.parametrize(
    "solver",
    [pytest.param("auto", marks=pytest.mark.smoke), "sapso", pytest.param(Shrinking(), id="own")],
)
def test_a_root_follows_the_reading_the_frequency_the_present_setting_and_a_part(solver, strict):
    def ours(x):
        reading = jax.lax.complex(x[0], x[1])
        result = jm.match_batch(circuit(x[5]), 1e9 * x[2], reading, x[3:5], solver=solver)
        load = result.gamma_load
        return jnp.stack([*result.controls, load.real, load.imag, result.gamma.real, result.gain])

    def exact(x):
        s = exact_s(x[2], x[3:5], x[5])
        echo = x[0] + 1j * x[1] - s[0, 0]
        load = echo / (s[0, 1] * s[1, 0] + echo * s[1, 1])
        root = exact_root([1.5, 3], x[2], load, x[5])
        return np.array([*root, *parts(load), 0, numpy_gain(exact_s(x[2], root, x[5]), load)])

    load = complex(jm.recover_load(exact_s(1.8, [1.5, 3], 4.0), 0))
    at = np.array([*parts(numpy_gamma(exact_s(1.8, [1, 2], 4.0), load)), 1.8, 1.0, 2.0, 4.0])
    # Outside `jit`, the solvers share the derivative's program.
    slopes, expected = jax.jacrev(ours)(at), differences(exact, at)
    for rows in (slice(0, 2), slice(2, 5), 5):
        close(slopes[rows], expected[rows])


def test_unmatched_rows_and_rows_on_a_bound_follow_their_minimum(strict):
    # In turn: Cp on its lower bound, Cs on its upper one, and both.
    loads = np.array([0.3 + 0.1j, -0.5 - 0.65j, 0.5 - 0.7j])

    def ours(x):
        result = jm.match_load(circuit(x[2]), 1.8e9, jax.lax.complex(x[0], x[1]))
        return jnp.append(result.controls, abs(result.gamma)), result

    at = np.column_stack([loads.real, loads.imag, [4.0] * 3])
    slopes, result = jax.jit(jax.vmap(jax.jacfwd(ours, has_aux=True)))(at)
    held = np.isin(result.controls, np.float32(BOUNDS))
    assert held.tolist() == [[True, False], [False, True], [True, True]]
    for row, answer in enumerate(np.float64(result.controls)):

        def exact(x, row=row, answer=answer):
            def cost(free):
                controls = np.where(held[row], answer, free)
                return abs(numpy_gamma(exact_s(1.8, controls, x[2]), x[0] + 1j * x[1]))

            free = answer[held[row].argmin()]
            best = minimize_scalar(cost, bounds=(free - 0.3, free + 0.3), options={"xatol": 1e-10})
            return np.append(np.where(held[row], answer, best.x), best.fun)

        expected = differences(exact, at[row])
        assert not slopes[row, :2][held[row]].any()
        close(slopes[row], expected)
        close(slopes[row, 2], expected[2])


@pytest.mark.parametrize(
    ("objective", "across"), [("gain", None), ("reflection", "mean"), ("reflection", "worst")]
)
def test_other_goals_follow_their_optimum(objective, across, strict):
    gigahertz = np.array([1.6, 1.75, 1.9]) if across else np.array(1.8)
    offsets = np.array([0.1j, -0.15, -0.1j]) if across else 0

    def ours(x):
        loads = jax.lax.complex(x[0], x[1]) + np.complex64(offsets)
        # The mean is least at a sharp corner, which the refinement does not reach from a grid.
        solver = "auto" if across == "mean" else GRID
        options = {"objective": objective, "across": across, "solver": solver}
        return jm.match_load(circuit(x[2]), 1e9 * gigahertz, loads, **options).controls

    def exact(x):
        def costs(controls):
            s, loads = exact_s(gigahertz, controls, x[2]), x[0] + 1j * x[1] + offsets
            return -numpy_gain(s, loads) if objective == "gain" else abs(numpy_gamma(s, loads))

        if across != "worst":
            options = {"xatol": 1e-9, "fatol": 1e-15}
            return minimize(
                lambda c: costs(c).mean(), [1.5, 3], (), "Nelder-Mead", options=options
            ).x
        under = {"type": "ineq", "fun": lambda c: c[2] - costs(c[:2])}
        return minimize(lambda c: c[2], [1.5, 3, 1], constraints=under, tol=1e-14).x[:2]

    at = np.array([-0.3, 0.1, 4.0])
    close(jax.jit(jax.jacrev(ours))(at), differences(exact, at), 0.05)


def test_a_control_on_a_level_has_no_slope():
    def controls(real):
        stepped = circuit(cs=replace(CS, levels=(1, 2, 4, 8)))
        return jm.match_load(stepped, 1.8e9, jax.lax.complex(real, 0.1), solver=GRID).controls

    answer, slope = jax.jvp(controls, (-0.3,), (1.0,))

    def exact(x):
        def cost(cp):
            return abs(numpy_gamma(exact_s(1.8, [cp, float(answer[1])], 4.0), x[0] + 0.1j))

        return minimize_scalar(cost, bounds=BOUNDS[0], options={"xatol": 1e-10}).x

    assert slope[1] == 0
    close(slope[:1], differences(exact, np.array([-0.3])))


def test_with_three_controls_the_setting_moves_so_as_to_stay_matched():
    coil = Resistor(0.5), Inductor(5e-9)
    c1, c2, c3 = (Capacitor(jm.Control(f"C{n}", 0.3, 10, "pF")) for n in (1, 2, 3))
    model = ladder([shunt(c1), series(*coil, c2), shunt(c3)], (1.5e9, 2e9))
    loads = jm.recover_load(model.s_params(1.8e9, np.linspace([2, 3, 1], [3, 5, 3], 5)), 0)
    move = np.full(5, 0.01 - 0.02j, np.complex64)
    result, moved = jax.jvp(lambda x: jm.match_load(model, 1.8e9, x), (loads,), (move,))

    def drift(controls):
        return abs(
            jm.input_reflection(model.s_params(1.8e9, controls), loads + move) - result.gamma
        )

    assert (drift(result.controls + moved.controls) < 0.15 * drift(result.controls)).all()


def test_weights_have_slopes_and_bad_rows_leave_them_alone(compact, cases, strict):
    frequency, reading, present = (np.array(column[:60]) for column in visible(cases))
    frequency[0], reading[1], present[2], present[3, 1] = np.nan, np.inf, np.nan, 0

    @jax.jit
    @jax.value_and_grad
    def total(inputs, weights):
        result = jm.match_batch(*inputs, solver=jm.solvers.Newton(threshold=1e-5))
        others = abs(result.gamma) + result.gamma_load.real + result.gain + result.gamma_error
        return jnp.sum(weights * jnp.column_stack([result.controls, others]))

    everything = total((compact, frequency, reading, present), np.ones((60, 3), np.float32))[1]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(everything))
    assert not any(leaf[:3].any() for leaf in everything[1:])

    row = 4 + np.argmin(jm.match_batch(compact, *visible(cases)).gamma_error[4:60])
    one_control, params = np.zeros((60, 3), np.float32), compact.network.params
    one_control[row, 0] = 1

    def setting(bias):
        changed = params | {"layer_05": params["layer_05"] | {"bias": np.float32(bias)}}
        model = compact.replace(network=compact.network.replace(params=changed))
        return total((model, frequency, reading, present), one_control)

    bias = np.asarray(params["layer_05"]["bias"])
    slopes = setting(bias)[1][0].network.params["layer_05"]["bias"]
    close(slopes, differences(lambda bias: setting(bias)[0], bias, 2e-3), 0.05)


def test_a_model_that_gives_nan_in_one_row_spoils_no_sum():
    class Partial(NamedTuple):
        scale: float
        domain = Reactance().domain

        def s_params(self, frequency, controls):
            return Reactance(self.scale * jnp.sqrt(2.5 - frequency / 1e9)).s_params(
                frequency, controls
            )

    def total(scale):
        load = 0.5j / (1 + 0.5j)
        return jm.match_load(Partial(scale), [1.5e9, 2.9e9], load, solver=GRID).controls.sum()

    assert jax.jit(jax.grad(total))(1.0) == pytest.approx(1, rel=0.01)


def test_what_is_not_offered_is_refused(tuner):
    def setting(real, solver="auto", model=None):
        return jm.match_load(model or Reactance(), 2e9, real + 0.4j, solver=solver).controls[0]

    with pytest.raises(ValueError, match="first derivatives only"):
        jax.jit(jax.hessian(setting)).trace(0.2)
    with pytest.raises(ValueError, match="'ideal' has no derivative"):
        jax.grad(setting)(0.2, "ideal", tuner)


def test_a_search_that_ended_far_from_any_optimum_keeps_its_setting():
    def setting(imaginary):
        load = jax.lax.complex(0.9, imaginary)
        return jm.match_load(Reactance(), 2e9, load, solver=jm.solvers.Adam(iterations=1)).controls[
            0
        ]

    assert jax.grad(setting)(0.3) == 0
