"""Where a call runs and where its result goes: by `devices=`, or else where its inputs are."""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec, Sharding

from jaxmatch.backend.compiler import is_tracing
from jaxmatch.backend.mesh import Devices, device_mesh, replicate
from jaxmatch.backend.trees import is_traced

Result = TypeVar("Result")


class Placement(NamedTuple):
    """The default is JAX's default device.

    Attributes:
        mesh: The devices that share the batch.
        home: How the result is laid out. An input that has the batch's shape gives its own.
    """

    mesh: Mesh | AbstractMesh | None = None
    home: NamedSharding | None = None

    @property
    def platform(self) -> str:
        if isinstance(self.mesh, Mesh):
            return self.mesh.devices.flat[0].platform
        return jax.default_backend()

    @property
    def explicit(self) -> bool:
        """Whether shardings are a part of the arrays' types, so that JAX will not choose them."""
        return self.mesh is not None and bool(self.mesh.explicit_axes)

    def gathered(self, tree: Any) -> Any:
        """The pytree with its traced leaves whole on every device, as explicit sharding needs."""
        if self.mesh is None or not self.explicit:
            return tree
        whole = NamedSharding(self.mesh, PartitionSpec())
        return jax.tree.map(lambda x: jax.sharding.reshard(x, whole) if is_traced(x) else x, tree)

    def scattered(self, result: Result) -> Result:
        """The result, laid out again as the inputs were before `gathered`."""
        return jax.sharding.reshard(result, self.home) if self.explicit else result

    def put(self, result: Result) -> Result:
        """A result from the host, on its devices."""
        if self.home is None or self.home.is_fully_addressable:
            return jax.device_put(result, self.home)
        assert isinstance(self.home.mesh, Mesh)
        return replicate(result, self.home.mesh)


def place(devices: Devices | None, inputs: list[Any], leaves: list[Any]) -> Placement:
    """The placement for a call's array inputs, and the leaves of its model."""
    mesh = None if devices is None else device_mesh(devices)
    arrays, context = inputs + leaves, jax.sharding.get_abstract_mesh()
    traced = any(map(is_traced, arrays))
    if mesh is None and context.empty and jax.device_count() == 1 and not traced:
        return Placement()
    found = next(filter(None, map(_sharding, arrays)), None)
    if traced or is_tracing():
        return _place_traced(mesh, context, found)
    if not context.empty:
        # Older versions show the devices of `jax.set_mesh` only through a new array.
        found = jax.device_put(np.zeros(()), PartitionSpec()).sharding
    if mesh is None:
        usual = jax.config.values["jax_default_device"] or jax.devices()[0]
        if found is None or found.device_set == {usual}:
            return Placement(None, found if isinstance(found, NamedSharding) else None)
        mesh = device_mesh(sorted(found.device_set, key=lambda device: device.id))
    # Arrays combine only on one mesh, so the result takes the caller's if the devices agree.
    if isinstance(found, NamedSharding) and found.device_set == set(mesh.devices.flat):
        return Placement(mesh, found)
    return Placement(mesh, NamedSharding(mesh, PartitionSpec()))


def for_shape(placement: Placement, inputs: list[Any], shape: tuple[int, ...]) -> Placement:
    """The placement, with the result split as an input is whose leading axes are the batch's."""
    if placement.home is None:
        return placement
    mesh, spec = placement.home.mesh, PartitionSpec()
    for each in inputs:
        sharding = _sharding(each)
        if isinstance(sharding, NamedSharding) and each.shape[: len(shape)] == shape:
            parts = tuple(sharding.spec)[: len(shape)]
            if sharding.mesh == mesh and any(parts):
                spec = PartitionSpec(*parts)
                break
    return placement._replace(home=NamedSharding(mesh, spec))


def _place_traced(mesh: Mesh | None, context: AbstractMesh, found: Sharding | None) -> Placement:
    if context.manual_axes:
        if mesh is not None:
            raise ValueError("inside shard_map each device matches its own rows: leave devices out")
        return Placement()
    theirs: Any = context
    if context.empty and isinstance(found, NamedSharding) and found.mesh.explicit_axes:
        theirs = found.mesh
    if theirs.empty or (mesh is None and not theirs.explicit_axes):
        return Placement(mesh)
    if mesh is not None and mesh.size != theirs.size:
        raise ValueError(
            f"devices lists {mesh.size} devices, but the surrounding jit runs on a mesh of "
            f"{theirs.size}: pass that mesh's devices, or leave devices out"
        )
    return Placement(theirs, NamedSharding(theirs, PartitionSpec()))


def _sharding(value: Any) -> Sharding | None:
    """Where an array was put on purpose."""
    if is_traced(value):
        sharding = jax.typeof(value).sharding
        return None if sharding.mesh.empty else sharding
    return value.sharding if isinstance(value, jax.Array) and value.committed else None
