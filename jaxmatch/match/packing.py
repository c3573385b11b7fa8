"""A caller's arguments as one table of real numbers, a column for each scenario.

Outside `jit` NumPy broadcasts them, which compiles nothing and makes one transfer.
"""

import math
import warnings
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmatch.backend.pairs import Pair
from jaxmatch.backend.trees import is_traced
from jaxmatch.domain import Domain, describe_band, in_band, in_range
from jaxmatch.match.pipeline import Rows
from jaxmatch.result import Status

# Neither part of a reflection is larger, but for the odd reading of a slightly active load.
PLAUSIBLE = 1.5


class Layout(NamedTuple):
    """The table's lines: frequency, Re Γ and Im Γ for each point; limit; noise; the controls;
    and the tolerance.

    Attributes:
        points: The frequencies that share one setting; None if each has its own.
        controls: K, or 0 if Γ is the load itself.
        tolerance: Whether there is one. A call without it pays nothing for it.
    """

    points: int | None
    controls: int
    tolerance: bool

    def unpack(self, table: Any) -> Rows:
        """The rows of a table, or of a list of its blocks."""
        if not isinstance(table, list):
            width = self.points or 1
            edges = [0, width, 2 * width, *range(3 * width, len(table) + 1)]
            table = [table[first:last] for first, last in pairwise(edges)]
        frequency, re, im = (block.T if self.points else block[0] for block in table[:3])
        limit, noise, *others = (block[0] for block in table[3:])
        xp: Any = np if isinstance(limit, np.ndarray) else jax.numpy
        controls = xp.stack(others[: self.controls], axis=-1) if self.controls else None
        tolerance = others[-1] if self.tolerance else None
        return Rows(frequency, Pair(re, im), limit, noise, controls, tolerance)


class Packed(NamedTuple):
    """`table` has a column for each entry of an array of `shape`.

    Traced arguments stay a list of its blocks, so that a derivative sees which of them move.
    """

    table: Any
    layout: Layout
    shape: tuple[int, ...]


def pack(domain: Domain, inputs: list[Any], across: bool) -> Packed:
    """Check and broadcast the frequency, Γ, limit, noise, tolerance and controls. The last two
    may be None."""
    frequency, gamma, limit, noise, tolerance, controls = inputs
    frequency, gamma = numbers("frequency", frequency), numbers("gamma", gamma, "biufc")
    limit, noise = numbers("limit", limit), numbers("noise", noise)
    settings = [] if controls is None else control_columns(domain, controls)
    each_point, lines = [frequency, gamma.real, gamma.imag], [limit, noise, *settings]
    lines += [] if tolerance is None else [numbers("tolerance", tolerance)]
    traced = any(map(is_traced, each_point + lines))
    xp: Any = jax.numpy if traced else np
    points = None
    if across:
        *shape, points = _common_shape(each_point, frequency, gamma, settings) or (1,)
        if not points:
            raise ValueError("one setting for several frequencies needs at least one frequency")
        each_point = [xp.moveaxis(xp.broadcast_to(x, (*shape, points)), -1, 0) for x in each_point]
        leading = _common_shape([each_point[0][0], *lines], frequency, gamma, settings)
        spare = (1,) * (len(leading) - len(shape))
        blocks = [x.reshape(points, *spare, *shape) for x in each_point] + lines
    else:
        blocks = each_point + lines
        leading = _common_shape(blocks, frequency, gamma, settings)
    layout = Layout(points, len(settings), tolerance is not None)
    heights = [points or 1] * 3 + [1] * len(lines)

    real = jax.dtypes.canonicalize_dtype(np.float64)
    count = math.prod(leading)
    if traced:
        filled = [
            xp.broadcast_to(block.astype(real), (height, *leading)).reshape(height, count)
            for block, height in zip(blocks, heights, strict=True)
        ]
        return Packed(filled, layout, leading)
    # Filled in place, in the device's type: for a fast solver every copy counts.
    table, first = np.empty((sum(heights), *leading), real), 0
    with np.errstate(over="ignore"):
        for block, height in zip(blocks, heights, strict=True):
            table[first : first + height] = block
            first += height
    return Packed(table.reshape(len(table), count), layout, leading)


def warn_of_bad_rows(domain: Domain, packed: Packed, status: jax.Array) -> None:
    """Give one warning for a concrete table's invalid rows, or for reflections that are none."""
    # Judged from the table first, so that a clean batch need not wait for the device.
    lowest, highest = _bounds(domain, packed.layout, packed.table.dtype)
    if np.count_nonzero((packed.table >= lowest) & (packed.table <= highest)) == packed.table.size:
        return
    gamma = packed.layout.unpack(packed.table).gamma
    if invalid := int(np.count_nonzero(np.asarray(status) == Status.INVALID.value)):
        warnings.warn(_describe_bad_rows(domain, packed, invalid), stacklevel=4)
    elif np.mean(np.fmax(abs(gamma.re), abs(gamma.im)) > PLAUSIBLE) > 0.5:
        warnings.warn(
            "most reflections are far outside the unit circle: they must be complex reflection "
            "coefficients at 50 ohm, not impedances or dB",
            stacklevel=4,
        )


@lru_cache(maxsize=64)
def _bounds(domain: Domain, layout: Layout, real: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    bounds = np.repeat(
        [domain.band, (-PLAUSIBLE, PLAUSIBLE), (-PLAUSIBLE, PLAUSIBLE)],
        layout.points or 1,
        axis=0,
    )
    ranges = [(each.lower, each.upper) for each in domain.controls[: layout.controls]]
    ranges += [(0, 1e9)] * layout.tolerance
    lowest, highest = np.array([*bounds, (1e-9, 1e9), (0, 1e9), *ranges], real).T
    return lowest[:, None], highest[:, None]


def _describe_bad_rows(domain: Domain, packed: Packed, invalid: int) -> str:
    """The warning for a batch with `invalid` bad rows."""
    count = math.prod(packed.shape)
    rows = packed.layout.unpack(packed.table)
    with np.errstate(over="ignore", invalid="ignore"):
        finite = np.isfinite(packed.table.astype(np.float32)).all(axis=0)
        finite &= np.isfinite(np.float32(rows.gamma.power())).reshape(count, -1).all(axis=1)
    frequency = rows.frequency.reshape(count, -1)
    outside = finite & ~in_band(domain, frequency).all(axis=1)
    band = f"out of the band of {describe_band(domain.band)}"
    for unit, scale in (("GHz", 1e9), ("MHz", 1e6), ("kHz", 1e3)):
        if in_band(domain, frequency[outside] * scale).any():
            band += f" (the frequency looks like {unit}, but must be in Hz)"
    causes = {
        "not finite": ~finite,
        band: outside,
        "with a negative noise or a limit that is not positive": finite
        & ((rows.noise < 0) | (rows.limit <= 0)),
    }
    if rows.tolerance is not None:
        causes["with a negative tolerance"] = finite & (rows.tolerance < 0)
    if rows.controls is not None:
        ranges = "; ".join(map(str, domain.controls))
        causes[f"with a setting out of range ({ranges})"] = finite & ~in_range(
            domain, rows.controls
        )
    found = ", ".join(f"{mask.sum()} {cause}" for cause, mask in causes.items() if mask.any())
    return f"{invalid} of {count} rows are INVALID: {found or 'just past an edge of the domain'}"


def numbers(name: str, values: Any, kinds: str = "biuf") -> Any:
    if not is_traced(values):
        try:
            values = np.asarray(values)
        except jax.errors.TracerArrayConversionError:
            values = jax.numpy.asarray(values)
        except ValueError as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if values.dtype.kind not in kinds and not jax.numpy.issubdtype(values.dtype, np.floating):
        wanted = "numbers" if "c" in kinds else "real numbers"
        raise ValueError(f"{name} must hold {wanted}, got {values.dtype}")
    return values


def control_columns(domain: Domain, controls: Any) -> list[Any]:
    controls, count = numbers("controls", controls), len(domain.controls)
    if count == 1 and controls.ndim == 0:
        return [controls]
    if controls.shape[-1:] != (count,):
        raise ValueError(
            f"controls must have shape (..., {count}) for {', '.join(domain.names)}, "
            f"got {controls.shape}"
        )
    return [controls[..., index] for index in range(count)]


def _common_shape(columns: list[Any], frequency: Any, gamma: Any, settings: list[Any]) -> Any:
    shapes = {column.shape for column in columns} - {()}
    try:
        return np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
    except ValueError:
        controls = f", controls {(*settings[0].shape, len(settings))}" if settings else ""
        raise ValueError(
            "the inputs, with noise, tolerance and limit, must broadcast as (...), and controls "
            f"as (..., K); got frequency {frequency.shape}, gamma {gamma.shape}{controls}"
        ) from None
