"""A caller's arguments as one table of real numbers, a column for each scenario.

Outside `jit` NumPy broadcasts them, which compiles nothing and makes one transfer.
"""

import math
import warnings
from functools import lru_cache
from itertools import accumulate, islice, pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.backend.trees import is_traced
from jaxmatch.domain import Domain
from jaxmatch.rows import (
    PLAUSIBLE,
    Lines,
    Rows,
    checks,
    common_shape,
    describe_bad_rows,
    join,
    split,
)

# A caller's arguments, by the names of the fields of `Rows`.
Inputs = dict[str, Any]

_CHECKS = checks(Rows)


class Layout(NamedTuple):
    """The table has a block for each line of each input, of one row or one for each point.

    Attributes:
        points: The frequencies that share one setting; None if each has its own.
        inputs: The name of each field of `Rows` that was given, and its number of lines.
    """

    points: int | None
    inputs: tuple[tuple[str, int], ...]

    def height(self, name: str) -> int:
        """The rows in each block of an input."""
        return self.points if self.points and _CHECKS[name].per_point else 1

    def heights(self) -> list[int]:
        """The rows in every block."""
        return [self.height(name) for name, count in self.inputs for _ in range(count)]

    def unpack(self, table: Any) -> Rows:
        """The rows of a table, or of a list of its blocks."""
        if not isinstance(table, list):
            table = [table[top:end] for top, end in pairwise(accumulate(self.heights(), initial=0))]
        blocks, lines = iter(table), {}
        for name, count in self.inputs:
            across = self.points and _CHECKS[name].per_point
            lines[name] = [block.T if across else block[0] for block in islice(blocks, count)]
        return join(Rows, lines)


class Packed(NamedTuple):
    """`table` has a column for each entry of an array of `shape`.

    Traced arguments stay a list of its blocks, so that a derivative sees which of them move.
    """

    table: Any
    layout: Layout
    shape: tuple[int, ...]


def pack(domain: Domain, inputs: Inputs, across: bool) -> Packed:
    """Check and broadcast the inputs."""
    lines = split(Rows, domain, inputs)
    traced = any(is_traced(own[0]) for own in lines.values())
    if across:
        points, shape, lines = _with_points_first(lines, jnp if traced else np)
    else:
        points, shape = None, common_shape({name: own[0].shape for name, own in lines.items()})
    layout = Layout(points, tuple((name, len(own)) for name, own in lines.items()))
    heights, count = layout.heights(), math.prod(shape)
    blocks = zip((line for own in lines.values() for line in own), heights, strict=True)

    real = jax.dtypes.canonicalize_dtype(np.float64)
    if traced:
        filled = [
            jnp.broadcast_to(block.astype(real), (height, *shape)).reshape(height, count)
            for block, height in blocks
        ]
        return Packed(filled, layout, shape)
    # Filled in place, in the device's type: for a fast solver every copy counts.
    table, top = np.empty((sum(heights), *shape), real), 0
    with np.errstate(over="ignore"):
        for block, height in blocks:
            table[top : top + height] = block
            top += height
    return Packed(table.reshape(len(table), count), layout, shape)


def warn_of_bad_rows(domain: Domain, packed: Packed, status: jax.Array | np.ndarray) -> None:
    """Give one warning for a concrete table's invalid rows, or for reflections that are none."""
    # Judged from the table first, so that a clean batch need not wait for the device.
    lowest, highest = _bounds(domain, packed.layout, packed.table.dtype)
    if np.count_nonzero((packed.table >= lowest) & (packed.table <= highest)) == packed.table.size:
        return
    rows = packed.layout.unpack(packed.table)
    if message := describe_bad_rows(domain, rows, np.asarray(status).ravel()):
        warnings.warn(message, stacklevel=4)
    elif np.mean(np.fmax(abs(rows.gamma.re), abs(rows.gamma.im)) > PLAUSIBLE) > 0.5:
        warnings.warn(
            "most reflections are far outside the unit circle: they must be complex reflection "
            "coefficients at 50 ohm, not impedances or dB",
            stacklevel=4,
        )


def _with_points_first(
    lines: dict[str, Lines], xp: Any
) -> tuple[int, tuple[int, ...], dict[str, Lines]]:
    """P, the batch's shape, and the lines, with those that have a last axis of P as `(P, ...)`."""
    shapes = {name: own[0].shape for name, own in lines.items()}
    swept = {name: shapes[name] for name in lines if _CHECKS[name].per_point}
    points = (common_shape(swept) or (1,))[-1]
    if not points:
        raise ValueError("one setting for several frequencies needs at least one frequency")
    shape = common_shape(shapes | {name: own[:-1] for name, own in swept.items()})
    moved = {
        name: [xp.moveaxis(xp.broadcast_to(x, (*shape, points)), -1, 0) for x in lines[name]]
        for name in swept
    }
    return points, shape, lines | moved


@lru_cache(maxsize=64)
def _bounds(domain: Domain, layout: Layout, real: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    bounds = [each for name, _ in layout.inputs for each in _CHECKS[name].bounds(domain)]
    lowest, highest = np.repeat(np.array(bounds, real), layout.heights(), axis=0).T
    return lowest[:, None], highest[:, None]
