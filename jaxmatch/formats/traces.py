"""What every format is read into: network data at 50 ohm, and where they came from."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxmatch.formats.problems import locate, refusal
from jaxmatch.formats.units import in_hertz

# The same as in jaxmatch.reflection, which would load JAX.
REFERENCE_OHMS = 50.0

# A trace's `unmeasured`, when the analyser drove only port 1 or only port 2.
NO_REVERSE, NO_FORWARD = "S12 and S22", "S11 and S21"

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
    """The rows of one file, block or network, in their own order, with NaN for what is missing.

    Attributes:
        origin: The file or network, for messages.
        frequency: `(N,)` in Hz.
        s: `(N, P, P)` complex, for one or two ports.
        reference: `(N, P)`, the ohms that `s` refers to. They are 50 unless half of `s` is
            unmeasured, for half a matrix cannot be renormalised.
        lines: `(N,)`, each row's line in its file; None for a network in memory.
        settings: The controls that the source names.
        unmeasured: As text, the parameters that hold only placeholders; empty if none.
        parameters: A simulation's variables. Those that differ between traces are controls.
        text_columns: The labels of columns whose text might tell states apart.
    """

    origin: object
    frequency: np.ndarray
    s: np.ndarray
    reference: np.ndarray
    lines: np.ndarray | None = None
    settings: tuple[Setting, ...] = ()
    unmeasured: str = ""
    parameters: Mapping[str, str] = field(default_factory=dict)
    text_columns: tuple[str, ...] = ()

    def place(self, row: int = 0) -> str:
        """The file and the line of a row."""
        return locate(self.origin, None if self.lines is None else self.lines[row])

    def take(self, rows: np.ndarray) -> "Trace":
        """The rows that a mask or some indices pick."""
        return replace(
            self,
            frequency=self.frequency[rows],
            s=self.s[rows],
            reference=self.reference[rows],
            lines=None if self.lines is None else self.lines[rows],
            settings=tuple(
                own._replace(value=np.asarray(own.value)[rows]) if np.ndim(own.value) else own
                for own in self.settings
            ),
        )

    def completed(self, s: np.ndarray, reference: np.ndarray) -> "Trace":
        """These rows with a matrix that was measured in full, brought to 50 ohm."""
        full = make_trace(self.origin, self.frequency, s, self.lines, reference=reference)
        return replace(self, s=full.s, reference=full.reference, unmeasured=full.unmeasured)


def make_trace(
    origin: object,
    frequency: np.ndarray,
    matrix: np.ndarray,
    lines: np.ndarray | None = None,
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
    ports = matrix.shape[-1]
    check_ports(origin, None, ports)
    if not len(frequency):
        raise refusal(origin, None, "there are no data")
    if parameter in "hg" and ports == 1:
        raise refusal(origin, None, f"{parameter.upper()}-parameters need two ports")
    ohms, standard = (
        np.broadcast_to(np.asarray(own, complex), (len(frequency), ports))
        for own in (reference, REFERENCE_OHMS)
    )

    def forbid(bad: np.ndarray, cause: str) -> None:
        if bad.any():
            row = np.argwhere(bad)[0, 0]
            raise refusal(origin, None if lines is None else lines[row], cause)

    def divided(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        adjugate, determinant = _adjugate(bottom)
        forbid(determinant == 0, "these values have no S-parameters")
        products = (top[:, :, port, None] * adjugate[:, None, port] for port in range(ports))
        return sum(products) / determinant[:, None, None]

    forbid(ohms.real <= 0, "the reference must be over 0 ohm")
    if parameter != "s":
        signs = np.array(_PORT_SIGNS[parameter][:ports])
        if not normalised:
            matrix, ohms = matrix * REFERENCE_OHMS ** (-(signs[:, None] + signs) / 2), standard
        # Not by way of Z, which a lone series element does not have.
        matrix = signs[:, None] * divided(matrix - np.eye(ports), matrix + np.eye(ports))
    unmeasured = _placeholders(matrix) if ports == 2 else ""
    if not unmeasured and (ohms != REFERENCE_OHMS).any():
        matrix, ohms = divided(*_waves_at_50_ohm(matrix, ohms, waves)), standard
    return Trace(origin, in_hertz(frequency, "Hz"), matrix, ohms, lines, unmeasured=unmeasured)


def check_ports(origin: object, line: int | None, ports: int) -> None:
    """Refuse what is neither a load nor a tuner."""
    if ports not in (1, 2):
        raise refusal(origin, line, f"{ports} ports, but a tuner has two and a load has one")


def check_reflection(origin: object, line: int | None, entries: Iterable[str]) -> None:
    """Refuse S-parameters, keyed "11", "21", ..., if there are some and all are transmissions."""
    keys = sorted(entries)
    if keys and all(key[0] != key[1] for key in keys):
        names = " and ".join(f"S{key}" for key in keys[:2])
        cause = f"no S11: the file says that it holds a transmission, {names}, and no reflection"
        raise refusal(origin, line, f"{cause}: save S11 of a load, or all four of a tuner")


def stack_matrix(
    origin: object, line: int | None, parameter: str, entries: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, list[str]]:
    """`(N, P, P)` from `(N,)` entries keyed "11", "21", ...; and the P ports, ascending.

    S may be of any ports of a larger analyser, and is 0 in a direction that was not swept.
    """
    if parameter == "s":
        check_reflection(origin, line, entries)
        entries = _with_one_transmission(entries)
    ports = sorted(set("".join(entries)))
    check_ports(origin, line, len(ports) if parameter == "s" else int(ports[-1]))
    order = [row + column for row in ports for column in ports]
    missing = [key for key in order if key not in entries]
    if missing and (parameter != "s" or missing not in (order[::2], order[1::2])):
        names = " or ".join(parameter.upper() + key for key in missing)
        cause = f"no {names}: a tuner needs all four parameters, a load only S11"
        raise refusal(origin, line, cause)
    zeros = np.zeros_like(next(iter(entries.values())))
    matrix = np.stack([entries.get(key, zeros) for key in order], axis=-1)
    return matrix.reshape(-1, len(ports), len(ports)), ports


def _with_one_transmission(entries: Mapping[str, np.ndarray]) -> Mapping[str, np.ndarray]:
    """Of one port's reflection and its transmissions, the reflection and the largest of those."""
    port = next(key[0] for key in entries if key[0] == key[1])
    others = {key.replace(port, "", 1): entries[key] for key in entries if key != port * 2}
    if not others or any(len(key) != 1 for key in others) or len(others) < len(entries) - 1:
        return entries
    largest = max(others, key=lambda key: np.nan_to_num(abs(others[key])).max(initial=0))
    return {port * 2: entries[port * 2], largest + port: others[largest]}


def to_complex(
    origin: object, lines: np.ndarray, form: str, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """Complex values from pairs `(N, ...)` in the form "ri", "ma" or "db", angles in degrees."""
    if form == "ri":
        return first + 1j * second
    if form == "ma" and (first < 0).any():
        cause = "a magnitude is negative: if the values are in dB or real parts, label them so"
        raise refusal(origin, lines[np.argwhere(first < 0)[0, 0]], cause)
    return (first if form == "ma" else 10 ** (first / 20)) * np.exp(1j * second * np.pi / 180)


def is_placeholder(values: np.ndarray) -> bool:
    """Whether values only stand in for a measurement. Zero decibels and degrees read as 1."""
    known = values[~np.isnan(values)]
    return bool((abs(known) < _UNMEASURED).all() or (known == 1).all())


def _placeholders(s: np.ndarray) -> str:
    found = [is_placeholder(s[:, :, column]) for column in (0, 1)]
    return "" if np.isnan(s).all() else NO_FORWARD if found[0] else NO_REVERSE if found[1] else ""


def _waves_at_50_ohm(s: np.ndarray, ohms: np.ndarray, waves: str) -> tuple[np.ndarray, np.ndarray]:
    """The outgoing and incoming waves at 50 ohm, for a unit wave into each port at `ohms`.

    scikit-rf's `renormalize_s` gives the same S, but takes longer than all the parsing.
    """
    z = ohms[:, :, None]
    mirrored = z.conj() if waves == "power" else z
    scales = {"power": np.sqrt(z.real), "pseudo": abs(z) / np.sqrt(z.real), "traveling": np.sqrt(z)}
    scale, identity = scales[waves] / (z + mirrored), np.eye(s.shape[-1])
    voltage, current = scale * (mirrored * identity + z * s), scale * (identity - s)
    return voltage - REFERENCE_OHMS * current, voltage + REFERENCE_OHMS * current


def _adjugate(m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The adjugates and determinants of matrices of one or two ports."""
    if m.shape[-1] == 1:
        return np.ones_like(m), m[:, 0, 0]
    adjugate = m[:, ::-1, ::-1].swapaxes(1, 2) * np.array([[1, -1], [-1, 1]])
    return adjugate, m[:, 0, 0] * m[:, 1, 1] - m[:, 0, 1] * m[:, 1, 0]
