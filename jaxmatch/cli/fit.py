"""`jaxmatch fit`."""

import math
import warnings
from argparse import Namespace
from contextlib import suppress
from decimal import Decimal

import numpy as np

from jaxmatch.cli.display import announce, check_ending, check_outputs, print_model
from jaxmatch.cli.info import check_picture, draw_error
from jaxmatch.fitting.delays import LONGEST_DELAY
from jaxmatch.formats.numerals import parse_number
from jaxmatch.formats.units import parse_quantity, unit_of
from jaxmatch.io.model_file import load_model, save_model
from jaxmatch.io.read import read_sweep
from jaxmatch.learn import MOST_LEVELS, Levels, fit, fit_inverse
from jaxmatch.measurements import Sweep


def run(options: Namespace) -> None:
    check_outputs([options.out, options.checkpoint, options.plot], [options.sweeps])
    check_picture(options.plot)
    check_ending(options.out, ".safetensors")
    levels, delay = parse_levels(options.levels), parse_delay(options.delay)
    announce(f"reading {options.sweeps}")
    sweep = _without_constants(read_sweep(options.sweeps))
    model = fit(
        sweep,
        options.kind,
        levels=levels,
        delay=delay,
        steps=options.steps,
        checkpoint=options.checkpoint,
        progress=True,
    )
    # Saved first, so that nothing is lost if the inverse's training is interrupted.
    save_model(model, options.out)
    if options.inverse:
        first = options.checkpoint
        second = first and first.with_name(f"{first.stem}.inverse{first.suffix}")
        both = fit_inverse(model, steps=options.steps, checkpoint=second, progress=True)
        save_model(both, options.out)
    frequencies = len(np.unique(sweep.frequency))
    print(f"read:     {len(sweep.states)} states, {frequencies} frequencies, {len(sweep)} points")
    print_model(load_model(options.out))
    print(f"wrote {options.out}")
    draw_error(model, options.plot)


def _without_constants(sweep: Sweep) -> Sweep:
    """Leave out labels such as temp=25, which every file of a folder has."""
    varies = np.ptp(sweep.controls, axis=0) > 0
    if not varies.any():
        raise ValueError(
            "found one tuner state only: fit needs sweeps at several settings, with the settings "
            "in the files' names (such as cp=1.5_cs=2.s2p), in a manifest or in columns"
        )
    names, units = np.array(sweep.names), np.array(sweep.units)
    if not varies.all():
        warnings.warn(f"{', '.join(names[~varies])} never changes: left out", stacklevel=1)
    controls = sweep.controls[:, varies]
    return Sweep(sweep.frequency, controls, sweep.s, list(names[varies]), list(units[varies]))


def parse_delay(text: str | None) -> tuple[float, float] | None:
    """T1,T2 in seconds. A number without a unit has the other's, or else is in seconds."""
    if text is None:
        return None
    parts = text.split(",")
    with suppress(ValueError):
        bare = unit_of(parts[0]) or unit_of(parts[-1])
        first, second = (parse_quantity(part, "s", bare) for part in parts)
        if 0 <= first <= LONGEST_DELAY and 0 <= second <= LONGEST_DELAY:
            return first, second
    raise ValueError(
        f"--delay {text}: give the one-way delays of port 1 and port 2 with their unit, such as "
        "4.3ns,5.2ns; or 0,0 without cables"
    )


def parse_levels(texts: list[str]) -> Levels:
    """Each NAME=LEVELS as a count or a list."""
    levels: dict[str, int | list[float]] = {}
    for text in texts:
        name, _, values = (part.strip() for part in text.rpartition("="))
        try:
            if not name or name in levels:
                raise ValueError
            levels[name] = _levels(values)
        except (ValueError, ArithmeticError):
            raise ValueError(
                f"--levels {text}: give each control once, as NAME=COUNT, NAME=START:STEP:STOP "
                f"or NAME=A,B,C, with at most {MOST_LEVELS} levels"
            ) from None
    return levels


def _levels(text: str) -> int | list[float]:
    if "," in text:
        return list(map(parse_number, text.split(",")))
    if ":" not in text:
        return _checked(int(text))
    # In decimal arithmetic each level is the number that would have been typed, in any unit.
    start, step, stop = (Decimal(repr(parse_number(part))) for part in text.split(":"))
    count = _checked(math.floor(float((stop - start) / step) + 1e-6) + 1)
    return [float(start + step * number) for number in range(count)]


def _checked(count: int) -> int:
    if not 2 <= count <= MOST_LEVELS:
        raise ValueError
    return count
