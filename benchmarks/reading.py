"""The cost of reading: `python -m benchmarks.reading [speed] [scaling] [limits]`.

speed: a folder against scikit-rf's parser. scaling: the time and the memory for ten times the
states, and for ten times the points. limits: how soon 11 million points are refused; this writes
up to 1.7 GB at a time to the temporary folder.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
import timeit
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from skrf.io import Touchstone

from jaxmatch.io.read import read_sweep

ENTRIES = ("11", "21", "12", "22")
OPTIONS = "# Hz S RI R 50"

# Each state's setting (cp, cs), and its rows of frequency and eight parts.
States = list[tuple[tuple[int, int], np.ndarray]]


def make_states(count: int, points: int) -> States:
    """Random passive data on a grid of two controls."""
    parts = np.random.default_rng(0).uniform(0, 0.3, (count, points, 8))
    frequency = np.linspace(1.5e9, 2e9, points)
    return [(divmod(i, 10), np.column_stack([frequency, own])) for i, own in enumerate(parts)]


def write_folder(folder: Path, states: States, options: str = OPTIONS) -> Path:
    for (cp, cs), rows in states:
        np.savetxt(folder / f"cp={cp}_cs={cs}.s2p", rows, "%.9e", header=options, comments="")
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


def speed() -> None:
    print("121 sweeps of 1601 points: read_sweep's time over skrf.io.Touchstone's, best of 5")
    for options in (OPTIONS, "# Hz S MA R 50", "# Hz S RI R 75"):
        with tempfile.TemporaryDirectory() as name:
            folder = write_folder(Path(name), make_states(121, 1601), options)
            calls = partial(read_sweep, folder), partial(_parse_with_scikit_rf, folder)
            times = [[timeit.timeit(call, number=1) for call in calls] for _ in range(5)]
        ours, theirs = np.min(times, axis=0)
        print(f"{options:16}{ours / theirs:6.2f}  ({ours:.2f} s and {theirs:.2f} s)")


def scaling() -> None:
    print("Time and peak memory, relative to 100 states of 201 points")
    print(f"{'format':8}{'10 x states':>16}{'10 x points':>16}")
    for name, write in (("folder", write_folder), ("CSV", write_csv), ("MDIF", write_mdif)):
        usual, *larger = (_cost(write, *size) for size in ((100, 201), (1000, 201), (100, 2010)))
        print(f"{name:8}" + "".join(f"{ratio:8.1f}" for ratio in np.ravel(larger / usual)))


def limits() -> None:
    print("Seconds and the process's peak memory until 11 million points are refused")
    row = " ".join(["1.500000000e+09"] * 9)
    labels = ",".join(f"s{entry}_{part}" for entry in ENTRIES for part in ("re", "im"))
    mdif = f"BEGIN ACDATA\n{OPTIONS}\n% F " + " ".join(f"n{e}x n{e}y" for e in ENTRIES)
    citi = "CITIFILE A\nVAR FREQ MAG 11000\n" + "DATA S[1,1] RI\n" * 4 + "BEGIN"
    cases = {
        "6875 Touchstone files": (".s2p", 6875, OPTIONS, row + "\n", 1601),
        "one file, CR alone": (".s2p", 1, OPTIONS, row + "\r", 11_000_000),
        "6875 CSV files": (".csv", 6875, f"f,{labels}", row.replace(" ", ",") + "\r\n", 1601),
        "one MDIF file": (".mdf", 1, mdif, row + "\n", 11_000_000),
        "1000 CITI files": (".cti", 1000, citi, "0.123456789,-0.123456789\n", 44_000),
    }
    for name, (suffix, files, head, line, lines) in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            for index in range(files):
                with Path(folder, f"c={index}{suffix}").open("w", newline="") as file:
                    file.write(f"{head}\n{line * (lines % 1000)}")
                    file.writelines([line * 1000] * (lines // 1000))
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds, peak = pool.apply(_refuse, (folder,))
        print(f"{name:24}{seconds:5.1f} s{peak / 1e6:6.0f} MB")


def _parse_with_scikit_rf(folder: Path) -> list[Touchstone]:
    return [Touchstone(file) for file in folder.iterdir()]


def _cost(write: Callable[[Path, States], Path], count: int, points: int) -> np.ndarray:
    """The shortest time and the peak memory of reading a sweep."""
    with tempfile.TemporaryDirectory() as folder:
        path = write(Path(folder), make_states(count, points))
        seconds = min(timeit.repeat(lambda: read_sweep(path), number=1, repeat=3))
        tracemalloc.start()
        read_sweep(path)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return np.array([seconds, peak])


def _refuse(folder: str) -> tuple[float, int]:
    start = time.perf_counter()
    try:
        read_sweep(folder)
    except ValueError as error:
        if "over the limit" in str(error):
            kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            return time.perf_counter() - start, 1024 * kilobytes
        raise
    raise AssertionError("the input was not refused")


def main() -> None:
    parts = {"speed": speed, "scaling": scaling, "limits": limits}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["speed", "scaling"], help=", ".join(parts))
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
