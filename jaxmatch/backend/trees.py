"""Helpers for pytrees."""

from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

# The structure of a pytree, its static leaves with their places, and the structure's hash. Some
# versions of JAX find two dataclasses with the same fields equal, and only the hash differs.
Static = tuple[Any, tuple[tuple[int, Any], ...], int]

ARRAYS = (jax.Array, np.ndarray, np.number, np.bool_, float, complex)


@jax.tree_util.register_pytree_node_class
class Partitioned(Generic[T]):
    """A pytree that can pass through `jit` whatever its leaves are.

    Leaves of the `dynamic` types are traced. The others, such as the activation functions of an
    Equinox module, are static.
    """

    def __init__(self, arrays: list[Any], static: Static) -> None:
        self.arrays, self.static = arrays, static

    @staticmethod
    def of(tree: T, dynamic: tuple[type, ...] = ARRAYS) -> "Partitioned[T]":
        leaves, structure = jax.tree.flatten(tree)
        arrays, others = [], []
        for place, leaf in enumerate(leaves):
            if isinstance(leaf, dynamic) or is_traced(leaf):
                arrays.append(_afresh(leaf))
            else:
                others.append((place, leaf))
        return Partitioned(arrays, (structure, tuple(others), hash(structure)))

    def whole(self) -> T:
        """The pytree again."""
        structure, others, _ = self.static
        leaves = list(self.arrays)
        for place, leaf in others:
            leaves.insert(place, leaf)
        return structure.unflatten(leaves)

    def tree_flatten(self) -> tuple[list[Any], Static]:
        return self.arrays, self.static

    @classmethod
    def tree_unflatten(cls, static: Static, arrays: Any) -> "Partitioned[T]":
        return cls(list(arrays), static)


def _afresh(leaf: Any) -> Any:
    """JAX remembers a traced NumPy array's float32 copy by its identity, and would pass that copy
    to a program compiled under `enable_x64`. A view is another object, so it is converted anew.
    """
    return leaf.view() if isinstance(leaf, np.ndarray) else leaf


def is_traced(value: object) -> bool:
    """Whether a value is one of JAX's stand-ins, inside `jit`, `grad` or `vmap`."""
    return isinstance(value, jax.core.Tracer)


def select(condition: jax.Array, chosen: T, otherwise: T) -> T:
    """`jnp.where` over pytrees, with the condition on the leading axes."""

    def pick(first: jax.Array, second: jax.Array) -> jax.Array:
        trailing = (1,) * (jnp.ndim(second) - condition.ndim)
        return jnp.where(condition.reshape(condition.shape + trailing), first, second)

    return jax.tree.map(pick, chosen, otherwise)


def varying_like(tree: T, like: Any) -> T:
    """The same values, typed as differing between devices wherever a leaf of `like` does.

    Inside a caller's `shard_map`, a loop's first state must have the type of its later ones.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes or not jax.tree.leaves(like):
        return tree
    corners = [jnp.ravel(leaf)[:1] for leaf in jax.tree.leaves(like)]
    # Always true, which the compiler sees.
    true = jnp.concatenate([corner == corner for corner in corners]).any() | True
    return jax.tree.map(lambda leaf: jnp.where(true, leaf, leaf), tree)
