"""A model's error map at a byte for each cell. Every step here only ever raises the error."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from jaxmatch.domain import EDGE_TOLERANCE, Domain
from jaxmatch.firmware.kinds import Tables
from jaxmatch.models.accuracy import Accuracy, ErrorMap
from jaxmatch.models.fitted import FittedModel

# Beyond this, neighbouring cells are merged.
_MOST_CELLS = 20_000
_CODES = 256
# The errors that share a code differ by at most this factor, or by the least power of it that
# leaves enough codes.
_FINEST_RATIO = 1.005
_STRETCHES_IN_A_GAP = 16


def with_small_map(model: FittedModel) -> FittedModel:
    """The model, with a map that suits a microcontroller's flash."""
    accuracy = model.accuracy
    if accuracy.map is not None:
        return model.replace(accuracy=replace(accuracy, map=_merged(accuracy.map)))
    if accuracy.gaps is not None:
        return model.replace(accuracy=replace(accuracy, map=_map_of_gaps(accuracy, model.domain)))
    return model


def map_tables(accuracy: Accuracy, domain: Domain) -> Tables:
    """For `map_sigma` in tuner_model.h."""
    chart = accuracy.map or _map_along_frequency(domain, np.zeros(0), np.zeros(1))
    sigmas = np.asarray(accuracy.sigma, np.float32) + np.asarray(chart.excess, np.float32)
    boxes, cells = np.asarray(chart.boxes), sigmas.reshape(len(sigmas), -1)
    side = sigmas.shape[1]
    if (cells == cells[:, :1]).all():
        cells, side = cells[:, :1], 1
    if (boxes == boxes[0]).all():
        boxes = boxes[:1]
    palette, codes = _palette(cells.ravel())
    return {
        "USUAL_SIGMA": float(accuracy.sigma),
        "MAP_STRETCHES": len(cells),
        "MAP_SIDE": side,
        "MAP_BOX_COUNT": len(boxes),
        "MAP_EDGES": np.asarray(chart.edges),
        "MAP_BOXES": boxes,
        "MAP_SIGMAS": palette,
        "MAP_CELLS": codes,
    }


def _merged(chart: ErrorMap) -> ErrorMap:
    excess = np.asarray(chart.excess)
    while excess.size > _MOST_CELLS and excess.shape[1] % 2 == 0:
        for axis in range(1, excess.ndim):
            pairs = (*excess.shape[:axis], -1, 2, *excess.shape[axis + 1 :])
            excess = excess.reshape(pairs).max(axis=axis + 1)
    return replace(chart, excess=jnp.asarray(excess))


def _palette(sigmas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At most `_CODES` errors, and for each σ the code of one that is no smaller."""
    if not np.isfinite(sigmas).all():
        raise ValueError("cannot export this model: its error is not finite")
    steps = np.log(np.maximum(sigmas, np.finfo(np.float32).tiny)) / np.log(_FINEST_RATIO)
    power = 1
    while len(np.unique(steps // power)) > _CODES:
        power += 1
    bins, codes = np.unique(steps // power, return_inverse=True)
    palette = np.zeros(len(bins), np.float32)
    np.maximum.at(palette, codes, sigmas)
    return palette, codes.astype(np.uint8)


def _map_of_gaps(accuracy: Accuracy, domain: Domain) -> ErrorMap:
    """A file of format 1 has a parabola over each gap in the band."""
    low, high, middle = np.asarray(accuracy.gaps, float).T
    inner = np.unique(np.linspace(low, high, _STRETCHES_IN_A_GAP + 1).astype(np.float32))
    inner = inner[(inner > domain.band[0]) & (inner < domain.band[1])]
    edges = np.r_[domain.band[0], inner, domain.band[1]][:, None]
    # Where each stretch comes nearest to the top of each parabola.
    nearest = np.clip((low + high) / 2, edges[:-1], edges[1:])
    share = np.clip((nearest - low) / np.maximum(high - low, 1), 0, 1)
    return _map_along_frequency(domain, inner, (4 * share * (1 - share) * middle).sum(axis=1))


def _map_along_frequency(domain: Domain, inner_edges: np.ndarray, excess: np.ndarray) -> ErrorMap:
    """A map with one cell in each stretch, which covers all that is not `INVALID`."""
    lowest, highest = np.array(domain.band) * [1 - 2 * EDGE_TOLERANCE, 1 + 2 * EDGE_TOLERANCE]
    slack = 2 * np.array([control.slack for control in domain.controls])
    fields = (
        np.r_[lowest, inner_edges, highest + 1],
        np.ones(len(excess)),
        np.tile([domain.lower - slack, domain.upper + slack], (len(excess), 1, 1)),
        excess.reshape(-1, *[1] * len(slack)),
    )
    return ErrorMap(*(jnp.asarray(field, jnp.float32) for field in fields))
