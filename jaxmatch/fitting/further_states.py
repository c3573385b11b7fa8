"""The states that would teach a fitted model most, whatever its kind."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import qmc

from jaxmatch.backend.programs import model_jit
from jaxmatch.domain import Domain, Model, nearest_level
from jaxmatch.fitting.datasets import even_settings, state_grid
from jaxmatch.fitting.spacing import settings_at, shares_of
from jaxmatch.fitting.switched.design import bank_states, combinations, is_large_bank
from jaxmatch.models.abilities import abilities, is_model
from jaxmatch.models.accuracy import UNKNOWN

_CANDIDATES = 1024
_FREQUENCIES = 16
# A state that lets no power through matches nothing, but still has this weight.
_OPAQUE = 0.1
# Two settings of a continuous control count as this far apart at least, as a share of its range.
_SAME_SETTING = 0.01


def further_states(domain: Domain, model: Model, count: int) -> np.ndarray:
    """Up to `count` states that were not measured, `(count, K)`, the most useful first.

    Each is the candidate with the largest stated error times distance from the states so far. The
    distance is that of a maximum projection design (Joseph, Gul and Ba, Biometrika, 2015):
    (Σ_states 1 / Π_controls Δ²)^(−1/2K), which is small if any one control repeats a setting.
    """
    if not is_model(model) or abilities(model).accuracy is None:
        raise ValueError(
            f"after must be a model from fit or load_model, not {type(model).__name__}"
        )
    labels = ([(each.name, each.unit) for each in d.controls] for d in (domain, model.domain))
    if next(labels) != next(labels):
        given, fitted = (", ".join(map(str, d.controls)) for d in (domain, model.domain))
        raise ValueError(f"the controls {given} differ in name or unit from the model's: {fitted}")
    survey = abilities(model).survey
    size = len(domain.controls)
    measured = np.zeros((0, size)) if survey is None else np.unique(survey.states, axis=0)
    measured = _on_levels(domain, measured.astype(float))
    known = set(map(tuple, measured.astype(np.float32)))
    candidates = _candidates(domain, max(_CANDIDATES, 2 * count))
    candidates = candidates[[tuple(state) not in known for state in candidates.astype(np.float32)]]
    if not len(candidates):
        return candidates

    shares, worth = shares_of(domain, candidates), _worth(model, candidates)
    least = [1 / len(each.levels) if each.levels else _SAME_SETTING for each in domain.controls]

    def crowding(by: np.ndarray) -> np.ndarray:
        return np.prod(abs(shares - by) + least, axis=1) ** -2.0

    crowded = sum(map(crowding, shares_of(domain, measured)), np.ones(len(shares)))
    chosen: list[int] = []
    for _ in range(min(count, len(candidates))):
        chosen.append(int(np.argmax(worth * crowded ** (-1 / (2 * size)))))
        crowded += crowding(shares[chosen[-1]])
        worth[chosen[-1]] = -1
    return candidates[chosen]


def _candidates(domain: Domain, count: int) -> np.ndarray:
    if combinations(domain) <= 2 * count:
        return state_grid([even_settings(control, 2 * count) for control in domain.controls])
    if is_large_bank(domain):
        return bank_states(domain, count)
    # A little past the ends, so that some lie on them.
    shares = 1.04 * qmc.Halton(len(domain.controls), seed=1).random(count) - 0.02
    return np.unique(settings_at(domain, shares.clip(0, 1), count // 10), axis=0)


def _on_levels(domain: Domain, states: np.ndarray) -> np.ndarray:
    """States that have been through float32, with each stepped control exactly on its level."""
    columns = (
        np.take(control.levels, nearest_level(control.levels, column)) if control.levels else column
        for control, column in zip(domain.controls, states.T, strict=True)
    )
    return np.column_stack(list(columns))


def _worth(model: Model, states: np.ndarray) -> np.ndarray:
    """The root of each state's RMS error where it is of use, over the frequencies of the sweep.

    The root, since a state in a weak place also mends the error around it.
    """
    frequency = np.linspace(*model.domain.band, _FREQUENCIES)
    if (chart := abilities(model).error_map) is not None:
        edges = np.asarray(chart.edges, float).clip(*model.domain.band)
        swept = ((edges[:-1] + edges[1:]) / 2)[np.asarray(chart.swept) > 0]
        frequency = swept[np.linspace(0, len(swept) - 1, _FREQUENCIES).round().astype(int)]
    blocks = np.resize(states, (math.ceil(len(states) / _CANDIDATES), _CANDIDATES, states.shape[1]))
    squares = [
        np.mean([np.asarray(_useful_error(model, f, block)) ** 2 for f in frequency], axis=0)
        for block in blocks
    ]
    return np.concatenate(squares)[: len(states)].astype(float) ** 0.25


@model_jit
def _useful_error(model: Model, frequency: float, states: np.ndarray) -> jax.Array:
    frequencies = jnp.full(len(states), frequency)
    through = jnp.fmin(abs(model.s_params(frequencies, states)[:, 1, 0]), 1)
    sigma = jnp.fmin(abilities(model).sigma_at(frequencies, jnp.asarray(states)), UNKNOWN)
    return sigma * (through + _OPAQUE)
