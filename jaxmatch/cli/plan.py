"""`jaxmatch plan`."""

import sys
from argparse import Namespace
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

from jaxmatch.cli.bands import parse_bands
from jaxmatch.cli.display import print_table
from jaxmatch.cli.match import check_options
from jaxmatch.cli.pictures import draw_plan
from jaxmatch.cli.targets import describe_target, model_at_port, parse_reflection, parse_target
from jaxmatch.formats.numerals import parse_number
from jaxmatch.formats.problems import locate, quoted, refusal
from jaxmatch.formats.tables.plan_tables import BandRow, as_share
from jaxmatch.formats.text import plain_text
from jaxmatch.formats.units import split_quantity
from jaxmatch.io.plan_inputs import read_bands, read_efficiency
from jaxmatch.io.read import read_load
from jaxmatch.io.settings_table import control_heading, plan_csv, write_settings
from jaxmatch.planning import Efficiency, plan
from jaxmatch.planning.cases import Curve, Range
from jaxmatch.planning.table import TuningPlan
from jaxmatch.study.tables import Table


def run(options: Namespace) -> None:
    texts = options.efficiency + options.target + options.source
    named = [Path(part) for text in texts for part in (text, text.partition("=")[2]) if part]
    check_options(options, [*options.antennas, options.bands, *named])
    files = {path.stem: path for path in options.antennas}
    if len(files) < len(options.antennas):
        raise ValueError("two antenna files have one name: each use case is named after its file")
    rows = read_bands(options.bands) if options.bands else []
    bands: dict[str, list[Range]] = {}
    for row in rows:
        bands.setdefault(row.name, []).extend(row.ranges)
    for name, ranges in parse_bands(options.band).items():
        bands.setdefault(name, []).extend(ranges)
    if not bands:
        raise ValueError("give a --band such as B5=824:849MHz,869:894MHz, or a table of --bands")
    flag = "source" if options.source else "target"
    targets = _targets_of(rows, options.bands)
    targets |= _each(flag, getattr(options, flag), bands, lambda t: parse_target(flag, t), targets)

    table = plan(
        model_at_port(options),
        {name: read_load(path) for name, path in files.items()},
        bands,
        efficiency=_each("efficiency", options.efficiency, files, _parse_efficiency) or 1.0,
        target=targets,
        objective=options.objective,
        across=options.across,
        solver=options.solver,
        tolerance=options.tolerance,
        limit=options.limit,
    )
    if options.out:
        write_settings(table, options.out)
        print_table(_overview(table, options))
    else:
        sys.stdout.write(plan_csv(table))
    if options.plot:
        draw_plan(options, table)
    summary = [f"{band}: {describe_target(own, options.port)}" for band, own in targets.items()]
    summary += [f"{row.band}, {row.case}: {note}" for row in table for note in row.notes]
    summary += [f"wrote {path}" for path in (options.out, options.plot) if path]
    for line in summary:
        print(line, file=sys.stdout if options.out else sys.stderr)


def _each(
    flag: str,
    texts: list[str],
    names: Collection[str],
    parse: Callable[[str], Any],
    settled: Collection[str] = (),
) -> dict[str, Any]:
    """The values of a flag's [NAME=]VALUE. One with no name is for all that are not `settled`."""
    found: dict[str, Any] = {}
    for text in texts:
        name = next((name for name in names if text.startswith(f"{name}=")), "")
        if not name and "=" in text and not Path(text).exists():
            raise ValueError(f"--{flag} {text}: the name must be one of {', '.join(names)}")
        if name in found:
            raise ValueError(f"--{flag} is given twice" + (f" for {name}" if name else ""))
        found[name] = parse(text.removeprefix(f"{name}="))
    if "" in found:
        return {name: found[""] for name in names if name not in settled} | {
            name: value for name, value in found.items() if name
        }
    return found


def _targets_of(rows: list[BandRow], path: Path) -> dict[str, Curve]:
    """Each band's reflection to present, from its table's column "target" or "source"."""
    targets: dict[str, Curve] = {}
    for row in rows:
        for column, text in row.aims.items():
            value = parse_reflection(text, f"{locate(path, row.line)}: {quoted(text)}")
            if value is None:
                cause = f"{quoted(text)} is no impedance such as 25-10j, or reflection as 0.6@120"
                raise refusal(path, row.line, cause)
            value = value.conjugate() if column == "source" else value
            if targets.setdefault(row.name, value) != value:
                cause = f"band {quoted(row.name)} has two targets: give those as a one-port file"
                raise refusal(path, row.line, cause)
    return targets


def _parse_efficiency(text: str) -> Efficiency:
    if (quantity := split_quantity(plain_text(text))) is None:
        return read_efficiency(text)
    share = float(as_share(np.array(parse_number(quantity[0])), quantity[1]))
    if not 0 < share <= 1:
        raise ValueError(f"--efficiency {text}: expected a share such as 0.4, 40% or -4dB")
    return share


def _overview(table: TuningPlan, options: Namespace) -> Table:
    headings = ["band", "case", *map(control_heading, table.domain.controls)]
    # A space keeps these apart from a control of the same name.
    figures = dict.fromkeys(["worst ", "mean ", "bare ", "VSWR "], ".2f") | {"status ": ""}
    rows = []
    for row in table:
        values = row.tuned.worst_db, row.tuned.mean_db, row.bare.worst_db, row.tuned.vswr
        rows.append([row.band, row.case, *row.controls, *values, row.status.name])
    return Table(
        f"The best {options.across} {options.objective} in each band",
        dict.fromkeys(headings, ".5g") | {"band": "", "case": ""} | figures,
        rows,
        "Efficiency in dB: worst and mean with the tuner, and the bare antenna's worst. "
        f"OK is |Gamma| under {options.limit:g} over the whole band.",
    )
