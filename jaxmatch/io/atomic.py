"""Write a file whole or not at all."""

import os
import secrets
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> Path:
    """Fail now, rather than after the work whose result was to go there."""
    path = Path(path)
    if path.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder; give a file name")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"cannot write {path}: the file is read-only")
    if (path.is_file() or not path.exists()) and not os.access(path.resolve().parent, os.W_OK):
        raise PermissionError(f"cannot write {path}: its folder is read-only")
    return path


def write_csv(path: PathLike, text: str) -> None:
    """Write a table atomically, for a spreadsheet to open."""
    # Without the mark, spreadsheets read other letters than ASCII in a legacy code page.
    write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def write_atomically(path: PathLike, content: bytes) -> None:
    """Replace `path` in one step, so that an interruption leaves the old file intact."""
    path = check_writable(path)
    if path.exists() and not path.is_file():
        # A pipe or a device, such as /dev/stdout, must not be replaced.
        path.write_bytes(content)
        return
    path = path.resolve()
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
