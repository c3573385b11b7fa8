"""The named tasks, behind gymnax's interface."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmatch.backend.programs import model_jit
from jaxmatch.circuits.reference import reference_tuner
from jaxmatch.domain import ArrayLike, Model, real_array
from jaxmatch.study.loop.relays import RelayCircuit
from jaxmatch.study.tasks import episode
from jaxmatch.study.tasks.episode import FULL_SCALE, Hardware, Params, State
from jaxmatch.study.tasks.spaces import Box, box

Info = dict[str, jax.Array]

_IDEAL = Params(
    max_steps_in_episode=64, noise=0.0, directivity=0.0, tolerance=0.0, largest_load=1.0
)
_REALISTIC = _IDEAL.replace(noise=0.01, directivity=0.03, tolerance=0.02)
_SWR_UNDER_10 = _REALISTIC.replace(largest_load=0.82)
# Each task's circuit, whether it reads phase, and its numbers. A change needs a new name.
TASKS: dict[str, tuple[Callable[[], Model], bool, Params]] = {
    "ideal-v0": (reference_tuner, True, _IDEAL),
    "realistic-v0": (reference_tuner, True, _REALISTIC),
    "swr-v0": (reference_tuner, False, _SWR_UNDER_10),
    "relay-v0": (RelayCircuit, False, _SWR_UNDER_10),
    "moving-v0": (reference_tuner, True, _SWR_UNDER_10.replace(drift=0.03, jump=0.1)),
}


class Env:
    """A closed-loop task on one unit, from `make_env`. `jax.vmap` runs many.

    An observation is the frequency and the K controls, each scaled to between -1 and 1, and then
    the reading: its real and imaginary parts, or its magnitude. An action is the next setting,
    scaled alike. The reward is minus the true |Γ| at that setting.

    Attributes:
        name: The task's name.
        tuner: The nominal circuit, which a policy may know. A unit's parts differ from it.
        phase: Whether a reading is complex.
        default_params: The task's numbers.
        num_actions: K.
    """

    def __init__(self, name: str) -> None:
        if not isinstance(name, str) or name not in TASKS:
            raise ValueError(f"the tasks are {', '.join(map(repr, TASKS))}; got {name!r}")
        circuit, self.phase, self.default_params = TASKS[name]
        self.name, self.tuner = name, circuit()
        self.num_actions = len(self.tuner.domain.controls)
        self._hardware = Hardware(self.tuner, self.phase)

    def reset(self, key: jax.Array, params: Params | None = None) -> tuple[jax.Array, State]:
        """A new unit: its first observation, and the state, which a policy must not look at."""
        state = episode.begin(self._hardware, key, params or self.default_params)
        return state.observation, state

    def step(
        self, key: jax.Array, state: State, action: ArrayLike, params: Params | None = None
    ) -> tuple[jax.Array, State, jax.Array, jax.Array, jax.Array, Info]:
        """Apply an action `(K,)` and read again. When the episode is over, start the next.

        An action is clipped, and rounded to the controls' levels. NaN leaves a control as it is.

        Returns:
            The observation, the state, the reward, `terminated` (never), `truncated`, and `info`.
            That has both flags, `relay_moves`, and this episode's `final_observation`.
        """
        return _step(self._hardware, key, state, self._one(action), params or self.default_params)

    reset_env = reset

    def step_env(
        self, key: jax.Array, state: State, action: ArrayLike, params: Params | None = None
    ) -> tuple[jax.Array, State, jax.Array, jax.Array, Info]:
        """`step` without the time limit, and so without `truncated`."""
        given = key, state, self._one(action), params or self.default_params
        return _step_env(self._hardware, *given)

    def action_space(self, params: Params | None = None) -> Box:
        """A box from -1 to 1, with `low`, `high`, `shape`, `dtype`, `sample` and `contains`."""
        return box([-1.0] * self.num_actions, [1.0] * self.num_actions)

    def observation_space(self, params: Params | None = None) -> Box:
        """The box that holds every observation."""
        known = 1 + self.num_actions
        low, high = ([-FULL_SCALE] * 2, [FULL_SCALE] * 2) if self.phase else ([0.0], [FULL_SCALE])
        return box([-1.0] * known + low, [1.0] * known + high)

    def decode(self, observation: ArrayLike) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The frequency in Hz, the reading and the controls, as `match_batch` takes them.

        Args:
            observation: With any leading axes.
        """
        (size,) = self.observation_space().shape
        return _decode(self._hardware, _vectors("an observation", observation, size))

    def encode(self, controls: ArrayLike) -> jax.Array:
        """The action that applies a setting `(..., K)` in the tuner's units."""
        controls, domain = _vectors("a setting", controls, self.num_actions), self.tuner.domain
        return episode.scaled(controls, domain.lower, domain.upper)

    def _one(self, action: ArrayLike) -> jax.Array:
        action = _vectors("an action", action, self.num_actions)
        if action.ndim > 1:
            raise ValueError(f"step takes one action, got {action.shape}; for many, use jax.vmap")
        return action

    def __repr__(self) -> str:
        return f"Env({self.name!r}; {self.tuner.domain})"


def make_env(name: str) -> tuple[Env, Params]:
    """A closed-loop task with gymnax's interface, and its parameters. It never changes.

    Args:
        name: "ideal-v0", "realistic-v0", "swr-v0", "relay-v0" or "moving-v0".

    Examples:
        >>> import jax, jaxmatch as jm
        >>> env, params = jm.make_env("relay-v0")
        >>> key = jax.random.key(0)
        >>> obs, state = env.reset(key, params)
        >>> action = env.encode([12, 40, 1])  # L, C and the side
        >>> obs, state, reward, terminated, truncated, info = env.step(key, state, action, params)
        >>> obs.shape, bool(-1 <= reward <= 0), env.decode(obs)[2].tolist()
        ((5,), True, [12.0, 40.0, 1.0])
    """
    env = Env(name)
    return env, env.default_params


@model_jit
def _step_env(
    hardware: Hardware, *given: Any
) -> tuple[jax.Array, State, jax.Array, jax.Array, Info]:
    state, magnitude, moves = episode.advance(hardware, *given)
    info = {"relay_moves": moves, "discount": jnp.float32(1)}
    return state.observation, state, -magnitude, jnp.array(False), info


@model_jit
def _step(
    hardware: Hardware, key: jax.Array, state: State, action: jax.Array, params: Params
) -> tuple[jax.Array, State, jax.Array, jax.Array, jax.Array, Info]:
    final, state, reward, terminated, info = _step_env(hardware, key, state, action, params)
    truncated = state.time >= params.max_steps_in_episode
    state = episode.restart(hardware, key, state, truncated, params)
    info |= {"terminated": terminated, "truncated": truncated, "final_observation": final}
    return state.observation, state, reward, terminated, truncated, info


@model_jit
def _decode(hardware: Hardware, observation: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    domain, last = hardware.domain, observation[..., -1]
    reading = jax.lax.complex(observation[..., -2], last) if hardware.phase else last
    controls = episode.setting(domain, observation[..., 1 : 1 + len(domain.controls)])
    return episode.unscaled(observation[..., 0], *domain.band), reading, controls


def _vectors(what: str, values: ArrayLike, size: int) -> jax.Array:
    values = jnp.asarray(values)
    if values.shape[-1:] != (size,) or jnp.iscomplexobj(values):
        raise ValueError(
            f"{what} is {size} real numbers, got {values.dtype} of shape {values.shape}"
        )
    return real_array(values)
