"""`jaxmatch states`."""

import csv
import io
import re
import shlex
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np

from jaxmatch.cli.display import check_ending, check_outputs
from jaxmatch.cli.fit import parse_levels
from jaxmatch.domain import Control, Domain
from jaxmatch.fitting.states import suggest_states
from jaxmatch.formats.units import is_frequency_unit, parse_quantity, unit_of
from jaxmatch.io.atomic import write_csv
from jaxmatch.io.model_file import load_model
from jaxmatch.learn import MOST_LEVELS

_NAME = re.compile(r"[^\W\d_]\w*")
_NOT_IN_A_FILE_NAME = re.compile(r"[^\w=.+%-]")


def run(options: Namespace) -> None:
    check_outputs([options.out], [Path(options.after)] if options.after else [])
    check_ending(options.out, ".csv")
    if not (options.controls or options.after):
        raise ValueError("name the controls, such as C=20:400pF V=0:15V, or give --after MODEL")
    controls = [_control(text) for text in options.controls]
    model = load_model(options.after) if options.after else None
    if model and options.out:
        _keep_measured(options.out)
    # The band plays no part in the choice.
    domain = model.domain if model and not controls else Domain((0, 0), controls)
    states = suggest_states(domain, options.count, after=model)
    if not len(states):
        print("Every state has been measured: only better sweeps can teach more.", file=sys.stderr)
        return
    text = _manifest(domain, states)
    if options.out is None:
        print(text, end="")
    else:
        write_csv(options.out, text)
        print(f"wrote {options.out}: {len(states)} states")
    table = "states.csv" if model else str(options.out or "states.csv")
    fit = ["jaxmatch", "fit", table, "-o", "tuner.safetensors"]
    for control in domain.controls:
        fit += ["--levels", _levels(control)] if control.levels else []
    rows = "Add these rows to the table of the states so far. " if model else ""
    print(
        f"{rows}Save each state's sweep beside the table, under its name. Then run\n"
        f"  {shlex.join(fit)}",
        file=sys.stderr,
    )


def _control(text: str) -> Control:
    name, _, settings = (part.strip() for part in text.partition("="))
    separator = "," if "," in settings else ":"
    parts = settings.split(separator)
    # A number without a unit has the last one that is given.
    unit = next(filter(None, map(unit_of, reversed(parts))), "")
    try:
        if not _NAME.fullmatch(name) or name.casefold() == "file" or is_frequency_unit(unit):
            raise ValueError
        numbers = [parse_quantity(part, unit) for part in parts]
        if separator == ":" and len(numbers) == 2:
            return Control(name, numbers[0], numbers[1], unit)
        plain = separator.join(map(repr, numbers)) if len(numbers) > 1 else settings
        given = parse_levels([f"{name}={plain}"])[name]
        levels = range(given) if isinstance(given, int) else given
        return Control(name, min(levels), max(levels), unit, levels)
    except ValueError:
        raise ValueError(
            f"{text}: give each control a name of letters and digits, and its settings: L=128 for "
            "the words 0 to 127, C=0:0.5:10pF for start:step:stop, coil=1,2,4nH for a list, or "
            f"V=0:15V for a continuous range; with at most {MOST_LEVELS:,} levels"
        ) from None


def _keep_measured(table: Path) -> None:
    """Refuse to put the further states in place of those that were measured."""
    rows = table.read_text("utf-8-sig", "replace").splitlines() if table.is_file() else []
    sweeps = {path.name for path in table.parent.iterdir()}
    if any(cell.strip(' "') in sweeps for row in rows for cell in re.split(r"[,;\t]", row)):
        raise ValueError(f"{table} lists sweeps that were measured: choose another name")


def _manifest(domain: Domain, states: np.ndarray) -> str:
    """The names carry the settings too, so the folder can be read without the table."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    controls = domain.controls
    writer.writerow(["file", *(f"{c.name} ({c.unit})" if c.unit else c.name for c in controls)])
    for state in states:
        cells = [f"{value:.12g}" for value in state]
        name = "_".join(f"{c.name}={cell}{c.unit}" for c, cell in zip(controls, cells, strict=True))
        writer.writerow([f"{_NOT_IN_A_FILE_NAME.sub('_', name)}.s2p", *cells])
    return text.getvalue()


def _levels(control: Control) -> str:
    """As `fit` takes them. Unlike a count, this does not depend on which levels were measured."""
    levels = np.array(control.levels)
    step = control.span / (len(levels) - 1)
    if len(levels) > 3 and np.allclose(np.diff(levels), step, rtol=1e-9, atol=0):
        return f"{control.name}={control.lower:.12g}:{step:.12g}:{control.upper:.12g}"
    return f"{control.name}={','.join(f'{level:.12g}' for level in levels)}"
