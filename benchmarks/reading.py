"""Show that reading ten times the usual sweep costs about ten times as much.

Run with `python benchmarks/reading.py`. The sweep grows once in its number of states and once in
its points per state, as a folder, a CSV file and an MDIF file. Each figure is a ratio of the best
of several reads within this run, so it does not depend on the machine's speed.
"""

import argparse
import tempfile
import timeit
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxmatch.io.read import read_sweep

ENTRIES = ("11", "21", "12", "22")
OPTIONS = "# Hz S RI R 50"

# Each state's setting (cp, cs), and its rows of frequency and eight parts.
States = list[tuple[tuple[int, int], np.ndarray]]


def make_states(count: int, points: int) -> States:
    """Random passive data on a grid of two controls."""
    parts = np.random.default_rng(0).uniform(-0.3, 0.3, (count, points, 8))
    frequency = np.linspace(1.5e9, 2e9, points)
    return [(divmod(i, 10), np.column_stack([frequency, own])) for i, own in enumerate(parts)]


def write_folder(folder: Path, states: States) -> Path:
    for (cp, cs), rows in states:
        np.savetxt(folder / f"cp={cp}_cs={cs}.s2p", rows, "%.9e", header=OPTIONS, comments="")
    return folder


def write_csv(folder: Path, states: States) -> Path:
    labels = [f"s{entry}_{part}" for entry in ENTRIES for part in ("re", "im")]
    table = np.vstack([np.hstack([np.tile(own, (len(rows), 1)), rows]) for own, rows in states])
    header = ",".join(["cp", "cs", "frequency_hz", *labels])
    np.savetxt(folder / "sweep.csv", table, "%.9e", ",", header=header, comments="")
    return folder / "sweep.csv"


def write_mdif(folder: Path, states: States) -> Path:
    labels = " ".join(f"n{entry}{part}" for entry in ENTRIES for part in "xy")
    with (folder / "sweep.mdf").open("w") as file:
        for (cp, cs), rows in states:
            header = f"VAR cp = {cp}\nVAR cs = {cs}\nBEGIN ACDATA\n{OPTIONS}\n% F {labels}"
            np.savetxt(file, rows, "%.9e", header=header, footer="END", comments="")
    return folder / "sweep.mdf"


def seconds(write: Callable[[Path, States], Path], count: int, points: int, repeats: int) -> float:
    """The shortest time to read a sweep of `count` states."""
    with tempfile.TemporaryDirectory() as folder:
        path = write(Path(folder), make_states(count, points))
        return min(timeit.repeat(lambda: read_sweep(path), number=1, repeat=repeats))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--states", type=int, default=100, help="states in the usual sweep")
    parser.add_argument("--points", type=int, default=201, help="points in each state")
    parser.add_argument("--repeats", type=int, default=3, help="reads to take the best of")
    args = parser.parse_args()
    print(f"Cost relative to {args.states} states of {args.points} points")
    print(f"{'format':8}{'10 x states':>13}{'10 x points':>13}")
    for name, write in (("folder", write_folder), ("CSV", write_csv), ("MDIF", write_mdif)):
        usual, more_states, more_points = (
            seconds(write, args.states * states, args.points * points, args.repeats)
            for states, points in ((1, 1), (10, 1), (1, 10))
        )
        print(f"{name:8}{more_states / usual:13.1f}{more_points / usual:13.1f}")


if __name__ == "__main__":
    main()
