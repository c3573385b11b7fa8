"""Flax modules as users write them. The sample files of format 3 need them unchanged."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import nnx


class Plain(nn.Module):
    widths: list[int]
    activation: Callable = nn.tanh

    @nn.compact
    def __call__(self, x):
        for width in self.widths[:-1]:
            x = self.activation(nn.Dense(width)(x))
        return nn.Dense(self.widths[-1])(x)


class Regularised(nn.Module):
    """With constant Fourier features, batch statistics and dropout."""

    rate: float = 0.1

    @nn.compact
    def __call__(self, x, train: bool):
        def draw():
            return jax.random.normal(self.make_rng("params"), (x.shape[1], 8))

        waves = jnp.sin(x @ self.variable("constants", "tones", draw).value)
        x = nn.BatchNorm(use_running_average=not train, momentum=0.9)(waves + 3)
        return nn.Dense(8)(nn.Dropout(self.rate, deterministic=not train)(x))


class Stateful(nnx.Module):
    def __init__(self, inputs, outputs, seed=0):
        rngs = nnx.Rngs(seed)
        self.layers = nnx.Sequential(
            nnx.Linear(inputs, 8, rngs=rngs),
            nnx.BatchNorm(8, momentum=0.9, rngs=rngs),
            nnx.tanh,
            nnx.Dropout(0.02, rngs=rngs),
            nnx.Linear(8, outputs, rngs=rngs),
        )

    def __call__(self, x):
        return self.layers(x)
