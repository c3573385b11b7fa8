"""Where a rational model changes too quickly for the error map's even probes to follow."""

from collections.abc import Iterator

import numpy as np

from jaxmatch.domain import Domain, nearest_level
from jaxmatch.fitting.core.noise import power
from jaxmatch.fitting.error_map import Lattice
from jaxmatch.fitting.spacing import settings_at

# By the number of controls: the most further probes along each.
_MOST_PROBES = {1: 48, 2: 16, 3: 7, 4: 4}
# Probes are at most so far apart along the path of S, if there are enough of them.
_LONGEST_STEP = 0.1
# A probe is added where they lie closer together than this share of the range.
_CLOSE = 0.08
_SCANNED, _FREQUENCIES = 100, 7


def steep_settings(model: Lattice, domain: Domain) -> Iterator[np.ndarray]:
    """For each control, settings that are evenly spaced along the path of S, where that is steep.

    With a wide range, S and its error may do all their moving in the first hundredth of it.
    """
    size, frequency = len(domain.controls), np.linspace(*domain.band, _FREQUENCIES)
    others = settings_at(domain, np.outer([0, 0.5, 1], np.ones(size)), 1).T
    # Ever closer together towards both ends.
    shares = (1 + np.tanh(np.linspace(-4.5, 4.5, _SCANNED)) / np.tanh(4.5)) / 2
    for k, control in enumerate(domain.controls):
        axes = [*others[:k], control.lower + shares * control.span, *others[k + 1 :]]
        s = model(frequency, axes).reshape(_FREQUENCIES, *map(len, axes), 2, 2)
        steps = np.sqrt(power(np.diff(np.moveaxis(s, 1 + k, 0), axis=0)))
        path = np.r_[0, np.cumsum(np.fmin(steps, 1).reshape(_SCANNED - 1, -1).mean(axis=1))]
        count = min(_MOST_PROBES[size], int(path[-1] / _LONGEST_STEP))
        places = np.interp(np.linspace(0, path[-1], count + 2), path, shares)
        gaps = np.diff(places)
        settings = (
            control.lower + control.span * places[1:-1][np.fmin(gaps[1:], gaps[:-1]) < _CLOSE]
        )
        levels = control.levels
        yield np.take(levels, nearest_level(levels, settings)) if levels else settings
