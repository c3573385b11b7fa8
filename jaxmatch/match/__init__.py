"""The calls that find a tuner's setting.

From here a call is checked and packed, then batched (`batching`), and then recovered, solved and
judged (`pipeline`). Under a JAX transformation `derivatives` differentiates it.
"""

from typing import Any

import jax
import numpy as np

from jaxmatch.backend.mesh import Devices
from jaxmatch.backend.trees import is_traced
from jaxmatch.domain import ArrayLike, Model
from jaxmatch.match.batching import Job, Plan, run_batch
from jaxmatch.match.batching.placement import for_shape, place
from jaxmatch.match.checks import check_options, checked_model, checked_seed, checked_solver
from jaxmatch.match.derivatives import differentiable_batch
from jaxmatch.match.history import checked_iterations, validity
from jaxmatch.match.packing import Inputs, pack, warn_of_bad_rows
from jaxmatch.models.abilities import abilities, warn_if_hiding
from jaxmatch.result import History, MatchResult
from jaxmatch.rows import unless_zero
from jaxmatch.solvers.base import Solver
from jaxmatch.solvers.choose import best_solver, named_solver
from jaxmatch.solvers.closed_form import ClosedForm
from jaxmatch.solvers.pool import Pool, default_pool
from jaxmatch.solvers.problem import Goal

LIMIT = 0.2


def match_batch(
    model: Model,
    frequency: ArrayLike,
    gamma_in: ArrayLike,
    controls: ArrayLike,
    *,
    target: ArrayLike = 0,
    solver: str | Solver = "auto",
    key: jax.Array | None = None,
    noise: ArrayLike = 0.0,
    tolerance: ArrayLike | None = None,
    objective: str = "reflection",
    limit: ArrayLike = LIMIT,
    devices: Devices | None = None,
    pool: Pool | None = None,
) -> MatchResult:
    """From a reading at the present setting to the new setting, for any number of scenarios.

    Inputs broadcast. A bad row gets `Status.INVALID` and touches no other; outside `jax.jit` bad
    rows also give one warning. Where a row is `UNCERTAIN`, apply its setting, read again, and
    call again.

    It works under `jax.jit`, `jax.vmap` and `jax.shard_map`. The result has first derivatives with
    respect to the reading, the frequency, the present setting, the target and the model's leaves.

    Args:
        model: The tuner: a circuit, a fitted model, or any pytree with `s_params` and `domain`.
        frequency: `(...)` in Hz.
        gamma_in: The complex reflection read at port 1, `(...)`.
        controls: The setting at which it was read, `(..., K)`, in the tuner's units.
        target: The reflection T that port 1 should present, `(...)`; for a source of reflection
            Γs, conj(Γs). Then `gamma`, its error, the limit and the status are of the mismatch
            (Γin - T) / (1 - conj(T) Γin), and `gain` is from that source. A reading is still Γin
            at 50 ohm. "ims" and "ideal" refuse a target.
        solver: "auto", "newton", "closed_form", "ims", "sapso", "adam", "grid", "ideal", or an
            object from `jaxmatch.solvers`, or a `Solver` of your own.
        key: Seeds SAPSO; the default is `jax.random.key(0)`.
        noise: σ of the reading's circular complex noise, `(...)`.
        tolerance: σ of the relative error of this unit's parts against the model's, `(...)`. The
            status and `gamma_error` allow for it. It does not change the setting.
        objective: "reflection" minimises |Γ|; "gain" maximises transducer gain.
        limit: The |Γ| under which a match complies, `(...)`. It decides the status only.
        devices: JAX devices to spread the batch over, and to hold the result. The default is
            where the inputs are.
        pool: How much of the batch a device works on at once. The default suits the device.

    Examples:
        >>> import jaxmatch as jm
        >>> tuner, model = jm.reference_tuner(), jm.load_model("compact")
        >>> cases = jm.make_scenarios(tuner, 1000)
        >>> result = jm.match_batch(model, cases.frequency, cases.gamma_in, cases.controls)
        >>> result.controls.shape
        (1000, 2)
        >>> jm.evaluate(tuner, cases, result).compliance > 0.97
        True
    """
    if controls is None:
        raise ValueError("controls must be the present setting; for a known load use match_load")
    inputs: Inputs = {"frequency": frequency, "gamma": gamma_in, "controls": controls}
    inputs |= {
        "noise": noise,
        "limit": limit,
        "tolerance": tolerance,
        "target": unless_zero(target),
    }
    return _match(model, inputs, solver, key, _goal(inputs, objective), devices, pool)


def match_load(
    model: Model,
    frequency: ArrayLike,
    gamma_load: ArrayLike,
    *,
    target: ArrayLike = 0,
    solver: str | Solver = "auto",
    key: jax.Array | None = None,
    objective: str = "reflection",
    across: str | None = None,
    tolerance: ArrayLike | None = None,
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
            axis, such as a channel or several bands. A target has that axis too. Then `gamma`,
            `gamma_load`, `gamma_error` and `gain` are `(..., P)`, the rest lose that axis, and
            `OK` means every point.

    Examples:
        >>> import jax, jaxmatch as jm
        >>> def setting(frequency):
        ...     return jm.match_load(jm.ideal_l_network(), frequency, 0.5j).controls
        >>> [round(value, 2) for value in setting(1.8e9).tolist()]  # in pF
        [1.44, 5.7]
        >>> jacobian = jax.jacrev(setting)(1.8e9)
        >>> [round(1e9 * value, 2) for value in jacobian.tolist()]  # in pF per GHz
        [-0.8, -3.17]
    """
    inputs: Inputs = {"frequency": frequency, "gamma": gamma_load, "noise": 0.0}
    inputs |= {"limit": limit, "tolerance": tolerance, "target": unless_zero(target)}
    return _match(model, inputs, solver, key, _goal(inputs, objective, across), devices, pool)


def match_history(
    model: Model,
    frequency: ArrayLike,
    gamma_in: ArrayLike,
    controls: ArrayLike,
    *,
    target: ArrayLike = 0,
    solver: str | Solver = "auto",
    key: jax.Array | None = None,
    noise: ArrayLike = 0.0,
    objective: str = "reflection",
    devices: Devices | None = None,
    pool: Pool | None = None,
) -> History:
    """The best setting after each step of one run of `match_batch`. Arguments are as there.

    The number of steps T follows from the solver and the model, not from the data. A solver with
    an `init` and a `step` has 1 + `iterations`, and one more for stepped controls. The others get
    room for their usual steps, and any further ones share the last entry.

    It works under `jax.jit` and `jax.vmap`, and has no derivatives.

    Examples:
        >>> import jaxmatch as jm
        >>> tuner = jm.reference_tuner()
        >>> cases = jm.make_scenarios(tuner, 100)
        >>> history = jm.match_history(tuner, *cases[:3], solver="sapso")
        >>> history.controls.shape
        (100, 101, 2)
        >>> history.evaluations[0, :3].tolist()
        [51, 101, 151]
        >>> compliance = jm.evaluate(tuner, cases, history).compliance
        >>> bool(compliance[0] < 0.9 < compliance[-1])
        True
    """
    if controls is None:
        raise ValueError("controls must be the setting at which gamma_in was read")
    inputs: Inputs = {"frequency": frequency, "gamma": gamma_in, "controls": controls}
    inputs |= {"noise": noise, "limit": LIMIT, "target": unless_zero(target)}
    return _match(model, inputs, solver, key, _goal(inputs, objective), devices, pool, logged=True)


def _goal(inputs: Inputs, objective: str, across: str | None = None) -> Goal:
    return Goal(objective, across, has_target=inputs["target"] is not None)


def _match(
    model: Model,
    inputs: Inputs,
    solver: str | Solver,
    key: jax.Array | None,
    goal: Goal,
    devices: Devices | None,
    pool: Pool | None,
    logged: bool = False,
) -> Any:
    parts = checked_model(model)
    warn_if_hiding(model, stacklevel=3)
    check_options(goal, pool)
    placement = place(devices, list(inputs.values()), parts.arrays)
    packed = pack(model.domain, placement.gathered(inputs), goal.across is not None)
    placement = for_shape(placement, list(inputs.values()), packed.shape)
    job = Job(placement.gathered(parts), checked_solver(solver), packed.table, checked_seed(key))
    chosen = named_solver(solver) or best_solver(model, goal)
    brief, quick = isinstance(chosen, ClosedForm), abilities(model).quick_compile
    steps = checked_iterations(chosen, packed.shape) if logged else None
    pool = pool or default_pool(placement.platform)
    plan = Plan(
        goal, packed.layout, packed.shape, pool, placement, quick, brief, model.domain, steps
    )
    if any(map(is_traced, jax.tree.leaves(job))):
        result = differentiable_batch(job, plan)
    else:
        result = run_batch(job, plan)
    if isinstance(packed.table, np.ndarray) and not is_traced(result.controls):
        warn_of_bad_rows(model.domain, packed, validity(result) if logged else result.status)
    return placement.scattered(result)
