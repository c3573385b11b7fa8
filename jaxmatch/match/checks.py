"""Refusing wrong arguments and unusable models, with the cause and the cure."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.backend.programs import keep_programs
from jaxmatch.backend.trees import ARRAYS, Partitioned, is_traced
from jaxmatch.domain import Model
from jaxmatch.models.abilities import is_model
from jaxmatch.models.fitted import FittedModel
from jaxmatch.solvers.base import Solver
from jaxmatch.solvers.choose import named_solver
from jaxmatch.solvers.pool import Pool
from jaxmatch.solvers.problem import ACROSS, OBJECTIVES, Goal

_NO_SEED = np.zeros(2, np.uint32)


def checked_model(model: Model) -> Partitioned[Model]:
    """The model, ready to pass through `jit`."""
    if not is_model(model):
        raise ValueError(
            "model must have s_params(frequency, controls) and a jaxmatch.Domain as its domain, "
            f"as the results of load_model, fit and reference_tuner do; got {type(model).__name__}"
        )
    parts = Partitioned.of(model)
    for _, leaf in parts.static[1]:
        # A plain object could change unseen after its program was compiled.
        if leaf is model or not (callable(leaf) or isinstance(leaf, int | str | bytes | np.dtype)):
            raise ValueError(
                f"model must be a pytree of arrays, but holds a {type(leaf).__name__}: make its "
                "class a NamedTuple, a flax.struct.dataclass or an equinox.Module, with other "
                "fields static"
            )
    keep_programs(model.domain, model)
    return parts


def check_s_params(model: Partitioned[Model]) -> None:
    """Try a model's `s_params` on shapes alone. It runs once, while the matcher is traced."""
    if isinstance(model.whole(), FittedModel):
        return
    name = f"{type(model.whole()).__name__}.s_params"
    frequency, controls = jnp.zeros(7), jnp.zeros((7, len(model.whole().domain.controls)))
    try:
        s = jax.eval_shape(model.whole().s_params, frequency, controls)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"{name} cannot be compiled, because it needs its arguments' values: use jax.numpy in "
            "place of NumPy and math, and jnp.where in place of if. For a simulator that JAX "
            f"cannot trace, fit a model to its sweeps. JAX says: {str(error).splitlines()[0]}"
        ) from error
    if getattr(s, "shape", None) != (7, 2, 2):
        raise ValueError(
            f"{name} must return one array of shape (..., 2, 2), but for frequency (7,) and "
            f"controls {controls.shape} it gave {jax.tree.map(jnp.shape, s)}: stack S11, S12, S21 "
            "and S22 on a last axis, and reshape that to (2, 2)"
        )
    if not jnp.issubdtype(s.dtype, jnp.complexfloating):
        raise ValueError(
            f"{name} must return complex S-parameters, but gave {s.dtype}: magnitudes are not "
            "enough. Join real and imaginary parts with jax.lax.complex, or add 0j if S is real"
        )


def checked_solver(solver: str | Solver) -> Partitioned[Solver | None]:
    """The solver, or None for "auto", ready to pass through `jit`."""
    chosen = named_solver(solver)
    if chosen is not None and type(chosen)._stages is Solver._stages:
        for method in ("init", "step"):
            if getattr(type(chosen), method) is getattr(Solver, method):
                raise ValueError(f"solver {type(chosen).__name__} needs a method {method!r}")
    # Ours check their settings' types; in another solver a whole number may be a shape.
    ours = type(chosen).__module__.startswith("jaxmatch.")
    parts = Partitioned.of(chosen, (*ARRAYS, int) if ours else ARRAYS)
    if parts.static[1] and parts.static[1][0][1] is chosen:
        _register(type(chosen))
        return checked_solver(solver)
    return parts


def check_options(goal: Goal, pool: Pool | None) -> None:
    """Refuse a wrong objective, `across` or pool."""
    if goal.objective not in OBJECTIVES:
        raise ValueError(f"objective must be 'reflection' or 'gain', got {goal.objective!r}")
    if goal.across is not None and goal.across not in ACROSS:
        raise ValueError(f"across must be 'worst', 'mean' or None, got {goal.across!r}")
    if pool is not None and not isinstance(pool, Pool):
        raise ValueError(f"pool must be a jaxmatch.Pool, such as Pool(rows=2048), got {pool!r}")


def checked_seed(key: jax.Array | None) -> Any:
    """The key's two whole numbers."""
    if key is None:
        return _NO_SEED
    try:
        data = jax.random.key_data(key)
    except TypeError:
        data = None
    if data is None or data.ndim != 1:
        raise ValueError(f"key must be one JAX key, such as jax.random.key(0), got {key!r}")
    return data[-2:] if is_traced(data) else np.asarray(data)[-2:]


def _register(kind: type) -> None:
    """Make a plain class a pytree of its attributes, so that a changed setting is never missed."""

    def flatten(solver: Any) -> tuple[list[dict[str, Any]], None]:
        return [vars(solver)], None

    def unflatten(_: None, children: Any) -> Any:
        solver: Any = object.__new__(kind)
        vars(solver).update(children[0])
        return solver

    jax.tree_util.register_pytree_node(kind, flatten, unflatten)
