"""The rational fit on the reference tuner and random ladders: `python -m benchmarks.ladders`."""

from benchmarks.common import SCENARIOS, show
from jaxmatch.study.ladders import LADDERS, ladder_table

if __name__ == "__main__":
    show(ladder_table(LADDERS, SCENARIOS))
