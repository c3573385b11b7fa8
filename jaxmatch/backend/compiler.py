"""`jax.jit` with the compiler options that suit our programs."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

_CPU_OPTIONS: dict[str, Any] = {
    # XLA leaves half of an AVX-512 register unused unless asked; activations gain most.
    "xla_cpu_prefer_vector_width": 512,
    # The higher levels take longer to compile, and our kernels run no faster for them.
    "xla_backend_optimization_level": 1,
}


def tuned_jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """Like `jax.jit`, for calls outside any other `jit`: JAX refuses the options inside one."""
    return jax.jit(function, compiler_options=_options(), **settings)


def is_tracing() -> bool:
    """Whether the caller is inside `jit` or the like, of which JAX has no public test."""
    return isinstance(_probe(), jax.core.Tracer)


@cache
def _options() -> dict[str, int] | None:
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: 0).lower().compile(dict(_CPU_OPTIONS))
    except RuntimeError:
        return None  # This XLA has dropped an option.
    return _CPU_OPTIONS


@jax.jit
def _probe() -> int:
    return 0
