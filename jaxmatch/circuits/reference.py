"""The two circuits of the paper's experiment."""

from jaxmatch.circuits.elements import Capacitor, Element, Inductor, Resistor
from jaxmatch.circuits.ladders import Ladder, ladder, series, shunt
from jaxmatch.domain import Control

BAND = (1.5e9, 2e9)
CP = Control("Cp", 0.0, 10.0, "pF")
CS = Control("Cs", 0.0, 10.0, "pF")


def reference_tuner() -> Ladder:
    """An L-network with 17 parasitics: 1.5 to 2 GHz, controls (Cp, Cs) from 0 to 10 pF.

    It has the make-up of the paper's circuit, but the values are this project's own.

    Examples:
        >>> import jaxmatch as jm
        >>> jm.reference_tuner().s_params(1.8e9, [[2.0, 5.0], [3.0, 5.0]]).shape
        (2, 2, 2)
    """
    return reference_board(Capacitor(CP), Capacitor(CS))


def reference_board(shunt_element: Element, series_element: Element) -> Ladder:
    """The reference tuner's parasitics around any two tunable elements."""
    transmitter_interface = [
        series(Resistor(0.07), Inductor(1.6e-9)),
        shunt(Capacitor(0.88e-12)),
        series(Resistor(0.06), Inductor(3.0e-9)),
        shunt(Capacitor(0.7e-12)),
    ]
    network = [
        shunt(Capacitor(0.1e-12)),
        shunt(Resistor(0.14), Inductor(0.07e-9), shunt_element),
        series(Resistor(0.27), Inductor(0.15e-9), series_element),
    ]
    antenna_interface = [
        shunt(Capacitor(0.8e-12)),
        series(Resistor(0.06), Inductor(3.1e-9)),
        shunt(Capacitor(0.15e-12)),
        shunt(Resistor(27e3)),
        series(Inductor(2.9e-9)),
    ]
    return ladder([*transmitter_interface, *network, *antenna_interface], BAND)


def ideal_l_network() -> Ladder:
    """The reference tuner's schematic: a shunt Cp, then a series Cs, from 0 to 10 pF.

    Examples:
        >>> import jaxmatch as jm
        >>> print(jm.ideal_l_network())
        Ladder(2 arms; 1.5 to 2 GHz; Cp 0 to 10 pF; Cs 0 to 10 pF)
    """
    return ladder([shunt(Capacitor(CP)), series(Capacitor(CS))], BAND)
