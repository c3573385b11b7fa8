"""The arguments of the commands that find settings."""

from pathlib import Path

from jaxmatch.cli.arguments.common import MODEL_HELP, TOLERANCE_HELP, Commands, command

SOLVERS = ("auto", "newton", "closed_form", "ims", "sapso", "adam", "grid", "ideal")


def add_commands(commands: Commands) -> None:
    add = command(commands, "match", "find the settings for an antenna, or for a sensor's readings")
    add("model", help=MODEL_HELP)
    add("data", type=Path, help="a one-port, or a CSV of frequency, reflection and present setting")
    add("-o", "--out", type=Path, metavar="FILE", help="the CSV to write (default: print it)")
    add("--plot", type=Path, metavar="FILE", help="a picture to write: .png, .pdf or .svg")
    add("--solver", choices=SOLVERS, default="auto")
    add("--objective", choices=("reflection", "gain"), default="reflection")
    add("--limit", type=float, default=0.2, help="the |Gamma| under which a match is OK (0.2)")
    add("--noise", type=float, default=0.0, metavar="SIGMA", help="of the readings (default: 0)")
    add("--tolerance", type=float, default=0.0, metavar="SIGMA", help=TOLERANCE_HELP + " (0)")
    add("--across", choices=("worst", "mean"), help="find one setting for all points, by this")
    add("--band", action="append", metavar="LOW:HIGH", help="only these points, such as "
        "1.71GHz:1785MHz; repeat it for several bands")  # fmt: skip
