"""The command line's cache of compiled programs."""

import glob
import os
import re
import zlib
from contextlib import suppress
from pathlib import Path

# JAX's warnings name the program, whose entries are the files "<program>-<hash>-cache".
UNREADABLE_ENTRY = "Error reading persistent compilation cache entry"
_FAILED_ENTRY = re.compile(r"Error \w+ persistent compilation cache entry for '(.+?)': ")

_LEAST_COMPILE_SECONDS = 0.2


def use_compile_cache() -> None:
    """Keep compiled programs in the user's cache folder, unless JAX has been given one."""
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxmatch"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return  # Without a cache, everything still works.
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_COMPILE_SECONDS)


def mend_cache(warning: str) -> bool:
    """Remove the cut entries that a warning of JAX's points to; return whether that settles it.

    JAX does not write an entry atomically, and never replaces one. It warns before it compiles the
    program again, so the same run stores a whole entry.
    """
    if not (failed := _FAILED_ENTRY.match(warning)):
        return False
    import jax

    folder, removed = Path(jax.config.values["jax_compilation_cache_dir"]), False
    for entry in folder.glob(f"{glob.escape(failed[1])}-*-cache"):
        with suppress(OSError):
            if not _is_whole(entry.read_bytes()):
                entry.unlink()
                removed = True
    # A disk that is full is still worth a warning.
    return removed and warning.startswith(UNREADABLE_ENTRY)


def _is_whole(entry: bytes) -> bool:
    """Where JAX packs entries with zstd, none can be checked, and the program's all go."""
    try:
        zlib.decompress(entry)
    except zlib.error:
        return False
    return True
