"""Compiling: the options that suit our programs on a CPU, and several programs at once."""

import gc
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import jax

from jaxmatch.backend.threads import core_count, offer

_CPU_OPTIONS: dict[str, Any] = {
    # XLA leaves half of an AVX-512 register unused unless asked; activations gain most.
    "xla_cpu_prefer_vector_width": 512,
    # These two together save a fifth of the compile time. Our kernels run no faster at a higher
    # level, and the default of 32 parts is more than a few cores can use.
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": min(2 * core_count(), 32),
}
# XLA's older code generator, which jax has up to 0.10, compiles in half the time. Its kernels are
# as fast, except one that overwrites its own input: that one is not vectorised.
_QUICK_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_ONE_CORE_OPTIONS: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


def tuned_jit(
    function: Callable[..., Any], *, quick: bool = False, one_core: bool = False, **settings: Any
) -> Callable[..., Any]:
    """Like `jax.jit`, for calls outside any other `jit`: JAX refuses the options inside one.

    Args:
        function: What to compile.
        quick: Compile sooner. It is for code that has been timed with it.
        one_core: Split no kernel over a CPU's cores, because the others are busy.
        **settings: Those of `jax.jit`.
    """
    wanted = _CPU_OPTIONS | (_QUICK_OPTIONS if quick else {})
    wanted |= _ONE_CORE_OPTIONS if one_core else {}
    options = _supported(wanted) if jax.default_backend() == "cpu" else None
    return jax.jit(function, compiler_options=options, **settings)


def compile_side_by_side(
    run: Any, programs: Sequence[Hashable], arguments: tuple[Any, ...]
) -> None:
    """Fill the cache of a jitted `run(program, *arguments, *results of the earlier programs)`.

    Tracing holds Python's lock, but the compiler does not. So one program compiles while the next
    is traced.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes = (getattr(leaf, "shape", ()) for leaf in leaves)
    compiled = _compiled(weakref.ref(run), *programs, structure, *shapes)
    if compiled.is_set():
        return
    with ThreadPoolExecutor(len(programs)) as threads, collector_paused():
        for program in programs:
            lowered = run.lower(program, *arguments)
            # If this fails, the call itself compiles again and raises the error.
            offer(threads, lowered.compile)
            arguments += (lowered.out_info,)
    compiled.set()


@lru_cache(maxsize=1024)
def _compiled(*signature: Any) -> threading.Event:
    """Whether such a call was compiled. It is a hint: a wrong answer costs only time."""
    return threading.Event()


@contextmanager
def collector_paused() -> Iterator[None]:
    """For tracing, whose many new objects would start a search of the whole heap for garbage."""
    running = gc.isenabled()
    if running:
        gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


def is_tracing() -> bool:
    """Whether the caller is inside `jit` or the like, of which JAX has no public test."""
    return isinstance(_probe(), jax.core.Tracer)


def _supported(options: dict[str, Any]) -> dict[str, Any]:
    """The options, but for any that this XLA has dropped."""
    try:
        _probe.lower().compile(options)
    except RuntimeError as error:
        others = {name: value for name, value in options.items() if name not in str(error)}
        return _supported(others) if others != options else {}
    return options


@jax.jit
def _probe() -> int:
    return 0
