"""Ctrl-C, in the two places where Python would lose it."""

import _thread
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

# As a shell reports a command that SIGINT ended.
INTERRUPTED = 128 + signal.SIGINT

# Long enough for a callback of the garbage collector to return.
_RETRY_SECONDS = 0.01


@contextmanager
def exit_on_interrupt(message: str) -> Iterator[None]:
    """End the process at once on Ctrl-C. This is for imports, which leave nothing to clean up.

    A `KeyboardInterrupt` inside the start of an extension module, such as jaxlib's, can crash it.
    """

    def leave(*_: object) -> NoReturn:
        try:
            print(message, file=sys.stderr, flush=True)
        finally:
            os._exit(INTERRUPTED)

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def lost_interrupts_repeated() -> Iterator[None]:
    """Interrupt again if the `KeyboardInterrupt` was raised where it cannot get out.

    JAX has the garbage collector call a Python function, which is often the first to see a signal.
    Python only prints what such a callback raises, and goes on.
    """
    usual = sys.unraisablehook

    def hook(unraisable: Any) -> None:
        if issubclass(unraisable.exc_type, KeyboardInterrupt):
            # Not `threading`, whose locks the interrupted code may hold.
            _thread.start_new_thread(_interrupt_soon, ())
        else:
            usual(unraisable)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual


def _interrupt_soon() -> None:
    time.sleep(_RETRY_SECONDS)
    _thread.interrupt_main()
