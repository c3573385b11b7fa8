"""The arguments of the commands that study the reference tuner."""

from functools import partial
from pathlib import Path

from jaxmatch.cli.arguments.common import MODEL_HELP, Commands, command, count, seed

# The training grid has 26 frequencies by the square of this, within the limit of 100 million rows.
_MOST_POINTS = 1961


def add_commands(commands: Commands) -> None:
    add = command(commands, "demo", "match the paper's scenarios with every solver")
    add("--scenarios", type=count, default=9000, metavar="N", help="default: 9000")
    add("--seed", type=seed, help="draw other scenarios than the documented ones")

    add = command(commands, "reproduce", "make every table and figure of the paper's results")
    add("--out", type=Path, required=True, metavar="DIR", help="for Markdown, JSON and PNG files")
    add("--model", default="compact", help=MODEL_HELP + " (default: compact)")
    size = commands.choices["reproduce"].add_mutually_exclusive_group().add_argument
    size("--full", action="store_true", help="the paper's sizes: hours on a CPU, and resumable")
    size("--scenarios", type=count, default=9000, metavar="N", help="fewer, for a quick look")
    add("--minutes", type=count, default=60, metavar="N", help="with --full: the time on two "
        "cores that sets the size of the grid, and of SAPSO's 30 runs (60)")  # fmt: skip

    add = command(
        commands, "benchmark", "measure a fixed workload on this device, or compare two runs"
    )
    add("--quick", action="store_true", help="fewer cases, and on a CPU fewer scenarios")
    add("-o", "--out", type=Path, metavar="FILE", help="the JSON to write (benchmark.json), or "
        "with --compare the picture (comparison.png)")  # fmt: skip
    add("--case", action="append", default=[], metavar="NAME", help="only this case; repeat it")
    add("--low-precision", action="store_true", help="also try TF32 and bfloat16 matmuls")
    add("--trace", type=Path, metavar="DIR", help="write a profiler trace of each case")
    add("--compare", type=Path, nargs=2, metavar=("A.json", "B.json"), help="two earlier runs")

    add = command(commands, "train", "train the bundled networks again; the same command resumes")
    add("kind", choices=("compact", "paper"))
    add("-o", "--out", type=Path, required=True, metavar="FILE", help="the model file to write")
    add("--network", choices=("both", "forward", "inverse"), default="both")
    add("--forward", metavar="MODEL", help="the model to invert (default: the bundled one)")
    recipes = "compact", "paper", "thorough", "published"
    add("--recipe", choices=recipes, help="default: the kind's")
    add("--steps", type=count, metavar="N", help="stretch or shorten the recipe")
    add("--points", type=partial(count, most=_MOST_POINTS), default=501, metavar="N",
        help="along each control (501)")  # fmt: skip
