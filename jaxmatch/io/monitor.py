"""The progress bar and the checkpoints of a fit."""

import time
from collections.abc import Callable
from importlib.util import find_spec
from types import TracebackType

import jax
from rich import progress as bars
from rich.console import Console

from jaxmatch.fitting.neural.training import Identity, TrainState
from jaxmatch.io.atomic import PathLike, check_writable
from jaxmatch.io.checkpoint import load_checkpoint, save_checkpoint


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

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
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
        """The checkpoint's state, if the file exists."""
        if self._checkpoint is None or not self._checkpoint.exists():
            return None
        return load_checkpoint(self._checkpoint, identity, blank)

    def record(self, identity: Identity, state: TrainState, total_steps: int, loss: float) -> None:
        """Store the state, and move the bar."""
        if self._checkpoint is not None and jax.process_index() == 0:
            save_checkpoint(self._checkpoint, identity, state)
        self.show("training", int(state.step), total_steps, f"validation MSE {loss:.2e}")
