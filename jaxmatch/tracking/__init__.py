"""The closed loop, for a unit that is not quite its model.

`belief` says what is unknown, and `filter` learns it from a reading. Then `propose` and the
matcher find a few settings, and `decide` takes one. All four are written for one row.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch import rows
from jaxmatch.backend.compiler import is_tracing, tuned_jit
from jaxmatch.backend.loops import map_blocks
from jaxmatch.backend.pairs import Pair
from jaxmatch.backend.programs import domain_jit, keep_programs
from jaxmatch.backend.trees import Partitioned, is_traced, select
from jaxmatch.domain import ArrayLike, Model, nearest_setting, real_array
from jaxmatch.match import LIMIT, match_load
from jaxmatch.match.checks import check_options, check_s_params, checked_model
from jaxmatch.match.uncertainty import ANYWHERE
from jaxmatch.models.abilities import warn_if_hiding
from jaxmatch.result import MatchResult, Status
from jaxmatch.solvers.pool import CPU_POOL, Demand, Pool, default_pool
from jaxmatch.solvers.problem import Goal
from jaxmatch.tracking import decide, propose
from jaxmatch.tracking.belief import (
    Assumptions,
    Belief,
    Site,
    System,
    packed,
    unknown_count,
    unpacked,
)
from jaxmatch.tracking.filter import HYPOTHESES, absorb, blank

# How many hypotheses a CPU works on at once: as many as stay in its cache.
_CPU_BLOCK = 2**9
# An update keeps about so many covariances alive for each hypothesis and its rival.
_COVARIANCES = 8
# Noise may take a small |Γ| under zero, but not by more than so many σ.
_SIGMAS_UNDER_ZERO = 5
_NO_REFLECTION = "with a reading that is no reflection (convert SWR and dB to |Γ|)"


class _Input(NamedTuple):
    """What an update is told of one row. Without phase, the reading's real part is |Γ|."""

    frequency: Annotated[jax.Array, rows.Frequency()]
    reading: Annotated[Pair, rows.Reflection(_NO_REFLECTION, highest=rows.PLAUSIBLE)]
    controls: Annotated[jax.Array, rows.Controls()]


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
        pool: Pool | None = None,
    ) -> None:
        if not isinstance(phase, bool | np.bool_):
            raise ValueError(f"phase must be True or False, got {phase!r}")
        given = noise, directivity, tolerance, largest_load, drift, limit
        check_options(Goal(), pool)
        self._parts, self.phase, self._pool = checked_model(model), bool(phase), pool
        warn_if_hiding(model, stacklevel=2)
        keep_programs(model.domain, self)
        self._assumed = Assumptions(*map(partial(_checked, model), Assumptions._fields, given))

    @property
    def model(self) -> Model:
        """The tuner's model."""
        return self._parts.whole()

    def init(self, frequency: ArrayLike) -> Belief:
        """A state that has seen no reading, with one belief for each `frequency` `(...)` in Hz."""
        frequency = _real(rows.numbers("frequency", frequency))
        shape = _batch_shape(self, frequency=frequency)
        return domain_jit(self.model.domain, _init, static_argnums=2)(self, frequency, shape)

    def update(
        self, state: Belief, reading: ArrayLike, controls: ArrayLike
    ) -> tuple[Belief, MatchResult]:
        """Learn from one reading of each row, and answer with the next setting.

        A bad row is `INVALID` and keeps its belief. Outside `jax.jit`, bad rows give one warning.

        Args:
            state: From `init` or the last `update`.
            reading: The complex reflection at port 1, or |Γ| without phase, `(...)`.
            controls: The setting at which it was read, `(..., K)`. It need not be the last answer.

        Returns:
            The new state, and a `MatchResult`. Its status is that of the returned setting at the
            next reading: `UNCERTAIN` while that is a probe. Without phase, `gamma_error` bounds
            the error of |Γ|.
        """
        domain = self.model.domain
        expected = HYPOTHESES[self.phase], unknown_count(domain)
        if not isinstance(state, Belief) or state.hypotheses.mean.shape[-2:] != expected:
            raise ValueError("state must come from this tracker's init, or be update's first value")
        reading = rows.numbers("reading", reading, "biufc")
        if not self.phase and reading.dtype.kind == "c":
            raise ValueError("with phase=False a reading is the real number |Γ|: pass abs(reading)")
        lines = rows.split(_Input, domain, {"reading": reading, "controls": controls})
        lines = jax.tree.map(_real, lines) | {"frequency": [state.frequency]}
        shape = _batch_shape(
            self, state=state.frequency, reading=reading, controls=lines["controls"][0]
        )
        given = rows.join(_Input, lines)
        if is_tracing() or any(map(is_traced, jax.tree.leaves((self, state, given)))):
            return domain_jit(domain, _update, static_argnums=3)(self, state, given, shape)
        update = domain_jit(domain, _update, tuned_jit, static_argnums=3)
        state, result = update(self, state, given, shape)
        given, assumed, status = jax.device_get((given, self._assumed, result.status))
        negative = {"with a negative |Γ|": _is_negative(self.phase, assumed, given.reading)}
        if message := rows.describe_bad_rows(domain, given, status, **negative):
            warnings.warn(message, stacklevel=2)
        return state, result

    def tree_flatten(self) -> tuple[tuple[Partitioned[Model], Assumptions], Any]:
        return (self._parts, self._assumed), (self.phase, self._pool)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "Tracker":
        tracker = object.__new__(cls)
        (tracker._parts, tracker._assumed), (tracker.phase, tracker._pool) = children, static
        return tracker

    def __repr__(self) -> str:
        given = ", ".join(f"{name}={value!s}" for name, value in self._assumed._asdict().items())
        return f"Tracker({type(self.model).__name__}, phase={self.phase}, {given})"


def _init(tracker: Tracker, frequency: jax.Array, shape: tuple[int, ...]) -> Belief:
    one = packed(blank(tracker.model.domain, tracker.phase))
    state = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + leaf.shape), one)
    return state._replace(frequency=jnp.broadcast_to(frequency, shape))


def _update(
    tracker: Tracker, state: Belief, given: _Input, shape: tuple[int, ...]
) -> tuple[Belief, MatchResult]:
    model, count, rank = tracker.model, math.prod(shape), state.frequency.ndim

    def flat(leaf: jax.Array, rank: int) -> jax.Array:
        return jnp.broadcast_to(leaf, shape + leaf.shape[rank:]).reshape(count, *leaf.shape[rank:])

    def each_row(function: Callable[..., Any], assumed: Assumptions, *arguments: Any) -> Any:
        one = jax.vmap(lambda row: function(System(model, tracker.phase, row[0]), *row[1:]))
        return map_blocks(one, (assumed, *arguments), jnp.int32(count), _block(tracker, count))

    state = jax.tree.map(lambda leaf: flat(leaf, rank), state)
    controls = flat(given.controls, given.controls.ndim - 1)
    assumed, reading = jax.tree.map(lambda x: flat(x, x.ndim), (tracker._assumed, given.reading))
    given = _Input(state.frequency, reading, controls)
    # The filter's formulas mix real and complex numbers of one precision.
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        check_s_params(tracker._parts)
        state, valid, site, aims, loads = each_row(_learn, assumed, state, given)
        solved = match_load(model, state.frequency[:, None], loads, pool=tracker._pool)
        result = each_row(
            _answer, assumed, state, given.reading.complex(), valid, site, aims, solved
        )
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), (state, result))


def _block(tracker: Tracker, count: int) -> int:
    """The rows that are worked on at once. On an accelerator, all that the pool's memory holds."""
    model, hypotheses = tracker.model, HYPOTHESES[tracker.phase]
    pool = tracker._pool or default_pool(jax.default_backend())
    if pool is CPU_POOL:
        return _CPU_BLOCK // hypotheses
    polishes = Demand((1 + propose.AIMS[tracker.phase]) * _passes_of_a_site(model))
    covariances = _COVARIANCES * hypotheses * 4 * unknown_count(model.domain) ** 2
    most = max(1, min(count, int(pool.memory) // covariances))
    return pool.buckets(model, polishes, most)[0].slots


def _passes_of_a_site(model: Model) -> int:
    """One for S, and one for its derivative along the frequency and each control."""
    return 2 + len(model.domain.controls)


def _learn(
    system: System, last: Belief, given: _Input
) -> tuple[Belief, jax.Array, Site, jax.Array, jax.Array]:
    """One row's new belief, whether its inputs were usable, its site, and what to aim at."""
    (model, phase, assumed), last = system, unpacked(last)
    given, valid = rows.cleaned(model.domain, given, controls=last.controls)
    valid &= rows.cleaned(model.domain, assumed)[1] & ~_is_negative(phase, assumed, given.reading)
    site = Site.at(model, given.frequency, given.controls)
    belief = select(valid, absorb(system, last, site, given.reading.complex()), last)
    return packed(belief), valid, site, *propose.aims(system, belief, site)


def _answer(
    system: System,
    belief: Belief,
    reading: jax.Array,
    valid: jax.Array,
    present: Site,
    aims: jax.Array,
    solved: MatchResult,
) -> MatchResult:
    """One row's result: the present site, its polish, or the polish of an answer to an aim."""
    model, belief = system.model, unpacked(belief)
    here = nearest_setting(model.domain, present.controls)
    starts = jnp.concatenate([aims[:1], aims]), jnp.concatenate([here[None], solved.controls])
    sites = jax.vmap(partial(propose.polished, system, belief))(*starts)
    sites = jax.tree.map(lambda one, more: jnp.concatenate([one[None], more]), present, sites)
    fields = decide.choose(system, belief, reading, sites)
    passes = (1 + len(starts[1]) * propose.pass_count(model)) * _passes_of_a_site(model)
    result = MatchResult(
        **fields | {"controls": nearest_setting(model.domain, fields["controls"])},
        evaluations=solved.evaluations.sum(dtype=jnp.int32) + passes,
        iterations=solved.iterations.sum(dtype=jnp.int32),
    )
    invalid = here, 1, 1, 0, Status.INVALID.value, ANYWHERE, 0, 0
    return jax.tree.map(partial(jnp.where, valid), result, MatchResult._make(invalid))


def _real(values: Any) -> Any:
    if is_traced(values):
        return real_array(values)
    with np.errstate(over="ignore"):
        return np.asarray(values, jax.dtypes.canonicalize_dtype(float))


def _is_negative(phase: bool, assumed: Assumptions, reading: Pair) -> jax.Array:
    return (reading.re < -_SIGMAS_UNDER_ZERO * assumed.noise) & (not phase)


def _checked(model: Model, name: str, value: ArrayLike) -> Any:
    number, check = _real(rows.numbers(name, value)), rows.checks(Assumptions)[name]
    if not (is_traced(number) or check.usable(model.domain, number).all()):
        raise ValueError(f"{name} {check.fault}, got {value}")
    return number


def _batch_shape(tracker: Tracker, **arrays: Any) -> tuple[int, ...]:
    arrays |= tracker._assumed._asdict()
    return rows.common_shape({name: np.shape(each) for name, each in arrays.items()})
