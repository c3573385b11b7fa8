"""How right the derivatives are, and what they cost."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmatch as jm
from benchmarks.common import TUNER, scenarios
from jaxmatch.benchmark.workload import named_model
from jaxmatch.study.tables import Table
from jaxmatch.study.timing import time_ratio

CASES = (
    ("compact", "auto"),
    ("rational", "closed_form"),
    ("circuit", "sapso"),
    ("circuit", "adam"),
)
_DIRECTION = 0.6 + 0.8j
_STEP = 1e-9


def accuracy() -> Table:
    """The setting's derivative along the reading, against the true circuit's root."""
    cases, rows = scenarios(), []
    for name, solver in CASES:
        fitted = TUNER if name == "circuit" else named_model(name)

        def match(reading: jax.Array, fitted: jm.Model = fitted, solver: str = solver) -> tuple:
            result = jm.match_batch(fitted, cases.frequency, reading, cases.controls, solver=solver)
            return result.controls, result.gamma

        direction = np.full_like(cases.gamma_in, _DIRECTION)
        (controls, gamma), (derivatives, _) = jax.device_get(
            jax.jvp(match, (cases.gamma_in,), (direction,))
        )
        root, residual, expected = _true_derivatives(cases, controls)
        inside = (np.minimum(root, controls) > 0) & (np.maximum(root, controls) < 10)
        counted = (abs(gamma) < 0.005) & (residual < 1e-8) & inside.all(axis=1)
        errors = np.hypot(*(derivatives - expected)[counted].T) / np.hypot(*expected[counted].T)
        rows.append([f"{solver}, {name}", counted.sum(), np.mean(errors < 0.05), np.median(errors)])
    columns = {
        "solver, model": "",
        "matched interior rows": "d",
        "within 5%": ".2%",
        "median error": ".1e",
    }
    note = "Of 9000 scenarios, against central differences of the true circuit's root in float64."
    return Table("Derivatives of the setting", columns, rows, note)


def cost() -> Table:
    """`value_and_grad` against the value alone, both under `jit`."""
    cases, rows = jax.device_put(scenarios()), []
    for name, solver in CASES[:2]:

        def loss(fitted: jm.Model, reading: jax.Array, solver: str = solver) -> jax.Array:
            result = jm.match_batch(fitted, cases.frequency, reading, cases.controls, solver=solver)
            return jnp.mean(result.controls) + jnp.mean(abs(result.gamma) ** 2)

        value, *gradients = (
            jax.tree_util.Partial(jax.jit(each), named_model(name), cases.gamma_in)
            for each in (
                loss,
                *(jax.value_and_grad(loss, at, allow_int=True) for at in (1, (0, 1))),
            )
        )
        rows.append([f"{solver}, {name}", *(time_ratio(each, value, 0.3) for each in gradients)])
    columns = {"solver, model": "", "by the readings": ".2f", "and by the model's leaves": ".2f"}
    return Table(
        "Value and gradient, over the value's time", columns, rows, "9000 scenarios, under jit."
    )


def _true_derivatives(cases: jm.Scenarios, start: np.ndarray) -> tuple[np.ndarray, ...]:
    """The root next to each start, its |Γ|, and its derivative."""

    @jax.jit
    def root(reading: jax.Array, controls: jax.Array) -> tuple[jax.Array, jax.Array]:
        load = jm.recover_load(TUNER.s_params(cases.frequency, cases.controls), reading)

        def gamma(controls: jax.Array) -> jax.Array:
            return jm.input_reflection(TUNER.s_params(cases.frequency, controls), load)

        def newton(_: int, controls: jax.Array) -> jax.Array:
            residual, along = jax.linearize(gamma, controls)
            a, b = (along(jnp.zeros_like(controls).at[:, k].set(1)) for k in (0, 1))
            step = jnp.stack([(residual.conj() * b).imag, (a.conj() * residual).imag], axis=-1)
            return controls - step / (a.conj() * b).imag[:, None]

        controls = jax.lax.fori_loop(0, 15, newton, controls)
        return controls, abs(gamma(controls))

    # The context manager moved after jax 0.7.
    with jax.enable_x64(True) if hasattr(jax, "enable_x64") else jax.experimental.enable_x64():
        reading = cases.gamma_in.astype(complex)
        found, residual = root(reading, start.astype(float))
        above, below = (root(reading + side * _STEP * _DIRECTION, found)[0] for side in (1, -1))
        return jax.device_get((found, residual, (above - below) / (2 * _STEP)))
