"""A row's named inputs, and their checks.

A row is a `NamedTuple` whose every field is annotated with a `Check`. That one line says how the
input is taken from the caller, when it is usable, what stands in for it when it is not, and what
the warning says. A field with the default None is optional, and costs nothing when it is absent.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, ClassVar, NamedTuple, TypeVar, get_type_hints

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.backend.pairs import Pair
from jaxmatch.backend.trees import is_traced, select
from jaxmatch.domain import Domain, describe_band, in_band, in_range, real_array
from jaxmatch.result import Status

# No reflection is larger, not even the odd reading of a slightly active load.
PLAUSIBLE = 1.5
# The ends of float32, so that "above 0" and "finite" are closed ranges like any other.
POSITIVE, FINITE = float(np.finfo(np.float32).tiny), float(np.finfo(np.float32).max)
# A reflection up to this has a finite square.
_SQUARABLE = 1e19
# A source on the rim gives no power, and nearer to it than this float32 loses 1 - |T|².
LARGEST_TARGET = 0.9999

Row = TypeVar("Row", bound=NamedTuple)
# An input as real arrays of one shape, its lines: one for a number, two for Γ, K for a setting.
Lines = list[Any]


@dataclass(frozen=True)
class Check:
    """A real input. Its methods take NumPy and JAX arrays alike.

    Attributes:
        fault: What the warning says of the rows in which it is finite, but not usable.
        lowest: The least usable value.
        highest: The largest.
    """

    fault: str = ""
    lowest: float = 0.0
    highest: float = FINITE
    # Where one setting serves P frequencies, whether there is a value for each of them.
    per_point: ClassVar[bool] = False

    def split(self, domain: Domain, name: str, given: Any) -> Lines:
        """The lines of a caller's argument. A wrong type or shape is refused."""
        return [numbers(name, given)]

    def join(self, lines: Lines) -> Any:
        """The row's field, from its lines."""
        return lines[0]

    def bounds(self, domain: Domain) -> list[tuple[float, float]]:
        """For each line, a range within which it needs no closer look."""
        return [(self.lowest, self.highest)]

    def usable(self, domain: Domain, value: Any) -> Any:
        """Whether each value can be used. NaN cannot."""
        return (value >= self.lowest) & (value <= self.highest)

    def finite(self, value: Any) -> np.ndarray:
        """Whether each value is finite, on the host."""
        return np.isfinite(value)

    def stand_in(self, domain: Domain) -> Any:
        """What replaces an unusable value, so that no NaN reaches a loop or a derivative."""
        return self.bounds(domain)[0][0]

    def describe(self, domain: Domain, value: Any) -> str:
        """What the warning says of the unusable ones among these values."""
        return self.fault


class Frequency(Check):
    """In Hz, and within the model's band."""

    per_point = True

    def bounds(self, domain: Domain) -> list[tuple[float, float]]:
        return [domain.band]

    def usable(self, domain: Domain, value: Any) -> Any:
        return in_band(domain, value)

    def describe(self, domain: Domain, value: Any) -> str:
        fault = f"out of the band of {describe_band(domain.band)}"
        for unit, scale in (("GHz", 1e9), ("MHz", 1e6), ("kHz", 1e3)):
            if (~in_band(domain, value) & in_band(domain, value * scale)).any():
                fault += f" (the frequency looks like {unit}, but must be in Hz)"
        return fault


class Reflection(Check):
    """A complex Γ, as a `Pair`, whose magnitude is at most `highest`."""

    per_point = True

    def split(self, domain: Domain, name: str, given: Any) -> Lines:
        gamma = numbers(name, given, "biufc")
        return [gamma.real, gamma.imag]

    def join(self, lines: Lines) -> Pair:
        return Pair(*lines)

    def bounds(self, domain: Domain) -> list[tuple[float, float]]:
        side = min(self.highest / 2**0.5, PLAUSIBLE)
        return [(-side, side)] * 2

    def usable(self, domain: Domain, value: Pair) -> Any:
        return value.power() <= self.highest**2

    def finite(self, value: Pair) -> np.ndarray:
        return np.isfinite(value.re) & np.isfinite(value.im)

    def stand_in(self, domain: Domain) -> Pair:
        return Pair(real_array(0), real_array(0))


class Controls(Check):
    """The K controls on a last axis, each within its range."""

    def split(self, domain: Domain, name: str, given: Any) -> Lines:
        controls, count = numbers(name, given), len(domain.controls)
        if count == 1 and controls.ndim == 0:
            return [controls]
        if controls.shape[-1:] != (count,):
            raise ValueError(
                f"{name} must have shape (..., {count}) for {', '.join(domain.names)}, "
                f"got {controls.shape}"
            )
        return [controls[..., index] for index in range(count)]

    def join(self, lines: Lines) -> Any:
        return (np if isinstance(lines[0], np.ndarray) else jnp).stack(lines, axis=-1)

    def bounds(self, domain: Domain) -> list[tuple[float, float]]:
        return [(control.lower, control.upper) for control in domain.controls]

    def usable(self, domain: Domain, value: Any) -> Any:
        return in_range(domain, value)

    def finite(self, value: Any) -> np.ndarray:
        return np.isfinite(value).all(axis=-1)

    def stand_in(self, domain: Domain) -> jax.Array:
        return real_array([control.middle for control in domain.controls])

    def describe(self, domain: Domain, value: Any) -> str:
        return f"with a setting out of range ({'; '.join(map(str, domain.controls))})"


TARGET = Reflection(
    "with a target that is no passive reflection (for Z ohm, give (Z - 50) / (Z + 50))",
    highest=LARGEST_TARGET,
)


class Rows(NamedTuple):
    """The matcher's N scenarios, or one. Across P frequencies, frequency and each Γ are `(N, P)`.

    Attributes:
        frequency: In Hz.
        gamma: The reading, or the load itself if `controls` is None.
        limit: The |Γ| under which a match complies.
        noise: The reading's σ.
        controls: The present setting, `(N, K)`.
        tolerance: The σ of the parts' relative errors, if it was given.
        target: The reflection that port 1 should present, unless that is zero.
    """

    frequency: Annotated[jax.Array, Frequency()]
    gamma: Annotated[Pair, Reflection("with a reflection that overflows", highest=_SQUARABLE)]
    limit: Annotated[jax.Array, Check("with a limit that is not positive", POSITIVE, np.inf)]
    noise: Annotated[jax.Array, Check("with a negative noise")]
    controls: Annotated[jax.Array | None, Controls()] = None
    tolerance: Annotated[jax.Array | None, Check("with a negative tolerance")] = None
    target: Annotated[Pair | None, TARGET] = None


@cache
def checks(kind: type) -> dict[str, Check]:
    """The check of each field of a kind of row, in the fields' order."""
    hints = get_type_hints(kind, include_extras=True)
    return {name: hint.__metadata__[0] for name, hint in hints.items()}


def split(kind: type[Row], domain: Domain, given: Mapping[str, Any]) -> dict[str, Lines]:
    """The lines of a caller's arguments, in the fields' order. An optional None is left out."""
    return {
        name: check.split(domain, name, given[name])
        for name, check in checks(kind).items()
        if name in given and not (given[name] is None and name in kind._field_defaults)
    }


def join(kind: type[Row], lines: Mapping[str, Lines]) -> Row:
    """The row that has these lines."""
    fields = {name: checks(kind)[name].join(own) for name, own in lines.items()}
    return kind._make(map(fields.get, kind._fields))


def common_shape(shapes: Mapping[str, Sequence[int]]) -> tuple[int, ...]:
    """The shape of the batch, from that of each input's lines."""
    distinct = set(map(tuple, shapes.values())) - {()}
    try:
        return np.broadcast_shapes(*distinct) if len(distinct) > 1 else next(iter(distinct), ())
    except ValueError:
        found = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            "the inputs must broadcast as (...), and controls as (..., K), "
            f"but their shapes (...) are {found}"
        ) from None


def cleaned(domain: Domain, row: Row, **stand_ins: Any) -> tuple[Row, jax.Array]:
    """One row with whatever is unusable replaced, and whether it was all usable."""
    fields, valid = {}, jnp.array(True)
    for name, check, value in _present(row):
        usable = check.usable(domain, value)
        stand_in = stand_ins[name] if name in stand_ins else check.stand_in(domain)
        fields[name], valid = select(~usable, stand_in, value), valid & usable.all()
    return row._replace(**fields), valid


def describe_bad_rows(domain: Domain, rows: NamedTuple, status: np.ndarray, **faults: Any) -> str:
    """The warning for a batch on the host; empty if no row is `INVALID`.

    `faults` has the text and the mask of any cause that no single field shows.
    """
    if not (invalid := np.count_nonzero(status == Status.INVALID.value)):
        return ""
    masks: dict[str, Any] = {"not finite": False}

    def each_row(mask: np.ndarray) -> Any:
        return mask.any(axis=-1) if mask.ndim > status.ndim else np.broadcast_to(mask, status.shape)

    with np.errstate(over="ignore", invalid="ignore"):
        for _, check, value in _present(rows):
            unusable, finite = ~check.usable(domain, value), check.finite(value)
            masks["not finite"] |= each_row(unusable & ~finite)
            masks[check.describe(domain, value)] = each_row(unusable & finite)
    masks |= {fault: each_row(mask) for fault, mask in faults.items()}
    found = ", ".join(f"{mask.sum()} {fault}" for fault, mask in masks.items() if mask.any())
    return f"{invalid} of {status.size} rows are INVALID: {found or 'just past an edge'}"


def numbers(name: str, values: Any, kinds: str = "biuf") -> Any:
    """An argument as an array whose type is of one of NumPy's `kinds`."""
    if not is_traced(values):
        try:
            values = np.asarray(values)
        except jax.errors.TracerArrayConversionError:
            values = jnp.asarray(values)
        except ValueError as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if values.dtype.kind not in kinds and not jnp.issubdtype(values.dtype, np.floating):
        wanted = "numbers" if "c" in kinds else "real numbers"
        raise ValueError(f"{name} must hold {wanted}, got {values.dtype}")
    return values


def unless_zero(target: Any) -> Any:
    """A target, or None for a plain zero, which then costs nothing."""
    if target is None:
        return None
    target = numbers("target", target, "biufc")
    return None if not is_traced(target) and target.ndim == 0 and target == 0 else target


def _present(row: NamedTuple) -> list[tuple[str, Check, Any]]:
    fields = zip(checks(type(row)).items(), row, strict=True)
    return [(name, check, value) for (name, check), value in fields if value is not None]
