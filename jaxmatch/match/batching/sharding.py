"""Spread a batch over devices. Each runs its own loops, and none waits for another in them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

# (shared, table, each column's index in the batch, the count of real ones) -> a row per column
Work = Callable[[Any, jax.Array, jax.Array, jax.Array], Any]


def spread(
    work: Work, shared: Any, table: jax.Array, count: jax.Array, mesh: Mesh | AbstractMesh | None
) -> Any:
    """Run `work` on the first `count` columns. Every device ends up with the whole result."""
    total = table.shape[1]
    if mesh is None:
        return work(shared, table, jnp.arange(total, dtype=jnp.int32), count)

    axes = mesh.explicit_axes or mesh.auto_axes
    size = math.prod(mesh.shape[axis] for axis in axes)
    lay_out = jax.sharding.reshard if mesh.explicit_axes else jax.lax.with_sharding_constraint
    whole, split = PartitionSpec(), PartitionSpec(None, axes)

    # Dealt like cards, so that neither the padding nor a run of hard rows lands on one device.
    depth = -(-total // size)
    dealt = jnp.pad(table.T, [(0, depth * size - total), (0, 0)]).reshape(depth, size, -1)

    def on_device(shared: Any, hand: jax.Array, count: jax.Array) -> Any:
        seat = jax.lax.axis_index(axes)
        index = jnp.arange(depth, dtype=jnp.int32) * size + seat
        results = work(shared, hand[:, 0].T, index, (count - seat + size - 1) // size)
        return jax.tree.map(lambda leaf: leaf[:, None], results)

    results = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(whole, split, whole),
        out_specs=split,
        axis_names=frozenset(axes),
        check_vma=False,
    )(shared, lay_out(dealt, NamedSharding(mesh, split)), count)

    def collect(leaf: jax.Array) -> jax.Array:
        return lay_out(leaf, NamedSharding(mesh, whole)).reshape(-1, *leaf.shape[2:])[:total]

    return jax.tree.map(collect, results)
