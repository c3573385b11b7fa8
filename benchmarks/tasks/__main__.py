"""Score each method on each task."""

import argparse
from collections.abc import Iterable

import numpy as np

import jaxmatch as jm
from benchmarks.common import show
from benchmarks.tasks.policies import METHODS
from jaxmatch.study.tables import Table
from jaxmatch.study.tasks.env import TASKS

# After how many readings the share under each |Γ| is shown.
SHOWN = {0.2: (1, 3, 8, 32, 64), 0.01: (3, 64)}


def table(name: str, methods: Iterable[str], units: int) -> Table:
    """One task's rows."""
    env, rows = jm.make_env(name)[0], []
    for method in methods:
        if policy := METHODS[method](env):
            score = jm.score_policy(env, policy, units=units)
            shares = [score.under(limit)[n - 1] for limit, counts in SHOWN.items() for n in counts]
            ever = np.mean(score.magnitudes.min(axis=0) < 0.2)
            rows.append([method, *shares, ever, score.worst, score.relay_moves])
    columns = {f"< {limit} after {n}": ".1%" for limit, counts in SHOWN.items() for n in counts}
    columns |= {"ever < 0.2": ".1%", "worst": ".2f", "relay moves": ".0f"}
    return Table(f"{name}, {units} units", {"method": ""} | columns, rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tasks", description=__doc__)
    parser.add_argument("--task", choices=TASKS, action="append", help="default: all")
    parser.add_argument("--method", choices=METHODS, action="append", help="default: all")
    parser.add_argument("--units", type=int, default=1000, help="default: 1000")
    options = parser.parse_args()
    for name in options.task or TASKS:
        show(table(name, options.method or METHODS, options.units))


if __name__ == "__main__":
    main()
