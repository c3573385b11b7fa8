"""Frequencies and bands, as they are typed."""

import math
from collections.abc import Sequence
from contextlib import suppress

from jaxmatch.formats.units import parse_quantity, unit_of
from jaxmatch.planning.cases import Range


def parse_frequency(text: str, bare: str = "Hz") -> float:
    """A frequency in Hz, from a number with its unit, or else in `bare`."""
    with suppress(ValueError):
        # 1,800MHz may be either of two frequencies.
        if "," not in text and 0 <= (hertz := parse_quantity(text, "Hz", bare)) < math.inf:
            return hertz
    raise ValueError(f"--frequency {text}: expected a frequency, such as 1.8GHz or 14.2MHz")


def parse_band(text: str, bare: str = "") -> Range:
    """LOW:HIGH in Hz. A unit after HIGH alone holds for both; with none they are in `bare`."""
    edges = text.split(":")
    with suppress(ValueError):
        low, high = (parse_frequency(edge, unit_of(edges[-1]) or bare) for edge in edges)
        if low <= high:
            return low, high
    raise ValueError(f"--band {text}: expected LOW:HIGH, ascending, such as 1.71GHz:1785MHz")


def parse_bands(texts: Sequence[str]) -> dict[str, list[Range]]:
    """Each [NAME=]LOW:HIGH,LOW:HIGH... by its name, or else by its text. A name may come again."""
    bands: dict[str, list[Range]] = {}
    for text in texts:
        name, _, ranges = (part.strip() for part in text.rpartition("="))
        if not all(":" in each for each in ranges.split(",")):
            raise ValueError(
                f"--band {text}: expected LOW:HIGH with decimal points, or a name and several "
                "ranges, such as B5=824:849MHz,869:894MHz"
            )
        last = unit_of(ranges.rpartition(":")[2])
        bands.setdefault(name or ranges, []).extend(parse_band(r, last) for r in ranges.split(","))
    return bands
