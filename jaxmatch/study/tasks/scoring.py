"""The score of a policy on a task's fixed units."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxmatch.backend.programs import model_jit
from jaxmatch.domain import ArrayLike, real_array
from jaxmatch.study.tasks import episode
from jaxmatch.study.tasks.env import Env
from jaxmatch.study.tasks.episode import Hardware, Params, State

Policy = Callable[[Any, jax.Array, jax.Array], tuple[Any, ArrayLike]]

# Part of each task. Reading r of unit n, both from 0, has the key (SEED + r, n).
SEED = 0x6A6D_0000
# What a score prints: the shares under these |Γ|, after so many readings and the last.
_LIMITS, _READINGS = (0.2, 0.01), (1, 2, 3, 4, 8, 16, 32)


@dataclass(frozen=True, eq=False)
class PolicyScore:
    """What `score_policy` found. Row r is of the setting that answered r + 1 readings.

    Attributes:
        magnitudes: The true |Γ|, `(readings, units)`.
        moves: The relays that each setting moved, `(readings, units)`; 0 without relays.
    """

    magnitudes: np.ndarray = field(repr=False)
    moves: np.ndarray = field(repr=False)

    def under(self, limit: float) -> np.ndarray:
        """The share of the units whose |Γ| is under `limit` after each reading, `(readings,)`."""
        return np.mean(self.magnitudes < limit, axis=1)

    @property
    def relay_moves(self) -> float:
        """The relays moved in all, as a mean over the units."""
        return float(self.moves.sum(axis=0).mean())

    @property
    def worst(self) -> float:
        """The largest |Γ| of any setting that the policy chose, as a mean over the units."""
        return float(self.magnitudes.max(axis=0).mean())

    def __repr__(self) -> str:
        readings, units = self.magnitudes.shape
        shown = [each for each in _READINGS if each < readings] + [readings]
        lines = ["readings  " + "".join(f"{each:8}" for each in shown)]
        for limit in _LIMITS:
            shares = self.under(limit)
            lines.append(
                f"under {limit:<4}" + "".join(f"{shares[each - 1]:8.1%}" for each in shown)
            )
        means = f"worst |Gamma| {self.worst:.3f}, {self.relay_moves:.1f} relay moves"
        return "\n".join([*lines, f"mean of {units} units: {means}"])


def score_policy(
    env: Env | str,
    policy: Policy,
    *,
    units: int = 1000,
    readings: int | None = None,
    params: Params | None = None,
    key: jax.Array | None = None,
) -> PolicyScore:
    """Run a policy on a task's fixed units, and score each of its settings on the true unit.

    Every policy meets the same units, the same noise and the same moves of the load. Fewer
    `units` or `readings` are the first of them.

    Args:
        env: From `make_env`, or a task's name.
        policy: `policy(memory, observations, key)` returns `(memory, actions)`, for all units at
            once: `(units, D)` in and `(units, K)` out. `memory` is None at first, and then
            whatever it returned. It is called from a Python loop, so it need not be JAX.
        units: How many units.
        readings: How many readings each gets; the default is an episode.
        params: Other numbers than the task's.
        key: Seeds the policy, and nothing else; the default is `jax.random.key(0)`.

    Examples:
        >>> import jax, jaxmatch as jm
        >>> def random(memory, observations, key):
        ...     return None, jax.random.uniform(key, (len(observations), 2), minval=-1)
        >>> score = jm.score_policy("realistic-v0", random, readings=3)
        >>> score.magnitudes.shape, bool(score.under(0.2).max() < 0.1)
        ((3, 1000), True)
    """
    env = Env(env) if isinstance(env, str) else env
    if not isinstance(env, Env):
        raise ValueError(f"env must be make_env's first value, with no wrapper; got {env!r}")
    params = params or env.default_params
    readings = int(params.max_steps_in_episode) if readings is None else readings
    if not all(isinstance(each, int | np.integer) and each > 0 for each in (units, readings)):
        raise ValueError(
            f"units and readings must be positive integers, got {units} and {readings}"
        )
    key, hardware = jax.random.key(0) if key is None else key, Hardware(env.tuner, env.phase)
    state, memory, steps = _begin(hardware, _key_words(0, units), params), None, []
    for number in range(readings):
        answer = policy(memory, state.observation, jax.random.fold_in(key, number))
        memory, actions = _checked(answer, (units, env.num_actions))
        state, *figures = _advance(hardware, _key_words(number + 1, units), state, actions, params)
        steps.append(figures)
    return PolicyScore(*map(np.array, zip(*steps, strict=True)))


def _key_words(reading: int, units: int) -> np.ndarray:
    return np.stack([np.full(units, SEED + reading), np.arange(units)], axis=1).astype(np.uint32)


@model_jit
def _begin(hardware: Hardware, words: Any, params: Params) -> State:
    return jax.vmap(lambda key: episode.begin(hardware, key, params))(words)


@model_jit
def _advance(
    hardware: Hardware, words: Any, state: State, actions: jax.Array, params: Params
) -> tuple[State, jax.Array, jax.Array]:
    each = jax.vmap(lambda key, one, action: episode.advance(hardware, key, one, action, params))
    return each(words, state, actions)


def _checked(answer: Any, shape: tuple[int, int]) -> tuple[Any, jax.Array]:
    if not isinstance(answer, tuple) or len(answer) != 2:
        raise ValueError("a policy returns (memory, actions); without a memory, (None, actions)")
    actions = np.asarray(answer[1])
    if actions.shape != shape or actions.dtype.kind in "cOUS":
        raise ValueError(
            f"a policy returns (memory, actions), with real actions of shape {shape}; "
            f"got {actions.dtype} of shape {actions.shape}"
        )
    return answer[0], real_array(actions)
