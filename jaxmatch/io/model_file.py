"""Model files: one safetensors file, described in docs/model-files.md."""

import dataclasses
import itertools
import typing
from collections.abc import Callable
from functools import partial
from importlib import resources
from pathlib import Path
from types import NoneType, UnionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.domain import Control, Domain, Model
from jaxmatch.fitting.kinds import KINDS
from jaxmatch.fitting.switched.design import combinations, is_large_bank
from jaxmatch.io.atomic import PathLike
from jaxmatch.io.tensors import Tensors, read_tensors, write_tensors
from jaxmatch.models.abilities import abilities, fitted_parts, is_model
from jaxmatch.models.fitted import FittedModel
from jaxmatch.models.modules import own_module
from jaxmatch.models.network import Architecture, layer_name
from jaxmatch.models.neural import TrainedNetwork

FORMAT_VERSION = 3
BUNDLED = ("compact", "paper")

# A user's module is known by its outputs on so many rows. Devices round them less than this apart.
_CHECK_ROWS, _CHECK_TOLERANCE = 16, 1e-4
_STATES_OF_A_CURVE = 100


class _WrongModule(ValueError):
    """The file is whole, but the module that it needs was not given."""


def save_model(model: Model, path: PathLike) -> None:
    """Write a fitted model, with its inverse network if it has one. The write is atomic.

    Of a Flax module of your own only the arrays are stored, and `load_model` needs it again.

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
            f"only models from fit or load_model can be saved, not a {type(model).__name__}"
            + _advice(model)
        )
    description = {
        "kind": model.kind,
        "band": model.domain.band,
        "controls": [dataclasses.asdict(control) for control in model.domain.controls],
        "architectures": {
            name: _described(network)
            for name, network in vars(model).items()
            if isinstance(network, TrainedNetwork)
        },
    }
    # Field by field, since a switched model's file has the network in its accuracy too.
    tensors = _by_name(vars(model))
    if not all(np.isfinite(tensor).all() for tensor in tensors.values()):
        raise ValueError(f"cannot write {path}: the model holds values that are not finite")
    write_tensors(path, "model", FORMAT_VERSION, description, tensors)


def load_model(name_or_path: PathLike, module: Any = None, *, inverse: Any = None) -> FittedModel:
    """Read a model file, or a bundled model of the reference tuner: "compact" or "paper".

    Args:
        name_or_path: The file, or the name.
        module: The Flax module of your own that was given to `fit` or `fit_inverse`. Its weights
            do not matter. One that does not compute what the saved one did is refused.
        inverse: The module of `fit_inverse`, if each of the two had its own.

    Examples:
        >>> import jaxmatch as jm
        >>> print(jm.load_model("compact").domain)
        1.5 to 2 GHz; Cp 0 to 10 pF; Cs 0 to 10 pF
    """
    if isinstance(name_or_path, str) and name_or_path in BUNDLED:
        bundled = resources.files("jaxmatch") / "weights" / f"{name_or_path}.safetensors"
        with resources.as_file(bundled) as path:
            return load_model(path, module, inverse=inverse)
    if not Path(name_or_path).exists():
        raise FileNotFoundError(
            f"{name_or_path}: no such model file; the bundled models are 'compact' and 'paper'"
        )
    description, tensors = read_tensors(name_or_path, "model", FORMAT_VERSION, were_floats=True)
    modules = {"network": module, "inverse": module if inverse is None else inverse}
    try:
        stored = description["architectures"].values()
        if (module, inverse) != (None, None) and not any("module" in each for each in stored):
            raise _WrongModule("holds no module of your own: load it without one")
        return _model(description, tensors, modules)
    except _WrongModule as error:
        raise ValueError(f"{name_or_path} {error}") from None
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{name_or_path} is not a complete model file: {error!r}") from None


def _advice(circuit: Model) -> str:
    """How to come by a model that can be saved."""
    if not is_model(circuit):
        return ""
    if held := fitted_parts(circuit):
        return f"; save the {type(held[0]).__name__} inside it, and wrap that again after loading"
    domain, count, levels = circuit.domain, "", ""
    if not (abilities(circuit).lumped or is_large_bank(domain)):
        count = f", {min(_STATES_OF_A_CURVE, combinations(domain))}"
    if any(control.levels for control in domain.controls):
        levels = ", levels={c.name: c.levels for c in circuit.domain.controls if c.levels}"
    sweep = f"simulate_sweep(circuit, suggest_states(circuit.domain{count}), 101)"
    return f"; to store a circuit, fit a sweep of it: fit({sweep}{levels})"


def _by_name(tree: Any) -> dict[str, Any]:
    places = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(place, simple=True, separator="."): leaf for place, leaf in places}


def _described(network: TrainedNetwork) -> dict[str, Any]:
    if isinstance(network.architecture, Architecture):
        return dataclasses.asdict(network.architecture)
    shape = _CHECK_ROWS, len(network.input_scaling.center)
    features = np.random.default_rng(0).uniform(-1, 1, shape).round(3)
    return {
        "module": network.architecture.name,
        "features": features.tolist(),
        "outputs": _outputs(network, features).tolist(),
    }


def _outputs(network: TrainedNetwork, features: Any) -> np.ndarray:
    return np.asarray(jax.jit(network.scaled)(np.asarray(features, np.float32)))


def _own_network(
    place: str, saved: Any, given: Any, tensors: Tensors, build: Callable[..., TrainedNetwork]
) -> TrainedNetwork:
    """The network of a user's module, which must have the saved one's arrays and its outputs."""
    keyword = "inverse" if place == "inverse" else "module"
    needs = f"holds the weights of a module {saved['module']} as its {place}"
    if (module := own_module(given)) is None:
        raise _WrongModule(
            f"{needs}, and no code: give that module again, in Python, as "
            f"load_model(path, {keyword}={saved['module']}(...))"
        )
    try:
        shapes = module.shapes(len(saved["features"][0]), len(saved["outputs"][0]))
    except ValueError as error:
        raise _WrongModule(f"{needs}, to be given as {keyword}=. {error}") from None
    blank = dict(zip(("params", "state"), shapes, strict=True))
    wanted = {name: leaf.shape for name, leaf in _by_name({place: blank}).items()}
    prefixes = tuple(f"{place}.{part}." for part in blank)
    found = {name: tensor.shape for name, tensor in tensors.items() if name.startswith(prefixes)}
    for name in sorted(wanted | found):
        if wanted.get(name) != found.get(name):
            raise _WrongModule(
                f"{needs}, but {name} is {found.get(name, 'absent')} in the file and "
                f"{wanted.get(name, 'absent')} in the given {module}"
            )
    arrays = jax.tree.unflatten(
        jax.tree.structure(blank), [jnp.asarray(tensors[n]) for n in wanted]
    )
    network = build(architecture=module, **arrays)
    off = abs(_outputs(network, saved["features"]) - saved["outputs"]).max()
    if not off < _CHECK_TOLERANCE:
        raise _WrongModule(
            f"{needs}, but with them the given {module} computes something else, off by {off:.1g}: "
            "look for another activation or setting"
        )
    return network


def _model(description: Any, tensors: Tensors, modules: dict[str, Any]) -> FittedModel:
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
            saved, build = description["architectures"][place], partial(fields, kind, f"{place}.")
            if "module" in saved:
                return _own_network(place, saved, modules[place], tensors, build)
            architecture = Architecture(**saved)
            params = {
                layer: {
                    key: part(jax.Array, f"{place}.params.{layer}.{key}")
                    for key in ("kernel", "bias")
                }
                for layer in map(layer_name, range(1, len(architecture.widths) + 2))
            }
            return build(params=params, architecture=architecture, state=None)
        if isinstance(kind, type) and dataclasses.is_dataclass(kind):
            return fields(kind, f"{place}.")
        return jnp.asarray(tensors[place])

    return fields(KINDS[description["kind"]].model, "")
