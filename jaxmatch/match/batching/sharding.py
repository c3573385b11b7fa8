"""Spread a batch over devices. Each runs its own loops, and none waits for another in them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmatch.backend.mesh import AXIS

# (shared, rows, each row's index in the batch, the count of real rows) -> one result per row
Work = Callable[[Any, Any, jax.Array, jax.Array], Any]


def spread(work: Work, shared: Any, rows: jax.Array, count: jax.Array, mesh: Mesh | None) -> Any:
    """Run `work` on the first `count` rows. Every device ends up with the whole result."""
    total = len(rows)
    if mesh is None:
        return work(shared, rows, jnp.arange(total, dtype=jnp.int32), count)

    # Dealt like cards, so that neither the padding nor a run of hard rows lands on one device.
    depth = -(-total // mesh.size)
    dealt = jnp.pad(rows, [(0, depth * mesh.size - total), (0, 0)]).reshape(depth, mesh.size, -1)

    def on_device(shared: Any, hand: jax.Array, count: jax.Array) -> Any:
        seat = jax.lax.axis_index(AXIS)
        index = jnp.arange(depth, dtype=jnp.int32) * mesh.size + seat
        results = work(shared, hand[:, 0], index, (count - seat + mesh.size - 1) // mesh.size)
        return jax.tree.map(lambda leaf: leaf[:, None], results)

    whole, split = PartitionSpec(), PartitionSpec(None, AXIS)
    results = jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, split, whole), out_specs=split, check_vma=False
    )(shared, dealt, count)

    def collect(leaf: jax.Array) -> jax.Array:
        leaf = jax.lax.with_sharding_constraint(leaf, NamedSharding(mesh, whole))
        return leaf.reshape(-1, *leaf.shape[2:])[:total]

    return jax.tree.map(collect, results)
