"""Reading a tuner's sweeps, a load, and a sensor's readings.

A file that cannot be read for certain raises a one-line `ValueError` with the file, the line and
the cause; a missing one raises `FileNotFoundError`. Doubts are `UserWarning`s, one of each kind.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from skrf.network import Network
from skrf.networkSet import NetworkSet

from jaxmatch.domain import Domain
from jaxmatch.formats.files import check_limits, existing_path, format_of, read_files
from jaxmatch.formats.folders.folder import read_sweep_path
from jaxmatch.formats.problems import Notes, gathered_warnings, refusal
from jaxmatch.formats.tables.csv_data import DataTable, read_data_tables
from jaxmatch.io.assemble import assemble_load, assemble_readings, assemble_sweep
from jaxmatch.io.atomic import PathLike
from jaxmatch.io.networks import network_states, network_traces
from jaxmatch.measurements import Load, Readings, Sweep

Source: TypeAlias = PathLike | Network | NetworkSet | Sequence[Network]


def read_sweep(source: Source) -> Sweep:
    """Read a tuner's two-port measurements.

    Args:
        source: A folder of sweeps with the settings in their names or in a manifest; a manifest;
            a table (CSV or .xlsx); an MDIF, CITI, Qucs, Touchstone or Maury tuner file; or
            scikit-rf networks with the settings in their `params` or names.

    Returns:
        The rows at 50 ohm, sorted by setting and then by frequency. The controls keep the
        source's order, names and units, and have shape `(N, 0)` if it names no setting.

    Examples:
        >>> import jaxmatch as jm
        >>> sweep = jm.read_sweep("examples/sweeps")
        >>> sweep.names, sweep.units, len(sweep.states)
        (('Cp', 'Cs'), ('pF', 'pF'), 9)
    """
    with gathered_warnings() as notes:
        if isinstance(source, str | os.PathLike):
            return assemble_sweep(read_sweep_path(existing_path(source), notes), notes)
        return assemble_sweep(network_states(source), notes)


def read_load(source: Source) -> Load:
    """Read an antenna's reflection.

    Args:
        source: A one-port as a table (CSV or .xlsx), as a Touchstone, MDIF, CITI, Qucs or AntScope
            file, or as a scikit-rf `Network`.

    Returns:
        `frequency` `(N,)` ascending in Hz, and `gamma` `(N,)` at 50 ohm.

    Examples:
        >>> import jaxmatch as jm
        >>> antenna = jm.read_load("examples/antenna.s1p")
        >>> antenna.frequency[[0, -1]] / 1e6, antenna.gamma.shape
        (array([1450., 2050.]), (121,))
    """
    with gathered_warnings() as notes:
        if isinstance(source, str | os.PathLike):
            file = _existing_file(source)
            return assemble_load(read_files(file, [file], notes)[file], notes)
        return assemble_load(network_traces(source), notes)


def read_readings(path: PathLike, domain: Domain) -> Readings:
    """Read a table (CSV or .xlsx) of frequency, reflection and the setting at which each was taken.

    Args:
        path: The file, with a column for each of the domain's controls, in any letter case.
        domain: The model's domain, which gives the controls' order and units.

    Returns:
        `frequency` `(N,)` in Hz, `gamma_in` `(N,)` and `controls` `(N, K)`, in file order and
        with NaN where a number is missing.

    Examples:
        >>> import jaxmatch as jm
        >>> with open("readings.csv", "w") as file:
        ...     print("f (MHz),Cs (fF),Cp (pF),re,im", "1750,2500,4,0.3,-0.1", sep="\\n", file=file)
        >>> jm.read_readings("readings.csv", jm.reference_tuner().domain).controls
        array([[4. , 2.5]])
    """
    file = _existing_file(path)
    if format_of(file) != "csv":
        raise refusal(
            file, None, "readings must be a CSV or .xlsx file with a column for each control"
        )
    with gathered_warnings() as notes:
        return assemble_readings(_read_table(file, domain, notes), domain, notes)


def read_load_or_readings(path: PathLike, domain: Domain) -> Load | Readings:
    """Read a file as readings if it has the domain's controls, or else as a load.

    A table with only some of the controls, or with other numbers that might be a setting under
    another name, is refused: a reading that is taken for a load gives a wrong match.
    """
    file = _existing_file(path)
    with gathered_warnings() as notes:
        if format_of(file) != "csv":
            return assemble_load(read_files(file, [file], notes)[file], notes)
        table = _read_table(file, domain, notes)
        if table.expected:
            return assemble_readings(table, domain, notes)
        if table.others and table.network.s.shape[-1] == 1:
            cause = (
                f"{', '.join(repr(column.label) for column in table.others)} is no control of "
                f"the model: for readings, label the columns {', '.join(domain.names)}; "
                "for a load, leave only the frequency and the reflection"
            )
            raise table.header.refusal(cause)
        return assemble_load([table.trace()], notes)


def _existing_file(source: PathLike) -> Path:
    path = existing_path(source)
    if path.is_dir():
        raise refusal(path, None, "a folder, but a load or readings are one file")
    return path


def _read_table(file: Path, domain: Domain, notes: Notes) -> DataTable:
    check_limits(file, [file])
    table, *others = read_data_tables(file, notes, domain.names)
    if others:
        cause = f"{len(others) + 1} sets of data, but a load or a list of readings is one"
        raise refusal(file, None, cause)
    return table
