"""What a row's error costs in training."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.fitting.datasets import OPAQUE_FLOOR, Examples
from jaxmatch.fitting.recipes import Phase, Recipe

# Past this |Γ| a row counts for less and less, so that hopeless ones do not take the network over.
_FORGIVING_FROM = 0.2
# Keeps a setting from drifting along a valley in which Γ hardly changes.
_PULL_TO_TARGET = 0.1
# A part of S smaller than this counts as this large, since every part crosses zero.
_SMALLEST_PART = 3e-3
# Likewise for a setting, in half ranges above its lower end.
_SMALLEST_SETTING = 4e-3
# Settings gain most from training while their relative error is about this.
_RELATIVE_KNEE = 8e-3


def row_losses(errors: jax.Array, batch: Examples, recipe: Recipe, phase: Phase) -> jax.Array:
    """The loss `(N,)` of errors `(N, O)` in the scaled outputs."""
    if recipe.loss == "reflection":
        gamma = _length(jnp.sum(batch.weights * errors[:, None], axis=-1))
        softened = _FORGIVING_FROM * jnp.log1p(gamma / _FORGIVING_FROM)
        losses = softened + _PULL_TO_TARGET * _length(errors)
        if recipe.relative_weight:
            relative = errors / (batch.targets + 1 + _SMALLEST_SETTING)
            forgiven = jnp.log1p((relative / _RELATIVE_KNEE) ** 2) / 2
            losses += recipe.relative_weight * forgiven.mean(axis=-1)
        return losses
    losses = batch.weights * (
        (errors**2).mean(axis=-1) if recipe.loss == "mse" else _length(errors)
    )
    if phase.recovery_weight:
        through = _length(batch.targets[:, 2:4]) * _length(batch.targets[:, 4:6])
        losses += phase.recovery_weight * _length(errors[:, :2]) / (through + OPAQUE_FLOOR)
    if recipe.relative_weight:
        relative = abs(errors) / (jnp.abs(batch.targets) + _SMALLEST_PART)
        losses += recipe.relative_weight * relative.mean(axis=-1)
    return losses


def _length(rows: jax.Array | np.ndarray) -> jax.Array:
    return jnp.sqrt(jnp.sum(rows**2, axis=-1) + 1e-14)
