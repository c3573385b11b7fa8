"""A sweep from files: which ones belong to it, and where each one's setting comes from."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from jaxmatch.formats.files import format_by_suffix, format_of, read_file
from jaxmatch.formats.folders.manifest import find_manifest_header, read_manifest
from jaxmatch.formats.names import Settings, settings_from_names
from jaxmatch.formats.problems import Notes, check_points, check_size, refusal
from jaxmatch.formats.tables.columns import complex_part, is_data_header
from jaxmatch.formats.tables.table import find_header
from jaxmatch.formats.text import NotTextError, read_lines
from jaxmatch.formats.touchstone import ports_in_suffix
from jaxmatch.formats.traces import Trace
from jaxmatch.formats.units import power_between, rescale


def read_sweep_path(path: Path, notes: Notes) -> list[Trace]:
    """The traces of a folder, a manifest or one data file, each with its setting."""
    if path.is_dir():
        return _read_folder(path, notes)
    if format_of(path) == "csv" and (header := find_manifest_header(path)):
        return _read_listed(path, read_manifest(header), notes)
    return _with_named_settings(_read_all(path, [path], notes), notes)


def _read_folder(folder: Path, notes: Notes) -> list[Trace]:
    try:
        # Hidden files include the "._" twins that macOS leaves, and "~$" marks an Office lock.
        files = sorted(p for p in folder.iterdir() if p.name[0] not in ".~" and not p.is_dir())
    except OSError as error:
        raise refusal(folder, None, f"cannot be read: {error.strerror}") from None
    files = [file for file in files if format_by_suffix(file)]
    if broken := [file for file in files if not file.is_file()]:
        raise refusal(broken[0], None, "a broken link, or not a regular file")
    check_size(folder, files)
    files = [file for file in files if format_by_suffix(file) != "csv" or _is_text(file)]
    sweeps = [file for file in files if _may_hold_two_port(file)]
    tables = [file for file in files if format_by_suffix(file) == "csv"]
    manifests = [header for table in tables if (header := find_manifest_header(table))]
    if len(manifests) > 1:
        names = " and ".join(header.path.name for header in manifests[:2])
        raise refusal(folder, None, f"{names} both list files: give the path of the one to use")
    if manifests:
        listed = read_manifest(manifests[0])
        known = {file.resolve() for file in listed}
        for file in (file for file in sweeps if file.resolve() not in known):
            notes.add("left out", file, f"left out, as {manifests[0].path.name} does not list it")
        return _read_listed(manifests[0].path, listed, notes)
    # Analysers can save each sweep in two formats at once.
    chosen = [file for file in sweeps if format_by_suffix(file) == "touchstone"] or sweeps
    for file in sorted(set(sweeps) - set(chosen)):
        notes.add("left out", file, "left out, as the folder's Touchstone files are the sweep")
    contents = _read_all(folder, chosen, notes)
    contents = {file: traces for file, traces in contents.items() if traces[0].s.shape[-1] == 2}
    if not contents:
        cause = "no two-port files (.s2p, .ts, .mdf, .cti or .csv); subfolders are not searched"
        raise refusal(folder, None, cause)
    return _with_named_settings(contents, notes)


def _may_hold_two_port(file: Path) -> bool:
    if format_by_suffix(file) != "csv":
        return ports_in_suffix(file) in (2, None)
    header = find_header(file, is_data_header)
    parts = map(complex_part, header.labels if header else ())
    return any(part and part.entry in ("12", "21") for part in parts)


def _is_text(table: Path) -> bool:
    """A stray that is not even text is no reason to stop, unless it claims to be the manifest."""
    try:
        list(islice(read_lines(table), 1))
    except NotTextError:
        return "manifest" in table.stem.lower()
    return True


def _read_all(origin: Path, files: Sequence[Path], notes: Notes) -> dict[Path, list[Trace]]:
    check_size(origin, files)
    contents, points = {}, 0
    for file in files:
        contents[file] = read_file(file, notes)
        points += sum(len(trace.s) for trace in contents[file])
        check_points(origin, points)
    return contents


def _read_listed(manifest: Path, listed: dict[Path, Settings], notes: Notes) -> list[Trace]:
    contents = _read_all(manifest, list(listed), notes)
    return [_add_settings(trace, listed[file]) for file in listed for trace in contents[file]]


def _with_named_settings(contents: dict[Path, list[Trace]], notes: Notes) -> list[Trace]:
    files = list(contents)
    if all(traces[0].settings for traces in contents.values()):
        # Files that hold settings may be numbered part1 and part2: only name=value adds to them.
        named = [file for file in files if "=" in file.stem]
    else:
        named = [file for file in files if re.search(r"\d", file.stem)]
        if not named and len(files) > 1:
            cause = "the names hold no settings: name the files like cp=1.5_cs=2.s2p, or list them"
            raise refusal(files[0].parent, None, f"{cause} in a manifest")
        for file in sorted(set(files) - set(named)) if named else ():
            notes.add("left out", file, "left out, as its name holds no setting")
        files = named or files
    found = settings_from_names(named, [file.stem for file in named]) if named else []
    settings = dict(zip(named, found, strict=True))
    return [_add_settings(t, settings.get(file, ())) for file in files for t in contents[file]]


def _add_settings(trace: Trace, outer: Settings) -> Trace:
    """Add the settings of a name or a manifest to a file's own, with which they must agree."""
    inner = {setting.name.casefold(): setting for setting in trace.settings}
    for setting in outer:
        if (own := inner.get(setting.name.casefold())) is None:
            continue
        power = power_between(own.unit, setting.unit) if own.unit and setting.unit else 0
        if power is None or (rescale(np.asarray(own.value), power) != setting.value).any():
            cause = f"{own.name} in the file is not the {setting.value:g} of its name or manifest"
            raise refusal(trace.place(), None, cause)
    added = tuple(setting for setting in outer if setting.name.casefold() not in inner)
    return replace(trace, settings=added + trace.settings)
