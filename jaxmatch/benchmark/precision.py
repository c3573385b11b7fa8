"""Networks whose matmuls take TF32 or bfloat16 operands, in place of float32."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import struct

from jaxmatch.models.neural import NeuralModel, TrainedNetwork

# Each format's bits of mantissa, and XLA's algorithm for it. Both have 8 bits of exponent.
FORMATS = {
    "tf32": (10, jax.lax.DotAlgorithmPreset.TF32_TF32_F32),
    "bf16": (7, jax.lax.DotAlgorithmPreset.BF16_BF16_F32),
}
_AMPERE = 8.0


def is_native(operands: str) -> bool:
    """Whether the default device multiplies in this format: a TPU has only bfloat16."""
    device = jax.devices()[0]
    if "NVIDIA" in device.device_kind:
        return float(device.compute_capability) >= _AMPERE
    return device.platform == "tpu" and operands == "bf16"


def with_operands(model: NeuralModel, operands: str, native: bool) -> NeuralModel:
    """The model in this format: in the device's own if `native`, and else rounded to it."""

    def lowered(network: TrainedNetwork | None) -> TrainedNetwork | None:
        return network and _LowPrecision(**vars(network), operands=operands, native=native)

    return model.replace(network=lowered(model.network), inverse=lowered(model.inverse))


@struct.dataclass
class _LowPrecision(TrainedNetwork):
    """Its fields are static, so that `jit` shares no trace with the float32 network."""

    operands: str = struct.field(pytree_node=False, kw_only=True)
    native: bool = struct.field(pytree_node=False, kw_only=True)

    def __call__(self, features: jax.Array) -> jax.Array:  # type: ignore[override]
        with nn.intercept_methods(self._dense):
            return TrainedNetwork.__call__(self, features)

    def _dense(self, method: Any, args: Any, kwargs: Any, context: Any) -> Any:
        if not isinstance(context.module, nn.Dense) or context.method_name != "__call__":
            return method(*args, **kwargs)
        weights, (bits, algorithm) = context.module.variables["params"], FORMATS[self.operands]
        factors = *args, weights["kernel"]
        if self.native:
            return jnp.matmul(*factors, precision=algorithm) + weights["bias"]
        rounded = (jax.lax.reduce_precision(each, 8, bits) for each in factors)
        return jnp.matmul(*rounded, precision="highest") + weights["bias"]
