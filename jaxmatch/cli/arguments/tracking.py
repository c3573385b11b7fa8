"""The arguments of the closed loop's command."""

from jaxmatch.cli.arguments.common import MODEL_HELP, TOLERANCE_HELP, Commands, command
from jaxmatch.cli.arguments.matching import add_target

_TRACK_LINES = (
    "A line is a reading, such as 0.3-0.2j or 1.8, taken at the last setting that was printed. For "
    "another setting add it: 1.8 at Cp=3 Cs=4.5. The answer is a line such as Cp=2.1 Cs=3.7 OK. "
    "To change the frequency add it too, as in 1.8 at 7.1MHz, or give it on a line of its own to "
    "be told where to read."
)


def add_commands(commands: Commands) -> None:
    add = command(commands, "track", "answer each reading on standard input with the next setting")
    commands.choices["track"].epilog = _TRACK_LINES
    add("model", help=MODEL_HELP)
    add("--frequency", metavar="F", help="such as 14.2MHz; needed unless the model has only one")
    add("--reading", choices=("complex", "magnitude", "swr", "return-loss"), default="complex")
    add_target(commands.choices["track"])
    add("--start", metavar="SETTING", help="that of the first reading, such as Cp=5,Cs=5 "
        "(default: the most transparent)")  # fmt: skip
    add("--noise", type=float, default=0.01, metavar="SIGMA", help="of each reading (0.01)")
    add("--directivity", type=float, default=0.03, metavar="SIGMA", help="of the sensor's fixed "
        "errors (0.03)")  # fmt: skip
    add("--tolerance", type=float, default=0.02, metavar="SIGMA", help=TOLERANCE_HELP + " (0.02)")
    add("--drift", type=float, default=0.0, metavar="SIGMA", help="of the load's move between "
        "readings, as the |Gamma| that it causes at a match (0)")  # fmt: skip
    add("--largest-load", type=float, default=1.0, metavar="GAMMA", help="a bound on the load (1)")
    add("--largest-probe", type=float, default=1.0, metavar="GAMMA", help="the most |Gamma| that "
        "a probe may be expected to show (1)")  # fmt: skip
    add("--limit", type=float, default=0.2, help="the |Gamma| under which a match is OK (0.2)")
