"""`jax.jit` with the compiler options that suit our programs."""

from collections.abc import Callable
from typing import Any

import jax

# XLA leaves half of an AVX-512 register unused unless asked; activations gain most.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


def tuned_jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """Like `jax.jit`. Where the options cannot apply, it compiles without them."""
    plain = jax.jit(function, **settings)
    tuned = jax.jit(function, compiler_options=_CPU_OPTIONS, **settings)

    def call(*arguments: Any) -> Any:
        if jax.default_backend() == "cpu":
            try:
                return tuned(*arguments)
            except (ValueError, RuntimeError) as error:
                # Inside a caller's jit, of which JAX has no public test; or XLA dropped an option.
                if not any(name in str(error) for name in _CPU_OPTIONS):
                    raise
        return plain(*arguments)

    return call
