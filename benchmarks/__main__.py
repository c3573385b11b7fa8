"""The derivatives, the random ladders and other tools. Run nothing else meanwhile."""

import argparse
import json
from pathlib import Path

from benchmarks import against_peers, derivatives
from benchmarks.common import SCENARIOS, show
from jaxmatch.io.atomic import check_writable, write_atomically
from jaxmatch.study.ladders import LADDERS, ladder_table
from jaxmatch.study.timing import describe_machine

PARTS = {
    "derivatives": derivatives.accuracy,
    "gradient": derivatives.cost,
    "ladders": lambda: ladder_table(LADDERS, SCENARIOS),
    "peers": against_peers.compare,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("tables.json"), help="the JSON to write")
    parser.add_argument("--only", choices=PARTS, action="append", help="run just this part")
    options = parser.parse_args()
    check_writable(options.out)
    report = {"machine": describe_machine(), "tables": []}
    print(report["machine"])
    for name, part in PARTS.items():
        if name in (options.only or PARTS):
            report["tables"].append(show(part()).to_json())
            write_atomically(options.out, json.dumps(report, indent=1).encode())


if __name__ == "__main__":
    main()
