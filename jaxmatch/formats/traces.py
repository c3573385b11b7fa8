"""What every format is read into: network data at 50 ohm, and where they came from."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from skrf.mathFunctions import dbdeg_2_reim, magdeg_2_reim
from skrf.network import renormalize_s

from jaxmatch.formats.problems import locate, refusal
from jaxmatch.formats.units import in_hertz
from jaxmatch.reflection import REFERENCE_OHMS

T = TypeVar("T")

# For each port, +1 where the matrix gives its voltage and -1 where it gives its current.
_PORT_SIGNS = {"z": (1, 1), "y": (-1, -1), "h": (1, -1), "g": (-1, 1)}

# Analysers write 0, or -200 dB and less, for what they did not measure.
_UNMEASURED = 1e-9


class Setting(NamedTuple):
    """One control's value: a number for the whole trace, or `(N,)` with one for each row."""

    name: str
    unit: str
    value: float | np.ndarray


@dataclass(frozen=True)
class Trace:
    """The rows of one file, block or network, in their own order.

    Attributes:
        origin: The file or network, for messages.
        frequency: `(N,)` in Hz.
        s: `(N, P, P)` complex at 50 ohm, for one or two ports.
        lines: `(N,)`, each row's line in its file; None for a network in memory.
        settings: The controls that the source names.
        unmeasured: In words, the parameters that hold only placeholders; empty if none.
    """

    origin: object
    frequency: np.ndarray
    s: np.ndarray
    lines: np.ndarray | None = None
    settings: tuple[Setting, ...] = ()
    unmeasured: str = ""

    def place(self, row: int = 0) -> str:
        """The file and the line of a row."""
        return locate(self.origin, None if self.lines is None else self.lines[row])


def make_trace(
    origin: object,
    frequency: np.ndarray,
    matrix: np.ndarray,
    lines: Iterable[int] | None = None,
    *,
    parameter: str = "s",
    reference: object = REFERENCE_OHMS,
    normalised: bool = False,
    waves: str = "power",
) -> Trace:
    """Check network data, and bring them to S-parameters at 50 ohm.

    Args:
        origin: The file or network, for messages.
        frequency: `(N,)` in Hz.
        matrix: `(N, P, P)` complex.
        lines: Each row's line in its file.
        parameter: "s", "y", "z", "h" or "g".
        reference: The ports' impedances in ohms, broadcast to `(N, P)`.
        normalised: Whether Y, Z, H or G are relative to `reference`, not in ohms and siemens.
        waves: scikit-rf's name for the definition of S; it matters at a complex reference only.
    """
    numbers = None if lines is None else np.fromiter(lines, int)
    ports = matrix.shape[-1]
    check_ports(origin, None, ports)
    if not len(frequency):
        raise refusal(origin, None, "there are no data")
    if parameter in "hg" and ports == 1:
        raise refusal(origin, None, f"{parameter.upper()}-parameters need two ports")
    ohms = np.broadcast_to(np.asarray(reference, complex), (len(frequency), ports))

    def require(good: np.ndarray, cause: str) -> None:
        if not good.all():
            raise refusal(origin, None if numbers is None else numbers[good.argmin()], cause)

    require(np.isfinite(frequency), "the frequency is missing or not finite")
    require(frequency >= 0, "the frequency is negative")
    require(np.isfinite(matrix).all((1, 2)), "a value is missing or not finite")
    require((np.isfinite(ohms) & (ohms.real > 0)).all(1), "the reference must be over 0 ohm")
    if parameter != "s":
        signs = np.array(_PORT_SIGNS[parameter][:ports])
        if not normalised:
            matrix = matrix * REFERENCE_OHMS ** (-(signs[:, None] + signs) / 2)
            ohms = np.full(ohms.shape, REFERENCE_OHMS)
        # scikit-rf converts H and G by way of Z, which a lone series element does not have.
        identity = np.eye(ports)
        require(np.linalg.det(matrix + identity) != 0, "these values have no S-parameters")
        matrix = signs[:, None] * np.linalg.solve(matrix + identity, matrix - identity)
    unmeasured = _placeholders(matrix) if ports == 2 else ""
    if (ohms != REFERENCE_OHMS).any():
        matrix = renormalize_s(matrix.astype(complex), ohms.copy(), REFERENCE_OHMS, waves)
    return Trace(origin, in_hertz(frequency, "Hz"), matrix, numbers, unmeasured=unmeasured)


def check_ports(origin: object, line: int | None, ports: int) -> None:
    """Refuse what is neither a load nor a tuner."""
    if ports not in (1, 2):
        raise refusal(origin, line, f"{ports} ports, but a tuner has two and a load has one")


def in_matrix_order(origin: object, line: int | None, entries: Mapping[str, T]) -> list[T]:
    """A one-port's entry, or a two-port's four by rows, from entries keyed "11", "21", ..."""
    if set(entries) in ({"11"}, {"22"}):
        return list(entries.values())
    check_ports(origin, line, max(int(port) for key in entries for port in key))
    order = ("11", "12", "21", "22")
    if missing := [f"S{key}" for key in order if key not in entries]:
        cause = f"no {' or '.join(missing)}: a tuner needs all four parameters, a load only S11"
        raise refusal(origin, line, cause)
    return [entries[key] for key in order]


def stack_matrix(entries: list[np.ndarray]) -> np.ndarray:
    """`(N, P, P)` from the `(N,)` entries in the order of `in_matrix_order`."""
    ports = 1 if len(entries) == 1 else 2
    return np.stack(entries, axis=-1).reshape(-1, ports, ports)


def to_complex(form: str, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Complex values from pairs in the form "ri", "ma" or "db", with angles in degrees."""
    with np.errstate(all="ignore"):
        if form == "ri":
            return first + 1j * second
        return np.asarray((magdeg_2_reim if form == "ma" else dbdeg_2_reim)(first, second))


def check_magnitudes(origin: object, lines: Iterable[int], magnitudes: np.ndarray) -> None:
    """Refuse negative magnitudes `(N, ...)`: they are decibels or real parts, mislabelled."""
    if (negative := np.argwhere(magnitudes < 0)).size:
        cause = "a magnitude is negative: if the values are in dB or real parts, label them so"
        raise refusal(origin, list(lines)[negative[0, 0]], cause)


def _placeholders(s: np.ndarray) -> str:
    for column, names in enumerate(("S11 and S21", "S12 and S22")):
        # Zeros in a file of decibels and angles read as exactly 1.
        if (abs(s[:, :, column]) < _UNMEASURED).all() or (s[:, :, column] == 1).all():
            return names
    return ""
