"""The closed loop's baselines, which know |Γ| alone and have no model.

Each is written as firmware would be, for one unit: it yields a setting, and is sent its reading.
"""

from collections.abc import Generator
from itertools import product

import jax
import numpy as np

from jaxmatch.domain import Domain, nearest_level
from jaxmatch.result import Status
from jaxmatch.study.loop.runs import Answers
from jaxmatch.study.loop.units import Units

Search = Generator[np.ndarray, float, None]

_FIRST_STRIDE, _LAST_STRIDE = 1 / 4, 1 / 512
# The grid has so many points along a control. It and the pattern are even in this root of a
# control's share of its range, since small values have the most effect.
_GRID_POINTS, _ROOT = 3, 2


def by_coordinates(domain: Domain, start: np.ndarray, rng: np.random.Generator) -> Search:
    """What a simple tuner does.

    It steps one control for as long as the reading falls, then tries the other way, and then the
    next control. After a round with no gain it halves its stride, and in the end starts afresh.
    """
    spans = domain.upper - domain.lower
    steps = [
        np.diff(each.levels).min(initial=each.span) if each.levels else 0
        for each in domain.controls
    ]
    ways, way = np.kron(np.eye(len(spans)), [[1], [-1]]), 0
    while True:
        best, least, stride, failures = start, (yield start), _FIRST_STRIDE, 0
        while stride >= _LAST_STRIDE:
            tried = _nearest(domain, best + ways[way] * np.maximum(stride * spans, steps))
            if (reading := (yield tried)) < least:
                best, least, failures = tried, reading, 0
            else:
                way, failures = (way + 1) % len(ways), failures + 1
            if failures == len(ways):
                stride, failures = stride / 2, 0
        start = _nearest(domain, rng.uniform(domain.lower, domain.upper))


def by_grid_and_pattern(domain: Domain, start: np.ndarray, rng: np.random.Generator) -> Search:
    """What a careful tuner does: a coarse grid, then a pattern search from its best point.

    The search (Hooke and Jeeves, 1961) explores along each control, and repeats a good move. When
    it has converged, it starts again from the grid's next best point. No setting is read twice.
    """
    switch = np.array(
        [each.levels is not None and len(each.levels) == 2 for each in domain.controls]
    )
    ways = np.eye(len(switch))[~switch]
    middles = (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS
    grid = [
        np.array(point) for point in product(*([0.0, 1.0] if each else middles for each in switch))
    ]
    seen: dict[bytes, float] = {}

    def read(point: np.ndarray) -> Generator[np.ndarray, float, float]:
        setting = _nearest(domain, domain.lower + (domain.upper - domain.lower) * point**_ROOT)
        if setting.tobytes() not in seen:
            seen[setting.tobytes()] = yield setting
        return seen[setting.tobytes()]

    def explore(point: np.ndarray, stride: float) -> Generator[np.ndarray, float, tuple]:
        least = yield from read(point)
        for way in ways:
            for tried in ((point + sign * stride * way).clip(0, 1) for sign in (1, -1)):
                if (reading := (yield from read(tried))) < least:
                    point, least = tried, reading
                    break
        return point, least

    yield start
    while True:
        seen.clear()
        readings = []
        for point in grid:
            readings.append((yield from read(point)))
        for index in np.argsort(readings):
            best, least, stride = grid[index], readings[index], 0.5 / _GRID_POINTS
            while stride >= _LAST_STRIDE:
                point, reading = yield from explore(best, stride)
                while reading < least:
                    ahead, best, least = (2 * point - best).clip(0, 1), point, reading
                    point, reading = yield from explore(ahead, stride)
                stride /= 2


def coordinate_search(domain: Domain, units: Units, readings: int, key: jax.Array) -> Answers:
    """`by_coordinates` on each unit, scored as a tracker is."""
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    searches = [by_coordinates(domain, start, rng) for start in np.asarray(units.controls)]
    tried, magnitudes = np.array([next(search) for search in searches]), []
    for number in range(readings):
        read = np.abs(units.read(tried, jax.random.split(jax.random.fold_in(key, number))[0]))
        tried = np.array([search.send(each) for search, each in zip(searches, read, strict=True)])
        magnitudes.append(np.abs(units.reflection(tried)))
    return Answers(np.array(magnitudes), np.full((readings, len(tried)), Status.UNCERTAIN))


def _nearest(domain: Domain, setting: np.ndarray) -> np.ndarray:
    return np.array(
        [
            each.levels[nearest_level(each.levels, np.array(value))]
            if each.levels
            else min(max(value, each.lower), each.upper)
            for each, value in zip(domain.controls, setting, strict=True)
        ]
    )
