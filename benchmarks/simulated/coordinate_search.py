"""The closed loop's baseline."""

import jax
import numpy as np

from jaxmatch.domain import Domain, nearest_setting
from jaxmatch.result import Status
from jaxmatch.study.loop.runs import Answers
from jaxmatch.study.loop.units import Units

_FIRST_STRIDE, _LAST_STRIDE = 1 / 4, 1 / 512


def coordinate_search(domain: Domain, units: Units, readings: int, key: jax.Array) -> Answers:
    """What a simple tuner does, from |Γ| alone and with no model.

    It steps one control for as long as the reading falls, then tries the other way, and then the
    next control. After a round with no gain it halves its stride, and in the end starts afresh.
    """
    spans, count = domain.upper - domain.lower, len(units.frequency)
    steps = [
        np.diff(each.levels).min(initial=each.span) if each.levels else 0
        for each in domain.controls
    ]
    ways = np.kron(np.eye(len(spans)), [[1], [-1]])
    best = tried = np.asarray(units.controls)
    least, stride = np.full(count, np.inf), np.full(count, _FIRST_STRIDE)
    way, failures, magnitudes = np.zeros(count, int), np.zeros(count, int), []
    for number in range(readings):
        keys = jax.random.split(jax.random.fold_in(key, number))
        reading = np.abs(units.read(tried, keys[0]))
        better = reading < least
        best, least = np.where(better[:, None], tried, best), np.minimum(reading, least)
        way, failures = (way + ~better) % len(ways), np.where(better, 0, failures + 1)
        stride = np.where(failures == len(ways), stride / 2, stride)
        failures %= len(ways)
        tried = best + ways[way] * np.maximum(stride[:, None] * spans, steps)
        stuck = stride < _LAST_STRIDE
        anywhere = domain.lower + spans * np.asarray(jax.random.uniform(keys[1], best.shape))
        tried = np.asarray(
            nearest_setting(domain, jax.device_put(np.where(stuck[:, None], anywhere, tried)))
        )
        least, stride = np.where(stuck, np.inf, least), np.where(stuck, _FIRST_STRIDE, stride)
        magnitudes.append(np.abs(units.reflection(tried)))
    return Answers(np.array(magnitudes), np.full((readings, count), Status.UNCERTAIN))
