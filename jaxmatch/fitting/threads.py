"""One BLAS thread for as long as any fit runs.

A fit's matrices are too small to gain from more. And BLAS threads spin while they wait, so two fits
that each claim every core slow each other severalfold.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

_lock, _limit, _running = threading.Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the whole process's, so the last fit to end gives the user's back."""
    global _running
    with _lock:
        if not _running:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _running += 1
    try:
        yield
    finally:
        with _lock:
            _running -= 1
            if not _running:
                _limit.close()
