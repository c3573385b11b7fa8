"""What the benchmarks share."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmatch as jm
from jaxmatch.benchmark import workload
from jaxmatch.benchmark.workload import SCENARIOS, Case
from jaxmatch.study.demo import REPORTED_SEED
from jaxmatch.study.scenarios import true_reflection
from jaxmatch.study.tables import Table

ROOT = Path(__file__).parent.parent
TUNER = jm.reference_tuner()


@cache
def scenarios(count: int = SCENARIOS, seed: int = REPORTED_SEED) -> jm.Scenarios:
    """The first `count` scenarios, as NumPy arrays."""
    cases = jm.make_scenarios(TUNER, max(count, SCENARIOS), key=jax.random.key(seed))
    return jm.Scenarios(*(np.asarray(field)[:count] for field in cases))


def matcher(fitted: Any, cases: jm.Scenarios, solver: Any = "auto") -> Callable[[], jm.MatchResult]:
    """The call that is timed, with the Python overhead that a user pays."""
    return lambda: jm.match_batch(fitted, *cases[:3], solver=solver)


def true_magnitudes(tuner: Any, frequency: Any, controls: Any, load: Any) -> np.ndarray:
    """|Γ| on the true circuit with the true load."""
    return np.abs(jm.input_reflection(tuner.s_params(frequency, controls), load))


def compliance(cases: jm.Scenarios, controls: Any) -> float:
    """The share of the scenarios that these settings match."""
    return float(np.mean(np.abs(true_reflection(TUNER, cases, np.asarray(controls))) < 0.2))


def in_fresh_process(
    case: Case, count: int, tree: Path = ROOT, warm_seconds: float = 0
) -> tuple[float, ...]:
    """Cold and warm seconds, peak MB and compliance, of the jaxmatch in `tree` with no cache."""
    cases = workload.scenarios(case.any_loads)._asdict()
    cases = {name: np.resize(each, (count, *each.shape[1:])) for name, each in cases.items()}
    settings = {"PYTHONPATH": str(tree), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    # This process already holds most of an accelerator's memory.
    settings["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    job = case.model, case.solver, "loads" if case.any_loads else "readings", str(warm_seconds)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "cases.npz"), **cases)
        command = [sys.executable, "-P", ROOT / "benchmarks" / "fresh.py", folder, *job]
        subprocess.run(command, env=os.environ | settings, check=True)
        with np.load(Path(folder, "answers.npz")) as found:
            if not Path(str(found["package"])).is_relative_to(tree):
                raise RuntimeError(f"the process imported {found['package']}, not {tree}")
            return *found["figures"], case.compliance(found["controls"])


def show(table: Table) -> Table:
    """Print a table as Markdown, at once."""
    print(f"\n## {table.title}\n\n{table.markdown()}", flush=True)
    return table
