"""Rational models and networks as the tables that their C files read."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.models.network import Architecture, layer_name
from jaxmatch.models.neural import NeuralModel, TrainedNetwork
from jaxmatch.models.rational import RationalModel

# By its name in C: an array, or a macro's number or text.
Tables = dict[str, Any]

# `dense` finds so many outputs at once.
_BLOCK = 4


class Kind(NamedTuple):
    """A model's tables, and roughly the multiplications that S takes at one setting."""

    tables: Tables
    work: int


def offsets(counts: Iterable[int]) -> np.ndarray:
    """Where each of several runs starts when they lie end to end, and where the last one ends."""
    return np.cumsum([0, *counts])


def series(coefficients: Any) -> np.ndarray:
    """Chebyshev series `(terms, ..., 2)` as complex `(..., terms)`."""
    return np.moveaxis(np.asarray(coefficients, float) @ [1, 1j], 0, -1)


def rational(model: RationalModel) -> Kind:
    """For tuner_rational.h."""
    coefficients = series(model.coefficients).swapaxes(0, 1)
    tables: Tables = {
        "COEFFICIENT_TERMS": coefficients.shape[-1],
        "COEFFICIENTS": coefficients,
        "WARPED": not model.lumped,
    }
    work = 4 * coefficients[..., 0].size
    if model.lumped:
        return Kind(tables, work)
    smooth = [series(warp.smooth) for warp in model.warps]
    steps = [series(warp.steps) for warp in model.warps]
    length, terms = max(map(len, smooth)), max(each.shape[1] for each in smooth + steps)
    tables |= {
        "WARP_TERMS": terms,
        "WARP_LENGTH": length,
        "WARPS": np.stack([_padded(each, length, terms) for each in smooth]),
        "FIRST_STEP": offsets(map(len, steps)),
        "STEPS": np.vstack([_padded(each, len(each), terms) for each in steps]),
    }
    return Kind(tables, work + 4 * length * len(smooth))


def neural(model: NeuralModel) -> Kind:
    """tuner_neural.h has no tables beyond `network_tables`."""
    return Kind({}, model.network.parameter_count)


def network_tables(forward: TrainedNetwork | None, inverse: TrainedNetwork | None) -> Tables:
    """For tuner_network.h."""
    tables = _one_network("FORWARD", forward) | _one_network("INVERSE", inverse)
    widest = max(*tables["FORWARD_WIDTHS"], *tables["INVERSE_WIDTHS"])
    shapes = [_architecture(each) for each in (forward, inverse) if each]
    skipped = [shape.widths[shape.residual[0] - 1] for shape in shapes if shape.residual]
    return tables | {
        "WIDEST": _in_blocks(int(widest)),
        "HAS_RESIDUAL": bool(skipped),
        "WIDEST_SKIPPED": max(skipped, default=1),
    }


def _architecture(network: TrainedNetwork) -> Architecture:
    if not isinstance(network.architecture, Architecture):
        raise ValueError(
            f"cannot export a network made from your own Flax module ({network.architecture}), "
            "since its code has no C: train a jaxmatch.Architecture instead"
        )
    return network.architecture


def _one_network(prefix: str, network: TrainedNetwork | None) -> Tables:
    widths, weights, residual, activation = [0], [np.zeros(0)], None, "relu"
    if network is not None:
        shape = _architecture(network)
        inputs, outputs = (
            np.stack([each.center, each.half_range], axis=1, dtype=float)
            for each in (network.input_scaling, network.output_scaling)
        )
        widths = [len(inputs), *shape.widths, len(outputs)]
        layers = [_blocks(network.params[layer_name(n)]) for n in range(1, len(widths))]
        weights, residual, activation = [inputs, *layers, outputs], shape.residual, shape.activation
    return {
        f"{prefix}_LAYERS": len(widths) - 1,
        f"{prefix}_ACTIVATION": f"apply_{activation}",
        f"{prefix}_WIDTHS": np.array(widths),
        f"{prefix}_RESIDUAL": np.array(residual or (0, 0)),
        f"{prefix}_WEIGHTS": np.concatenate([each.ravel() for each in weights]),
    }


def _blocks(layer: dict[str, Any]) -> np.ndarray:
    """A layer's biases and weights, `(blocks, 1 + inputs, _BLOCK)`."""
    rows = np.vstack([np.asarray(layer[name], np.float32) for name in ("bias", "kernel")])
    rows = _padded(rows, len(rows), _in_blocks(rows.shape[1]))
    return rows.reshape(len(rows), -1, _BLOCK).swapaxes(0, 1)


def _in_blocks(width: int) -> int:
    return _BLOCK * math.ceil(width / _BLOCK)


def _padded(table: np.ndarray, rows: int, columns: int) -> np.ndarray:
    return np.pad(table, [(0, rows - table.shape[0]), (0, columns - table.shape[1])])
