"""How much two fits at once slow each other on two cores. Run nothing else meanwhile."""

import os
import subprocess
import sys
import time

import numpy as np

import jaxmatch as jm
from benchmarks.simulated.bench import measure
from benchmarks.simulated.field_tuners import RELAY_L, VARACTOR_PI, relay_l, varactor_pi

_ROUNDS = 3
_BENCHES = {"varactors": (varactor_pi, VARACTOR_PI, 100), "relays": (relay_l, RELAY_L, None)}


def main() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    for name in _BENCHES:
        alone, together = np.median(
            [[_slowest(name, n) for n in (1, 2)] for _ in range(_ROUNDS)], 0
        )
        print(
            f"{name}: {alone:.1f} s alone, {together:.1f} s at once: {together / alone:.2f} times"
        )


def _slowest(name: str, count: int) -> float:
    """The seconds of the slowest of so many fits, with BLAS left to take every core."""
    settings = {key: value for key, value in os.environ.items() if "_NUM_THREADS" not in key}
    command = [sys.executable, "-m", "benchmarks.two_fits", name]
    runs = [subprocess.Popen(command, env=settings, stdout=subprocess.PIPE) for _ in range(count)]
    return max([float(run.communicate()[0]) for run in runs])


def _fit(name: str) -> float:
    tuner, domain, states = _BENCHES[name]
    sweep = measure(
        tuner, domain, jm.suggest_states(domain, states), np.linspace(*domain.band, 51), 1e-3
    )
    levels, fit = {each.name: each.levels for each in domain.controls if each.levels}, jm.fit
    start = time.perf_counter()
    fit(sweep, levels=levels, progress=False)
    return time.perf_counter() - start


if __name__ == "__main__":
    if sys.argv[1:]:
        print(_fit(sys.argv[1]))
    else:
        main()
