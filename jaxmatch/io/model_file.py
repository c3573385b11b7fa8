"""Model files: one safetensors file, described in docs/model-files.md."""

import dataclasses
from importlib import resources
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.domain import Control, Domain, Model
from jaxmatch.io.atomic import PathLike
from jaxmatch.io.tensors import Tensors, read_tensors, write_tensors
from jaxmatch.models.accuracy import Accuracy
from jaxmatch.models.network import Architecture, layer_name
from jaxmatch.models.neural import NeuralModel, Scaling, TrainedNetwork
from jaxmatch.models.rational import RationalModel, Warp

FORMAT_VERSION = 1
BUNDLED = ("compact", "paper")

FittedModel = NeuralModel | RationalModel


def save_model(model: Model, path: PathLike) -> None:
    """Write a fitted model, with its inverse network if it has one. The write is atomic."""
    if not isinstance(model, FittedModel):
        raise ValueError(
            f"only models from fit or load_model can be saved, not a {type(model).__name__}; "
            "to store a circuit, fit a sweep of it: fit(grid_sweep(circuit, points=3))"
        )
    networks = {name: getattr(model, name, None) for name in ("network", "inverse")}
    description = {
        "kind": "neural" if isinstance(model, NeuralModel) else "rational",
        "band": model.domain.band,
        "controls": [dataclasses.asdict(control) for control in model.domain.controls],
        "architectures": {
            name: dataclasses.asdict(network.architecture)
            for name, network in networks.items()
            if network is not None
        },
    }
    tensors = {
        jax.tree_util.keystr(place, simple=True, separator="."): leaf
        for place, leaf in jax.tree.leaves_with_path(model)
    }
    if not all(np.isfinite(tensor).all() for tensor in tensors.values()):
        raise ValueError(f"cannot write {path}: the model holds values that are not finite")
    write_tensors(path, "model", FORMAT_VERSION, description, tensors)


def load_model(name_or_path: PathLike) -> FittedModel:
    """Read a model file, or a bundled model of the reference tuner: "compact" or "paper"."""
    if isinstance(name_or_path, str) and name_or_path in BUNDLED:
        bundled = resources.files("jaxmatch") / "weights" / f"{name_or_path}.safetensors"
        with resources.as_file(bundled) as path:
            return load_model(path)
    if not Path(name_or_path).exists():
        raise FileNotFoundError(
            f"{name_or_path}: no such model file; the bundled models are 'compact' and 'paper'"
        )
    description, tensors = read_tensors(name_or_path, "model", FORMAT_VERSION)
    try:
        return _model(description, tensors)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{name_or_path} is not a complete model file: {error!r}") from None


def _model(description: Any, tensors: Tensors) -> FittedModel:
    def part(kind: Any, prefix: str) -> Any:
        places = {field.name: f"{prefix}.{field.name}" for field in dataclasses.fields(kind)}
        return kind(
            **{name: jnp.asarray(tensors[at]) for name, at in places.items() if at in tensors}
        )

    def network(prefix: str) -> TrainedNetwork:
        architecture = Architecture(**description["architectures"][prefix])
        params = {
            layer: {
                key: jnp.asarray(tensors[f"{prefix}.params.{layer}.{key}"])
                for key in ("kernel", "bias")
            }
            for layer in map(layer_name, range(1, len(architecture.widths) + 2))
        }
        inputs, outputs = (part(Scaling, f"{prefix}.{end}_scaling") for end in ("input", "output"))
        history = jnp.asarray(tensors[f"{prefix}.history"])
        return TrainedNetwork(params, inputs, outputs, history, architecture)

    domain = Domain(description["band"], [Control(**each) for each in description["controls"]])
    accuracy = part(Accuracy, "accuracy")
    inverse = network("inverse") if "inverse" in description["architectures"] else None
    if description["kind"] == "neural":
        return NeuralModel(network("network"), accuracy, domain, inverse)
    warped = len(domain.controls) if "warps.0.smooth" in tensors else 0
    warps = tuple(part(Warp, f"warps.{index}") for index in range(warped))
    return RationalModel(jnp.asarray(tensors["coefficients"]), warps, accuracy, domain, inverse)
