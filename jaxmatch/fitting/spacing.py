"""How settings are spread over a control's range, by what its unit says of it."""

import itertools
import math
import re

import numpy as np
from scipy.stats import qmc

from jaxmatch.domain import Control, Domain, nearest_level
from jaxmatch.fitting.datasets import even_settings, setting_at, state_grid

_VALUE_UNIT = re.compile(r"[fpnuµμmk]?(f|h|ohms?|Ω)", re.IGNORECASE)
_BIAS_UNIT = re.compile(r"[nuµμmk]?(v|a)", re.IGNORECASE)
# A range is wide if its ends are in this ratio or more.
_WIDE = 5
# Below these shares of the upper end, a value and a bias act much as zero does.
_LEAST_VALUE, _LEAST_BIAS = 1 / 1000, 1 / 30
# Settings are rounded to this share of the way along the range, or finer.
_FINEST = 1e-3
_MOST_CORNERS = 16


def is_value(control: Control) -> bool:
    """Whether a control is taken to be an element's value, as a capacitance is.

    One without a unit is, unless its levels count from zero.
    """
    if control.unit:
        return bool(_VALUE_UNIT.fullmatch(control.unit))
    return not control.levels or list(control.levels) != list(range(len(control.levels)))


def setting_counts(states: np.ndarray) -> list[int]:
    """How many different settings of each control the states `(M, K)` have."""
    return [len(np.unique(column)) for column in states.T]


def three_settings(domain: Domain, states: np.ndarray) -> list[Control]:
    """The controls that were measured at no more than three settings, and have others."""
    pairs = zip(domain.controls, setting_counts(states), strict=True)
    return [control for control, count in pairs if count <= 3 < len(control.levels or range(4))]


def spread_states(domain: Domain, count: int) -> np.ndarray:
    """The corners and a Latin hypercube, `(count, K)`, in no order of any control."""
    controls, size = domain.controls, len(domain.controls)
    ends = np.array([domain.lower, domain.upper])
    if 2**size <= _MOST_CORNERS:
        ends = state_grid([even_settings(control, 2) for control in controls])
    states = dict.fromkeys(map(tuple, ends))
    for seed in itertools.count():
        if len(states) >= count:
            break
        # Further rounds only replace the states that fell on the same levels.
        cube = qmc.LatinHypercube(
            size, scramble=False, optimization=None if seed else "random-cd", seed=seed
        )
        unit = cube.random(max(count - len(states), 2 * bool(seed)) + seed)
        # Without this, two points of a square would lie on its diagonal.
        unit = unit + 0.05 * np.sin(7 * unit + np.arange(size)) * (
            size > 1 and len(unit) < size + 3
        )
        states.update(dict.fromkeys(map(tuple, settings_at(domain, unit, count, not seed))))
    return np.random.default_rng(0).permutation(np.array(list(states)[:count]))


def settings_at(
    domain: Domain, shares: np.ndarray, count: int, by_ratio: bool = True
) -> np.ndarray:
    """The settings `(N, K)` at these shares of each range, fine enough for `count` to differ."""
    finest, columns = min(_FINEST, 0.1 / count), []
    for control, column in zip(domain.controls, shares.T, strict=True):
        rate = _rate(control) * (by_ratio or not control.levels)
        if control.levels and not rate:
            columns.append([setting_at(control, share) for share in column])
            continue
        values, further = (
            control.lower + control.span * _bent(column + more, rate) for more in (1e-9, finest)
        )
        if control.levels:
            columns.append(np.take(control.levels, nearest_level(control.levels, values)))
        else:
            # Alike in any decimal unit, ties included.
            digits = -np.floor(np.log10(further - values) + 1e-4).astype(int)
            columns.append(list(map(round, values.tolist(), digits.tolist())))
    return np.column_stack(columns).clip(domain.lower, domain.upper)


def shares_of(domain: Domain, states: np.ndarray) -> np.ndarray:
    """The inverse of `settings_at`: where states `(N, K)` lie along each range, from 0 to 1."""
    columns = []
    for control, column in zip(domain.controls, states.T, strict=True):
        share, rate = ((column - control.lower) / control.span).clip(0, 1), _rate(control)
        if rate:
            share = np.log1p(share * math.expm1(rate)) / rate
        elif control.levels:
            share = nearest_level(control.levels, column) / max(len(control.levels) - 1, 1)
        columns.append(share)
    return np.column_stack(columns)


def _rate(control: Control) -> float:
    """The logarithm of the ratio by which a wide range is covered; zero for even steps.

    A length or an angle turns a phase, which is as quick at one end as at the other.
    """
    if control.lower <= 0 or control.upper < _WIDE * control.lower * (1 - 1e-9):
        return 0.0
    if control.levels and not _VALUE_UNIT.fullmatch(control.unit):
        return 0.0
    least = _LEAST_VALUE if is_value(control) else _LEAST_BIAS
    if not (is_value(control) or _BIAS_UNIT.fullmatch(control.unit)):
        return 0.0
    return -math.log(max(control.lower / control.upper, least))


def _bent(share: np.ndarray, rate: float) -> np.ndarray:
    return np.expm1(rate * share) / math.expm1(rate) if rate else share
