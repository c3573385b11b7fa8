"""First calls in fresh processes with the compile cache off, beside an earlier release."""

import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import jaxmatch as jm
from benchmarks.common import SCENARIOS, compliance, model, scenarios
from jaxmatch.study.tables import Table

RELEASE = "a85f7ff"
ROOT = Path(__file__).parent.parent
_SIZES = (SCENARIOS, 1, 10, 100, 1000)
_ROUNDS = 3


def first_calls(
    name: str, matcher: str, sizes: Sequence[int], tree: Path = ROOT
) -> tuple[np.ndarray, float]:
    """The seconds until each batch is answered, and the first batch's compliance."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        np.savez(folder / "cases.npz", **scenarios()._asdict())
        if name == "rational":
            jm.save_model(model(name), name := str(folder / "model.safetensors"))
        settings = {"PYTHONPATH": str(tree), "JAX_ENABLE_COMPILATION_CACHE": "false"}
        script = ROOT / "benchmarks" / "fresh.py"
        command = [sys.executable, "-P", script, folder, name, matcher, *map(str, sizes)]
        subprocess.run(command, env=os.environ | settings, check=True)
        with np.load(folder / "answers.npz") as found:
            return found["seconds"], compliance(scenarios(sizes[0]), found["controls"])


def against_release() -> Table:
    """The first call, and then four more batch sizes."""
    title = f"First calls, against commit {RELEASE}"
    columns = {"auto, compact": "", "now (s)": ".1f", "then (s)": ".1f", "ratio": ".2f"}
    columns |= {"comply now": ".2%", "comply then": ".2%"}
    with tempfile.TemporaryDirectory() as scratch:
        archive = Path(scratch) / "release.tar"
        command = ["git", "archive", "-o", archive, RELEASE, "jaxmatch"]
        if subprocess.run(command, cwd=ROOT, check=False).returncode:
            return Table(title, columns, [], "Not measured: this needs a clone with its history.")
        with tarfile.open(archive) as files:
            files.extractall(scratch, filter="data")
        rounds = [
            [first_calls("compact", "auto", _SIZES, tree) for tree in (ROOT, Path(scratch))]
            for _ in range(_ROUNDS)
        ]
    seconds = np.array([[times for times, _ in pair] for pair in rounds])
    shares = [share for _, share in rounds[0]]
    rows = [
        [
            label,
            *np.median(seconds[..., at], axis=0),
            np.median(np.divide(*seconds[..., at].T)),
            *shares,
        ]
        for label, at in (("9000 scenarios", 0), ("that, then 1, 10, 100 and 1000", -1))
    ]
    note = f"Medians of {_ROUNDS} rounds that run both in turn. Imports and loading are left out."
    return Table(title, columns, rows, note)
