"""The arguments of the commands that lead to a model."""

from functools import partial
from pathlib import Path

from jaxmatch.cli.arguments.common import MODEL_HELP, Commands, command, count

# As `suggest_states` has it, whose module is too slow to import for --help.
MOST_STATES = 10_000
ERROR_PLOT_HELP = "a picture of the model's error to write: .png, .pdf or .svg"


def add_commands(commands: Commands) -> None:
    add = command(commands, "states", "list the states to measure, as a manifest that fit reads")
    add("controls", nargs="*", metavar="NAME=SETTINGS", help="L=128 for the words 0 to 127, "
        "C=0:0.5:10pF for start:step:stop, coil=1,2,4nH for a list, or V=0:15V for a continuous "
        "range; give the unit if there is one")  # fmt: skip
    add("--after", metavar="MODEL", help="list the further states that would teach this model "
        "most; without controls, within its own ranges")  # fmt: skip
    add("--count", type=partial(count, most=MOST_STATES), metavar="N", help="how many, up to "
        f"{MOST_STATES:,} (default: enough for a model)")  # fmt: skip
    add("-o", "--out", type=Path, metavar="FILE", help="the CSV to write (default: print it)")

    add = command(commands, "fit", "make a model of a tuner from its sweeps")
    add("sweeps", type=Path, help="a folder of two-ports, a manifest, or a CSV, Excel, MDIF or "
        "CITI file")  # fmt: skip
    add("-o", "--out", type=Path, required=True, metavar="FILE", help="the model file to write")
    add(
        "--kind",
        default="auto",
        help="such as rational, table, switched, neural, compact or paper (default: auto)",
    )
    add("--levels", action="append", default=[], metavar="NAME=LEVELS", help="a stepped control: "
        "Cp=32 for 32 even levels over the measured range, Cp=0:0.5:10 for start:step:stop, or "
        "Cp=0.5,1.2,2.7; repeat it for each control")  # fmt: skip
    add("--delay", metavar="T1,T2", help="each port's one-way delay, such as 4.3ns,5.2ns "
        "(default: estimated)")  # fmt: skip
    add("--plot", type=Path, metavar="FILE", help=ERROR_PLOT_HELP)
    add("--inverse", action="store_true", help="also train the inverse network, for solver ims")
    add("--steps", type=count, metavar="N", help="a network's training steps")
    add("--checkpoint", type=Path, metavar="FILE", help="keeps and resumes a compact or paper fit")

    add = command(commands, "info", "describe a model file")
    add("model", help=MODEL_HELP)
    add("--plot", type=Path, metavar="FILE", help=ERROR_PLOT_HELP)
    add("--coverage", type=Path, metavar="FILE", help="a picture to write of the best |Gamma| and "
        "the least loss for every load")  # fmt: skip
    add("--frequency", action="append", metavar="F", help="of --coverage; may be repeated "
        "(default: the band's ends and middle)")  # fmt: skip
