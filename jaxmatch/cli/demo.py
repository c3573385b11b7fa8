"""`jaxmatch demo`."""

from argparse import Namespace

from jaxmatch.cli.display import announce, print_table
from jaxmatch.study.demo import REPORTED_SEED, demo_tables
from jaxmatch.study.timing import describe_machine, peak_memory_bytes


def run(options: Namespace) -> None:
    seed = REPORTED_SEED if options.seed is None else options.seed
    for table in demo_tables(options.scenarios, seed, announce):
        print_table(table)
    print(f"\nRan on {describe_machine()}.")
    if peak := peak_memory_bytes():
        print(f"Peak memory: {peak / 1e9:.2f} GB.")
