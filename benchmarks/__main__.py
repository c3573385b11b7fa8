"""Measure jaxmatch's speed on this machine's default JAX device. Run nothing else meanwhile."""

import argparse
import json
from pathlib import Path

from benchmarks import against_peers, cold, slopes, speed, work
from benchmarks.common import matmul_peak, show
from jaxmatch.io.atomic import check_writable, write_atomically
from jaxmatch.study.timing import describe_machine

# Scaling goes first, because a process's peak memory never falls.
PARTS = {
    "scaling": speed.scaling,
    "overhead": speed.overhead,
    "cold": cold.against_release,
    "work": work.evaluated_over_needed,
    "slopes": slopes.accuracy,
    "gradient": slopes.cost,
    "peers": against_peers.compare,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("benchmark.json"), help="the JSON to write"
    )
    parser.add_argument("--only", choices=PARTS, action="append", help="run just this part")
    options = parser.parse_args()
    check_writable(options.out)
    report = {"machine": describe_machine(), "tables": []}
    print(report["machine"])
    for name, part in PARTS.items():
        if name in (options.only or PARTS):
            report["tables"].append(show(part()).to_json())
            report["matmul_peak_gflops"] = matmul_peak() / 1e9
            write_atomically(options.out, json.dumps(report, indent=1).encode())


if __name__ == "__main__":
    main()
