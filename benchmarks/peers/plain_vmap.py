"""Our own SAPSO step, batched the obvious way instead of by the slot pool."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jaxmatch as jm
from jaxmatch.backend.compiler import tuned_jit
from jaxmatch.backend.pairs import Pair
from jaxmatch.solvers.base import Search, Step
from jaxmatch.solvers.problem import Goal, Problem


def sapso(model: Any) -> Callable:
    solver = jm.solvers.SAPSO()

    def one(frequency: jax.Array, reading: jax.Array, present: jax.Array, key: jax.Array) -> Any:
        load = jm.recover_load(model.s_params(frequency, present), reading)
        problem = Problem(model, frequency, Pair.of(load), Goal())
        search = Search(
            present,
            jnp.float32(jnp.inf),
            jnp.int32(1),
            jnp.int32(0),
            jnp.zeros((0, 2)),
            jnp.zeros(()),
        )
        return jax.lax.while_loop(
            lambda last: ~last.done,
            lambda last: solver.step(problem, last.search, last.state, key),
            Step(search, solver.init(problem, search), jnp.array(False)),
        ).search.controls

    @tuned_jit
    def match(cases: jm.Scenarios) -> jax.Array:
        keys = jax.random.split(jax.random.key(0), len(cases.frequency))
        return jax.vmap(one)(cases.frequency, cases.gamma_in, cases.controls, keys)

    return match
