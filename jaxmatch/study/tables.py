"""Tables of figures, for a terminal, for Markdown and for JSON."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple


class Table(NamedTuple):
    """Rows of values under a title.

    Attributes:
        title: One line.
        columns: Each heading, with the format specification of its numbers.
        rows: A value for each column; None where there is none.
        note: The method, and any subset that was used.
    """

    title: str
    columns: Mapping[str, str]
    rows: Sequence[Sequence[Any]]
    note: str = ""

    def cells(self) -> list[list[str]]:
        """The rows as text."""
        return [
            [_text(value, spec) for value, spec in zip(row, self.columns.values(), strict=True)]
            for row in self.rows
        ]

    def markdown(self) -> str:
        """The table and its note, without the title."""
        lines = [list(self.columns), ["---"] * len(self.columns), *self.cells()]
        grid = (
            "| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines
        )
        return "\n".join([*grid, "", self.note]).strip() + "\n"

    def to_json(self) -> dict[str, Any]:
        """The unrounded values, as an object for each row."""
        rows = [dict(zip(self.columns, map(_plain, row), strict=True)) for row in self.rows]
        return {"title": self.title, "note": self.note, "rows": rows}


def significant(value: float, figures: int) -> float:
    """Rounded to so many significant figures, which the format "g" then shows in full."""
    return float(f"{value:.{figures}g}")


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(part) for part in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _text(value: Any, spec: str) -> str:
    value = _plain(value)
    if isinstance(value, list):
        return " to ".join(_text(part, spec) for part in value)
    return "" if value is None else value if isinstance(value, str) else format(value, spec)
