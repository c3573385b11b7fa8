"""What several commands print."""

import re
import sys
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table as RichTable

from jaxmatch.io.atomic import check_writable
from jaxmatch.study.tables import Table

_ENDINGS = {
    "measurements": r"\.([syz]\d+p|ts|csv|tsv|mdf|mdif|cti|citi)",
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
