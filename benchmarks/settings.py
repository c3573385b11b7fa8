"""Sweep the settings of SAPSO and AD-Adam, one at a time: `python -m benchmarks.settings`."""

import argparse

import jaxmatch as jm
from benchmarks.common import TUNER, matcher, scenarios, show
from jaxmatch.benchmark.workload import named_model
from jaxmatch.study.tables import Table
from jaxmatch.study.timing import timed

# Settings are chosen on other scenarios than those that are reported.
TUNING_SEED = 1

SWEEPS = (
    (jm.solvers.SAPSO, "particles", (50, 10, 20, 100)),
    (jm.solvers.SAPSO, "iterations", (10, 25, 50, 200)),
    (jm.solvers.SAPSO, "penalty", (0, 0.1, 1, 1e6)),
    (jm.solvers.SAPSO, "follow_personal_best", (True,)),
    (jm.solvers.Adam, "learning_rate", (0.0013, 0.0004, 0.004, 0.013, 0.04)),
    (jm.solvers.Adam, "iterations", (100, 250, 1000)),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="compact")
    parser.add_argument("--scenarios", type=int, default=1000)
    options = parser.parse_args()
    cases, rows = scenarios(options.scenarios, TUNING_SEED), []
    for solver, setting, values in SWEEPS:
        for value in values:
            run = timed(
                matcher(named_model(options.model), cases, solver(**{setting: value})), budget=0
            )
            score = jm.evaluate(TUNER, cases, run.value)
            figures = score.compliance, score.evaluations, run.compile_seconds, run.run_seconds
            rows.append([f"{solver.__name__}({setting}={value})", *figures])
    columns = {
        "solver": "",
        "comply": ".1%",
        "evaluations": ".0f",
        "compile (s)": ".1f",
        "run (s)": ".2f",
    }
    note = f"{options.scenarios} scenarios. Each solver's first row has the paper's settings."
    show(Table("Solver settings", columns, rows, note))


if __name__ == "__main__":
    main()
