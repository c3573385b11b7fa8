"""The calls that find a tuner's setting."""

import math
import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmatch.backend.compiler import tuned_jit
from jaxmatch.backend.mesh import Devices, device_mesh, replicate
from jaxmatch.domain import ArrayLike, Domain, Model
from jaxmatch.match.batching.lanes import FEWEST_ROWS, can_use_lanes, run_in_lanes
from jaxmatch.match.batching.packing import (
    Layout,
    Packed,
    describe_bad_rows,
    mostly_implausible,
    pack,
    surely_valid,
)
from jaxmatch.match.batching.sharding import spread
from jaxmatch.match.pipeline import match_rows
from jaxmatch.result import MatchResult, Status
from jaxmatch.solvers.base import Solver
from jaxmatch.solvers.choose import best_solver, named_solver
from jaxmatch.solvers.driver import ACCELERATOR_POOL, CPU_POOL, LANE_POOL, Pool
from jaxmatch.solvers.problem import ACROSS, OBJECTIVES, Goal

LIMIT = 0.2


def match_batch(
    model: Model,
    frequency: ArrayLike,
    gamma_in: ArrayLike,
    controls: ArrayLike,
    *,
    solver: str | Solver = "auto",
    key: jax.Array | None = None,
    noise: ArrayLike = 0.0,
    objective: str = "reflection",
    limit: ArrayLike = LIMIT,
    devices: Devices | None = None,
    pool: Pool | None = None,
) -> MatchResult:
    """From a reading at the present setting to the new setting, for any number of scenarios.

    Inputs broadcast. A bad row gets `Status.INVALID` and touches no other; outside `jax.jit` bad
    rows also give one warning. Where a row is `UNCERTAIN`, apply its setting, read again, and
    call again.

    Args:
        model: The tuner: a circuit, a fitted model, or any pytree with `s_params` and `domain`.
        frequency: `(...)` in Hz.
        gamma_in: The complex reflection read at port 1, `(...)`.
        controls: The setting at which it was read, `(..., K)`, in the tuner's units.
        solver: "auto", "newton", "closed_form", "ims", "sapso", "adam", "grid", "ideal", or an
            object from `jaxmatch.solvers`.
        key: Seeds SAPSO; the default is `jax.random.key(0)`.
        noise: σ of the reading's circular complex noise, `(...)`.
        objective: "reflection" minimises |Γ|; "gain" maximises transducer gain.
        limit: The |Γ| under which a match complies, `(...)`. It decides the status only.
        devices: JAX devices to spread the batch over.
        pool: How much of the batch a device works on at once.
    """
    if controls is None:
        raise ValueError("controls must be the present setting; for a known load use match_load")
    inputs = frequency, gamma_in, limit, noise, controls
    return _match(model, inputs, solver, key, Goal(objective), devices, pool)


def match_load(
    model: Model,
    frequency: ArrayLike,
    gamma_load: ArrayLike,
    *,
    solver: str | Solver = "auto",
    key: jax.Array | None = None,
    objective: str = "reflection",
    across: str | None = None,
    limit: ArrayLike = LIMIT,
    devices: Devices | None = None,
    pool: Pool | None = None,
) -> MatchResult:
    """The best setting for known loads. Other arguments are as in `match_batch`.

    Args:
        model: The tuner.
        frequency: `(...)` in Hz.
        gamma_load: The load's complex reflection, `(...)`.
        across: "worst" or "mean" finds one setting for all P frequencies on the inputs' last
            axis, such as a channel or several bands. Then `gamma`, `gamma_load`, `gamma_error`
            and `gain` are `(..., P)`, the rest lose that axis, and `OK` means every point.
    """
    inputs = frequency, gamma_load, limit, 0.0, None
    return _match(model, inputs, solver, key, Goal(objective, across), devices, pool)


class _Plan(NamedTuple):
    """All that shapes the compiled program. `shape` is None where the host trims the result."""

    goal: Goal
    layout: Layout
    pool: Pool
    mesh: Mesh | None
    shape: tuple[int, ...] | None


def _match(
    model: Model,
    inputs: tuple[Any, Any, Any, Any, Any],
    solver: str | Solver,
    key: jax.Array | None,
    goal: Goal,
    devices: Devices | None,
    pool: Pool | None,
) -> MatchResult:
    _check(model, goal, pool)
    mesh = None if devices is None else device_mesh(devices)
    on_cpu = (jax.default_backend() if mesh is None else mesh.devices[0].platform) == "cpu"
    chosen = pool or (CPU_POOL if on_cpu else ACCELERATOR_POOL)
    # A pool of slots skips padding, so it can afford more of it than a whole-batch pool.
    packed = pack(model.domain, *inputs, goal.across is not None, 4 if chosen.rows else 2)
    count = math.prod(packed.shape)
    shape = packed.shape if count == 1 else None
    plan = _Plan(goal, packed.layout, chosen, mesh, shape)
    arguments = model, named_solver(solver), packed.table, _header(key, count)
    ours_to_divide = on_cpu and pool is None and mesh is None and count >= FEWEST_ROWS
    try:
        if ours_to_divide and _concrete(arguments) and can_use_lanes():
            result = _run_in_lanes(*arguments, plan)
        elif mesh is not None and _concrete(arguments):
            result = _run(*replicate(arguments, mesh), plan)
        else:
            result = _run(*arguments, plan)
    except TypeError:
        _check_pytree(model)
        raise
    if _traced(result.status):
        return result if shape is not None else _trimmed(result, packed.shape)
    _warn_of_bad_rows(model.domain, packed, result)
    if shape is not None:
        return result
    if result.status.shape != packed.shape:
        # Trimmed by NumPy, because slicing on the device compiles for every length.
        result = _trimmed(jax.tree.map(np.asarray, result), packed.shape)
    return jax.device_put(result) if isinstance(result.status, np.ndarray) else result


def _run_in_lanes(
    model: Model, solver: Solver | None, table: np.ndarray, header: np.ndarray, plan: _Plan
) -> MatchResult:
    *seed, total, _ = header
    plan = plan._replace(pool=LANE_POOL)

    def run(part: np.ndarray, first: int, count: int) -> MatchResult:
        return _run(model, solver, part, np.array([*seed, count, first], np.uint32), plan)

    return run_in_lanes(run, table[:total])


@partial(tuned_jit, static_argnums=4)
def _run(
    model: Model, solver: Solver | None, table: jax.Array, header: jax.Array, plan: _Plan
) -> MatchResult:
    def work(shared: Any, table: jax.Array, index: jax.Array, count: jax.Array) -> MatchResult:
        model, solver, seed, first = shared
        solver = solver or best_solver(model, plan.goal)
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        rows = plan.layout.unpack(table)
        return match_rows(model, solver, plan.goal, plan.pool, rows, key, first + index, count)

    # Covers the matmuls of a user's own model too.
    with jax.default_matmul_precision("highest"):
        count, first = header[2:].astype("int32")
        result = spread(work, (model, solver, header[:2], first), table, count, plan.mesh)
    return result if plan.shape is None else _trimmed(result, plan.shape)


def _header(key: jax.Array | None, count: int) -> Any:
    """The key's two words, the count of real rows and the first one's index, for one transfer."""
    if key is None:
        return np.array([0, 0, count, 0], np.uint32)
    try:
        words = jax.random.key_data(key)
    except TypeError:
        words = None
    if words is None or words.ndim != 1:
        raise ValueError(f"key must be one JAX key, such as jax.random.key(0), got {key!r}")
    xp: Any = jax.numpy if _traced(words) else np
    return xp.append(xp.asarray(words)[-2:], np.array([count, 0], np.uint32))


def _trimmed(result: MatchResult, shape: tuple[int, ...]) -> MatchResult:
    count = math.prod(shape)
    return MatchResult(*(field[:count].reshape(shape + field.shape[1:]) for field in result))


def _warn_of_bad_rows(domain: Domain, packed: Packed, result: MatchResult) -> None:
    # Checked while the device works, so that a clean batch need not wait for it.
    if surely_valid(domain, packed):
        return
    status = np.asarray(result.status).ravel()[: math.prod(packed.shape)]
    if invalid := int(np.count_nonzero(status == Status.INVALID.value)):
        warnings.warn(describe_bad_rows(domain, packed, invalid), stacklevel=4)
    elif mostly_implausible(packed):
        warnings.warn(
            "most reflections are far outside the unit circle: they must be complex reflection "
            "coefficients at 50 ohm, not impedances or dB",
            stacklevel=4,
        )


def _traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _concrete(tree: Any) -> bool:
    return not any(map(_traced, jax.tree.leaves(tree)))


def _check(model: Model, goal: Goal, pool: Pool | None) -> None:
    if not (hasattr(model, "s_params") and isinstance(getattr(model, "domain", None), Domain)):
        raise ValueError(
            "model must have s_params(frequency, controls) and a jaxmatch.Domain as its domain, "
            f"as the results of load_model, fit and reference_tuner do; got {type(model).__name__}"
        )
    if goal.objective not in OBJECTIVES:
        raise ValueError(f"objective must be 'reflection' or 'gain', got {goal.objective!r}")
    if goal.across is not None and goal.across not in ACROSS:
        raise ValueError(f"across must be 'worst', 'mean' or None, got {goal.across!r}")
    if pool is not None and not isinstance(pool, Pool):
        raise ValueError(f"pool must be a jaxmatch.Pool, such as Pool(rows=2048), got {pool!r}")


def _check_pytree(model: Model) -> None:
    for leaf in jax.tree.leaves(model):
        if not isinstance(leaf, jax.Array | np.ndarray | np.number | int | float | complex):
            raise ValueError(
                f"model must be a pytree of arrays, but holds a {type(leaf).__name__}: make its "
                "class a NamedTuple or a flax.struct.dataclass, with other fields static"
            ) from None
