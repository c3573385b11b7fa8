"""Optimistix's Levenberg-Marquardt under `vmap`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optimistix

import jaxmatch as jm
from benchmarks.peers import THRESHOLD
from jaxmatch.backend.compiler import tuned_jit


class _UntilMatched(optimistix.LevenbergMarquardt):
    """Also stops at our threshold."""

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        stop, result = super().terminate(fn, y, args, options, state, tags)
        matched = ~state.first_step & (jnp.linalg.norm(state.f_info.residual) < THRESHOLD)
        return stop | matched, result


def _prepare(use_inverse: bool, model: Any) -> Callable:
    solver = _UntilMatched(rtol=1e-4, atol=1e-4)

    def one(frequency: jax.Array, reading: jax.Array, present: jax.Array) -> jax.Array:
        load = jm.recover_load(model.s_params(frequency, present), reading)

        def residual(controls: jax.Array, _: None) -> jax.Array:
            gamma = jm.input_reflection(model.s_params(frequency, controls.clip(0, 10)), load)
            return jnp.stack([gamma.real, gamma.imag])

        start = jnp.full(2, 5.0)
        if use_inverse:
            start = model.inverse(jnp.stack([frequency, load.real, load.imag])).clip(1e-3, 9.999)
        found = optimistix.least_squares(residual, solver, start, max_steps=30, throw=False)
        return jnp.nan_to_num(found.value).clip(0, 10)

    return tuned_jit(lambda cases: jax.vmap(one)(*cases[:3]))


from_middle = partial(_prepare, False)
from_inverse = partial(_prepare, True)
