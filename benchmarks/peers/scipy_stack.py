"""SciPy's bounded least squares, one scenario at a time: on the network, or on scikit-rf."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import skrf
from scipy.optimize import least_squares
from scipy.special import expit

from benchmarks.peers import THRESHOLD, folded_layers, recovered, reflected

Layers = list[tuple[np.ndarray, np.ndarray]]


class _Matched(Exception):
    """Ends the search at the first setting under the threshold."""


def _solve(s_at: Callable, reading: complex, present: np.ndarray, guess: Callable) -> np.ndarray:
    load = recovered(s_at(present), reading)

    def residual(controls: np.ndarray) -> list[float]:
        gamma = reflected(s_at(controls), load)
        if abs(gamma) < THRESHOLD:
            raise _Matched(controls)
        return [gamma.real, gamma.imag]

    try:
        return least_squares(residual, guess(load), bounds=(0, 10), max_nfev=30).x
    except _Matched as matched:
        return matched.args[0]


def _apply(layers: Layers, *features: float) -> np.ndarray:
    values = np.array(features)
    for kernel, bias in layers[:-1]:
        values = values @ kernel + bias
        values *= expit(values)
    return values @ layers[-1][0] + layers[-1][1]


def _each(match_one: Callable, cases: Any) -> np.ndarray:
    columns = cases.frequency.astype(float), cases.gamma_in, cases.controls.astype(float)
    return np.array(list(map(match_one, *columns)))


def _on_network(use_inverse: bool, model: Any) -> Callable:
    forward, inverse = folded_layers(model.network), folded_layers(model.inverse)

    def match_one(frequency: float, reading: complex, present: np.ndarray) -> np.ndarray:
        def guess(load: complex) -> np.ndarray:
            if not use_inverse:
                return np.full(2, 5.0)
            return _apply(inverse, frequency / 1e9, load.real, load.imag).clip(0, 10)

        def s_at(controls: np.ndarray) -> np.ndarray:
            return _apply(forward, frequency / 1e9, *controls).view(complex)

        return _solve(s_at, reading, present, guess)

    return partial(_each, match_one)


def on_circuit(_: Any) -> Callable:
    """The reference tuner from scikit-rf elements. Its fixed parts are built once per scenario."""

    def match_one(frequency: float, reading: complex, present: np.ndarray) -> np.ndarray:
        line = skrf.media.DefinedGammaZ0(skrf.Frequency.from_f([frequency], unit="Hz"), z0=50)
        r, coil, c = line.resistor, line.inductor, line.shunt_capacitor
        cascade = skrf.network.cascade_list
        front = cascade([r(0.07), coil(1.6e-9), c(0.88e-12), r(0.06), coil(3e-9), c(0.8e-12)])
        leak = line.shunt(r(27e3) ** line.short())
        back = cascade([c(0.8e-12), r(0.06), coil(3.1e-9), c(0.15e-12), leak, coil(2.9e-9)])
        to_ground, in_path = r(0.14) ** coil(0.07e-9) ** line.short(), r(0.27) ** coil(0.15e-9)

        def s_at(controls: np.ndarray) -> np.ndarray:
            cp, cs = (line.capacitor(1e-12 * max(value, 1e-6)) for value in controls)
            return cascade([front, line.shunt(cp**to_ground), in_path, cs, back]).s.ravel()

        return _solve(s_at, reading, present, lambda load: np.full(2, 5.0))

    return partial(_each, match_one)


from_middle = partial(_on_network, False)
from_inverse = partial(_on_network, True)
