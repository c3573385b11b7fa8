"""The baseline: a solver's own `init` and `step`, batched the obvious way."""

from functools import partial

import jax
import jax.numpy as jnp

from jaxmatch.backend.pairs import Pair
from jaxmatch.domain import Model
from jaxmatch.reflection import recover_load
from jaxmatch.solvers import Problem, Solver, Step
from jaxmatch.solvers.problem import Goal


@partial(jax.jit, static_argnames="solver")
def plain_vmap(
    model: Model, frequency: jax.Array, gamma_in: jax.Array, controls: jax.Array, *, solver: Solver
) -> Step:
    """A `vmap` of a `while_loop`, which steps all N scenarios until the last one is done.

    Returns:
        Each scenario's last `controls` `(N, K)` and `done`, and the sum of its `evaluations`.
    """

    def match(
        frequency: jax.Array, gamma_in: jax.Array, present: jax.Array, key: jax.Array
    ) -> Step:
        load = recover_load(model.s_params(frequency, present), gamma_in)
        problem = Problem(model, frequency, Pair.of(load), Goal())

        def unfinished(carry: tuple[int, Step]) -> jax.Array:
            steps, last = carry
            return jnp.logical_not(last.done) & (steps < solver.iterations)

        def advance(carry: tuple[int, Step]) -> tuple[int, Step]:
            steps, last = carry
            step = solver.step(problem, last.state, jax.random.fold_in(key, steps + 1))
            return steps + 1, step._replace(evaluations=last.evaluations + step.evaluations)

        _, last = jax.lax.while_loop(unfinished, advance, (0, solver.init(problem, key)))
        # Recovering the load was one more evaluation.
        return last._replace(state=None, evaluations=last.evaluations + 1)

    keys = jax.random.split(jax.random.key(0), len(frequency))
    return jax.vmap(match)(frequency, gamma_in, controls, keys)
