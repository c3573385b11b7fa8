"""`jaxmatch benchmark`."""

import os
from argparse import Namespace
from pathlib import Path

from jaxmatch.benchmark.compare import comparison_figure, comparison_table, describe
from jaxmatch.benchmark.measure import GROWTH, measure_workload
from jaxmatch.benchmark.results import read_results
from jaxmatch.benchmark.workload import CASES
from jaxmatch.cli.display import announce, check_ending, check_outputs, print_table
from jaxmatch.cli.info import PICTURES, write_picture
from jaxmatch.study.timing import describe_machine


def run(options: Namespace) -> None:
    if not options.compare:
        _measure(options, options.out or Path("benchmark.json"))
    elif options.quick or options.case or options.low_precision or options.trace:
        raise ValueError("--compare measures nothing, so it takes only -o")
    else:
        _compare(options.compare, options.out or Path("comparison.png"))


def _measure(options: Namespace, out: Path) -> None:
    known = [*CASES, GROWTH]
    if unknown := [name for name in options.case if name not in known]:
        raise ValueError(f"there is no case {unknown[0]!r}; the cases are {', '.join(known)}")
    usual = [name for name in known if name == GROWTH or CASES[name].quick or not options.quick]
    names = [name for name in known if name in (options.case or usual)]
    check_ending(out, ".json")
    check_outputs([out], [])
    if options.trace:
        options.trace.mkdir(parents=True, exist_ok=True)
        if not os.access(options.trace, os.W_OK):
            raise PermissionError(f"cannot write a trace in {options.trace}: it is read-only")
    steps = measure_workload(names, options.quick, options.low_precision, options.trace, announce)
    results = None
    try:
        for latest in steps:
            latest.write(out)
            results = latest
    finally:
        steps.close()
        if results:
            print_table(results.table())
            print(f"\nRan on {describe_machine()}.")
            if peak := results.peak_memory_bytes:
                print(f"Peak memory: {peak / 1e9:.2f} GB.")
            print(f"wrote {out}")
    if options.trace:
        print(f"wrote a trace in {options.trace}")


def _compare(paths: list[Path], out: Path) -> None:
    if out.suffix.lower() not in PICTURES:
        raise ValueError(f"with --compare, -o is a picture: end {out} in {', '.join(PICTURES)}")
    check_outputs([out], paths)
    a, b = map(read_results, paths)
    table = comparison_table(a, b)
    print(describe("A", a), describe("B", b), sep="\n")
    print_table(table)
    write_picture(comparison_figure(a, b), out)
    print(f"wrote {out}")
