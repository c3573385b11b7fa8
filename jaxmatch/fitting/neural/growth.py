"""Starting weights, and growing a trained network into a wider one."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.models.network import Architecture, Network, Params, layer_name

# Each layer as one matrix whose last row is the bias, so that SOAP preconditions both together.
Layers = tuple[jax.Array, ...]

_SPLIT_GAP = 0.03
# With these, a neuron whose sum is never positive does nothing, or nearly so.
_RECTIFIERS = ("relu", "silu")


def to_params(layers: Layers) -> Params:
    """Flax's form of the weights."""
    return {
        layer_name(number): {"kernel": matrix[:-1], "bias": matrix[-1]}
        for number, matrix in enumerate(layers, start=1)
    }


def to_layers(params: Params) -> Layers:
    """The inverse of `to_params`."""
    return tuple(jnp.vstack([each["kernel"], each["bias"]]) for _, each in sorted(params.items()))


def narrowed(architecture: Architecture, width: int | None) -> Architecture:
    """The architecture with no layer wider than `width`."""
    widths = tuple(min(full, width or full) for full in architecture.widths)
    return dataclasses.replace(architecture, widths=widths)


@partial(jax.jit, static_argnames=("architecture", "outputs"))
def initial_layers(
    architecture: Architecture, inputs: jax.Array, outputs: int, key: jax.Array
) -> Layers:
    """Random weights, with each neuron's bend placed on one of the sample `inputs`."""
    weight_key, anchor_key = jax.random.split(key)
    params = Network(architecture, outputs).init(weight_key, inputs)["params"]
    for number, width in enumerate(architecture.widths, start=1):
        sums = _sums(architecture, params, inputs)[number - 1]
        anchors = jax.random.randint(
            jax.random.fold_in(anchor_key, number), (width,), 0, len(inputs)
        )
        params[layer_name(number)]["bias"] = -sums[anchors, jnp.arange(width)]
    return to_layers(params)


def widen(layers: Layers, old: Architecture, new: Architecture, inputs: jax.Array) -> Layers:
    """Split neurons until the layers have their new widths, nearly keeping the function.

    A neuron becomes several whose bends lie side by side and that share its outgoing weights.
    Those that bend the output most are split most, and those that never fire are dropped.
    """
    sums = [np.asarray(each) for each in _sums(old, to_params(layers), inputs)]
    matrices = [np.asarray(matrix) for matrix in layers]
    bends = []
    for values, outgoing in zip(sums, matrices[1:], strict=True):
        active = (values > 0).mean(axis=0)
        strength = values.std(axis=0) * np.linalg.norm(outgoing[:-1], axis=1)
        alive = (active > 0) | (old.activation not in _RECTIFIERS)
        bends.append(np.sqrt(active * (1 - active) * strength) + 1e-9 * alive)
    if old.residual:
        # The two joined layers must be split alike.
        source, target = (number - 1 for number in old.residual)
        bends[source] = bends[target] = bends[source] + bends[target]
    for index, (bend, width) in enumerate(zip(bends, new.widths, strict=True)):
        copies = (bend > 0).astype(int)
        for _ in range(width - copies.sum()):
            copies[np.argmax(bend / np.maximum(copies, 1))] += 1
        parent = np.repeat(np.arange(len(bend)), copies)
        offsets = np.concatenate([np.arange(count) - (count - 1) / 2 for count in copies])
        offsets /= copies[parent]
        matrices[index] = matrices[index][:, parent]
        matrices[index][-1] += _SPLIT_GAP * offsets * sums[index].std(axis=0)[parent]
        outgoing = matrices[index + 1]
        matrices[index + 1] = np.vstack([outgoing[parent] / copies[parent, None], outgoing[-1]])
    return tuple(jnp.asarray(matrix, jnp.float32) for matrix in matrices)


@partial(jax.jit, static_argnames="architecture")
def _sums(architecture: Architecture, params: Params, inputs: jax.Array) -> list[jax.Array]:
    """What each hidden layer passes to its activation."""
    outputs = params[layer_name(len(architecture.widths) + 1)]["bias"].shape[0]
    _, captured = Network(architecture, outputs).apply(
        {"params": params}, inputs, capture_intermediates=True
    )
    sums = [
        captured["intermediates"][layer_name(number + 1)]["__call__"][0]
        for number in range(len(architecture.widths))
    ]
    if architecture.residual:
        source, target = architecture.residual
        sums[target - 1] += sums[source - 1]
    return sums
