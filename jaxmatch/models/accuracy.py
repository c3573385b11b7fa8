"""What a fitted model knows of its own error."""

import jax
from flax import struct


@struct.dataclass
class Accuracy:
    """Errors in S. They are leaves, so that a refitted model does not compile again.

    Attributes:
        held_out_mae: Mean absolute error over the eight real components of S, on states that
            the fit did not see. It includes the noise of those measurements.
        sigma: The estimated RMS error of one complex entry of S, without that noise. A match's
            status rests on it.
    """

    held_out_mae: jax.Array
    sigma: jax.Array

    def __str__(self) -> str:
        return f"held-out MAE {format_scalar(self.held_out_mae)}"


def format_scalar(value: object) -> str:
    """A leaf in three digits. Inside a transformation it has no value to show."""
    try:
        return f"{float(value):.3g}"  # type: ignore[arg-type]
    except TypeError:
        return str(value)
