"""The one-dimensional device mesh that matching and training share."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxmatch.domain import ArrayLike

AXIS = "devices"

Devices = Sequence[Any]


def device_mesh(devices: Devices) -> Mesh:
    """A mesh over these devices, in their order."""
    listed = list(devices) if isinstance(devices, Sequence | np.ndarray) else []
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise ValueError(f"devices must be a list such as jax.devices(), got {devices!r}")
    if len(set(listed)) < len(listed):
        raise ValueError(f"devices lists one device twice: {devices!r}")
    return Mesh(np.array(listed), (AXIS,), axis_types=(AxisType.Auto,))


def replicate(tree: Any, mesh: Mesh) -> Any:
    """Put a copy on every device. Across hosts, each host must pass the same values."""
    everywhere = NamedSharding(mesh, PartitionSpec())

    def put(leaf: ArrayLike) -> jax.Array:
        if everywhere.is_fully_addressable or not getattr(leaf, "is_fully_addressable", True):
            return jax.device_put(leaf, everywhere)
        return jax.make_array_from_process_local_data(everywhere, np.asarray(leaf))

    return jax.tree.map(put, tree)
