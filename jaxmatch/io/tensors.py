"""The safetensors container that model files and checkpoints share."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy

from jaxmatch.io.atomic import PathLike, write_atomically

Tensors = dict[str, np.ndarray]


def write_tensors(
    path: PathLike, kind: str, version: int, description: Any, tensors: Mapping[str, Any]
) -> None:
    """Store arrays with a JSON description, under a format name and version."""
    arrays = {name: np.array(tensor, order="C") for name, tensor in tensors.items()}
    text = json.dumps(description)
    metadata = {
        "format": f"jaxmatch {kind}",
        "format_version": str(version),
        "description": text,
        "sha256": _digest(text, arrays),
    }
    write_atomically(path, safetensors.numpy.save(arrays, metadata))


def read_tensors(
    path: PathLike, kind: str, newest_version: int, *, were_floats: bool = False
) -> tuple[Any, Tensors]:
    """The description and arrays of a file, or an error that says why it is not usable.

    The checksum of an older file leaves out the types. If all of its tensors `were_floats`, that is
    checked instead.
    """
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such {kind} file")
    if path.is_dir():
        raise ValueError(f"{path} is a folder; expected a jaxmatch {kind} file")
    try:
        with safetensors.safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            _check_format(path, metadata, kind, newest_version)
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, TypeError, AttributeError) as error:  # Or an alien type.
        raise ValueError(
            f"{path} is truncated, or is not a jaxmatch {kind} file (safetensors: {error})"
        ) from None
    text = metadata.get("description", "")
    if metadata.get("sha256") == _digest(text, arrays):
        return json.loads(text), arrays
    if metadata.get("sha256") != _digest(text, arrays, with_types=False):
        raise ValueError(f"{path} is damaged: its contents do not match their checksum")
    for name, array in arrays.items():
        if were_floats and not jnp.issubdtype(array.dtype, jnp.floating):
            raise ValueError(f"{path} is damaged: {name} has the type {array.dtype}, not a float")
    return json.loads(text), arrays


def _check_format(path: Path, metadata: dict[str, str], kind: str, newest_version: int) -> None:
    found, version = metadata.get("format", ""), metadata.get("format_version", "")
    if found != f"jaxmatch {kind}":
        what = f"a {found}" if found.startswith("jaxmatch ") else "a foreign safetensors file"
        raise ValueError(f"{path} is {what}, not a jaxmatch {kind} file")
    if not version.isdecimal() or int(version) < 1:
        raise ValueError(f"{path} is damaged: its format version is {version!r}")
    if int(version) > newest_version:
        raise ValueError(
            f"{path} has format version {version}, newer than the {newest_version} "
            "that this jaxmatch reads: upgrade jaxmatch"
        )


def _digest(text: str, arrays: Tensors, with_types: bool = True) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(arrays):
        kind = arrays[name].dtype.name if with_types else ""
        digest.update(f"{name}{arrays[name].shape}{kind}".encode())
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()
