"""Measured data: a tuner's sweeps, an antenna, and a sensor's readings.

These stay on the host in float64, because fits need the digits that were measured.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxmatch.domain import ArrayLike, Control, Domain


@dataclass(frozen=True, eq=False)
class Sweep:
    """N measurements of a tuner, each at one frequency and one setting.

    Attributes:
        frequency: `(N,)` in Hz.
        controls: `(N, K)` in the tuner's own units; `(N,)` is taken as one control.
        s: `(N, 2, 2)` complex, at 50 ohm, with port 1 facing the transmitter.
        names: The K controls' names; "c1", "c2", ... if not given.
        units: The K controls' units; empty if not given.
    """

    frequency: np.ndarray
    controls: np.ndarray
    s: np.ndarray
    names: Sequence[str] = ()
    units: Sequence[str] = ()

    def __post_init__(self) -> None:
        frequency = _frozen("frequency", self.frequency, float)
        controls = _frozen("controls", self.controls, float)
        s = _frozen("s", self.s, complex)
        if controls.ndim == 1:
            controls = controls[:, None]
        rows = frequency.shape
        if len(rows) != 1 or controls.shape[:-1] != rows or s.shape != (*rows, 2, 2):
            raise ValueError(
                "a sweep needs frequency (N,), controls (N, K) and s (N, 2, 2), "
                f"got {frequency.shape}, {controls.shape} and {s.shape}"
            )
        count = controls.shape[1]
        names = _labels(self.names) or tuple(f"c{index + 1}" for index in range(count))
        units = _labels(self.units) or ("",) * count
        if len(names) != count or len(units) != count:
            raise ValueError(f"expected {count} names and units, got {names} and {units}")
        checked = {"frequency": frequency, "controls": controls, "s": s}
        for field, value in {**checked, "names": names, "units": units}.items():
            object.__setattr__(self, field, value)

    def __len__(self) -> int:
        return len(self.frequency)

    def __getitem__(self, rows: slice | np.ndarray | Sequence[int]) -> "Sweep":
        """The sweep of some rows, picked by a slice, a mask or indices."""
        return Sweep(
            self.frequency[rows], self.controls[rows], self.s[rows], self.names, self.units
        )

    @property
    def states(self) -> np.ndarray:
        """The distinct settings that were measured, `(M, K)`."""
        return np.unique(self.controls, axis=0)

    @property
    def domain(self) -> Domain:
        """The band and the ranges that the measurements span."""
        if not self.controls.size:
            raise ValueError(
                f"the sweep has {len(self)} points and {self.controls.shape[1]} controls: "
                "a model needs measurements at several settings of at least one control"
            )
        lower, upper = self.controls.min(axis=0), self.controls.max(axis=0)
        for name, low, high in zip(self.names, lower, upper, strict=True):
            if low == high:
                raise ValueError(
                    f"control {name!r} is {low:g} in every measurement: "
                    "measure it at three or more settings, or at both of a switch, or leave it out"
                )
        controls = map(Control, self.names, lower, upper, self.units)
        return Domain((self.frequency.min(), self.frequency.max()), tuple(controls))

    def __repr__(self) -> str:
        return f"Sweep({len(self)} points, {len(self.states)} states of {', '.join(self.names)})"


@dataclass(frozen=True, eq=False)
class Load:
    """An antenna's reflection over frequency.

    Attributes:
        frequency: `(N,)` in Hz, ascending.
        gamma: `(N,)` complex reflection at 50 ohm.
    """

    frequency: np.ndarray
    gamma: np.ndarray


@dataclass(frozen=True, eq=False)
class Readings:
    """A sensor's readings at the tuner's input, in the order of their file.

    Attributes:
        frequency: `(N,)` in Hz.
        gamma_in: `(N,)` complex reflection at 50 ohm.
        controls: `(N, K)`, the setting at which each reading was taken.
    """

    frequency: np.ndarray
    gamma_in: np.ndarray
    controls: np.ndarray


def _labels(labels: Sequence[str] | None) -> tuple[str, ...]:
    if labels is None:
        return ()
    return (labels,) if isinstance(labels, str) else tuple(map(str, labels))


def _frozen(name: str, values: ArrayLike, dtype: type) -> np.ndarray:
    if dtype is float and np.iscomplexobj(values):
        raise ValueError(f"the sweep's {name} must be real, got complex values")
    array: np.ndarray = np.array(values, dtype=dtype, ndmin=1)
    bad = np.argwhere(~np.isfinite(array))
    if len(bad):
        raise ValueError(
            f"the sweep's {name} holds {len(bad)} values that are not finite, "
            f"the first in row {bad[0][0]}"
        )
    array.flags.writeable = False
    return array
