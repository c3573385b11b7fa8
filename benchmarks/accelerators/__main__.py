"""Compile calls for a GPU and a TPU with no device, and count their cost: `make accelerators`."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.accelerators import chips
from benchmarks.accelerators.calls import CALLS
from benchmarks.accelerators.loops import run_counted
from benchmarks.common import ROOT, show
from jaxmatch.study.tables import Table

COLUMNS = {
    "call": "",
    "GPU turns": ",d",
    "GPU kernels": ",d",
    "GPU MB": ",.0f",
    "TPU megacycles": ",.2f",
    "TPU MB": ",.0f",
    "TPU operations with no estimate": ",d",
}
NOTE = (
    "9000 scenarios with `pool=Pool()`. These are counts and the TPU compiler's estimates, not "
    "times: nothing ran on either chip."
)


def costs_here(chip: str, names: list[str]) -> dict[str, dict[str, Any]]:
    """For the chip whose compiler this Python has."""
    found = {}
    for name in names:
        function, arguments = CALLS[name]()
        run = run_counted(function, *arguments)
        cost = chips.cost(chip, run, chips.compile_for(chip, run))
        summary = (
            f"{cost.turns} turns, {cost.kernels} kernels, {cost.cycles} cycles, {cost.memory} bytes"
        )
        print(
            f"{chip}, {name}: {summary}; most in {dict(cost.kinds.most_common(5))}", file=sys.stderr
        )
        found[name] = vars(cost) | {"unpriced": cost.unpriced.total()}
    return found


def costs_from(python: str, chip: str, names: list[str]) -> dict[str, dict[str, Any]]:
    """Each compiler needs an environment of its own."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "costs.json")
        command = [python, "-m", __package__, "--here", chip, out, "--only", *names]
        subprocess.run(command, cwd=ROOT, env=os.environ | chips.NO_DEVICE, check=True)
        return json.loads(out.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(prog=f"python -m {__package__}", description=__doc__)
    parser.add_argument("--gpu", metavar="PYTHON", help="a Python that has JAX's CUDA plugin")
    parser.add_argument("--tpu", metavar="PYTHON", help="a Python that has the TPU library")
    parser.add_argument("--only", choices=CALLS, nargs="+", action="extend", metavar="CALL")
    parser.add_argument("--here", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    options.only = options.only or list(CALLS)
    if options.here:
        chip, out = options.here
        Path(out).write_text(json.dumps(costs_here(chip, options.only)))
        return
    if not (options.gpu and options.tpu):
        parser.error("give --gpu and --tpu, as `make accelerators` does")
    with ThreadPoolExecutor() as threads:
        pythons = options.gpu, options.tpu
        gpu, tpu = threads.map(costs_from, pythons, ("gpu", "tpu"), [options.only] * 2)
    rows = [
        [
            name,
            *(gpu[name]["turns"], gpu[name]["kernels"], gpu[name]["memory"] / 1e6),
            *(tpu[name]["cycles"] / 1e6, tpu[name]["memory"] / 1e6, tpu[name]["unpriced"]),
        ]
        for name in options.only
    ]
    show(Table("Compiled for an NVIDIA T4 and a TPU v5e", COLUMNS, rows, NOTE))


if __name__ == "__main__":
    main()
