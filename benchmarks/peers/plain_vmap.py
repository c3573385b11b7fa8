"""Our own SAPSO step, batched the obvious way instead of by the driver's queue."""

from collections.abc import Callable
from typing import Any

import jax

import jaxmatch as jm
from jaxmatch.backend.compiler import tuned_jit
from jaxmatch.backend.pairs import Pair
from jaxmatch.solvers.problem import Goal, Problem


def sapso(model: Any) -> Callable:
    solver = jm.solvers.SAPSO()

    def one(frequency: jax.Array, reading: jax.Array, present: jax.Array, key: jax.Array) -> Any:
        load = jm.recover_load(model.s_params(frequency, present), reading)
        problem = Problem(model, frequency, Pair.of(load), Goal())

        def step(last: tuple) -> tuple:
            number = last[0] + 1
            return number, solver.step(problem, last[1].state, jax.random.fold_in(key, number))

        return jax.lax.while_loop(
            lambda last: ~last[1].done & (last[0] < solver.iterations),
            step,
            (0, solver.init(problem, key)),
        )[1].controls

    @tuned_jit
    def match(cases: jm.Scenarios) -> jax.Array:
        keys = jax.random.split(jax.random.key(0), len(cases.frequency))
        return jax.vmap(one)(cases.frequency, cases.gamma_in, cases.controls, keys)

    return match
