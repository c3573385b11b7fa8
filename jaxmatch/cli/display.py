"""What several commands print."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table as RichTable

from jaxmatch.domain import describe_band
from jaxmatch.fitting.diagnosis import assumed_values, causes
from jaxmatch.fitting.switched.advice import word_errors
from jaxmatch.io.atomic import check_writable
from jaxmatch.models.abilities import abilities
from jaxmatch.models.accuracy import UNKNOWN, WEAK, Survey
from jaxmatch.models.fitted import FittedModel, describe_setting
from jaxmatch.study.tables import Table

_MOST_WEAK_PLACES = 4
# A share of weak words that needs no advice.
_FEW_WORDS = 0.005
_ENDINGS = {
    "measurements": r"\.([syzhg]\d+p|ts|tunx?|csv|tsv|mdf|mdif|cti|citi|xls[xm]|asd|nwl)",
    "a model": r"\.safetensors",
}


def announce(activity: str) -> None:
    """Say on standard error what is being done."""
    print(f"{activity} ...", file=sys.stderr, flush=True)


def print_table(table: Table) -> None:
    """A table, its title and its note."""
    drawn = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading, spec in table.columns.items():
        drawn.add_column(heading, justify="right" if spec else "left", overflow="fold")
    for cells in table.cells():
        drawn.add_row(*cells, style="dim" if cells[0].strip().startswith("paper") else None)
    console = Console(markup=False, highlight=False)
    console.print(f"\n{table.title}", style="bold")
    console.print(drawn)
    console.print(table.note)


def print_model(model: FittedModel) -> None:
    """A model's kind, domain, cables and error."""
    print(f"model:    {model.describe()}")
    print(f"band:     {describe_band(model.domain.band)}")
    for control in model.domain.controls:
        print(f"control:  {control}")
    print(f"cables:   {f'one-way {model.cables}' if model.cables else 'no delay taken out'}")
    print(f"inverse:  {model.inverse or 'none'}")
    accuracy, switched = model.accuracy, abilities(model).switched
    errors = word_errors(switched) if switched else np.asarray(accuracy.sigma)
    print(f"error:    held-out MAE {accuracy.held_out_mae:.3g}, noise included; "
          f"its own RMS error is about {np.median(errors):.2g}")  # fmt: skip
    for state in [] if accuracy.set_aside is None else accuracy.set_aside.tolist():
        print(f"state:    {describe_setting(model.domain, state)} was set aside")
    for low, high, error in [] if accuracy.gaps is None else accuracy.gaps.tolist():
        print(f"gap:      {describe_band((low, high))} was not measured; error up to {error:.1g}")
    if switched:
        print(
            f"weak:     {np.mean(errors > WEAK):.0%} of the useful words have an error over {WEAK}"
        )
    for place in _weak_places(model):
        print(f"weak:     {place}")
    if accuracy.survey is not None:
        _print_advice(model, accuracy.survey, bool(np.mean(errors > WEAK) > _FEW_WORDS))


def _print_advice(model: FittedModel, survey: Survey, weak_words: bool) -> None:
    assumed = assumed_values(model.domain, np.asarray(survey.states))
    if assumed and model.kind == "rational":
        print(f"assumed:  {assumed}")
    if survey.file_error:
        print(f"files:    errors of about {survey.file_error:.1g} in single files, as from "
              "drift or reconnection, were taken out")  # fmt: skip
    chart = model.accuracy.map
    swept = np.zeros(0) if chart is None else np.asarray(chart.excess)[np.asarray(chart.swept) > 0]
    gaps = model.accuracy.between_frequencies() > WEAK
    weak_states = weak_words or np.any(float(model.accuracy.sigma) + swept > WEAK)
    for cause in causes(model) if weak_states or gaps else []:
        print(f"why:      {cause}")
    if weak_states:
        print("next:     `jaxmatch states --after MODEL` lists the states that would help most")


def _weak_places(model: FittedModel) -> Iterator[str]:
    """The worst runs of the band in which some setting is weak; or else the weakest place."""
    chart = model.accuracy.map
    if chart is None:
        return
    edges = np.asarray(chart.edges, float).clip(*model.domain.band)
    sigma = np.minimum(float(model.accuracy.sigma) + np.asarray(chart.excess), UNKNOWN)
    rows = np.arange(len(sigma))
    if len(rows) > 1 and chart.only_frequencies() is not None:
        rows = np.flatnonzero(chart.swept)
        yield f"nothing is known between the {len(rows)} measured frequencies"
    worst = sigma[rows].reshape(len(rows), -1).max(axis=1)

    def described(run: np.ndarray) -> str:
        row, *cell = np.unravel_index(sigma[run].argmax(), sigma[run].shape)
        lower, upper = np.asarray(chart.boxes[run[row]])
        middle = lower + (np.array(cell) + 0.5) / sigma.shape[1] * (upper - lower)
        setting = describe_setting(model.domain, [float(f"{value:.3g}") for value in middle])
        low, high = (float(f"{edge:.4g}") for edge in edges[[run[0], run[-1] + 1]])
        return f"{sigma[run].max():.1g}, near {setting} at {describe_band((low, high))}"

    weak = worst > WEAK
    if not weak.any():
        # A switched model's map leaves out the error of each word.
        if abilities(model).switched is None:
            yield f"nowhere; the largest error is {described(rows[[worst.argmax()]])}"
        return
    changes = np.flatnonzero(np.diff(weak)) + 1
    runs = np.split(rows, changes)[not weak[0] :: 2]
    runs.sort(key=lambda run: -sigma[run].mean())
    for run in runs[:_MOST_WEAK_PLACES]:
        share = max(np.mean(sigma[run] > WEAK), 0.01)
        yield f"{share:.0%} of settings have an error over {WEAK}, up to {described(run)}"
    if len(runs) > _MOST_WEAK_PLACES:
        yield f"and {len(runs) - _MOST_WEAK_PLACES} more places; --plot draws them all"


def check_ending(output: Path | None, ending: str) -> None:
    """Refuse a name that belongs to another kind of file, which a slip would destroy."""
    if output is None or output.suffix.lower() == ending:
        return
    for kind, pattern in _ENDINGS.items():
        if re.fullmatch(pattern, output.suffix.lower()):
            raise ValueError(f"{output} is named like {kind}: end it in {ending}")


def check_outputs(outputs: list[Path | None], inputs: list[Path]) -> None:
    """Refuse, before any work, outputs that cannot be written or would replace other files."""
    taken = {path.resolve() for path in inputs}
    for output in filter(None, outputs):
        if check_writable(output).resolve() in taken:
            raise ValueError(f"{output} is also an input or another output: choose another name")
        taken.add(output.resolve())
