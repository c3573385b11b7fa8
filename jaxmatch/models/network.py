"""The one Flax module behind RECBM-Net and IMS-Net, and its presets."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

Params = dict[str, Any]

# GPUs and TPUs otherwise round a matmul's operands to 10 or 7 bits.
HIGHEST = jax.lax.Precision.HIGHEST

# Model files hold these names, so what each one means never changes.
ACTIVATIONS: dict[str, Callable[[jax.Array], jax.Array]] = {
    "relu": nn.relu,
    "silu": nn.silu,
    "tanh": jnp.tanh,
    "sigmoid": nn.sigmoid,
    "gelu": partial(nn.gelu, approximate=True),
    "elu": nn.elu,
    "softplus": nn.softplus,
    "leaky_relu": partial(nn.leaky_relu, negative_slope=0.01),
    "sin": jnp.sin,
}
_WIDEST = 2**16


@dataclass(frozen=True)
class Architecture:
    """The shape of a fully connected network.

    Attributes:
        widths: The hidden layers' sizes.
        activation: "relu", "silu", "tanh", "sigmoid", "gelu" (its tanh form), "elu", "softplus",
            "leaky_relu" (of slope 0.01) or "sin".
        residual: Two hidden layers, counted from 1. The first one's output is added to the
            second one's, both before their activation.
    """

    widths: tuple[int, ...]
    activation: str = "silu"
    residual: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "widths", tuple(self.widths))
        if not all(1 <= width <= _WIDEST for width in self.widths):
            raise ValueError(f"widths must be from 1 to {_WIDEST:,}, got {self.widths}")
        if self.activation not in ACTIVATIONS:
            raise ValueError(
                f"activation must be one of {', '.join(map(repr, ACTIVATIONS))}, got "
                f"{self.activation!r}; for any other, give fit a Flax module"
            )
        if self.residual is None:
            return
        source, target = self.residual
        object.__setattr__(self, "residual", (source, target))
        if not (
            1 <= source < target <= len(self.widths)
            and self.widths[source - 1] == self.widths[target - 1]
        ):
            raise ValueError(
                f"residual must join two hidden layers of one width, got {self.residual} "
                f"for widths {self.widths}"
            )


PRESETS = {
    "paper": Architecture((64, 128, 256, 512, 1024, 512, 256, 128, 64), "relu", (4, 6)),
    "compact": Architecture((64, 64, 64, 64), "silu"),
}


class Network(nn.Module):
    """A fully connected network from `(..., inputs)` to `(..., outputs)`."""

    architecture: Architecture
    outputs: int

    @nn.compact
    def __call__(self, features: jax.Array) -> jax.Array:
        activate = ACTIVATIONS[self.architecture.activation]
        source, target = self.architecture.residual or (None, None)
        skipped = jnp.zeros(())
        for number, width in enumerate(self.architecture.widths, start=1):
            features = nn.Dense(width, precision=HIGHEST, name=layer_name(number))(features)
            if number == source:
                skipped = features
            if number == target:
                features = features + skipped
            # The spare axis stops XLA from overwriting the input, which `tuned_jit` runs slowly.
            features = activate(features[..., None, :])[..., 0, :]
        last = layer_name(len(self.architecture.widths) + 1)
        return nn.Dense(self.outputs, precision=HIGHEST, name=last)(features)


def layer_name(number: int) -> str:
    """The key of a layer, counted from 1, in the parameters."""
    return f"layer_{number:02d}"
