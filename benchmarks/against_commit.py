"""This tree's speed beside a commit's: `python -m benchmarks.against_commit COMMIT`."""

import argparse
import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import ROOT, in_fresh_process, show
from jaxmatch.benchmark.workload import CASES, SCENARIOS, Case
from jaxmatch.study.tables import Table

SOLVERS = ("auto", "auto-any-loads", "ims", "sapso", "adam", "grid", "ideal", "closed_form")
MEMORY = "memory"

_WARM_SECONDS = 1.5


def speeds(names: list[str], other: Path, rounds: int) -> Table:
    """Cold and warm times, and compliance."""
    rows = []
    for name in names:
        count = CASES[name].count(quick=False)
        cold, warm, _, comply = _in_turn(name, CASES[name], count, other, rounds, _WARM_SECONDS)
        rows.append([name, count, *_with_ratio(cold), *_with_ratio(1e3 * warm), *comply[0]])
    columns = {"solver": "", "scenarios": "d"}
    columns |= {"cold (s)": ".1f", "cold then": ".1f", "cold ratio": ".2f"}
    columns |= {"warm (ms)": ",.1f", "warm then": ",.1f", "warm ratio": ".2f"}
    note = (
        f"Medians of {rounds} rounds, each of which runs both trees in fresh processes; a ratio is "
        "this tree over that commit. Cold is the first call, with no compile cache, after the "
        "imports and the model."
    )
    return Table("Speed", columns | {"comply": ".2%", "comply then": ".2%"}, rows, note)


def memory(other: Path) -> Table:
    """The peak of a process that matches 900,000 scenarios once."""
    count = 100 * SCENARIOS
    _, _, peak, comply = _in_turn(MEMORY, CASES["auto"], count, other, 1, 0)
    columns = {"solver": "", "scenarios": ",d", "peak (MB)": ",.0f", "then": ",.0f", "ratio": ".2f"}
    columns |= {"comply": ".2%", "comply then": ".2%"}
    return Table("Memory", columns, [["auto", count, *_with_ratio(peak), *comply[0]]])


def _in_turn(
    name: str, case: Case, count: int, other: Path, rounds: int, warm_seconds: float
) -> np.ndarray:
    """`(4, rounds, 2)`: the figures of `in_fresh_process`, for this tree and the other."""
    figures = np.zeros((4, rounds, 2))
    for number in range(rounds):
        print(f"{name}, round {number + 1} of {rounds} ...", file=sys.stderr, flush=True)
        # Each goes first in turn, so that a drift of the machine's speed favours neither.
        for side in (1, 0) if number % 2 else (0, 1):
            tree = (ROOT, other)[side]
            figures[:, number, side] = in_fresh_process(case, count, tree, warm_seconds)
    return figures


def _with_ratio(pairs: np.ndarray) -> list[float]:
    return [*np.median(pairs, axis=0), np.median(pairs[:, 0] / pairs[:, 1])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    everything = (*SOLVERS, MEMORY)
    parser.add_argument("--solver", choices=everything, nargs="+", action="extend")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    command = ["git", "archive", "--end-of-options", options.commit, "jaxmatch"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        parser.error(f"git cannot export {options.commit}: {archive.stderr.decode().strip()}")
    chosen = options.solver or everything
    with tempfile.TemporaryDirectory() as other:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(other, filter="data")
        print(f"# This tree against {options.commit}")
        if names := [name for name in SOLVERS if name in chosen]:
            show(speeds(names, Path(other), options.rounds))
        if MEMORY in chosen:
            show(memory(Path(other)))


if __name__ == "__main__":
    main()
