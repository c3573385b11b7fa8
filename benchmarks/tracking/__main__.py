"""Close the loop on simulated units: python -m benchmarks.tracking [--only PART] [--tuner NAME]."""

import argparse

from benchmarks.common import SCENARIOS, show
from benchmarks.tracking import TUNERS
from benchmarks.tracking.matching import cost, moving, one_reading, swr, with_phase
from benchmarks.tracking.safety import causes, faults, hops, probes, targets

# Cost goes first, because a process's peak memory never falls.
PARTS = {"cost": cost, "one": one_reading, "phase": with_phase, "swr": swr, "moving": moving}
PARTS |= {"faults": faults, "causes": causes, "probes": probes, "hops": hops, "targets": targets}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tracking", description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="run just this part")
    parser.add_argument("--tuner", choices=TUNERS, action="append", help="default: reference, Pi")
    parser.add_argument("--units", type=int, default=SCENARIOS, help="default: 9000")
    options = parser.parse_args()
    for name in options.tuner or ("reference", "Pi"):
        for part in options.only or PARTS:
            for table in PARTS[part](name, options.units):
                show(table)


if __name__ == "__main__":
    main()
