"""The error between samples of a model that has no structure to go by, such as a network.

Held-out states lie on the measured frequencies, and in a grid on the measured settings too, so
they say nothing of what lies between. There the model is compared with polynomials through its
own values at the samples. They differ if it wanders, or if the samples are too far apart.
"""

from collections.abc import Sequence

import numpy as np

from jaxmatch.domain import Domain
from jaxmatch.fitting.core.noise import power
from jaxmatch.fitting.error_map import Lattice, Variance
from jaxmatch.measurements import Sweep

_POINTS = 6
# Among more values than this, held-out states have settings of their own, or near enough.
_MOST_SETTINGS = 40


def between_samples(model: Lattice, sweep: Sweep, domain: Domain) -> Variance:
    """The variance from the steps in frequency, and from those of each control in a grid."""
    samples = {0: np.unique(sweep.frequency)}
    for k, control in enumerate(domain.controls):
        settings = np.unique(sweep.controls[:, k])
        if len(settings) < min(_MOST_SETTINGS, len(control.levels or ()) or np.inf):
            samples[1 + k] = settings

    def variance(frequency: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        def on(lattice: list[np.ndarray]) -> np.ndarray:
            return model(lattice[0], lattice[1:]).reshape(*map(len, lattice), 2, 2)

        probes = [frequency, *axes]
        s = on(probes)
        squares = np.zeros(s.shape[:-2])
        for axis, measured in samples.items():
            points = min(_POINTS, len(measured))
            fine, coarse = (
                _weights(measured, probes[axis], max(n, 1)) for n in (points, points - 1)
            )
            used = fine.any(axis=0) | coarse.any(axis=0)
            values = on([*probes[:axis], measured[used], *probes[axis + 1 :]])
            first, second = (
                np.moveaxis(np.tensordot(weights[:, used], values, (1, axis)), 0, axis)
                for weights in (fine, coarse)
            )
            squares += power(first - s) + power(first - second)
        return squares.reshape(len(frequency), -1)

    return variance


def _weights(samples: np.ndarray, places: np.ndarray, points: int) -> np.ndarray:
    """`(places, samples)`: Lagrange interpolation through the nearest `points` samples."""
    weights = np.zeros((len(places), len(samples)))
    for row, place in zip(weights, places, strict=True):
        nearest = np.argsort(abs(samples - place), kind="stable")[:points]
        for index in nearest:
            others = samples[nearest[nearest != index]]
            row[index] = np.prod((place - others) / (samples[index] - others))
    return weights
