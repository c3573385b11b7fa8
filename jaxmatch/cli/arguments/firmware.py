"""The arguments of the command that writes C."""

from pathlib import Path

from jaxmatch.cli.arguments.common import MODEL_HELP, TOLERANCE_HELP, Commands, command


def add_commands(commands: Commands) -> None:
    add = command(commands, "export", "write the matcher as C, for a microcontroller")
    add("model", help=MODEL_HELP)
    add("-o", "--out", type=Path, required=True, metavar="FOLDER", help="where the files go")
    add("--name", default="tuner", help="the prefix of the files and functions (tuner)")
    add("--limit", type=float, default=0.2, help="the |Gamma| under which a match is OK (0.2)")
    add("--tolerance", type=float, default=0.0, metavar="SIGMA", help=TOLERANCE_HELP + " (0)")
    add("--port", type=int, choices=(1, 2), default=1, help="the port that is matched and read (1)")
    either = commands.choices["export"].add_mutually_exclusive_group().add_argument
    either("--target", metavar="VALUE", help="the one value that this port should PRESENT, such as "
           "25-10j or 0.6@120 (50 ohm)")  # fmt: skip
    either("--source", metavar="VALUE", help="or the source's OWN impedance")
