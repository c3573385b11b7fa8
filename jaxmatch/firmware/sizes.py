"""The flash and the stack that an export takes, from GCC's own accounts."""

import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

CORTEX_M4 = ("-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16")
# The prefix of each toolchain's programs, its flags, and what it compiles for.
_TOOLCHAINS = (("arm-none-eabi-", CORTEX_M4, "a Cortex-M4"), ("", (), "this computer"))


class Sizes(NamedTuple):
    """In bytes, without libm.

    Attributes:
        chip: What it was compiled for, with -O2.
        flash: Code and tables.
        variables: Static RAM.
        stack: The deepest chain of calls.
    """

    chip: str
    flash: int
    variables: int
    stack: int


def compiled_sizes(source: Path) -> Sizes | None:
    """For a Cortex-M4 if its compiler is installed, or else for the host; None without GCC."""
    for prefix, flags, chip in _TOOLCHAINS:
        if not (shutil.which(f"{prefix}gcc") and shutil.which(f"{prefix}size")):
            continue
        with tempfile.TemporaryDirectory() as folder:
            compiled = Path(folder, "library.o")
            options = *flags, "-O2", "-fcallgraph-info=su", "-c", "-o", compiled
            try:
                _output(f"{prefix}gcc", *options, source.resolve())
                counts = _output(f"{prefix}size", compiled).splitlines()[1].split()
            except subprocess.CalledProcessError:
                continue  # Such as a GCC before version 10, or Clang under its name.
            text, data, bss = map(int, counts[:3])
            graph = compiled.with_suffix(".ci").read_text("utf-8", "replace")
        return Sizes(chip, text + data, data + bss, _deepest_stack(graph))
    return None


def _output(*command: str | Path) -> str:
    return subprocess.run(command, capture_output=True, check=True).stdout.decode(
        "ascii", "replace"
    )


def _deepest_stack(graph: str) -> int:
    """From GCC's call graph, in which no function calls itself."""
    frames = dict(re.findall(r'node: \{ title: "([^"]*)" label: "[^"]*\\n(\d+) bytes', graph))
    calls = re.findall(r'edge: \{ sourcename: "([^"]*)" targetname: "([^"]*)"', graph)

    @cache
    def depth(function: str) -> int:
        below = (depth(callee) for caller, callee in calls if caller == function)
        return int(frames.get(function, 0)) + max(below, default=0)

    return max(map(depth, frames), default=0)
