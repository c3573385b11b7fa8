"""Compile a counted run for a chip, and multiply each part's cost by how often it ran."""

import os
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import jax
from jax.experimental import topologies

from benchmarks.accelerators.loops import PREFIX, Run

# The TPU library otherwise asks a cloud metadata server where it is.
NO_DEVICE = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
    "TPU_LOG_DIR": "disabled",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "TF_CPP_MIN_LOG_LEVEL": "3",
}
_T4 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 1024
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 65536 shared_memory_per_core: 65536
  core_count: 40 fpus_per_core: 64 clock_rate_ghz: 1.59
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 320000000000 l2_cache_size: 4194304 device_memory_size: 15800000000
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability { major: 7 minor: 5 }
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 } device_description_str: "Tesla T4"
"""
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
_NO_KERNEL |= {"after-all", "opt-barrier"}


@dataclass
class Cost:
    """Counts and estimates, never times.

    Attributes:
        memory: Bytes of arguments, results and scratch space.
        turns: Loop turns and branches that wait for a test. On a GPU each waits for the host.
        kernels: Launches.
        cycles: The TPU compiler's estimate.
        kinds: The cycles on a TPU, or the kernels on a GPU, by the operation that they came from.
        unpriced: The TPU's operations that have no estimate.
    """

    memory: int
    turns: int = 0
    kernels: int = 0
    cycles: int = 0
    kinds: Counter[str] = field(default_factory=Counter)
    unpriced: Counter[str] = field(default_factory=Counter)


def compile_for(chip: str, run: Run) -> Any:
    """The program for "gpu", an NVIDIA T4, or "tpu", a TPU v5e."""
    if chip == "tpu":
        if not os.environ.get("TPU_SKIP_MDS_QUERY"):
            raise RuntimeError(f"set these before the TPU library starts: {NO_DEVICE}")
        topology = topologies.get_topology_desc("v5e:2x2", "tpu")
    else:
        topology = topologies.get_topology_desc(
            platform="cuda", target_config=_T4, topology="1x1x1"
        )
    there = jax.sharding.SingleDeviceSharding(topology.devices[0])
    types = map(jax.typeof, run.arguments)
    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=there) for each in types]
    return jax.jit(run.function).lower(*shapes).compile()


def cost(chip: str, run: Run, compiled: Any) -> Cost:
    """The cost of a run, from the optimised HLO of its compiled program."""
    sizes, computations = compiled.memory_analysis(), _computations(compiled.as_text())
    found = Cost(
        sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    )

    def add(computation: str, times: int) -> None:
        for operation, line in computations[computation]:
            name = "".join(re.findall(rf'op_name="[^"]*?({PREFIX}[\db_]*)/(?:while|cond)"', line))
            if operation == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                if not (known or name):
                    found.unpriced["a loop that the compiler made"] += times
                turns = times * int(known[1]) if known else run.counts[name]
                found.turns += 0 if known else turns
                for inner in re.findall(r"(?:condition|body)=%([\w.\-]+)", line):
                    add(inner, turns)
            elif operation == "conditional":
                found.turns += times
                for number, inner in enumerate(_branches(line)):
                    add(inner, run.counts[f"{name}b{number}"])
            elif operation == "call":
                add(re.findall(r"to_apply=%([\w.\-]+)", line)[0], times)
            elif operation not in _NO_KERNEL and not operation.endswith("-done"):
                cycles = times * sum(map(int, re.findall(r'"estimated_cycles":"(\d+)"', line)))
                kind = (re.findall(r'op_name="[^"]*?([\w\-]+)"', line) or [operation])[0]
                found.kernels += times
                found.cycles += cycles
                found.kinds[kind] += cycles if chip == "tpu" else times
                if chip == "tpu" and times and not cycles and not operation.endswith("-start"):
                    found.unpriced[operation] += times

    add("ENTRY", 1)
    return found


def _branches(line: str) -> list[str]:
    if listed := re.search(r"branch_computations=\{(.*?)\}", line):
        return re.findall(r"%([\w.\-]+)", listed[1])
    return [re.findall(rf"{on}_computation=%([\w.\-]+)", line)[0] for on in ("false", "true")]


def _computations(text: str) -> dict[str, list[tuple[str, str]]]:
    """The instructions of each computation, as their operations and their lines."""
    found: dict[str, list[tuple[str, str]]] = {}
    instructions: list[tuple[str, str]] = []
    for line in text.splitlines():
        if head := re.match(r"(ENTRY )?%([\w.\-]+) \(.*\{$", line):
            instructions = found["ENTRY" if head[1] else head[2]] = []
        elif operation := re.search(r" ([a-z][a-z\-]*)\(", line.partition(" = ")[2]):
            instructions.append((operation[1], line))
    return found
