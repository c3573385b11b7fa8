"""The closed loop, for a unit that is not quite its model.

`belief` says what is unknown, and `filter` learns it from a reading. Then `propose` and the
matcher find a few settings, and `decide` takes one. `trust` checks the sensor, `caution` keeps
probes small, and `step` joins them. `hops` changes the frequency. All are written for one row.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch import rows
from jaxmatch.backend.compiler import is_tracing, tuned_jit
from jaxmatch.backend.loops import map_blocks
from jaxmatch.backend.programs import domain_jit, keep_programs
from jaxmatch.backend.trees import Partitioned, is_traced
from jaxmatch.domain import ArrayLike, Model, in_band, real_array
from jaxmatch.match import LIMIT, match_load
from jaxmatch.match.checks import check_options, check_s_params, checked_model
from jaxmatch.models.abilities import warn_if_hiding
from jaxmatch.result import MatchResult
from jaxmatch.rows import unless_zero
from jaxmatch.solvers.pool import CPU_POOL, Demand, Pool, default_pool
from jaxmatch.solvers.problem import Goal
from jaxmatch.tracking import hops, propose, step, trust
from jaxmatch.tracking.belief import (
    Assumptions,
    Belief,
    System,
    packed,
    unknown_count,
    unpacked,
)
from jaxmatch.tracking.filter import HYPOTHESES, blank

# How many hypotheses a CPU works on at once: as many as stay in its cache.
_CPU_BLOCK = 2**9
# An update keeps about so many covariances alive for each hypothesis and its rival.
_COVARIANCES = 8

Tree = TypeVar("Tree")


@jax.tree_util.register_pytree_node_class
class Tracker:
    """Matches one unit by reading it again and again, and keeps it matched.

    It holds a belief about the load, the sensor's errors and the unit's. Each reading sharpens
    that, and is answered by a match or by the probe that teaches most. A tracker is a pytree:
    new numbers compile nothing, and they broadcast against the batch.

    Args:
        model: The tuner: a circuit, a fitted model, or any pytree with `s_params` and `domain`.
        noise: σ of each reading's noise.
        directivity: σ of the sensor's fixed errors: it reads e1 + (1 + e2) Γ / (1 - e3 Γ).
        tolerance: σ of the relative error of this unit's parts against the model's.
        phase: False if a reading is the real number |Γ|.
        largest_load: A bound on the load's |Γ|, if one is known. It shortens the search.
        drift: σ of the load's move between two readings, as the |Γ| that it would cause at a
            perfect match. A sudden jump needs no warning.
        limit: The |Γ| under which a match complies.
        largest_probe: The most |Γ| that a probe may be expected to show. Where no setting is
            known to keep that, a probe may show a little more than the present one does.
        target: The reflection T that port 1 should present, as in `match_batch`. Then `gamma`,
            `limit` and `largest_probe` are of the mismatch to T. A reading is still Γ at 50 ohm.
        pool: How much of the batch a device works on at once, as in `match_batch`.

    Examples:
        >>> import jax, jaxmatch as jm
        >>> errors = {"noise": 1e-2, "directivity": 0.03, "tolerance": 0.02}
        >>> units = jm.make_units(jm.ideal_l_network(), 100, **errors)
        >>> tracker = jm.Tracker(jm.ideal_l_network(), **errors)
        >>> state, controls = tracker.init(units.frequency), units.controls
        >>> for key in jax.random.split(jax.random.key(1), 5):
        ...     state, result = tracker.update(state, units.read(controls, key), controls)
        ...     controls = result.controls
        >>> bool((abs(units.reflection(controls)) < 0.2).mean() > 0.9)
        True
    """

    def __init__(
        self,
        model: Model,
        *,
        noise: ArrayLike = 0.0,
        directivity: ArrayLike = 0.0,
        tolerance: ArrayLike = 0.0,
        phase: bool = True,
        largest_load: ArrayLike = 1.0,
        drift: ArrayLike = 0.0,
        limit: ArrayLike = LIMIT,
        largest_probe: ArrayLike = 1.0,
        target: ArrayLike = 0,
        pool: Pool | None = None,
    ) -> None:
        if not isinstance(phase, bool | np.bool_):
            raise ValueError(f"phase must be True or False, got {phase!r}")
        given = noise, directivity, tolerance, largest_load, drift, limit, largest_probe
        check_options(Goal(), pool)
        self._parts, self.phase, self._pool = checked_model(model), bool(phase), pool
        warn_if_hiding(model, stacklevel=2)
        keep_programs(model.domain, self)
        numbers = map(partial(_checked, model), Assumptions._fields, (*given, unless_zero(target)))
        self._assumed = Assumptions(*numbers)

    @property
    def model(self) -> Model:
        """The tuner's model."""
        return self._parts.whole()

    def init(self, frequency: ArrayLike) -> Belief:
        """A state that has seen no reading, with one belief for each `frequency` `(...)` in Hz."""
        frequency = _real(rows.numbers("frequency", frequency))
        shape = _batch_shape(self, frequency=frequency)
        return domain_jit(self.model.domain, _init, static_argnums=2)(self, frequency, shape)

    def start(self, state: Belief) -> jax.Array:
        """The setting `(..., K)` for the first reading after `init` or `retune`.

        It is the most transparent one: that of the most gain into 50 ohm. At or near a frequency
        that the state left matched, it is the setting of that match.

        Examples:
            >>> import jaxmatch as jm
            >>> tracker = jm.Tracker(jm.ideal_l_network())
            >>> controls = tracker.start(tracker.init(1.8e9))
            >>> [round(value, 1) for value in controls.tolist()]  # No shunt, and the least series.
            [0.0, 10.0]
        """
        state = self._checked_state(state)
        domain, shape = self.model.domain, _batch_shape(self, state=state.frequency)
        if not is_traced(state.frequency):
            frequency = np.asarray(state.frequency)
            if outside := np.count_nonzero(~in_band(domain, frequency)):
                fault = rows.Frequency().describe(domain, frequency)
                warnings.warn(f"{outside} rows start at mid-range: they are {fault}", stacklevel=2)
        return domain_jit(domain, _start, static_argnums=2)(self, state, shape)

    def retune(self, state: Belief, frequency: ArrayLike) -> Belief:
        """A belief for another `frequency` `(...)` in Hz, which keeps the unit and the sensor.

        The state remembers the loads of the last 16 frequencies that it left. At or near one of
        them it starts from that load. A change of under 0.1% keeps the whole belief.

        Examples:
            >>> import jaxmatch as jm
            >>> tracker = jm.Tracker(jm.ideal_l_network())
            >>> state = tracker.retune(tracker.init(1.8e9), [1.6e9, 1.7e9])
            >>> state.frequency.shape
            (2,)
        """
        state, frequency = self._checked_state(state), _real(rows.numbers("frequency", frequency))
        shape = _batch_shape(self, state=state.frequency, frequency=frequency)
        retune = domain_jit(self.model.domain, _retune, static_argnums=3)
        return retune(self, state, frequency, shape)

    def update(
        self, state: Belief, reading: ArrayLike, controls: ArrayLike
    ) -> tuple[Belief, MatchResult]:
        """Learn from one reading of each row, and answer with the next setting.

        A bad row is `INVALID` and keeps its belief. Outside `jax.jit`, bad rows give one warning.

        Args:
            state: From `init`, `retune` or the last `update`.
            reading: The complex reflection at port 1, or |Γ| without phase, `(...)`.
            controls: The setting at which it was read, `(..., K)`. It need not be the last answer.

        Returns:
            The new state, and a `MatchResult`. Its status is that of the returned setting at the
            next reading: `UNCERTAIN` while that is a probe, or while the sensor is in doubt.
            Without phase, `gamma_error` bounds the error of |Γ|.
        """
        domain, state = self.model.domain, self._checked_state(state)
        reading = rows.numbers("reading", reading, "biufc")
        if not self.phase and reading.dtype.kind == "c":
            raise ValueError("with phase=False a reading is the real |Gamma|: pass abs(reading)")
        lines = rows.split(step.Input, domain, {"reading": reading, "controls": controls})
        lines = jax.tree.map(_real, lines) | {"frequency": [state.frequency]}
        shape = _batch_shape(
            self, state=state.frequency, reading=reading, controls=lines["controls"][0]
        )
        given = rows.join(step.Input, lines)
        if is_tracing() or any(map(is_traced, jax.tree.leaves((self, state, given)))):
            return domain_jit(domain, _update, static_argnums=3)(self, state, given, shape)
        update = domain_jit(domain, _update, tuned_jit, static_argnums=3)
        state, result = update(self, state, given, shape)
        given, assumed, status = jax.device_get((given, self._assumed, result.status))
        negative = {"with a negative |Gamma|": step.is_negative(self.phase, assumed, given.reading)}
        if message := rows.describe_bad_rows(domain, given, status, **negative):
            warnings.warn(message, stacklevel=2)
        return state, result

    def _checked_state(self, state: Belief) -> Belief:
        expected = HYPOTHESES[self.phase], unknown_count(self.model.domain)
        if not isinstance(state, Belief) or state.hypotheses.mean.shape[-2:] != expected:
            raise ValueError("state must come from this tracker's init, or be update's first value")
        if state.trust is None:  # An earlier release stored it.
            fresh = self.init(state.frequency)
            return state._replace(trust=fresh.trust, visits=fresh.visits)
        return state

    def tree_flatten(self) -> tuple[tuple[Partitioned[Model], Assumptions], Any]:
        return (self._parts, self._assumed), (self.phase, self._pool)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "Tracker":
        tracker = object.__new__(cls)
        (tracker._parts, tracker._assumed), (tracker.phase, tracker._pool) = children, static
        return tracker

    def __repr__(self) -> str:
        numbers = self._assumed._asdict() | {"target": _target(self._assumed)}
        given = ", ".join(f"{name}={value!s}" for name, value in numbers.items())
        return f"Tracker({type(self.model).__name__}, phase={self.phase}, {given})"


def _init(tracker: Tracker, frequency: jax.Array, shape: tuple[int, ...]) -> Belief:
    domain = tracker.model.domain
    one = packed(blank(domain, tracker.phase))
    one = one._replace(trust=trust.untested(), visits=hops.no_visits(domain))
    state = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + leaf.shape), one)
    return state._replace(frequency=jnp.broadcast_to(frequency, shape))


def _start(tracker: Tracker, state: Belief, shape: tuple[int, ...]) -> jax.Array:
    model, target = tracker.model, _target(tracker._assumed)
    frequency = jnp.broadcast_to(state.frequency, shape)
    clear = match_load(model, frequency, 0, target=target, objective="gain", pool=tracker._pool)
    arguments = _flat(state, shape, state.frequency.ndim), _flat(clear.controls, shape, len(shape))
    return _shaped(_each_row(tracker, shape, hops.first_setting, *arguments), shape)


def _retune(
    tracker: Tracker, state: Belief, frequency: jax.Array, shape: tuple[int, ...]
) -> Belief:
    def one(system: System, last: Belief, frequency: jax.Array) -> Belief:
        return packed(hops.retuned(system, unpacked(last), frequency))

    arguments = _flat(state, shape, state.frequency.ndim), _flat(frequency, shape)
    return _shaped(_each_row(tracker, shape, one, *arguments), shape)


def _update(
    tracker: Tracker, state: Belief, given: step.Input, shape: tuple[int, ...]
) -> tuple[Belief, MatchResult]:
    model, each_row = tracker.model, partial(_each_row, tracker, shape)
    state = _flat(state, shape, state.frequency.ndim)
    controls = _flat(given.controls, shape, given.controls.ndim - 1)
    given = step.Input(state.frequency, _flat(given.reading, shape), controls)
    target = _target(jax.tree.map(lambda leaf: leaf[:, None], _flat(tracker._assumed, shape)))
    # A user's model may mix real and complex numbers.
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        check_s_params(tracker._parts)
        state, valid, site, aims, loads = each_row(step.learn, state, given)
        frequency = state.frequency[:, None]
        solved = match_load(model, frequency, loads, target=target, pool=tracker._pool)
        result = each_row(step.answer, state, given.reading.complex(), valid, site, aims, solved)
    return _shaped((state, result), shape)


def _flat(tree: Tree, shape: tuple[int, ...], rank: int | None = None) -> Tree:
    """With one axis of rows in place of the first `rank` axes, or of all, broadcast to `shape`."""

    def flat(leaf: jax.Array) -> jax.Array:
        own = () if rank is None else leaf.shape[rank:]
        return jnp.broadcast_to(leaf, shape + own).reshape(math.prod(shape), *own)

    return jax.tree.map(flat, tree)


def _shaped(tree: Tree, shape: tuple[int, ...]) -> Tree:
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), tree)


def _each_row(
    tracker: Tracker, shape: tuple[int, ...], function: Callable[..., Any], *arguments: Any
) -> Any:
    """`function(system, *arguments)` for each row of flat arguments."""
    model, count, assumed = tracker.model, math.prod(shape), _flat(tracker._assumed, shape)
    one = jax.vmap(lambda row: function(System(model, tracker.phase, row[0]), *row[1:]))
    # The filter's formulas mix real and complex numbers of one precision.
    with jax.numpy_dtype_promotion("standard"):
        return map_blocks(one, (assumed, *arguments), jnp.int32(count), _block(tracker, count))


def _target(assumed: Assumptions) -> Any:
    """As `match_load` takes it."""
    return 0 if assumed.target is None else assumed.target.complex()


def _block(tracker: Tracker, count: int) -> int:
    """The rows that are worked on at once. On an accelerator, all that the pool's memory holds."""
    model, hypotheses = tracker.model, HYPOTHESES[tracker.phase]
    pool = tracker._pool or default_pool(jax.default_backend())
    if pool is CPU_POOL:
        return _CPU_BLOCK // hypotheses
    polishes = Demand((1 + propose.AIMS[tracker.phase]) * step.passes_of_a_site(model))
    covariances = _COVARIANCES * hypotheses * 4 * unknown_count(model.domain) ** 2
    most = max(1, min(count, int(pool.memory) // covariances))
    return pool.block(model, polishes, most)


def _real(values: Any) -> Any:
    if is_traced(values):
        return real_array(values)
    with np.errstate(over="ignore"):
        return np.asarray(values, jax.dtypes.canonicalize_dtype(float))


def _checked(model: Model, name: str, value: ArrayLike | None) -> Any:
    if name == "target" and value is None:
        return None
    check = rows.checks(Assumptions)[name]
    lines = list(map(_real, check.split(model.domain, name, value)))
    number = check.join(lines)
    if not (is_traced(lines[0]) or check.usable(model.domain, number).all()):
        fault = "a tracker cannot work" if name == "target" else name
        raise ValueError(f"{fault} {check.fault}, got {value}")
    return number


def _batch_shape(tracker: Tracker, **arrays: Any) -> tuple[int, ...]:
    arrays |= tracker._assumed._asdict()
    arrays["target"] = getattr(arrays["target"], "re", 0)
    return rows.common_shape({name: np.shape(each) for name, each in arrays.items()})
