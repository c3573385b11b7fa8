"""The table model: a spline over the controls at each calibrated frequency."""

import itertools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jaxmatch.domain import ArrayLike, Domain, broadcast_state, real_array
from jaxmatch.models.accuracy import Accuracy
from jaxmatch.models.cables import Cables
from jaxmatch.models.fitted import FittedModel
from jaxmatch.models.neural import TrainedNetwork


@struct.dataclass
class TableModel(FittedModel):
    """S at each calibrated frequency, as a cubic B-spline in the controls.

    Any other frequency gets the S of the nearest calibrated one, with an error of 1. So does a
    setting outside the ranges that were measured at its frequency.

    Attributes:
        frequencies: `(F,)` in Hz, ascending.
        boxes: `(F, 2, K)`: the lowest and the highest settings measured at each frequency.
        sizes: `(F, K)`: coefficients along each control; one where it never moved.
        coefficients: `(F, P, 8)`: each frequency's lattice in row-major order, padded to P; by
            the real and imaginary parts of S11, S12, S21, S22.
        accuracy: Its error.
        domain: The band and the controls.
        inverse: IMS-Net, if one was trained.
        cables: None: they are part of each frequency's S.
    """

    kind: ClassVar[str] = "table"

    frequencies: jax.Array
    boxes: jax.Array
    sizes: jax.Array
    coefficients: jax.Array
    accuracy: Accuracy
    domain: Domain = struct.field(pytree_node=False)
    inverse: TrainedNetwork | None = None
    cables: Cables | None = None

    def s_params(self, frequency: ArrayLike, controls: ArrayLike) -> jax.Array:
        """Complex S, `(..., 2, 2)`, at `frequency` `(...)` in Hz and `controls` `(..., K)`."""
        frequency, controls = broadcast_state(self.domain, frequency, controls)
        row = self._nearest(frequency)
        box, sizes = real_array(self.boxes)[row], real_array(self.sizes)[row]
        lower, upper = box[..., 0, :], box[..., 1, :]
        place = (_clip(controls, lower, upper) - lower) / jnp.where(upper > lower, upper - lower, 1)
        place = place * jnp.maximum(sizes - 3, 0)
        first = jnp.clip(jnp.floor(place), 0, jnp.maximum(sizes - 4, 0))
        weights = _spline_weights(place - first)

        index, weight = jnp.zeros((), jnp.int32), jnp.ones((), place.dtype)
        offsets = np.array(list(itertools.product(range(4), repeat=controls.shape[-1])), np.int32)
        for k, offset in enumerate(offsets.T):
            size, start = (each[..., k, None].astype(jnp.int32) for each in (sizes, first))
            along = start + jax.lax.broadcast_to_rank(jnp.asarray(offset), start.ndim)
            index = index * size + jnp.minimum(along, size - 1)
            weight = weight * jnp.stack([each[..., k] for each in weights], axis=-1)[..., offset]
        near = real_array(self.coefficients)[row[..., None], index]
        parts = jnp.sum(near * weight[..., None], axis=-2).reshape(*near.shape[:-2], 2, 2, 2)
        return jax.lax.complex(parts[..., 0], parts[..., 1])

    def measured_setting(self, frequency: ArrayLike, controls: ArrayLike) -> jax.Array:
        """The setting with the same S that lies within what was measured at this frequency."""
        frequency, controls = broadcast_state(self.domain, frequency, controls)
        box = real_array(self.boxes)[self._nearest(frequency)]
        return _clip(controls, box[..., 0, :], box[..., 1, :])

    def describe(self) -> str:
        """The model's form, briefly."""
        return f"table of splines at {len(self.frequencies)} calibrated frequencies"

    def __repr__(self) -> str:
        inverse = "" if self.inverse is None else ", with inverse"
        return self._summary(f"{len(self.frequencies)} calibrated frequencies{inverse}")

    def _nearest(self, frequency: jax.Array) -> jax.Array:
        calibrated = real_array(self.frequencies)
        middles = jax.lax.broadcast_to_rank(calibrated[1:] + calibrated[:-1], frequency.ndim + 1)
        return jnp.sum(2 * frequency[..., None] > middles, axis=-1, dtype=jnp.int32)


def _spline_weights(t: jax.Array) -> list[jax.Array]:
    """The four cubic B-splines that are not zero on an interval, at t from 0 to 1 along it."""
    u = 1 - t
    return [u**3 / 6, 2 / 3 - t * t * (1 + u) / 2, 2 / 3 - u * u * (1 + t) / 2, t**3 / 6]


def _clip(values: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """`jnp.clip`, which would halve the derivative at the ends themselves."""
    return jnp.where(values < lower, lower, jnp.where(values > upper, upper, values))
