"""The command line's arguments. Nothing here loads JAX, so that --help is instant."""

import argparse

from jaxmatch import __version__
from jaxmatch.cli.arguments import firmware, fitting, matching, studies, tracking
from jaxmatch.cli.arguments.common import Parser


def make_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = Parser(prog="jaxmatch", description="Adaptive impedance matching in JAX.")
    parser.add_argument("--version", action="version", version=f"jaxmatch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="command")
    for group in (fitting, matching, tracking, firmware, studies):
        group.add_commands(commands)
    return parser
