"""What a fitted model knows of its own error."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jaxmatch.domain import ArrayLike, real_array

# The error of a model that knows nothing: passive S-parameters are no larger.
UNKNOWN = 1.0
# From here up, the error takes a good part of the usual limit on |Γ|.
WEAK = 0.01
SURVEYED = 512


@struct.dataclass
class ErrorMap:
    """Where a model's error is above its usual level: a table over frequency and controls.

    Attributes:
        edges: `(R + 1,)`: the ends of R stretches of the band, in Hz.
        swept: `(R,)`: how many measured frequencies each stretch holds.
        boxes: `(R, 2, K)`: the lowest and the highest settings that each stretch vouches for.
        excess: `(R, C, ..., C)`: the further RMS error, in C equal cells along each side of
            the box. Outside the edges and the boxes nothing is known.
    """

    edges: jax.Array
    swept: jax.Array
    boxes: jax.Array
    excess: jax.Array

    def at(self, frequency: jax.Array, controls: jax.Array | None) -> jax.Array:
        """The excess at each place; without controls, the mean at each frequency."""
        excess, boxes = real_array(self.excess), real_array(self.boxes)
        edges = jax.lax.broadcast_to_rank(real_array(self.edges), frequency.ndim + 1)
        passed = jnp.sum(frequency[..., None] >= edges, axis=-1, dtype=jnp.int32)
        index = jnp.clip(passed - 1, 0, len(excess) - 1)
        inside = index == passed - 1
        if controls is None:
            return jnp.where(inside, _rows(excess.reshape(len(excess), -1).mean(1), index), UNKNOWN)
        stretch, cells = index, excess.shape[1]
        for k in range(boxes.shape[2]):
            # Number by number, since a TPU would pad each row's box to 8 by 128.
            low, high = (_rows(ends, stretch) for ends in boxes[:, :, k].T)
            place = (controls[..., k] - low) / (high - low)
            inside = inside & (place >= 0) & (place <= 1)
            index = index * cells + jnp.clip((place * cells).astype(jnp.int32), 0, cells - 1)
        return jnp.where(inside, _rows(excess.ravel(), index), UNKNOWN)

    def typical(self) -> np.ndarray:
        """The median excess of each stretch, `(R,)`."""
        return np.median(np.reshape(self.excess, (len(self.swept), -1)), axis=1)

    def only_frequencies(self) -> np.ndarray | None:
        """The measured frequencies, if nothing is known between them."""
        edges, swept = np.asarray(self.edges, float), np.asarray(self.swept) > 0
        narrow = np.diff(edges) < 1e-5 * edges[1:]
        if not (narrow[swept].all() and np.all(np.asarray(self.excess)[~swept] > UNKNOWN / 2)):
            return None
        return ((edges[:-1] + edges[1:]) / 2)[swept]


@struct.dataclass
class Survey:
    """What was measured, and what the fit made of it. It explains the error, and adds nothing.

    Attributes:
        states: `(SURVEYED, K)`: the measured states, repeated or thinned to that one length, so
            that a model of more states does not compile again.
        noise: σ of the measurements' noise.
        file_error: The RMS of the errors that differ from file to file, as from drift.
        misfit: The RMS error on held-out states beyond the noise; zero if the fit is exact.
    """

    states: jax.Array
    noise: jax.Array
    file_error: jax.Array
    misfit: jax.Array


@struct.dataclass
class Accuracy:
    """Errors in S. They are leaves, so that a refitted model does not compile again.

    Attributes:
        held_out_mae: Mean absolute error over the eight real components of S, on states that
            the fit did not see. It includes the noise of those measurements. Except for a
            network of a named kind, the model then learns from those states too.
        sigma: The estimated RMS error of one complex entry of S at a typical place, without that
            noise. It is the least that `sigma_at` gives, on which a match's status rests. For a
            switched model it is no more than the noise, so that well-known words stay usable.
        gaps: `(G, 3)`, in place of a map in a file of format 1: the two ends in Hz of each wide
            stretch that was not measured, and the further RMS error that its middle may have.
        map: Where the error is larger than `sigma`.
        set_aside: `(M, K)`: the measured states that contradicted the others, if any.
        survey: What was measured. A file of format 1 or 2 has none.
    """

    held_out_mae: jax.Array
    sigma: jax.Array
    gaps: jax.Array | None = None
    map: ErrorMap | None = None
    set_aside: jax.Array | None = None
    survey: Survey | None = None

    def sigma_at(self, frequency: ArrayLike, controls: ArrayLike | None = None) -> jax.Array:
        """The RMS error at `frequency` `(...)` in Hz and `controls` `(..., K)`.

        Without controls, it is the mean over the settings.
        """
        frequency, sigma = real_array(frequency), real_array(self.sigma)
        if controls is not None:
            controls = jnp.atleast_1d(real_array(controls))
            rank = max(frequency.ndim, controls.ndim - 1)
            frequency = jax.lax.broadcast_to_rank(frequency, rank)
            controls = jax.lax.broadcast_to_rank(controls, rank + 1)
        if self.map is not None:
            return sigma + self.map.at(frequency, controls)
        if self.gaps is None:
            return sigma
        low, high, middle = (
            jax.lax.broadcast_to_rank(column, frequency.ndim + 1)
            for column in real_array(self.gaps).T
        )
        share = jnp.clip((frequency[..., None] - low) / jnp.maximum(high - low, 1), 0, 1)
        return sigma + jnp.sum(4 * share * (1 - share) * middle, axis=-1)

    def __str__(self) -> str:
        text = f"held-out MAE {format_scalar(self.held_out_mae)}"
        if not all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(self)):
            return text
        try:
            worst = self.between_frequencies()
        except TypeError:  # Inside a transformation.
            return text
        return f"{text}, but up to {worst:.3g} between its frequencies" if worst else text

    def between_frequencies(self) -> float:
        """The error between measured frequencies, or zero if it is not much larger there."""
        if self.map is None:
            return 0.0 if self.gaps is None else float(self.gaps[:, 2].max())
        errors, swept = float(self.sigma) + self.map.typical(), np.asarray(self.map.swept) > 0
        worst = errors[~swept].max(initial=0)
        return min(float(worst), UNKNOWN) if worst > 3 * errors[swept].max() else 0.0


def unassessed() -> Accuracy:
    """What a model holds until its fit has been judged."""
    return Accuracy(jnp.float32(UNKNOWN), jnp.float32(UNKNOWN))


def format_scalar(value: object) -> str:
    """A leaf in three digits. Inside a transformation it has no value to show."""
    try:
        return f"{float(value):.3g}"  # type: ignore[arg-type]
    except TypeError:
        return str(value)


def _rows(table: jax.Array, index: jax.Array) -> jax.Array:
    return jnp.take(table, index, axis=0, mode="clip")
