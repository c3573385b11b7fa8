"""What several commands print."""

import sys
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table as RichTable

from jaxmatch.domain import describe_band
from jaxmatch.io.atomic import check_writable
from jaxmatch.io.model_file import FittedModel
from jaxmatch.models.neural import NeuralModel
from jaxmatch.study.tables import Table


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
    """A model's kind, domain and error."""
    if isinstance(model, NeuralModel):
        kind = repr(model.network)
    else:
        controls = "lumped" if model.lumped else "warped"
        kind = f"rational, {controls} controls, degree {len(model.coefficients) - 1} in frequency"
    print(f"model:    {kind}")
    print(f"band:     {describe_band(model.domain.band)}")
    for control in model.domain.controls:
        print(f"control:  {control}")
    print(f"inverse:  {model.inverse or 'none'}")
    print(f"error:    {model.accuracy}, noise included; its own RMS error is about "
          f"{float(model.accuracy.sigma):.2g}")  # fmt: skip


def check_outputs(outputs: list[Path | None], inputs: list[Path]) -> None:
    """Refuse, before any work, outputs that cannot be written or would replace other files."""
    taken = {path.resolve() for path in inputs}
    for output in filter(None, outputs):
        if check_writable(output).resolve() in taken:
            raise ValueError(f"{output} is also an input or another output: choose another name")
        taken.add(output.resolve())
