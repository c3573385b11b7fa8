"""What the commands' arguments share."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NoReturn

Commands = argparse._SubParsersAction

MOST_COUNT = 10_000_000
MODEL_HELP = "a model file, or a bundled model of the reference tuner: compact or paper"
TOLERANCE_HELP = "of the relative error of this unit's parts against the model's"


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its start.
        super().__init__(allow_abbrev=False, **settings)
        # So that -4dB is a value and no flag, as from Python 3.14 on.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def count(text: str, most: int = MOST_COUNT) -> int:
    if not text.isdecimal() or float(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 up, got {text!r}")
    if float(text) > most:
        raise argparse.ArgumentTypeError(f"{text} is over the limit of {most:,}")
    return int(text)


def seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"expected a whole number under 2**32, got {text!r}")
    return int(text)


def command(commands: Commands, name: str, summary: str) -> Callable[..., argparse.Action]:
    """Add a command, and return the function that adds its arguments."""
    return commands.add_parser(name, help=summary, description=summary).add_argument
