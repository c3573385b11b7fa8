"""Match stored scenarios one at a time, and print [peak MB, median ms].

The report runs this in a new process, whose peak memory is then that of matching alone.
"""

import json
import statistics
import sys
from functools import partial
from pathlib import Path

import numpy as np

from jaxmatch.io.model_file import load_model
from jaxmatch.match import match_batch
from jaxmatch.study.timing import peak_memory_bytes, timed


def main(folder: Path, solver: str) -> None:
    model, cases = load_model(folder / "model.safetensors"), np.load(folder / "cases.npz")
    rows = zip(cases["frequency"], cases["gamma_in"], cases["controls"], strict=True)
    calls = [partial(match_batch, model, *row, solver=solver) for row in rows]
    seconds = [timed(call, budget=0, least_runs=1).run_seconds for call in calls]
    peak = peak_memory_bytes()
    print(json.dumps([peak and peak / 1e6, 1e3 * statistics.median(seconds)]))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
