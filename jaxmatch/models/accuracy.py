"""What a fitted model knows of its own error."""

import jax
import jax.numpy as jnp
from flax import struct


@struct.dataclass
class Accuracy:
    """Errors in S. They are leaves, so that a refitted model does not compile again.

    Attributes:
        held_out_mae: Mean absolute error over the eight real components of S, on states that
            the fit did not see. It includes the noise of those measurements. The rational model
            and the network of `kind="auto"` then learn from those states too.
        sigma: The estimated RMS error of one complex entry of S, without that noise. A match's
            status rests on it.
        gaps: `(G, 3)`, if the sweep left wide stretches of the band unmeasured: the two ends of
            each in Hz, and the further RMS error that its middle may have.
    """

    held_out_mae: jax.Array
    sigma: jax.Array
    gaps: jax.Array | None = None

    def sigma_at(self, frequency: jax.Array, controls: jax.Array | None = None) -> jax.Array:
        """`sigma`, raised inside the gaps, at frequencies `(...)` in Hz."""
        if self.gaps is None:
            return self.sigma
        low, high, middle = (
            jax.lax.broadcast_to_rank(column, frequency.ndim + 1) for column in self.gaps.T
        )
        share = jnp.clip((frequency[..., None] - low) / jnp.maximum(high - low, 1), 0, 1)
        return self.sigma + jnp.sum(4 * share * (1 - share) * middle, axis=-1)

    def __str__(self) -> str:
        text = f"held-out MAE {format_scalar(self.held_out_mae)}"
        if not isinstance(self.gaps, jax.Array):
            return text
        return f"{text}, but up to {format_scalar(self.gaps[:, 2].max())} between its frequencies"


def format_scalar(value: object) -> str:
    """A leaf in three digits. Inside a transformation it has no value to show."""
    try:
        return f"{float(value):.3g}"  # type: ignore[arg-type]
    except TypeError:
        return str(value)
