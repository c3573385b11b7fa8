"""The tree of networks that results from terminating one port after another.

A network has the symmetric matrix M. Ending its last port k in the value x leaves the other ports
r with the Schur complement

    M' = M_rr − M_rk M_kr x / (1 + x M_kk)

A load ΓL is the value x = −ΓL. Words that agree in their first ports share that work, and the many
words at the leaves have only tiny matrices left. So a word costs about a dozen complex products,
however many bits it has.

Shapes: n ports, P frequencies, V values of one port, and W networks side by side. W is last, where
it vectorises.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Shaped

from jaxmatch.backend.pairs import Pair
from jaxmatch.domain import real_array


def terminated(
    m: Shaped[Pair, "n n P W"], *ports: Shaped[Pair, "V P"]
) -> Shaped[Pair, "r r P V*W"]:
    """M' of each network under each value. The value is the slower index of the result.

    Several `ports` are switched together: they are ended in turn, each by its own value.
    """
    m = m[:, :, :, None]
    for values in ports:
        x = jax.tree.map(lambda part: part.T[:, :, None], values)
        m_rr, m_rk, m_kk = m[:-1, :-1], m[:-1, -1], m[-1, -1]
        m = (m_rr - m_rk[:, None] * m_rk[None] * (x / (x * m_kk + 1))[None, None]).stored()
    return jax.tree.map(lambda part: part.reshape(*part.shape[:3], -1), m)


def leaf_powers(
    m: Shaped[Pair, "n n 1 W"], bits: list[Shaped[Pair, "2 1"]]
) -> list[Float[Array, " W"]]:
    """|Γ|² once the last n − 1 ports are `terminated`, in parts that lie end to end.

    These are the tree's widest levels. Written with M = N / d, they need no division,

        N' = N_rr p − x N_rk N_kr,   d' = p d,   where p = d + x N_kk

    and so compile to one kernel that stores nothing.
    """
    size = len(m.re)
    upper_triangle = {(a, b): m[a, b, 0] for a in range(size) for b in range(a, size)}
    nodes = [(upper_triangle, Pair.of(1))]
    for k, values in zip(range(size - 1, 0, -1), bits, strict=True):
        parents, nodes = nodes, []
        for x, (n, d) in itertools.product((values[0], values[1]), parents):
            p = x * n[k, k] + d
            reduced = {(a, b): n[a, b] * p - x * n[a, k] * n[b, k] for a, b in n if b < k}
            nodes.append((reduced, p * d))
    return [n[0, 0].power() / d.power() for n, d in nodes]


def argmin_of_groups(
    parts: list[Float[Array, " W"]], groups: int
) -> tuple[Float[Array, " groups"], Int[Array, " groups"]]:
    """Of costs laid end to end, the least among the places equal modulo `groups`, and its place.

    XLA's `argmin` does not vectorise, but its `min` does. Floats that are not negative sort as
    their bits do, with NaN last, so each cost's lowest bits give way to the number of its row.
    """
    rows = len(parts[0]) // groups
    row_bits = 2 ** (rows * len(parts) - 1).bit_length() - 1

    def tagged(number: int, costs: jax.Array) -> jax.Array:
        bits = jax.lax.bitcast_convert_type(abs(costs).astype(jnp.float32), jnp.int32)
        row = number * rows + jnp.arange(rows, dtype=jnp.int32)[:, None]
        return (bits.reshape(rows, groups) & ~row_bits) | row

    least = functools.reduce(jnp.minimum, itertools.starmap(tagged, enumerate(parts))).min(axis=0)
    places = (least & row_bits) * groups + jnp.arange(groups, dtype=jnp.int32)
    return real_array(jax.lax.bitcast_convert_type(least & ~row_bits, jnp.float32)), places
