"""Independent truth and small models for the tests."""

import contextlib
import subprocess
import sys
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmatch as jm

ROOT = Path(__file__).parent.parent
# The installed one, which need not lie in the checkout.
PACKAGE = Path(jm.__file__).parent
DATA = ROOT / "tests" / "data"
MEASURED = ROOT.parent / "shared" / "measured"

_listeners = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **__: [found.append(event) for word, found in _listeners if word in event]
)


@contextlib.contextmanager
def compilations(event="mlir_module"):
    """A list that gains an entry for each program that is lowered, or has another event."""
    _listeners.append((event, []))
    try:
        yield _listeners[-1][1]
    finally:
        _listeners.pop()


def float64():
    # The context manager moved after jax 0.7.
    return jax.enable_x64(True) if hasattr(jax, "enable_x64") else jax.experimental.enable_x64()


def visible(cases):
    return cases.frequency, cases.gamma_in, cases.controls


def run_python(code, *arguments, **options):
    return subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=600,
        **options,
    )


def numpy_s(model, frequency, controls):
    return np.asarray(model.s_params(frequency, controls), complex)


def numpy_gamma(s, load):
    return s[..., 0, 0] + s[..., 0, 1] * s[..., 1, 0] * load / (1 - s[..., 1, 1] * load)


def numpy_gain(s, load):
    return abs(s[..., 1, 0] / (1 - s[..., 1, 1] * load)) ** 2 * (1 - abs(load) ** 2)


def lattice(domain, points):
    axes = [each.levels or np.linspace(each.lower, each.upper, points) for each in domain.controls]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))


def brute_force(model, frequency, loads, points=201):
    """The least |Γ| of each load on a lattice, at one frequency."""
    s = numpy_s(model, frequency, lattice(model.domain, points))
    return np.array([abs(numpy_gamma(s, load)).min() for load in loads])


def random_loads(count, seed=0, radius=0.95):
    rng = np.random.default_rng(seed)
    return radius * np.sqrt(rng.uniform(size=count)) * np.exp(2j * np.pi * rng.uniform(size=count))


def mae(model, truth):
    errors = numpy_s(model, truth.frequency, truth.controls) - truth.s
    return (abs(errors.real) + abs(errors.imag)).mean() / 2


class Reactance(NamedTuple):
    """A user's own model: one series reactance of `scale` times the setting, in units of 50 ohm."""

    scale: float = 1.0

    @property
    def domain(self):
        return jm.Domain((1e9, 3e9), [jm.Control("x", -4, 4)])

    def s_params(self, frequency, controls):
        z = 1j * jnp.asarray(self.scale * controls[..., 0] + 0 * frequency, complex)
        rows = jnp.stack([z / (2 + z), 2 / (2 + z), 2 / (2 + z), z / (2 + z)], axis=-1)
        return rows.reshape(*z.shape, 2, 2)


def wrapped(model, *names, **own):
    """A user's wrapper that changes nothing, and passes on the named members; "*" for all."""

    class Wrapper(NamedTuple):
        inner: Any

        def s_params(self, frequency, controls):
            return self.inner.s_params(frequency, controls)

        def __getattr__(self, name):
            if name in own:
                return own[name]
            if name in ("domain", *names) or "*" in names:
                return getattr(self.inner, name)
            raise AttributeError(name)

    if "*" in names:
        del Wrapper.s_params
    return Wrapper(model)


class NotAPytree:
    domain: ClassVar = Reactance().domain
    s_params = Reactance().s_params


class Shrinking(jm.solvers.Solver):
    """A user's own solver: random settings in an ever smaller box around the best so far."""

    iterations = 40

    def init(self, problem, key):
        middle = jnp.full(len(problem.domain.controls), 0.5)
        return self.step(problem, (middle, jnp.inf, 0.5), key)

    def step(self, problem, state, key):
        best, least, reach = state
        offsets = jax.random.uniform(key, (16, len(best)), minval=-1, maxval=1)
        tried = jnp.clip(best[None] + reach * offsets, 0, 1)
        costs = problem.cost(problem.setting(tried))
        best = jnp.where(costs.min() < least, tried[costs.argmin()], best)
        least = jnp.minimum(least, costs.min())
        return jm.solvers.Step((best, least, 0.7 * reach), problem.setting(best), least < 5e-4, 16)
