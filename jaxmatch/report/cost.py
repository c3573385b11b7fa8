"""The report's section on what a match costs."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmatch.io.model_file import save_model
from jaxmatch.report.experiment import Experiment, Run, Section
from jaxmatch.study import published
from jaxmatch.study.tables import Table

_LATENCY_SCENARIOS = 30


def cost(experiment: Experiment, runs: dict[str, Run]) -> Section:
    """Size, arithmetic, memory and latency of the paper's solvers and of `auto`."""
    model = experiment.model
    measured: list[list] = []
    estimated: list[list] = []
    for name in (*experiment.paper_solvers, "auto"):
        parameters = sum(leaf.size for leaf in jax.tree.leaves(experiment.weights))
        flops = runs[name].score.evaluations * experiment.flops
        if model.inverse and name in ("ims", "auto"):
            parameters += model.inverse.parameter_count
            flops += model.inverse.flops - experiment.flops
        alone = _measure_alone(experiment, name)
        measured.append([name, parameters, 4e-6 * parameters, flops / 1e9, *alone])
        boards = published.BOARD_GFLOPS.values()
        ranges = [tuple(k * flops / rate / 1e6 for k in published.OVERHEAD) for rate in boards]
        estimated.append([name, *ranges])
        if theirs := published.COSTS.get(name):
            measured.append([f"paper's {name}", *theirs[:4], None])
            estimated.append([f"paper's {name}", *theirs[4:]])
    columns = {"solver": "", "parameters": ",d", "storage (MB)": ".3g", "GFLOPs per match": ".3g"}
    tables = [
        Table(
            "Cost of one match",
            columns | {"peak memory (MB)": ".0f", "latency (ms)": ".3g"},
            measured,
            "FLOPs are mean evaluations times those of a pass's matmuls. Memory is the peak of a "
            "new process, JAX and its compiler included, that matches one scenario at a time. "
            f"Latency is its median over {_LATENCY_SCENARIOS} scenarios, after compiling.",
        ),
        Table(
            "Estimated latency on embedded boards, in ms",
            {"solver": ""} | dict.fromkeys(published.BOARD_GFLOPS, ".3g"),
            estimated,
            "An estimate, not a measurement: FLOPs over the 62.8 and 236 GFLOP/s that the paper's "
            "own estimates imply, times its factor of 2 to 3. It ignores the fixed cost of a call, "
            "which dominates below a millisecond.",
        ),
    ]
    return Section("Cost", tables, {})


def _measure_alone(experiment: Experiment, solver: str) -> list[Any]:
    """Peak MB and median ms, from a process that does nothing else."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        save_model(experiment.model, folder / "model.safetensors")
        np.savez(folder / "cases.npz", **experiment.cases(_LATENCY_SCENARIOS)._asdict())
        process = subprocess.run(
            [sys.executable, "-m", "jaxmatch.study.latency", name, solver],
            capture_output=True,
            text=True,
            # This process already holds most of an accelerator's memory.
            env=os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},
            check=False,
        )
    if process.returncode:
        cause = process.stderr.strip().rpartition("\n")[2]
        return [f"not measured: {cause}", None]
    return json.loads(process.stdout)
