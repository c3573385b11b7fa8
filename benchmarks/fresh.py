"""Run in a fresh process: the seconds of a matcher's first calls, and its first answers.

It uses public names only, so that it runs against any release.
"""

import importlib
import sys
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxmatch as jm


def main(folder: Path, model_name: str, matcher: str, *sizes: str) -> None:
    """`matcher` is a solver's name, or `module.function` in `benchmarks.peers`."""
    model, cases = jm.load_model(model_name), jm.Scenarios(**np.load(folder / "cases.npz"))
    module, _, function = matcher.rpartition(".")
    peers = module and importlib.import_module(f"benchmarks.peers.{module}")
    start, seconds, answers = time.perf_counter(), [], []
    match = getattr(peers, function)(model) if peers else partial(_ours, model, matcher)
    for size in map(int, sizes):
        answers.append(np.asarray(match(jm.Scenarios(*(field[:size] for field in cases)))))
        seconds.append(time.perf_counter() - start)
    np.savez(folder / "answers.npz", seconds=seconds, controls=answers[0])


def _ours(model: jm.Model, solver: str, cases: jm.Scenarios) -> jax.Array:
    return jm.match_batch(model, *cases[:3], solver=solver).controls


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
