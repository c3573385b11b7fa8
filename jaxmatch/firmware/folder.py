"""Writing an export into a folder that may hold other work."""

from collections.abc import Iterable
from pathlib import Path

from jaxmatch.firmware.library import OPTIONAL_PARTS
from jaxmatch.io.atomic import PathLike, check_writable, write_atomically

# A file that starts with this line is one that an export of the same name may replace.
_MARK = '/* Written by jaxmatch for the export "{}". The next export replaces this file. */'


def check_folder(folder: PathLike, name: str, files: Iterable[str]) -> None:
    """Refuse a folder in which these files cannot be written, or would replace someone else's."""
    folder = Path(folder)
    for each in (folder / "examples", folder, *folder.parents):
        if each.exists() and not each.is_dir():
            raise ValueError(f"cannot export to {folder}: {each} is a file, not a folder")
    for path in (folder / file for file in files):
        if path.parent.exists() and check_writable(path).exists() and not _is_ours(path, name):
            raise ValueError(
                f"{path} is not from an earlier export named {name!r}, so it is not replaced: "
                "choose another folder or name"
            )


def write_folder(folder: PathLike, name: str, files: dict[str, str]) -> None:
    """Write each file atomically, and remove those that only an earlier export needed."""
    folder = Path(folder)
    check_folder(folder, name, files)
    for file, text in files.items():
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / file, f"{_MARK.format(name)}\n{text}".encode("ascii"))
    for path in (folder / f"{name}_{part}.h" for part in OPTIONAL_PARTS):
        if path.name not in files and _is_ours(path, name):
            path.unlink()


def _is_ours(path: Path, name: str) -> bool:
    mark = _MARK.format(name).encode("ascii")
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(mark)) == mark
