"""Several devices and several processes. JAX fixes its devices at start-up, hence subprocesses."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest

from tests.helpers import ROOT

WORKER = """
import re, sys, jax, numpy as np
out, devices, *cluster = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", int(devices))
if cluster:
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0])
import jaxmatch as jm
from tests.helpers import Reactance, random_loads

def match(loads, devices):
    solver = jm.solvers.SAPSO(particles=8)
    pool = jm.Pool(rows=32)
    return jm.match_load(Reactance(), 2e9, loads, solver=solver, devices=devices, pool=pool)

def weights(devices):
    x = np.linspace(-4, 4, 40)[:, None]
    sweep = jm.Sweep(np.full(40, 2e9), x, Reactance().s_params(2e9, x))
    recipe = jm.Recipe([jm.Phase(20, 1e-2)], "adam", batch_size=30)
    model = jm.fit(sweep, jm.Architecture((8,)), recipe=recipe, devices=devices)
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(model.network.params)])

loads, found = 0.5j * random_loads(101).real / (1 + 0.5j * random_loads(101).real), {}
for name, devices in (("one", None), ("all", jax.devices())):
    result = match(loads, devices)
    found |= {f"{name}_controls": result.controls, f"{name}_evaluations": result.evaluations}
    found[f"{name}_weights"] = weights(devices)
if not cluster:
    inside = jax.jit(lambda loads: match(loads, jax.devices()))
    found["jit_controls"] = inside(loads).controls
    lines = inside.lower(loads).compile().as_text().splitlines()
    collectives = [line for line in lines if re.search(r" (all|collective)(-\\w+)+\\(", line)]
    assert collectives and not any("while" in line for line in collectives)
    assert match(loads[:2], jax.devices()).controls.shape == (2, 1)
np.savez(out, devices=jax.device_count(), **found)
"""


def run_workers(folder, *argument_lists):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    outs = [folder / f"{number}.npz" for number in range(len(argument_lists))]
    commands = [
        [sys.executable, "-c", WORKER, out, *rest]
        for out, rest in zip(outs, argument_lists, strict=True)
    ]
    workers = [
        subprocess.Popen(each, cwd=ROOT, env=environment, stderr=subprocess.PIPE, text=True)
        for each in commands
    ]
    try:
        for worker in workers:
            errors = worker.communicate(timeout=400)[1]
            assert worker.returncode == 0, errors
    finally:
        for worker in workers:
            worker.kill()
    return [dict(np.load(out)) for out in outs]


def check_agreement(found, devices):
    assert found["devices"] == devices
    np.testing.assert_array_equal(found["all_evaluations"], found["one_evaluations"])
    np.testing.assert_allclose(found["all_controls"], found["one_controls"], atol=1e-5)
    np.testing.assert_allclose(found["all_weights"], found["one_weights"], atol=1e-5)


@pytest.mark.smoke
def test_four_devices_agree_with_one(tmp_path):
    (found,) = run_workers(tmp_path, ["4"])
    check_agreement(found, 4)
    np.testing.assert_allclose(found["jit_controls"], found["one_controls"], atol=1e-5)


def test_two_processes_agree_with_one_device(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for found in run_workers(tmp_path, ["1", address, "0"], ["1", address, "1"]):
        check_agreement(found, 2)
