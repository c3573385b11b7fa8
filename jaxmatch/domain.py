"""What a tuner can be set to, and the interface that every model of one has."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

# What the public calls take: scalars, nested lists, NumPy or JAX arrays.
ArrayLike = jax.typing.ArrayLike | Sequence[Any]
# For formulas that serve on the host and on the device alike.
AnyArray = TypeVar("AnyArray", jax.Array, np.ndarray)

# An edge that has been through float32, or was typed to seven digits, is still inside.
EDGE_TOLERANCE = 1e-6
# Float32 tells no more apart.
_MOST_LEVELS = 2**24


@dataclass(frozen=True)
class Control:
    """One adjustable quantity of a tuner.

    Attributes:
        name: What files and tables call it.
        lower: The smallest setting, in `unit`.
        upper: The largest setting, in `unit`.
        unit: The tuner's own unit, such as "pF", "V" or "steps".
        levels: For a stepped control, every setting it can take; kept as an ascending tuple.
    """

    name: str
    lower: float
    upper: float
    unit: str = ""
    levels: Sequence[float] | None = None

    def __post_init__(self) -> None:
        lower, upper = float(self.lower), float(self.upper)
        if not (math.isfinite(lower) and math.isfinite(upper) and lower < upper):
            raise ValueError(
                f"control {self.name!r} needs a finite range with lower < upper, "
                f"got {lower:g} to {upper:g}"
            )
        object.__setattr__(self, "lower", lower)
        object.__setattr__(self, "upper", upper)
        if self.levels is None:
            return
        check_level_count(self.name, level_count(self.levels), _MOST_LEVELS)
        levels = np.unique(np.asarray(self.levels, float))
        if levels.size == 0 or not np.all(abs(levels - self.middle) <= self.span / 2 + self.slack):
            raise ValueError(
                f"the levels of control {self.name!r} must be one or more values "
                f"from {lower:g} to {upper:g}, got {np.array2string(levels, threshold=8)}"
            )
        object.__setattr__(self, "levels", tuple(levels.clip(lower, upper).tolist()))

    @property
    def span(self) -> float:
        """The width of the range."""
        return self.upper - self.lower

    @property
    def middle(self) -> float:
        """The middle of the range."""
        return (self.lower + self.upper) / 2

    @property
    def slack(self) -> float:
        """How far past its range rounding may put a setting."""
        return EDGE_TOLERANCE * max(abs(self.lower), abs(self.upper))

    def __str__(self) -> str:
        steps = "" if self.levels is None else f" in {len(self.levels)} levels"
        return f"{self.name} {self.lower:g} to {self.upper:g} {self.unit}".rstrip() + steps


@jax.tree_util.register_static
@dataclass(frozen=True)
class Domain:
    """Where a model holds. Hashable, and static under `jax.jit`.

    Attributes:
        band: The lowest and highest frequency in Hz; equal for a one-frequency model.
        controls: The K controls, in the order of the last axis of a setting.
    """

    band: tuple[float, float]
    controls: Sequence[Control]

    def __post_init__(self) -> None:
        band = tuple(float(edge) for edge in np.ravel(self.band))
        if len(band) != 2 or not 0 <= band[0] <= band[1] < math.inf:
            raise ValueError(f"band must be (lowest, highest) in Hz, got {self.band}")
        controls = tuple(self.controls)
        if not controls or not all(isinstance(control, Control) for control in controls):
            raise ValueError(f"a domain needs one or more Control objects, got {controls}")
        object.__setattr__(self, "band", band)
        object.__setattr__(self, "controls", controls)
        if len(set(self.names)) < len(controls):
            raise ValueError(f"controls need different names, got {self.names}")

    @property
    def names(self) -> tuple[str, ...]:
        """The controls' names."""
        return tuple(control.name for control in self.controls)

    @property
    def lower(self) -> np.ndarray:
        """The smallest settings, `(K,)`."""
        return np.array([control.lower for control in self.controls])

    @property
    def upper(self) -> np.ndarray:
        """The largest settings, `(K,)`."""
        return np.array([control.upper for control in self.controls])

    def __str__(self) -> str:
        return "; ".join([describe_band(self.band), *map(str, self.controls)])


class Model(Protocol):
    """Any pytree with these two members is a model of a tuner.

    It may also have an `accuracy` with a `sigma`, the RMS error of S, which the status allows
    for. The manual's "Your own model" lists the other optional members, and shows how a wrapper
    passes them on.
    """

    @property
    def domain(self) -> Domain:
        """The band and the controls."""

    def s_params(self, frequency: ArrayLike, controls: ArrayLike) -> jax.Array:
        """Complex S, `(..., 2, 2)`, at `frequency` `(...)` in Hz and `controls` `(..., K)`."""


def level_count(levels: Sequence[float]) -> int:
    """How many there are, without listing a range."""
    return len(levels) if isinstance(levels, range) else np.size(levels)


def check_level_count(name: str, count: int | np.integer, most: int) -> None:
    """Refuse too many levels before they are listed, which would fill the memory."""
    if count > most:
        raise ValueError(
            f"control {name!r} has {count:,} levels, and the limit is {most:,}: steps so fine "
            "are as good as continuous, so give it no levels"
        )


def describe_band(band: tuple[float, float]) -> str:
    """A band as text, such as "1.5 to 2 GHz"."""
    scale, unit = next(
        (scale, unit)
        for scale, unit in ((1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz"), (1.0, "Hz"))
        if band[1] >= scale or unit == "Hz"
    )
    edges = band[:1] if band[0] == band[1] else band
    return " to ".join(f"{edge / scale:.7g}" for edge in edges) + f" {unit}"


def real_array(values: ArrayLike) -> jax.Array:
    """Values in JAX's default float type. Whole numbers of Hz would overflow int32."""
    return jnp.asarray(values, dtype=float)


def broadcast_state(
    domain: Domain, frequency: ArrayLike, controls: ArrayLike
) -> tuple[jax.Array, jax.Array]:
    """Check a model's arguments, and give them equal rank without repeating any work."""
    frequency, controls = real_array(frequency), real_array(controls)
    count = len(domain.controls)
    if count == 1 and controls.ndim == 0:
        controls = controls[None]
    if controls.shape[-1:] != (count,):
        raise ValueError(
            f"controls must have shape (..., {count}) for {', '.join(domain.names)}, "
            f"got {controls.shape}"
        )
    try:
        rank = len(np.broadcast_shapes(frequency.shape, controls.shape[:-1]))
    except ValueError:
        raise ValueError(
            f"frequency {frequency.shape} and controls {controls.shape} must broadcast "
            "as (...) and (..., K)"
        ) from None
    return (
        jax.lax.broadcast_to_rank(frequency, rank),
        jax.lax.broadcast_to_rank(controls, rank + 1),
    )


def in_band(domain: Domain, frequency: AnyArray) -> AnyArray:
    """Whether each frequency is in the band. NaN is not."""
    lowest, highest = domain.band
    return (frequency >= lowest * (1 - EDGE_TOLERANCE)) & (
        frequency <= highest * (1 + EDGE_TOLERANCE)
    )


def in_range(domain: Domain, controls: AnyArray) -> AnyArray:
    """Whether each setting `(..., K)` is within the controls' ranges. NaN is not."""
    inside: Any = True
    for index, control in enumerate(domain.controls):
        value = controls[..., index]
        inside &= (value >= control.lower - control.slack) & (
            value <= control.upper + control.slack
        )
    return inside


def nearest_setting(domain: Domain, controls: jax.Array) -> jax.Array:
    """The nearest setting `(..., K)` that the tuner can take: in range and on its levels."""
    columns = []
    for index, control in enumerate(domain.controls):
        column = jnp.clip(controls[..., index], control.lower, control.upper)
        if control.levels is not None:
            column = real_array(control.levels)[nearest_level(control.levels, column)]
        columns.append(column)
    return jnp.stack(columns, axis=-1)


def nearest_level(levels: Sequence[float] | None, values: AnyArray) -> AnyArray:
    """The index of the level that is nearest to each value; the lower one in a tie."""
    ladder = np.array(levels)
    steps = np.diff(ladder)
    if isinstance(values, np.ndarray):
        return np.searchsorted(ladder[:-1] + steps / 2, values)
    # A search compiles to a loop, which even levels do not need. The test holds in any unit.
    if len(steps) and np.ptp(steps) * len(steps) < EDGE_TOLERANCE * steps[0]:
        place = (values - float(ladder[0])) / float(steps[0])
        return jnp.clip(jnp.ceil(place - 0.5), 0, len(steps)).astype(jnp.int32)
    return jnp.searchsorted(real_array(ladder[:-1] + steps / 2), values).astype(jnp.int32)
