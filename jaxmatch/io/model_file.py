"""Model files: one safetensors file, described in docs/model-files.md."""

import dataclasses
import itertools
import typing
from importlib import resources
from pathlib import Path
from types import NoneType, UnionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.domain import Control, Domain, Model
from jaxmatch.fitting.kinds import KINDS
from jaxmatch.io.atomic import PathLike
from jaxmatch.io.tensors import Tensors, read_tensors, write_tensors
from jaxmatch.models.fitted import FittedModel
from jaxmatch.models.network import Architecture, layer_name
from jaxmatch.models.neural import TrainedNetwork

FORMAT_VERSION = 2
BUNDLED = ("compact", "paper")


def save_model(model: Model, path: PathLike) -> None:
    """Write a fitted model, with its inverse network if it has one. The write is atomic.

    Examples:
        >>> import tempfile
        >>> import jaxmatch as jm
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jm.save_model(jm.load_model("compact"), f"{folder}/tuner.safetensors")
        ...     jm.load_model(f"{folder}/tuner.safetensors").domain.names
        ('Cp', 'Cs')
    """
    if not isinstance(model, FittedModel):
        raise ValueError(
            f"only models from fit or load_model can be saved, not a {type(model).__name__}; "
            "to store a circuit, fit a sweep of it: fit(grid_sweep(circuit, points=3))"
        )
    description = {
        "kind": model.kind,
        "band": model.domain.band,
        "controls": [dataclasses.asdict(control) for control in model.domain.controls],
        "architectures": {
            name: dataclasses.asdict(network.architecture)
            for name, network in vars(model).items()
            if isinstance(network, TrainedNetwork)
        },
    }
    # Field by field, since a switched model's file has the network in its accuracy too.
    tensors = {
        jax.tree_util.keystr(place, simple=True, separator="."): leaf
        for place, leaf in jax.tree.leaves_with_path(vars(model))
    }
    if not all(np.isfinite(tensor).all() for tensor in tensors.values()):
        raise ValueError(f"cannot write {path}: the model holds values that are not finite")
    write_tensors(path, "model", FORMAT_VERSION, description, tensors)


def load_model(name_or_path: PathLike) -> FittedModel:
    """Read a model file, or a bundled model of the reference tuner: "compact" or "paper".

    Examples:
        >>> import jaxmatch as jm
        >>> print(jm.load_model("compact").domain)
        1.5 to 2 GHz; Cp 0 to 10 pF; Cs 0 to 10 pF
    """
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
    """Rebuild the kind's class, field by field, as the fields' types say."""
    domain = Domain(description["band"], [Control(**each) for each in description["controls"]])

    def stored(place: str) -> bool:
        return any(f"{name}.".startswith(f"{place}.") for name in tensors)

    def fields(kind: type, prefix: str, **known: object) -> Any:
        hints = typing.get_type_hints(kind, localns={"TrainedNetwork": TrainedNetwork})
        names = (field.name for field in dataclasses.fields(kind) if field.name not in known)
        return kind(**known, **{name: part(hints[name], prefix + name) for name in names})

    def part(kind: Any, place: str) -> Any:
        members = typing.get_args(kind)
        if typing.get_origin(kind) in (UnionType, typing.Union) and members[-1] is NoneType:
            return part(members[0], place) if stored(place) else None
        if typing.get_origin(kind) is tuple:
            places = itertools.takewhile(stored, (f"{place}.{n}" for n in itertools.count()))
            return tuple(part(members[0], each) for each in places)
        if kind is Domain:
            return domain
        if kind is TrainedNetwork:
            architecture = Architecture(**description["architectures"][place])
            params = {
                layer: {
                    key: part(jax.Array, f"{place}.params.{layer}.{key}")
                    for key in ("kernel", "bias")
                }
                for layer in map(layer_name, range(1, len(architecture.widths) + 2))
            }
            return fields(kind, f"{place}.", params=params, architecture=architecture)
        if isinstance(kind, type) and dataclasses.is_dataclass(kind):
            return fields(kind, f"{place}.")
        return jnp.asarray(tensors[place])

    return fields(KINDS[description["kind"]].model, "")
