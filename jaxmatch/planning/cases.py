"""What a tuner has to serve: an antenna in one use case, over the ranges of a band."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmatch.domain import EDGE_TOLERANCE, Domain, describe_band
from jaxmatch.measurements import Load
from jaxmatch.planning.interpolation import interpolate
from jaxmatch.reflection import mismatch

# The lowest and the highest frequency, in Hz.
Range = tuple[float, float]
# A reflection over frequency, or one for all frequencies.
Curve = Load | complex


class Points(NamedTuple):
    """A case at N frequencies. The errors are those of interpolation."""

    frequency: np.ndarray
    load: np.ndarray
    load_error: np.ndarray
    target: np.ndarray
    target_error: np.ndarray
    efficiency: np.ndarray

    def take(self, rows: np.ndarray) -> "Points":
        return Points(*(field[rows] for field in self))

    @staticmethod
    def joined(parts: Sequence["Points"]) -> "Points":
        return Points(*map(np.concatenate, zip(*parts, strict=True)))

    def bare_mismatch(self) -> np.ndarray:
        """What the source gets back from the load with no tuner between them."""
        with np.errstate(invalid="ignore"):  # An invalid row has NaN.
            return mismatch(self.load, self.target)

    def bare_gain(self) -> np.ndarray:
        """The share of the source's power that the load then takes."""
        return np.maximum(1 - abs(self.bare_mismatch()) ** 2, 0)


class Case(NamedTuple):
    """A load, and what is asked of the tuner for it.

    Attributes:
        name: What messages call it.
        load: The antenna.
        target: The reflection that the tuner should present.
        efficiency: Ascending frequencies in Hz, and the share that the antenna radiates at each.
    """

    name: str
    load: Curve
    target: Curve = 0
    efficiency: tuple[np.ndarray, np.ndarray] = (np.zeros(1), np.ones(1))

    def at(self, frequency: np.ndarray) -> Points:
        return Points(
            frequency,
            *sample(self.load, frequency, clockwise=True),
            *sample(self.target, frequency),
            np.interp(frequency, *self.efficiency),
        )

    def measured(self, low: float, high: float) -> np.ndarray:
        """The frequencies of its own data, from one end of a range to the other."""
        curves = [curve.frequency for curve in (self.load, self.target) if isinstance(curve, Load)]
        known = np.unique(np.concatenate([np.empty(0), *curves]))
        inner = (known > low * (1 + EDGE_TOLERANCE)) & (known < high * (1 - EDGE_TOLERANCE))
        return np.unique([low, *known[inner], high])

    def covered(self, domain: Domain, ranges: Sequence[Range]) -> tuple[list[Range], list[str]]:
        """The part of each range that the model and the data reach, and a note of what is lost."""
        spans = {"the model's band": domain.band}
        for name, curve in ((f"the data of {self.name}", self.load), ("the target", self.target)):
            if isinstance(curve, Load):
                spans[name] = float(np.min(curve.frequency)), float(np.max(curve.frequency))
        kept, notes = [], []
        for low, high in ranges:
            asked = describe_band((low, high))
            for name, (first, last) in spans.items():
                lowest, highest = first * (1 - EDGE_TOLERANCE), last * (1 + EDGE_TOLERANCE)
                span = f"{name}, {describe_band((first, last))}"
                if high < lowest or low > highest:
                    raise ValueError(f"{asked} is outside {span}")
                if low < lowest or high > highest:
                    notes.append(f"{asked} is judged only within {span}")
                low, high = (min(max(edge, first), last) for edge in (low, high))
            kept.append((low, high))
        return kept, notes


def sample(
    curve: Curve, frequency: np.ndarray, clockwise: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The reflection and its error at each `frequency` `(N,)`; NaN outside a file's span."""
    if isinstance(curve, Load):
        return interpolate(curve, frequency, clockwise)
    return np.full(len(frequency), curve, complex), np.zeros(len(frequency))


def merged(ranges: Sequence[Range]) -> list[Range]:
    """The ranges in order, with those that overlap as one."""
    kept: list[Range] = []
    for low, high in sorted(ranges):
        if kept and low <= kept[-1][1]:
            low, earlier = kept.pop()
            high = max(high, earlier)
        kept.append((low, high))
    return kept


def range_shares(widths: np.ndarray) -> np.ndarray:
    """What each range counts in a band's mean: its width, or for one frequency the least width."""
    widths = np.where(widths > 0, widths, min(widths[widths > 0], default=1))
    return widths / widths.sum()
