"""Building an export, and running it on rows of inputs."""

import subprocess
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxmatch.firmware.sizes import CORTEX_M4

HERE = Path(__file__).parent
STRICT = (
    *("-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Wconversion", "-Wdouble-promotion"),
    *("-Wfloat-equal", "-Wundef", "-Wvla", "-Werror"),
)
TOOLS = "arm-none-eabi-gcc", "arm-none-eabi-size", "qemu-system-arm"
_LINK = "--specs=rdimon.specs", "-Wl,--section-start=.vectors=0"
_QEMU = "qemu-system-arm", "-M", "mps2-an386", "-nographic", "-nic", "none", "-semihosting"


def run(*command: str | Path, folder: Path) -> str:
    """A program's output. If it fails, the error has all that it said."""
    done = subprocess.run(
        command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def build_for_the_chip(folder: Path, main: Path, flags: Sequence[str] = ("-O2",)) -> list[str]:
    """Build the export "tuner" with a main program. Returns the command that emulates it."""
    sources = main, HERE / "startup.c", "tuner.c"
    options = *CORTEX_M4, *STRICT, *flags, *_LINK, "-DEMULATED", "-I."
    run("arm-none-eabi-gcc", *options, *sources, "-lm", "-o", f"{main.stem}.elf", folder=folder)
    return [*_QEMU, "-icount", "shift=0", "-kernel", f"{main.stem}.elf"]


def answers(command: Sequence[str], folder: Path, count: int, *inputs) -> np.recarray:
    """What a build of harness.c gives, for a tuner of `count` controls.

    The inputs are the frequency and the load; or the frequency, reading, setting and noise.
    """
    frequency, gamma, *reading = inputs
    rows = np.zeros((len(frequency), 5 + count), np.float32)
    rows[:, 0], rows[:, 1] = bool(reading), frequency
    rows[:, 2], rows[:, 3] = np.real(gamma), np.imag(gamma)
    if reading:
        rows[:, 5:], rows[:, 4] = reading
    (folder / "rows.bin").write_bytes(np.uint32(len(rows)).tobytes() + rows.tobytes())
    run(*command, folder=folder)
    fields = [("controls", "f4", (count,)), ("gamma", "c8"), ("gamma_load", "c8")]
    fields += [("gamma_error", "f4"), ("gain", "f4"), ("status", "i4")]
    fields += [("instructions", "u4"), ("stack", "u4")]
    return np.fromfile(folder / "answers.bin", fields).view(np.recarray)
