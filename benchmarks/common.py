"""What the benchmarks share."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmatch as jm
from jaxmatch.study.demo import REPORTED_SEED, nine_sweep_model
from jaxmatch.study.scenarios import true_reflection
from jaxmatch.study.tables import Table
from jaxmatch.study.timing import timed

SCENARIOS = 9000
TUNER = jm.reference_tuner()
_MATMUL_RATES: list[float] = []


@cache
def model(name: str) -> Any:
    """A bundled model, or "rational" from nine sweeps."""
    return nine_sweep_model(TUNER) if name == "rational" else jm.load_model(name)


@cache
def scenarios(count: int = SCENARIOS, seed: int = REPORTED_SEED) -> jm.Scenarios:
    """The first `count` scenarios, as NumPy arrays."""
    cases = jm.make_scenarios(TUNER, max(count, SCENARIOS), key=jax.random.key(seed))
    return jm.Scenarios(*(np.asarray(field)[:count] for field in cases))


def matcher(
    fitted: Any, cases: jm.Scenarios, solver: Any = "auto", pool: jm.Pool | None = None
) -> Callable[[], jm.MatchResult]:
    """The call that is timed, with the Python overhead that a user pays."""
    return lambda: jm.match_batch(fitted, *cases[:3], solver=solver, pool=pool)


def true_magnitudes(tuner: Any, frequency: Any, controls: Any, load: Any) -> np.ndarray:
    """|Γ| on the true circuit with the true load."""
    return np.abs(jm.input_reflection(tuner.s_params(frequency, controls), load))


def compliance(cases: jm.Scenarios, controls: Any) -> float:
    """The share of the scenarios that these settings match."""
    return float(np.mean(np.abs(true_reflection(TUNER, cases, np.asarray(controls))) < 0.2))


def matmul_peak() -> float:
    """The best rate yet, in FLOP/s, of a large float32 matmul at full precision.

    Each call measures again: one slow spell of a shared machine would flatter every share of it.
    """
    on_cpu = jax.default_backend() == "cpu"
    for size in (512, 1024, 2048) if on_cpu else (2048, 4096, 8192):
        matrix = jax.random.normal(jax.random.key(0), (size, size))
        products = [partial(_square, matrix)]
        if on_cpu:
            # NumPy's BLAS often beats XLA's, and the peak is the machine's.
            products.append(partial(np.matmul, np.array(matrix), np.array(matrix)))
        _MATMUL_RATES.extend(2 * size**3 / timed(each, 0.4, 3).run_seconds for each in products)
    return max(_MATMUL_RATES)


@jax.jit
def _square(matrix: jax.Array) -> jax.Array:
    return jnp.matmul(matrix, matrix, precision="highest")


def show(table: Table) -> Table:
    """Print a table as Markdown, at once."""
    print(f"\n## {table.title}\n\n{table.markdown()}", flush=True)
    return table
