"""Fit a batch of any length to a few compiled programs, and share it out over cores or devices.

Inside a caller's `jit` the batch is one program of its own length. Outside, it is cut and padded
to a fixed length, and the padding is skipped. On one device each phase of the matcher can then be
a program of its own, so that one compiles while the next is traced.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxmatch.backend.compiler import compile_side_by_side, is_tracing, tuned_jit
from jaxmatch.backend.mesh import replicate
from jaxmatch.backend.programs import domain_jit
from jaxmatch.backend.trees import Partitioned, is_traced, varying_like
from jaxmatch.domain import Domain, Model
from jaxmatch.match.batching.lanes import run_in_lanes
from jaxmatch.match.batching.placement import Placement
from jaxmatch.match.batching.sharding import spread
from jaxmatch.match.checks import check_s_params
from jaxmatch.match.history import LOGGED_PHASES
from jaxmatch.match.packing import Layout
from jaxmatch.match.pipeline import PHASES, Batch
from jaxmatch.solvers.base import Solver
from jaxmatch.solvers.choose import best_solver
from jaxmatch.solvers.pool import CHUNK, CPU_POOL, LANE_POOL, Pool
from jaxmatch.solvers.problem import Goal


class Job(NamedTuple):
    """All of a call that is traced. `table` has a column for each scenario."""

    model: Partitioned[Model]
    solver: Partitioned[Solver | None]
    table: Any
    seed: Any


class Plan(NamedTuple):
    """All of a call that is static.

    Attributes:
        shape: That of the caller's batch.
        quick: As in `tuned_jit`.
        brief: The solver is so fast that starting a program for each phase would show.
        logged: As in `Batch`.
    """

    goal: Goal
    layout: Layout
    shape: tuple[int, ...]
    pool: Pool
    placement: Placement
    quick: bool
    brief: bool
    domain: Domain
    logged: int | None


class _Program(NamedTuple):
    """All that shapes a compiled program.

    Attributes:
        shape: The batch's, if there is no padding.
        phases: How many of the matcher's phases are done when it ends.
    """

    goal: Goal
    layout: Layout
    shape: tuple[int, ...] | None
    pool: Pool
    mesh: Any
    logged: int | None
    phases: int = len(PHASES)


def run_batch(job: Job, plan: Plan) -> Any:
    """The `MatchResult`, or the `History`, of every column of the job's table."""
    count, place, pool = math.prod(plan.shape), plan.placement, plan.pool
    program = _Program(plan.goal, plan.layout, None, pool, place.mesh, plan.logged)
    blocks = jax.tree.leaves(job.table)
    if is_tracing() or any(map(is_traced, jax.tree.leaves(job))):
        table: Any = jnp.pad(jnp.concatenate(blocks), [(0, 0), (0, int(count == 0))])
        header = jnp.append(job.seed, np.array([count, 0], np.uint32))
        run = domain_jit(plan.domain, _run, static_argnums=0)
        return run(program._replace(shape=plan.shape), job.model, job.solver, table, header)

    table, seed = np.concatenate(blocks) if blocks[1:] else blocks[0], np.asarray(job.seed)
    in_lanes = pool is CPU_POOL and place.mesh is None and count != 1
    if in_lanes:
        program, length = program._replace(pool=LANE_POOL), CHUNK
    elif count == 1:
        program, length = program._replace(shape=plan.shape), 1
    else:
        length = padded_length(count)
    quick = plan.quick or count == 1
    run = domain_jit(plan.domain, _run, tuned_jit, quick=quick, one_core=in_lanes, static_argnums=0)

    def arguments(first: int, size: int) -> tuple[Any, ...]:
        part = np.zeros((len(table), length), table.dtype)
        part[:, :size] = table[:, first : first + size]
        return job.model, job.solver, part, np.array([*seed, size, first], np.uint32)

    programs = [program]
    if place.mesh is None and count != 1:
        if not plan.brief:
            programs = [program._replace(phases=number + 1) for number in range(len(PHASES))]
        compile_side_by_side(run, programs, arguments(0, 0))

    def start(first: int, size: int) -> Any:
        given = arguments(first, size)
        if isinstance(place.mesh, Mesh):
            with jax.set_mesh(place.mesh):
                return run(program, *replicate(given, place.mesh))
        for each in programs:
            given += (run(each, *given),)
        return given[-1]

    def fetch(first: int, size: int) -> Any:
        result = start(first, size)
        return result._make(np.asarray(field)[:size] for field in result)

    if count == 1 and place.home is None:
        return start(0, 1)
    if count == 1:
        return place.put(jax.tree.map(np.asarray, start(0, 1)))
    parts = run_in_lanes(fetch, count) if in_lanes else [fetch(0, count)]
    # Joined by NumPy, because on the device that would compile for every length.
    fields = map(np.concatenate, zip(*parts, strict=True))
    return place.put(parts[0]._make(each.reshape(plan.shape + each.shape[1:]) for each in fields))


def padded_length(count: int) -> int:
    """Two chunks times a power of four, so that few lengths are ever compiled."""
    length = 2 * CHUNK
    while length < count:
        length *= 4
    return length


def _run(
    program: _Program,
    model: Partitioned[Model],
    solver: Partitioned[Solver | None],
    table: jax.Array,
    header: jax.Array,
    *earlier: Any,
) -> Any:
    """The result of the program's last phase, given those of any `earlier` phases.

    `header` has the key's two numbers, the count of real rows and the first one's index.
    """
    mesh: Mesh | None = program.mesh
    padded = program.shape is None

    def work(shared: Any, table: jax.Array, index: jax.Array, count: jax.Array) -> Any:
        parts, settings, seed, first = shared
        model = parts.whole()
        solver = settings.whole() or best_solver(model, program.goal)
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        table, index = varying_like((table, first + index), (shared, table))
        rows, real = program.layout.unpack(table), count if padded else None
        batch = Batch(
            model, solver, program.goal, program.pool, rows, key, index, real, program.logged
        )
        results, phases = list(earlier), PHASES if program.logged is None else LOGGED_PHASES
        for phase in phases[len(earlier) : program.phases]:
            with jax.named_scope(phase.__name__):
                results.append(phase(batch, *results))
        return results[-1]

    # Covers the matmuls of a user's own model too.
    with jax.default_matmul_precision("highest"):
        if not earlier:
            check_s_params(model)
        count, first = header[2:].astype("int32")
        result = spread(work, (model, solver, header[:2], first), table, count, mesh)
    if program.shape is None:
        return result
    size = math.prod(program.shape)
    return result._make(each[:size].reshape(program.shape + each.shape[1:]) for each in result)
