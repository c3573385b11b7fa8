"""The progress bar and the checkpoints of a fit."""

import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np
from rich import progress as bars
from rich.console import Console

from jaxmatch.fitting.neural.training import Identity, TrainState
from jaxmatch.io.atomic import PathLike, check_writable
from jaxmatch.io.tensors import read_tensors, write_tensors

FORMAT_VERSION = 2
# Another device rounds differently, which a few steps of training magnify.
_SAME_BEHAVIOUR = 2e-3


class AnotherRun(ValueError):
    """A checkpoint is whole, but is not of this run."""


class FitMonitor:
    """Shows progress on standard error and keeps a checkpoint. Use it as a context manager."""

    def __init__(self, checkpoint: PathLike | None, progress: bool | None) -> None:
        self._checkpoint = None if checkpoint is None else check_writable(checkpoint)
        console = Console(stderr=True)
        # In a notebook, Rich draws its bar with ipywidgets.
        live = find_spec("ipywidgets") is not None if console.is_jupyter else console.is_terminal
        # A log file gets a line now and then instead of a bar, and only when asked.
        self._lines = console if progress and not live else None
        self._last_line = ("", 0.0)
        self._bar = bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TimeRemainingColumn(),
            bars.TextColumn("{task.fields[note]}", markup=False),
            console=console,
            transient=True,
        )
        self._live = live and progress is not False
        self._task = self._bar.add_task("fitting", total=None, note="")

    def __enter__(self) -> "FitMonitor":
        if self._live:
            self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._live:
            self._bar.stop()

    def show(self, activity: str, done: int, total: int, note: str = "") -> None:
        """Report that `done` of `total` parts of an activity are finished."""
        self._bar.update(self._task, description=activity, completed=done, total=total, note=note)
        last_activity, last_time = self._last_line
        if self._lines and (activity != last_activity or time.monotonic() - last_time > 15):
            self._lines.print(f"{activity}: {done}/{total} {note}", markup=False, highlight=False)
            self._last_line = activity, time.monotonic()

    def resume(self, identity: Identity, blank: Callable[[int], TrainState]) -> TrainState | None:
        """The checkpoint's state, if the file exists. `blank(step)` has the shapes at that step."""
        if self._checkpoint is None or not self._checkpoint.exists():
            return None
        description, tensors = read_tensors(self._checkpoint, "checkpoint", FORMAT_VERSION)
        stored = [tensors[name] for name in sorted(tensors, key=int)]
        if _same_run(description, identity):
            leaves, structure = jax.tree.flatten(blank(description["step"]))
            if [leaf.shape for leaf in leaves] == [tensor.shape for tensor in stored]:
                # The checksum of version 1 leaves out the types.
                if [x.dtype.kind for x in leaves] != [x.dtype.kind for x in stored]:
                    raise ValueError(f"{self._checkpoint} is damaged: a tensor has a wrong type")
                return jax.tree.unflatten(structure, stored)
        raise AnotherRun(
            f"{self._checkpoint} is the checkpoint of another run (its data, network, recipe, "
            "optimizer or key differ): repeat that run's arguments, or choose another file"
        )

    def record(self, identity: Identity, state: TrainState, total_steps: int, loss: float) -> None:
        """Store the state, and move the bar."""
        if self._checkpoint is not None and jax.process_index() == 0:
            tensors = {f"{index:04d}": leaf for index, leaf in enumerate(jax.tree.leaves(state))}
            description = {**identity._asdict(), "step": int(state.step)}
            write_tensors(self._checkpoint, "checkpoint", FORMAT_VERSION, description, tensors)
        self.show("training", int(state.step), total_steps, f"validation MSE {loss:.2e}")


def _same_run(description: Any, identity: Identity) -> bool:
    behaviour = description.get("behaviour", [])
    return (
        description["settings"] == identity.settings
        and np.allclose(description["sample"], identity.sample, rtol=0, atol=2e-5)
        and len(behaviour) == len(identity.behaviour)
        and np.allclose(behaviour, identity.behaviour, rtol=_SAME_BEHAVIOUR, atol=0)
    )
