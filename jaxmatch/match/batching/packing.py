"""A caller's arguments as one table of real numbers, a row for each scenario.

Outside `jit` NumPy broadcasts and pads, which compiles nothing and makes one transfer.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmatch.backend.pairs import Pair
from jaxmatch.domain import ArrayLike, Domain, describe_band, in_band, in_range
from jaxmatch.match.pipeline import Rows

# Neither part of a reflection is larger, but for the odd reading of a slightly active load.
_PLAUSIBLE = 1.5


class Layout(NamedTuple):
    """The table's columns: frequency, Re Γ and Im Γ for each point; limit; noise; the controls.

    Attributes:
        points: The frequencies that share one setting; None if each has its own.
        controls: K, or 0 if Γ is the load itself.
    """

    points: int | None
    controls: int

    def unpack(self, table: ArrayLike) -> Rows:
        width = self.points or 1
        frequency, re, im = (
            table[:, part * width : (part + 1) * width] if self.points else table[:, part]
            for part in range(3)
        )
        controls = table[:, 3 * width + 2 :] if self.controls else None
        return Rows(frequency, Pair(re, im), table[:, 3 * width], table[:, 3 * width + 1], controls)


class Packed(NamedTuple):
    """`table` has a row for each entry of an array of `shape`, and maybe padding after them."""

    table: Any
    layout: Layout
    shape: tuple[int, ...]


def pack(
    domain: Domain,
    frequency: ArrayLike,
    gamma: ArrayLike,
    limit: ArrayLike,
    noise: ArrayLike,
    controls: ArrayLike | None,
    across: bool,
    growth: int,
) -> Packed:
    """Check and broadcast the arguments. Concrete ones are padded to a power of `growth`."""
    frequency, gamma = _numbers("frequency", frequency), _numbers("gamma", gamma, "biufc")
    limit, noise = _numbers("limit", limit), _numbers("noise", noise)
    settings = [] if controls is None else _control_columns(domain, controls)
    columns = [frequency, gamma.real, gamma.imag, limit, noise, *settings]
    points = None
    if across:
        *shape, points = _common_shape(columns[:3], frequency, gamma, settings) or (1,)
        if not points:
            raise ValueError("one setting for several frequencies needs at least one frequency")
        spread = [_namespace([x]).broadcast_to(x, (*shape, points)) for x in columns[:3]]
        columns = spread + [x[..., None] for x in columns[3:]]
        leading = _common_shape([x[..., 0] for x in columns], frequency, gamma, settings)
    else:
        leading = _common_shape(columns, frequency, gamma, settings)
    layout, count = Layout(points, len(settings)), math.prod(leading)

    xp = _namespace(columns)
    if across or xp is not np:
        blocks = [x if across else x[..., None] for x in columns]
        blocks = [xp.broadcast_to(x, (*leading, x.shape[-1])).astype(float) for x in blocks]
        filled = xp.concatenate(blocks, axis=-1).reshape(count, sum(x.shape[-1] for x in blocks))
        total = padded_length(count, growth) if xp is np else max(count, 1)
        return Packed(xp.pad(filled, [(0, total - count), (0, 0)]), layout, leading)
    # Filled in place, by columns, in the device's type: for a fast solver every copy counts.
    real = jax.dtypes.canonicalize_dtype(np.float64)
    table = np.zeros((len(columns), padded_length(count, growth)), real)
    filled = table[:, :count].reshape(len(columns), *leading)
    with np.errstate(over="ignore"):
        for index, column in enumerate(columns):
            filled[index] = column
    return Packed(table.T, layout, leading)


def padded_length(count: int, growth: int, shortest: int = 16) -> int:
    """One, or `shortest` times a power of `growth`, so that few lengths are ever compiled."""
    length = 1 if count <= 1 else shortest
    while length < count:
        length *= growth
    return length


def surely_valid(domain: Domain, packed: Packed) -> bool:
    """True if no row of a concrete table is invalid or odd. Rows near an edge may give False."""
    table = packed.table[: math.prod(packed.shape)]
    lowest, highest = _column_bounds(domain, packed.layout, table.dtype)
    return np.count_nonzero((table >= lowest) & (table <= highest)) == table.size


@lru_cache(maxsize=64)
def _column_bounds(domain: Domain, layout: Layout, real: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    bounds = np.repeat(
        [domain.band, (-_PLAUSIBLE, _PLAUSIBLE), (-_PLAUSIBLE, _PLAUSIBLE)],
        layout.points or 1,
        axis=0,
    )
    ranges = [(each.lower, each.upper) for each in domain.controls[: layout.controls]]
    lowest, highest = np.array([*bounds, (1e-9, 1e9), (0, 1e9), *ranges], real).T
    return lowest, highest


def mostly_implausible(packed: Packed) -> bool:
    """Whether most reflections of a concrete table are too large to be reflections at all."""
    gamma = packed.layout.unpack(packed.table[: math.prod(packed.shape)]).gamma
    return bool(np.mean(np.fmax(abs(gamma.re), abs(gamma.im)) > _PLAUSIBLE) > 0.5)


def describe_bad_rows(domain: Domain, packed: Packed, invalid: int) -> str:
    """The warning for a batch with `invalid` bad rows."""
    count = math.prod(packed.shape)
    rows = packed.layout.unpack(packed.table[:count])
    with np.errstate(over="ignore", invalid="ignore"):
        finite = np.isfinite(packed.table[:count].astype(np.float32)).all(axis=1)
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
    if rows.controls is not None:
        ranges = "; ".join(map(str, domain.controls))
        causes[f"with a setting out of range ({ranges})"] = finite & ~in_range(
            domain, rows.controls
        )
    found = ", ".join(f"{mask.sum()} {cause}" for cause, mask in causes.items() if mask.any())
    return f"{invalid} of {count} rows are INVALID: {found or 'just past an edge of the domain'}"


def _numbers(name: str, values: ArrayLike, kinds: str = "biuf") -> Any:
    if not isinstance(values, jax.core.Tracer):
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


def _control_columns(domain: Domain, controls: ArrayLike) -> list[Any]:
    controls, count = _numbers("controls", controls), len(domain.controls)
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
            "the inputs, with noise and limit, must broadcast as (...), and controls as (..., K); "
            f"got frequency {frequency.shape}, gamma {gamma.shape}{controls}"
        ) from None


def _namespace(columns: list[Any]) -> Any:
    return jax.numpy if any(isinstance(column, jax.core.Tracer) for column in columns) else np
