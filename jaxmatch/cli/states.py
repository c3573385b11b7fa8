"""`jaxmatch states`."""

import csv
import io
import re
import shlex
import sys
from argparse import Namespace

import numpy as np

from jaxmatch.cli.display import check_ending, check_outputs
from jaxmatch.cli.fit import parse_levels
from jaxmatch.domain import Control, Domain
from jaxmatch.fitting.states import suggest_states
from jaxmatch.formats.numerals import parse_number
from jaxmatch.io.atomic import write_csv

_NAME = re.compile(r"[^\W\d_]\w*")


def run(options: Namespace) -> None:
    check_outputs([options.out], [])
    check_ending(options.out, ".csv")
    # The band plays no part in the choice.
    domain = Domain((0, 0), [_control(text) for text in options.controls])
    states = suggest_states(domain, options.count)
    text = _manifest(domain, states)
    if options.out is None:
        print(text, end="")
    else:
        write_csv(options.out, text)
        print(f"wrote {options.out}: {len(states)} states")
    fit = ["jaxmatch", "fit", str(options.out or "states.csv"), "-o", "tuner.safetensors"]
    for control in domain.controls:
        fit += ["--levels", _levels(control)] if control.levels else []
    print(
        f"Save each state's sweep beside the table, under its name. Then run\n  {shlex.join(fit)}",
        file=sys.stderr,
    )


def _control(text: str) -> Control:
    name, _, settings = (part.strip() for part in text.partition("="))
    try:
        if not _NAME.fullmatch(name) or name.casefold() == "file":
            raise ValueError
        if settings.count(":") == 1 and "," not in settings:
            lower, upper = map(parse_number, settings.split(":"))
            return Control(name, lower, upper)
        given = parse_levels([text])[name]
        levels = range(given) if isinstance(given, int) else given
        return Control(name, min(levels), max(levels), levels=levels)
    except ValueError:
        raise ValueError(
            f"{text}: give each control a name of letters and digits, and its settings: L=128 for "
            "the words 0 to 127, C=0:0.5:10 for start:step:stop, coil=1,2,4 for a list, or V=0:15 "
            "for a continuous range"
        ) from None


def _manifest(domain: Domain, states: np.ndarray) -> str:
    """The names carry the settings too, so the folder can be read without the table."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["file", *domain.names])
    for state in states:
        cells = [f"{value:.12g}" for value in state]
        name = "_".join(map("=".join, zip(domain.names, cells, strict=True)))
        writer.writerow([f"{name}.s2p", *cells])
    return text.getvalue()


def _levels(control: Control) -> str:
    """As `fit` takes them. Unlike a count, this does not depend on which levels were measured."""
    levels = np.array(control.levels)
    step = control.span / (len(levels) - 1)
    if len(levels) > 3 and np.allclose(np.diff(levels), step, rtol=1e-9, atol=0):
        return f"{control.name}={control.lower:.12g}:{step:.12g}:{control.upper:.12g}"
    return f"{control.name}={','.join(f'{level:.12g}' for level in levels)}"
