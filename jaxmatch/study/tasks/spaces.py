"""The spaces of actions and observations."""

import sys
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@dataclass(frozen=True, eq=False)
class Box:
    """Arrays between two bounds, with the members of gymnax's class of this name."""

    low: np.ndarray
    high: np.ndarray
    shape: tuple[int, ...]
    dtype: Any

    def sample(self, key: jax.Array) -> jax.Array:
        """A uniformly random member."""
        return jax.random.uniform(key, self.shape, self.dtype, self.low, self.high)

    def contains(self, x: jax.Array) -> jax.Array:
        """Whether every entry is within its bounds."""
        return jnp.all((self.low <= x) & (x <= self.high))


def box(low: list[float], high: list[float]) -> Box:
    """A space of vectors. gymnax's wrappers insist on its own class, so its users get that one."""
    kind = getattr(sys.modules.get("gymnax.environments.spaces"), "Box", Box)
    return kind(np.array(low, np.float32), np.array(high, np.float32), (len(low),), jnp.float32)
