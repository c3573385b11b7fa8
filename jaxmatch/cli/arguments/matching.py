"""The arguments of the commands that find settings."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxmatch.cli.arguments.common import MODEL_HELP, TOLERANCE_HELP, Commands, command

SOLVERS = ("auto", "newton", "closed_form", "ims", "sapso", "adam", "grid", "ideal")

Add = Callable[..., argparse.Action]


def add_commands(commands: Commands) -> None:
    add = command(commands, "match", "find the settings for an antenna, or for a sensor's readings")
    add("model", help=MODEL_HELP)
    data = add("data", type=Path, metavar="[data]", help="a one-port, or a CSV of frequency, "
               "reflection and present setting; without it the load is 50 ohm")  # fmt: skip
    # With nargs="?", older Pythons would no longer take it after a flag.
    data.required = False
    _add_shared(add, objective="reflection")
    add("--noise", type=float, default=0.0, metavar="SIGMA", help="of the readings (default: 0)")
    add("--across", choices=("worst", "mean"), help="find one setting for all points, by this; "
        "with --band, for the whole of each band")  # fmt: skip
    add("--band", action="append", metavar="LOW:HIGH", help="only this band, such as "
        "1.71GHz:1785MHz; repeat it for several bands")  # fmt: skip
    add("--frequency", action="append", metavar="F", help="match here, and not at a file's points; "
        "may be repeated")  # fmt: skip
    either = add_target(commands.choices["match"])
    either("--targets", type=Path, metavar="TABLE", help="a CSV of frequencies and what the tuner "
           "should present; each row gets a setting")  # fmt: skip
    either("--sources", type=Path, metavar="TABLE", help="the same, of sources' own impedances")

    add = command(commands, "plan", "find a setting for each band and use case, and one for all")
    add("model", help=MODEL_HELP)
    add("antennas", type=Path, nargs="+", metavar="antenna", help="a one-port for each use case")
    add("--band", action="append", default=[], metavar="NAME=RANGES", help="such as "
        "B5=824:849MHz,869:894MHz; repeat it for each band")  # fmt: skip
    add("--bands", type=Path, metavar="TABLE", help="a CSV with the columns band, low (MHz) and "
        "high (MHz), and perhaps target or source")  # fmt: skip
    add("--efficiency", action="append", default=[], metavar="[CASE=]VALUE", help="the antenna's "
        "radiation efficiency: 0.4, 40%%, -4dB, or a CSV over frequency (default: 1)")  # fmt: skip
    _add_shared(add, objective="gain")
    add("--across", choices=("worst", "mean"), default="worst", help="what is made best (worst)")
    add_target(commands.choices["plan"], action="append", default=[], metavar="[BAND=]VALUE")


def add_target(parser: argparse.ArgumentParser, **settings: Any) -> Add:
    """Add --port, and --target or --source. Returns the function that adds another alternative."""
    parser.add_argument("--port", type=int, choices=(1, 2), default=1, help="the port that faces "
                        "the source or device; the load is on the other (default: 1)")  # fmt: skip
    either = parser.add_mutually_exclusive_group().add_argument
    settings.setdefault("metavar", "VALUE")
    either("--target", **settings, help="what the tuner should PRESENT at that port: an impedance "
           "such as 25-10j, a reflection's magnitude and degrees such as 0.6@120, or a one-port "
           "file over frequency (default: 50 ohm)")  # fmt: skip
    either("--source", **settings, help="the source's OWN impedance, in the same forms; the tuner "
           "presents its conjugate")  # fmt: skip
    return either


def _add_shared(add: Add, objective: str) -> None:
    add("-o", "--out", type=Path, metavar="FILE", help="the CSV to write (default: print it)")
    add("--plot", type=Path, metavar="FILE", help="a picture to write: .png, .pdf or .svg")
    add("--solver", choices=SOLVERS, default="auto")
    add("--objective", choices=("reflection", "gain"), default=objective, help=f"({objective})")
    add("--limit", type=float, default=0.2, help="the |Gamma| under which a match is OK (0.2)")
    add("--tolerance", type=float, default=0.0, metavar="SIGMA", help=TOLERANCE_HELP + " (0)")
