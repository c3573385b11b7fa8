"""The rational fit on the reference tuner and random ladders: `python -m benchmarks.ladders`."""

import time
from typing import Any

import jax
import numpy as np

import jaxmatch as jm
from benchmarks.common import TUNER, matcher, show
from jaxmatch.fitting.datasets import predict
from jaxmatch.fitting.holdout import mean_absolute_error
from jaxmatch.study.demo import REPORTED_SEED, second_reading_table
from jaxmatch.study.tables import Table
from jaxmatch.study.tuners import TOPOLOGIES, random_ladder

LADDERS = 21

# Each figure's format, and whether more is better.
FIGURES = {
    "9 clean sweeps: comply": (".2%", True),
    "9 clean sweeps: fit (s)": (".2f", False),
    "25 noisy sweeps: MAE": (".1e", False),
    "noise 4e-4: marked OK": (".2%", True),
    "noise 4e-4: OK that comply": (".2%", True),
    "noise 4e-4: comply after a 2nd reading": (".2%", True),
}


def measure(tuner: Any) -> list[float]:
    key = jax.random.key(REPORTED_SEED)
    cases, truth = jm.make_scenarios(tuner, key=key), jm.random_sweep(tuner, 20_000, key=key)
    sweep = jm.simulate_sweep(tuner, jm.suggest_states(tuner.domain))
    start = time.perf_counter()
    clean = jm.fit(sweep, "rational")
    seconds = time.perf_counter() - start
    noisy = jm.fit(jm.grid_sweep(tuner, 201, 5, noise=1e-3, key=key), "rational")
    error = mean_absolute_error(predict(noisy, truth.frequency, truth.controls) - truth.s)
    loop = second_reading_table(tuner, {"": clean}, 9000, REPORTED_SEED).rows[0]
    return [
        jm.evaluate(tuner, cases, matcher(clean, cases)()).compliance,
        seconds,
        error,
        *loop[2:],
    ]


def main() -> None:
    jm.fit(jm.grid_sweep(TUNER, points=3), "rational")  # So that no fit is timed with the imports.
    ladders = [random_ladder(TOPOLOGIES[seed % 3], seed) for seed in range(LADDERS)]
    reference, others = measure(TUNER), np.array([measure(ladder) for ladder in ladders])
    rows = []
    for (name, (spec, more)), own, column in zip(FIGURES.items(), reference, others.T, strict=True):
        worst = int(column.argmin() if more else column.argmax())
        values = (format(value, spec) for value in (own, np.median(column), column[worst]))
        rows.append([name, *values, f"{TOPOLOGIES[worst % 3]}, seed {worst}"])
    columns = dict.fromkeys(("figure", "reference tuner", "median ladder", "worst", "which"), "")
    note = (
        f"{LADDERS} ladders, a third each L, Pi and T; 9000 scenarios each, in float32. Clean "
        "sweeps have 26 frequencies; noisy ones 201, with noise of 1e-3."
    )
    show(Table("The rational model", columns, rows, note))


if __name__ == "__main__":
    main()
