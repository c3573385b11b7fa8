"""Memory over many models with different bands: `python -m benchmarks.memory [--only PART]`.

Each part runs alone in a process with no compile cache, and drops each model after using it.
"""

import argparse
import gc
import os
import subprocess
import sys

import jax
import numpy as np

import jaxmatch as jm
from benchmarks.common import show
from jaxmatch.circuits import Capacitor, Inductor, ladder, series, shunt
from jaxmatch.study.tables import Table

FREQUENCY, LOADS = 1.6e9, np.array([0.3j, -0.4])


def circuit(number: int) -> jm.Model:
    cp, cs = (Capacitor(jm.Control(name, 0.5, 10, "pF")) for name in ("Cp", "Cs"))
    return ladder([shunt(cp), series(Inductor(3e-9), cs)], (1.5e9, 2e9 + 1e7 * number))


def fit_and_match(tuner: jm.Model) -> None:
    model, cases = jm.fit(jm.grid_sweep(tuner, points=3)), jm.make_scenarios(tuner, 100)
    jm.evaluate(tuner, cases, jm.match_batch(model, *cases[:3]))


def track(tuner: jm.Model) -> None:
    units, tracker = jm.make_units(tuner, 2), jm.Tracker(tuner, noise=1e-3)
    tracker.update(tracker.init(units.frequency), units.reflection(units.controls), units.controls)


def differentiate(tuner: jm.Model) -> None:
    jax.jvp(lambda loads: jm.match_load(tuner, FREQUENCY, loads).controls, (LOADS,), (LOADS,))


PARTS = {
    "match": lambda tuner: jm.match_load(tuner, FREQUENCY, LOADS),
    "fit": fit_and_match,
    "track": track,
    "differentiate": differentiate,
}


def resident_megabytes() -> int:
    gc.collect()
    return int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(os.getpid())])) // 1024


def measure(part: str, models: int) -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    rows = []
    for number in range(1, models + 1):
        PARTS[part](circuit(number))
        if number in (1, models) or number % 10 == 0:
            programs = len(jax.devices()[0].client.live_executables())
            rows.append([number, resident_megabytes(), programs])
    show(Table(part, {"models": "d", "resident MB": "d", "compiled programs": "d"}, rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, help="run just this part")
    parser.add_argument("--models", type=int, default=60, help="how many (default: 60)")
    options = parser.parse_args()
    if options.only:
        return measure(options.only, options.models)
    for part in PARTS:
        command = "-m", "benchmarks.memory", "--only", part, "--models", str(options.models)
        subprocess.run([sys.executable, *command], check=True)


if __name__ == "__main__":
    main()
