"""Measuring time and memory."""

import platform
import statistics
import sys
import time
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxmatch import __version__
from jaxmatch.backend.compiler import tuned_jit
from jaxmatch.backend.threads import core_count
from jaxmatch.domain import ArrayLike, Model

_COMPILE_EVENTS = "/jax/core/compile/"


class Timed(NamedTuple):
    """A call's value, and in seconds its first call, the compiling in that, and its median run."""

    value: Any
    first_seconds: float
    compile_seconds: float
    run_seconds: float


class _CompileClock:
    """When JAX last finished compiling. JAX's listeners cannot be removed in every version."""

    def __init__(self) -> None:
        self.finished = 0.0
        self._listening = False

    def listen(self) -> None:
        if not self._listening:
            jax.monitoring.register_event_duration_secs_listener(self._hear)
            self._listening = True

    def _hear(self, event: str, duration_secs: float, **_: Any) -> None:
        if event.startswith(_COMPILE_EVENTS):
            self.finished = time.perf_counter()


_CLOCK = _CompileClock()


def timed(call: Callable[[], Any], budget: float = 1.0, least_runs: int = 0) -> Timed:
    """Time a call, repeating it for about `budget` seconds.

    A call that takes longer runs only once, unless `least_runs` asks for more: its run time is
    then what followed the compilation.
    """
    _CLOCK.listen()
    start = time.perf_counter()
    value = jax.block_until_ready(call())
    compiled, end = max(_CLOCK.finished, start), time.perf_counter()
    first = end - compiled
    runs: list[float] = []
    while len(runs) < least_runs or (first < budget and sum(runs) < budget):
        begun = time.perf_counter()
        jax.block_until_ready(call())
        runs.append(time.perf_counter() - begun)
    return Timed(value, end - start, compiled - start, statistics.median(runs or [first]))


def time_ratio(call: Callable, baseline: Callable, seconds: float = 0.5) -> float:
    """One call's time over another's. They take turns, because a machine's speed drifts."""
    rounds = [[timed(each, seconds).run_seconds for each in (call, baseline)] for _ in range(3)]
    return statistics.median(ours / theirs for ours, theirs in rounds)


def forward_pass(model: Model, frequency: ArrayLike, controls: ArrayLike) -> Callable[[], Any]:
    """One bare forward pass, compiled like the matcher, with its inputs already on the device."""
    arguments = jax.device_put((model, frequency, controls))
    forward = tuned_jit(lambda model, *state: model.s_params(*state))
    return lambda: forward(*arguments)


def peak_memory_bytes() -> int | None:
    """The most memory that this process has held; None where the system does not say."""
    status = Path("/proc/self/status")
    if status.exists():
        # Unlike getrusage, this does not inherit the peak of the parent process.
        lines = [line for line in status.read_text().splitlines() if line.startswith("VmHWM")]
        if lines:
            return 1024 * int(lines[0].split()[1])
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def describe_hardware() -> str:
    """The default device, and how many there are."""
    device = jax.devices()[0]
    if device.platform != "cpu":
        return f"{jax.device_count()} x {device.device_kind}"
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{core_count()} CPU cores ({names[0] if names else platform.machine()})"


def versions() -> dict[str, str]:
    """Of Python, and of the packages that decide our speed."""
    found = {name: metadata.version(name) for name in ("jax", "jaxlib", "flax", "numpy")}
    return {"Python": platform.python_version(), "jaxmatch": __version__, **found}


def describe_machine() -> str:
    """The hardware and the versions, in one line."""
    return f"{describe_hardware()}; {', '.join(map(' '.join, versions().items()))}"
