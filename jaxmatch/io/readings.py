"""A sensor's readings from a table, with the controls in a model's order and units."""

import numpy as np

from jaxmatch.domain import Control, Domain
from jaxmatch.formats.problems import Notes
from jaxmatch.formats.tables.csv_data import DataTable
from jaxmatch.formats.units import converted, split_label
from jaxmatch.io.assemble import note_gain
from jaxmatch.measurements import Readings


def assemble_readings(table: DataTable, domain: Domain, notes: Notes) -> Readings:
    """The table's rows in file order. Missing numbers stay NaN, for the matcher to mark."""
    header = table.header
    if missing := [name for name in domain.names if name not in table.expected]:
        cause = (
            f"no column for {', '.join(missing)}: readings need the present setting of every "
            f"control ({', '.join(domain.names)}), and the header has {', '.join(header.labels)}"
        )
        raise header.refusal(cause)
    if table.network.s.shape[-1] != 1:
        raise header.refusal("two-port data, but a reading is one reflection")
    controls = np.stack([_present(table, control) for control in domain.controls], axis=-1)
    # Blank rows between readings keep the answers in step with the file; those below are padding.
    rows = slice(len(table.blank) - table.blank[::-1].argmin())
    note_gain(table.network, notes)
    return Readings(table.network.frequency[rows], table.network.s[rows, 0, 0], controls[rows])


def _present(table: DataTable, control: Control) -> np.ndarray:
    header, column = table.header, table.expected[control.name]
    is_bare = column.label.casefold() == control.name.casefold()
    values, unit = column.numbers(header, "" if is_bare else split_label(column.label)[1])
    if (scaled := converted(values, unit or control.unit, control.unit or unit)) is None:
        cause = (
            f"{column.label!r} is in {unit}, but the model's {control.name} is in {control.unit}"
        )
        raise header.refusal(cause)
    return scaled
