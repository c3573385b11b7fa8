"""Run in a fresh process: a matcher's first call, its later calls, and the peak memory.

It uses public names only, so that it runs against any release.
"""

import importlib
import re
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxmatch as jm


def main(folder: Path, model_name: str, matcher: str, given: str, warm_seconds: str) -> None:
    """Match `cases.npz` from its "readings" or its "loads", and write `answers.npz`."""
    model, cases = _model(model_name), jm.Scenarios(**np.load(folder / "cases.npz"))
    prepare = _preparer(matcher, given)
    start = time.perf_counter()
    match = prepare(model)
    controls = np.asarray(match(cases))
    cold, runs = time.perf_counter() - start, []
    while sum(runs) < float(warm_seconds):
        start = time.perf_counter()
        np.asarray(match(cases))
        runs.append(time.perf_counter() - start)
    figures = cold, statistics.median(runs or [np.nan]), _peak_megabytes()
    np.savez(folder / "answers.npz", figures=figures, controls=controls, package=jm.__file__)


def _model(name: str) -> jm.Model:
    if name != "rational":
        return jm.load_model(name)
    # Fitted here, because an older release may not read a newer one's file.
    tuner = jm.reference_tuner()
    return jm.fit(jm.simulate_sweep(tuner, jm.suggest_states(tuner.domain)), name, progress=False)


def _preparer(matcher: str, given: str) -> Callable:
    """From a model to a function of scenarios, for a solver or a peer's `module.function`."""
    module, _, function = matcher.rpartition(".")
    if module:
        return getattr(importlib.import_module(f"benchmarks.peers.{module}"), function)

    def match(model: jm.Model, cases: jm.Scenarios) -> jax.Array:
        if given == "loads":
            return jm.match_load(model, cases.frequency, cases.gamma_load, solver=matcher).controls
        return jm.match_batch(model, *cases[:3], solver=matcher).controls

    return lambda model: partial(match, model)


def _peak_megabytes() -> float:
    """On Linux. `getrusage` would count the peak of the parent process too."""
    status = Path("/proc/self/status")
    found = status.exists() and re.search(r"VmHWM:\s*(\d+)", status.read_text())
    return int(found[1]) * 1024 / 1e6 if found else np.nan


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
