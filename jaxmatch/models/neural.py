"""Trained networks as models: RECBM-Net for S, and IMS-Net for the setting."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from flax import struct

from jaxmatch.backend.pairs import Pair
from jaxmatch.domain import ArrayLike, Domain, broadcast_state
from jaxmatch.models.accuracy import Accuracy
from jaxmatch.models.cables import Cables
from jaxmatch.models.fitted import FittedModel
from jaxmatch.models.modules import OwnModule
from jaxmatch.models.network import PRESETS, Architecture, Network, Params
from jaxmatch.reflection import TwoPort

HISTORY_ROWS = 100


@struct.dataclass
class Scaling:
    """Min-max scaling of each feature to [-1, 1]."""

    center: jax.Array
    half_range: jax.Array

    @staticmethod
    def between(lower: ArrayLike, upper: ArrayLike) -> "Scaling":
        lower, upper = jnp.asarray(lower, jnp.float32), jnp.asarray(upper, jnp.float32)
        # A constant feature, such as a lone frequency, maps to zero.
        half_range = jnp.where(upper > lower, (upper - lower) / 2, jnp.maximum(abs(upper), 1))
        return Scaling((lower + upper) / 2, half_range)

    def to_unit(self, values: jax.Array) -> jax.Array:
        center, half_range = self._ranked(values)
        return (values - center) / half_range

    def from_unit(self, values: jax.Array) -> jax.Array:
        center, half_range = self._ranked(values)
        return values * half_range + center

    def _ranked(self, like: jax.Array) -> list[jax.Array]:
        return [jax.lax.broadcast_to_rank(x, like.ndim) for x in (self.center, self.half_range)]


@struct.dataclass
class TrainedNetwork:
    """A network with its weights and scaling: call it on features in their own units.

    Attributes:
        params: The Flax parameters, as nested dicts.
        history: `(100, 3)`: step, training MSE and validation MSE, evenly through training.
        state: The other variables of a user's own module, such as batch statistics, if any.
    """

    params: Params
    input_scaling: Scaling
    output_scaling: Scaling
    history: jax.Array
    architecture: Architecture | OwnModule = struct.field(pytree_node=False)
    state: Params | None = None

    @jax.jit  # The matcher calls it in several stages, which then share one trace.
    def __call__(self, features: jax.Array) -> jax.Array:
        return self.output_scaling.from_unit(self.scaled(self.input_scaling.to_unit(features)))

    def scaled(self, features: jax.Array) -> jax.Array:
        """From scaled features to scaled outputs."""
        if isinstance(self.architecture, OwnModule):
            return self.architecture.infer((self.params, self.state), features)
        network = Network(self.architecture, self.output_scaling.center.shape[0])
        return jnp.asarray(network.apply({"params": self.params}, features))

    @property
    def parameter_count(self) -> int:
        """The number of weights and biases."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.params))

    @property
    def flops(self) -> int:
        """Floating-point operations in the matmuls of one row, if each matrix is used once."""
        return sum(2 * leaf.size for leaf in jax.tree.leaves(self.params) if leaf.ndim > 1)

    @property
    def kind(self) -> str:
        """The preset's name, or "custom"."""
        return next((k for k, preset in PRESETS.items() if preset == self.architecture), "custom")

    def __repr__(self) -> str:
        own = f" ({self.architecture})" if isinstance(self.architecture, OwnModule) else ""
        return f"{self.kind} network{own} of {self.parameter_count:,} parameters"


@struct.dataclass
class NeuralModel(FittedModel):
    """RECBM-Net: a network from frequency and controls to S.

    Attributes:
        network: From (frequency, controls) to the real and imaginary parts of S11, S12, S21, S22.
        accuracy: Its error.
        inverse: IMS-Net, from (frequency, Re ΓL, Im ΓL) to the setting, if one was trained.
        domain: The band and the controls.
        cables: What lies between the tuner and the reference planes, if anything.
    """

    kind: ClassVar[str] = "neural"

    network: TrainedNetwork
    accuracy: Accuracy
    domain: Domain = struct.field(pytree_node=False)
    inverse: TrainedNetwork | None = None
    cables: Cables | None = None

    def s_params(self, frequency: ArrayLike, controls: ArrayLike) -> jax.Array:
        """Complex S, `(..., 2, 2)`, at `frequency` `(...)` in Hz and `controls` `(..., K)`."""
        frequency, controls = broadcast_state(self.domain, frequency, controls)
        parts = self.network(state_features(frequency, controls))
        real, imaginary = (jax.lax.slice_in_dim(parts, first, 8, 2, axis=-1) for first in (0, 1))
        s = jax.lax.complex(real, imaginary).reshape(*parts.shape[:-1], 2, 2)
        if self.cables is None:
            return s
        one = Pair.of(jnp.ones_like(frequency))
        numerators, denominator = self.cables.around(
            TwoPort.of(s), one, frequency, self.domain.band
        )
        return TwoPort(*(entry / denominator for entry in numerators)).matrix()

    def describe(self) -> str:
        """The model's form, briefly."""
        return repr(self.network)

    def __repr__(self) -> str:
        inverse = "" if self.inverse is None else " with inverse"
        return self._summary(f"{self.network}{inverse}")


def state_features(frequency: jax.Array, controls: jax.Array) -> jax.Array:
    """RECBM-Net's input, `(..., 1 + K)`."""
    return jnp.stack(jnp.broadcast_arrays(frequency, *jnp.moveaxis(controls, -1, 0)), axis=-1)


def load_features(frequency: jax.Array, gamma_load: jax.Array) -> jax.Array:
    """IMS-Net's input, `(..., 3)`."""
    return jnp.stack(jnp.broadcast_arrays(frequency, gamma_load.real, gamma_load.imag), axis=-1)
