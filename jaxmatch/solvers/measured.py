"""Searching within what was measured, for a model whose ranges depend on the frequency."""

import jax
import jax.numpy as jnp
from flax import struct

from jaxmatch.domain import Model, real_array
from jaxmatch.models.abilities import abilities
from jaxmatch.solvers.problem import Problem

# A share of a range that no period divides.
_INNER = 0.382


@struct.dataclass
class MeasuredProblem(Problem):
    """A problem whose coordinates span what was measured at all of its frequencies.

    Beyond that, S no longer changes, so a descent that stepped out could not find its way back.
    """

    def unit(self, controls: jax.Array) -> jax.Array:
        """The inverse of `setting`. A control that never moved is at 0."""
        lower, upper = self._bounds(controls)
        return (controls - lower) / jnp.where(upper > lower, upper - lower, 1)

    def _bounds(self, like: jax.Array) -> list[jax.Array]:
        measured_setting = abilities(self.model).measured_setting
        assert measured_setting is not None
        lower, upper = real_array(self.domain.lower), real_array(self.domain.upper)
        inner = lower + _INNER * (upper - lower)
        asked = jnp.repeat(jnp.stack([lower, inner, upper]), self.points, axis=0)
        given = measured_setting(jnp.tile(self.frequency.ravel(), 3), asked)
        low, moved, high = given.reshape(3, self.points, -1)
        # The ends show the range only if settings are clipped. A phase may be wrapped instead.
        clipped = (moved == jnp.clip(inner[None], low, high)).all(axis=0)
        lower = jnp.where(clipped, low.max(axis=0), lower)
        upper = jnp.where(clipped, jnp.maximum(high.min(axis=0), lower), upper)
        return [jax.lax.broadcast_to_rank(edge, like.ndim) for edge in (lower, upper)]


def problem_type(model: Model) -> type[Problem]:
    """The class of the problems that a solver gets for this model."""
    return MeasuredProblem if abilities(model).measured_setting else Problem
