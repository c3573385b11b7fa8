"""A sweep from files: which ones belong to it, and where each one's setting comes from."""

import os
import re
from dataclasses import replace
from functools import cache
from pathlib import Path

from jaxmatch.formats.files import Contents, check_limits, format_by_suffix, format_of, read_files
from jaxmatch.formats.folders.directions import (
    FORWARD,
    REVERSE,
    directed_files,
    direction_folders,
    direction_of,
    is_one_way,
    join_directions,
    split_direction,
    undirected_name,
)
from jaxmatch.formats.folders.manifest import (
    Listed,
    check_empty_manifest,
    find_manifest_header,
    read_manifest,
)
from jaxmatch.formats.names import COUNTER, Settings, settings_from_names, varying_parameters
from jaxmatch.formats.problems import (
    LimitError,
    Notes,
    NotTextError,
    check_files,
    check_size,
    refusal,
)
from jaxmatch.formats.tables.csv_data import find_data_header
from jaxmatch.formats.tables.header import Header
from jaxmatch.formats.tables.labels import read_label
from jaxmatch.formats.text import readable
from jaxmatch.formats.touchstone import ports_in_suffix
from jaxmatch.formats.traces import Trace
from jaxmatch.formats.units import converted, split_label
from jaxmatch.formats.workbook import WORKBOOK_SUFFIXES

_MANIFEST_NAME = re.compile(r"(?i)manifest|states")


def read_sweep_path(path: Path, notes: Notes) -> list[Trace]:
    """The traces of a folder, a manifest or one data file, each with its setting."""
    if path.is_dir():
        return _read_folder(path, notes)
    check_size(path, [path])
    if format_of(path) == "csv" and not find_data_header(path):
        if header := find_manifest_header(path):
            return _joined(*_read_listed(header, notes), notes)
        check_empty_manifest(path)
    return _with_named_settings(read_files(path, [path], notes), notes)


def _read_listed(header: Header, notes: Notes) -> tuple[Contents, dict[Path, Listed]]:
    """A manifest's files, and the reverse sweeps that lie beside those of one direction."""
    listed = read_manifest(header, notes)
    contents = read_files(header.path, list(listed), notes)
    halves = [
        f for f, own in listed.items() if own.direction != REVERSE and is_one_way(contents[f][0])
    ]
    paired = {own.settings for own in listed.values() if own.direction == REVERSE}
    list_directed = cache(directed_files)
    for file in (file for file in halves if listed[file].settings not in paired):
        folder = file.parent.parent if direction_of(file.parent / "_") else file.parent
        for partner in list_directed(folder).get((undirected_name(file), REVERSE), []):
            listed[file] = listed[file]._replace(direction=FORWARD)
            listed.setdefault(partner, listed[file]._replace(direction=REVERSE))
    if partners := [file for file in listed if file not in contents]:
        check_limits(header.path, list(listed))
        contents |= read_files(header.path, partners, notes)
    return contents, listed


def _read_folder(folder: Path, notes: Notes) -> list[Trace]:
    files = _list_files(folder)
    check_size(folder, files)
    books = [file for file in files if file.suffix.lower() in WORKBOOK_SUFFIXES]
    sweeps, manifests = _sort_files(sorted(set(files) - set(books)))
    sweeps, manifests = _with_workbooks(books, sweeps, manifests, notes)
    if len(manifests) > 1:
        names = " and ".join(header.path.name for header in manifests[:2])
        raise refusal(folder, None, f"{names} both list files: give the path of the one to use")
    if manifests:
        contents, listed = _read_listed(manifests[0], notes)
        known = {file.resolve() for file in listed}
        for file in (file for file in sweeps if file.resolve() not in known):
            notes.add("left out", file, f"left out, as {manifests[0].path.name} does not list it")
        return _joined(contents, listed, notes)
    # Analysers can save each sweep in two formats at once.
    chosen = [file for file in sweeps if format_by_suffix(file) == "touchstone"] or sweeps
    for file in sorted(set(sweeps) - set(chosen)):
        notes.add("left out", file, "left out, as the folder's Touchstone files are the sweep")
    # A tuner's calibration is a whole sweep, and no part of one that lies beside it.
    chosen = chosen or [file for file in files if format_by_suffix(file) == "maury"]
    chosen = chosen or _sort_files(_in_direction_folders(folder))[0]
    contents = read_files(folder, chosen, notes)
    contents = {file: traces for file, traces in contents.items() if traces[0].s.shape[-1] == 2}
    if not contents:
        cause = "no two-port files (.s2p, .mdf, .cti, .csv, .xlsx); subfolders are not searched"
        raise refusal(folder, None, cause)
    return _with_named_settings(contents, notes)


def _list_files(folder: Path) -> list[Path]:
    files = []
    with readable(folder), os.scandir(folder) as entries:
        # Hidden files include the "._" twins that macOS leaves, and "~$" marks an Office lock.
        for entry in (e for e in entries if e.name[0] not in ".~" and not e.is_dir()):
            if format_by_suffix(file := folder / entry.name):
                files.append(file)
                check_files(folder, len(files))
                if not entry.is_file():
                    raise refusal(file, None, "a broken link, or not a regular file")
    return sorted(files)


def _in_direction_folders(folder: Path) -> list[Path]:
    """The files in subfolders such as "forward" and "reverse"."""
    return [file for path in direction_folders(folder) for file in _list_files(path)]


def _with_workbooks(
    books: list[Path], sweeps: list[Path], manifests: list[Header], notes: Notes
) -> tuple[list[Path], list[Header]]:
    """The sweeps and manifests, with those in workbooks where the other files leave the need.

    Beside a sweep that is whole without it, a workbook is as likely a copy or the bench's log.
    """
    if not sweeps and not manifests:
        return _sort_files(books)
    names = " ".join(file.stem for file in sweeps).casefold()
    is_whole = bool(manifests) or all("=" in file.stem for file in sweeps)
    found = []
    for book in books:
        try:
            header = None if find_data_header(book) else find_manifest_header(book)
        except ValueError as error:
            is_manifest = _MANIFEST_NAME.search(book.stem)
            is_unread = isinstance(error, NotTextError | LimitError)
            if not is_whole and (is_manifest or not is_unread):
                raise
            if not is_whole or is_manifest:
                notes.add("workbook", "left out", str(error))
            continue
        if not header:
            continue
        controls = (f"{split_label(label)[0]}=".casefold() for label in header.labels if label)
        if manifests or (is_whole and not any(control in names for control in controls)):
            notes.add("workbook", book, "not taken as the manifest: to use it, give its path")
        else:
            found.append(header)
    return sweeps, manifests or found


def _sort_files(files: list[Path]) -> tuple[list[Path], list[Header]]:
    """The files that may hold two-ports, and the headers of those that are manifests."""
    sweeps, manifests = [], []
    for file in files:
        kind = format_by_suffix(file)
        try:
            if kind != "csv":
                if kind not in ("maury", "antscope") and ports_in_suffix(file) in (2, None):
                    sweeps.append(file)
            elif header := find_data_header(file):
                if any(len(set(read_label(label).ports)) == 2 for label in header.labels):
                    sweeps.append(file)
            elif header := find_manifest_header(file):
                manifests.append(header)
        except NotTextError as error:
            # A stray that is not even text is no reason to stop, unless it is the manifest.
            if error.line > 1 or _MANIFEST_NAME.search(file.stem):
                raise
    return sweeps, manifests


def _joined(contents: Contents, listed: dict[Path, Listed], notes: Notes) -> list[Trace]:
    """The listed files' traces with their settings, and with both directions of each in one."""
    traces = [
        (_add_settings(trace, own.settings), own.direction)
        for file, own in listed.items()
        for trace in contents[file]
    ]
    return join_directions(traces, notes)


def _with_named_settings(contents: Contents, notes: Notes) -> list[Trace]:
    ways = {file: direction_of(file) for file in contents}
    # In the names of full two-ports, "rev" and "port1" mean nothing special.
    halves = {file for file, traces in contents.items() if is_one_way(traces[0])}
    is_paired = {ways[file] for file in halves} > {REVERSE}
    if not is_paired:
        halves = {file for file in halves if contents[file][0].unmeasured}
    ways = {file: ways[file] for file in halves if ways[file]}
    stems = {f: split_direction(f.stem)[1] if f in ways else f.stem for f in contents}
    settings = _settings_of_runs(contents, stems, notes) or _named_settings(contents, stems, notes)
    listed = {file: Listed(own, ways.get(file, "")) for file, own in settings.items()}
    return _joined(contents, listed, notes)


def _named_settings(
    contents: Contents, stems: dict[Path, str], notes: Notes
) -> dict[Path, Settings]:
    """The files that belong to the sweep, each with the setting in its name."""
    files = list(contents)
    if all(traces[0].settings for traces in contents.values()):
        # Files that hold settings may be numbered part1 and part2: only name=value adds to them.
        named = [file for file in files if "=" in stems[file]]
    else:
        named = [file for file in files if re.search(r"\d", stems[file])]
        if not named and len(set(stems.values())) > 1:
            cause = "the names hold no settings: name the files like cp=1.5_cs=2.s2p, or list them"
            raise refusal(files[0].parent, None, f"{cause} in a manifest")
        files = named or files
        for file in sorted(set(contents) - set(files)):
            notes.add("left out", file, "left out, as its name holds no setting")
    found = settings_from_names(named, [stems[file] for file in named]) if named else []
    return dict.fromkeys(files, ()) | dict(zip(named, found, strict=True))


def _settings_of_runs(
    contents: Contents, stems: dict[Path, str], notes: Notes
) -> dict[Path, Settings] | None:
    """The settings in a simulator's comments, unless the names give more than a run's number."""
    runs = [file for file, traces in contents.items() if traces[0].parameters]
    if len(runs) < 2:
        return None
    try:
        named = list(_named_settings(contents, stems, Notes()).values())
    except ValueError:
        named = [()]
    own = [setting for settings in named for setting in settings]
    is_numbered = all(len(settings) == 1 for settings in named) and all(
        not setting.unit and setting.value % 1 == 0 for setting in own
    )
    is_assigned = any("=" in stem for stem in stems.values())
    is_numbered &= not is_assigned or all(COUNTER.fullmatch(setting.name) for setting in own)
    if own and not is_numbered and len(set(named)) == len(named):
        return None
    found = varying_parameters([contents[file][0] for file in runs])
    inner = {setting.name for traces in contents.values() for setting in traces[0].settings}
    found = [tuple(one for one in settings if one.name not in inner) for settings in found]
    if not any(found):
        if is_numbered:
            message = "no parameter in the comments varies, so the names' numbers are the control"
            notes.add("run number", runs[0], message)
        return None
    as_named = [[(one.name.casefold(), one.value) for one in settings] for settings in named]
    stated = [[(one.name.casefold(), one.value) for one in settings] for settings in found]
    if is_numbered and all(a[0] in b for a, b in zip(as_named, stated, strict=False)):
        return None
    for file in (file for file in contents if not contents[file][0].parameters):
        notes.add("left out", file, "left out, as its comments hold no parameters like the others'")
    return dict(zip(runs, found, strict=True))


def _add_settings(trace: Trace, outer: Settings) -> Trace:
    """Add the settings of a name or a manifest to a file's own, with which they must agree."""
    inner = {setting.name.casefold(): setting for setting in trace.settings}
    for setting in outer:
        if (own := inner.get(setting.name.casefold())) is None:
            continue
        value = converted(own.value, own.unit or setting.unit, setting.unit or own.unit)
        if value is None or (value != setting.value).any():
            cause = f"{own.name} in the file is not the {setting.value:.9g} of its name or manifest"
            raise refusal(trace.place(), None, cause)
    added = tuple(setting for setting in outer if setting.name.casefold() not in inner)
    return replace(trace, settings=added + trace.settings)
