"""Readings, and Python's answers to them, for the self-test of an export."""

from typing import NamedTuple

import jax
import numpy as np

from jaxmatch.domain import Domain
from jaxmatch.firmware.library import Library
from jaxmatch.fitting.datasets import predict
from jaxmatch.match import match_batch
from jaxmatch.result import MatchResult

VECTOR_COUNT = 32
# Of so many random readings for each vector, the one that shows its load best is kept.
_CANDIDATES = 4
_LARGEST_LOAD = 0.9
# By this much S may differ between two builds in float32, with room to spare.
_ROUNDING = 5e-5


class Vectors(NamedTuple):
    """Readings `(N,)`, how far rounding may move each recovered load, and the answers."""

    frequency: np.ndarray
    gamma_in: np.ndarray
    present: np.ndarray
    load_slack: np.ndarray
    python: MatchResult


def python_vectors(library: Library) -> Vectors:
    """Readings of random loads through the model itself. The first one shows its load best."""
    model, rng, count = library.model, np.random.default_rng(0), VECTOR_COUNT * _CANDIDATES
    chart = model.accuracy.map
    known = None if chart is None else chart.only_frequencies()
    drawn = rng.uniform(*model.domain.band, count) if known is None else rng.choice(known, count)
    frequency, present = drawn.astype(np.float32), random_settings(model.domain, count, rng)
    load = _LARGEST_LOAD * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    (s11, s12), (s21, s22) = np.moveaxis(predict(model, frequency, present), 0, -1)
    through, loop = s12 * s21, 1 - s22 * load
    gamma_in = (s11 + through * load / loop).astype(np.complex64)
    slack = _ROUNDING * (1 + (1 + abs(loop) ** 2) / np.maximum(abs(through), _ROUNDING))
    kept = np.argsort(slack)[:VECTOR_COUNT]
    readings = frequency[kept], gamma_in[kept], present[kept]
    result = match_batch(model, *readings, **library.options)
    return Vectors(*readings, slack[kept], jax.device_get(result))


def random_settings(domain: Domain, count: int, rng: np.random.Generator) -> np.ndarray:
    """Settings that the tuner can take, `(count, K)` in float32."""
    columns = [
        rng.choice(each.levels, count)
        if each.levels
        else rng.uniform(each.lower, each.upper, count)
        for each in domain.controls
    ]
    return np.stack(columns, axis=-1).astype(np.float32)
