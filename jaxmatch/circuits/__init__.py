"""Exact circuits: compose a ladder from elements, or work with chain matrices directly."""

from jaxmatch.circuits.chain import (
    Chain,
    Impedance,
    cascade,
    chain_to_s,
    series_chain,
    shunt_chain,
)
from jaxmatch.circuits.elements import (
    Capacitor,
    Inductor,
    Resistor,
    Tunable,
    in_parallel,
    in_series,
)
from jaxmatch.circuits.ladders import Ladder, ladder, series, shunt

__all__ = [
    "Capacitor",
    "Chain",
    "Impedance",
    "Inductor",
    "Ladder",
    "Resistor",
    "Tunable",
    "cascade",
    "chain_to_s",
    "in_parallel",
    "in_series",
    "ladder",
    "series",
    "series_chain",
    "shunt",
    "shunt_chain",
]
