"""Finding the states whose files are wrong, such as by swapped ports or another state's name.

A few frequencies are each fitted alone, which is quick and needs no knowledge of the cables. A
state is bad if leaving it out gains far more than leaving out any good one does.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxmatch.domain import Domain
from jaxmatch.fitting.core.noise import asymmetry, power
from jaxmatch.fitting.core.sweeps import full_frequencies, state_numbers
from jaxmatch.fitting.states import Unsuited
from jaxmatch.measurements import Sweep

# A mask of rows (N,) -> the mean square residual of each of those rows, in a fit to them alone.
Misfit = Callable[[np.ndarray], np.ndarray]
# A quick model of a sweep at one frequency. It and its Misfit may raise Unsuited.
Screen = Callable[[Sweep, Domain], Misfit]
# Some states' numbers -> each state's mean square residual without those, which have NaN.
_Without = Callable[[list[int]], np.ndarray]

_FREQUENCIES = 5
# Among more, no one state can spoil a fit, and the error map shows where it lies.
_MOST_STATES = 5000
# With so few, a fit bends to a bad state, whose misfit then need not stand out.
_FEW_STATES = 14
_CANDIDATES = 5
# In power: a bad state is five times as far off as the worst good one.
_CONTRAST = 25
# The least RMS error of a bad state: if the others fit down to the noise, and if they do not.
_LEAST_ERROR, _LEAST_ERROR_AMONG_MISFITS = 5e-3, 2e-2


def find_bad_states(sweep: Sweep, domain: Domain, screens: Sequence[Screen]) -> np.ndarray:
    """A mask of the rows of bad states, `(N,)`, by the screen that explains the others best."""
    numbers, full = state_numbers(sweep), full_frequencies(sweep)
    if numbers.max() >= _MOST_STATES:
        return np.zeros(len(sweep), bool)
    places = (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES * len(full)
    sampled = np.isin(sweep.frequency, full[places.astype(int)])
    # A mean square residual under this is at the level of the noise, or of float32.
    floor = 2 * asymmetry(sweep.s[sampled], robust=True) ** 2 + 1e-12
    corners = _outermost(sweep.states, domain)
    found: list[tuple[float, list[int]]] = [(np.inf, [])]
    for screen in screens:
        with suppress(Unsuited):
            without = _fits(screen, sweep[sampled], domain, numbers[sampled])
            found.append(_search(without, corners, floor))
        if found[-1][0] < floor:
            break
    return np.isin(numbers, min(found)[1])


def outlying_states(residuals: Sweep) -> np.ndarray:
    """The same mask from a robust fit, which ignores bad states and so needs no search."""
    numbers, squares = state_numbers(residuals), power(residuals.s)
    usual = np.array([np.median(squares[numbers == n]) for n in range(numbers.max() + 1)])
    return (usual > max(_CONTRAST * np.quantile(usual, 0.8), _LEAST_ERROR**2))[numbers]


def _fits(screen: Screen, sweep: Sweep, domain: Domain, numbers: np.ndarray) -> _Without:
    """A screen's fits at each frequency of a sweep, whose rows have these states' `numbers`."""
    fits = [
        (screen(sweep[sweep.frequency == f], replace(domain, band=(f, f))), sweep.frequency == f)
        for f in np.unique(sweep.frequency)
    ]
    counts = np.bincount(numbers)

    def without(states: list[int]) -> np.ndarray:
        kept, squares = ~np.isin(numbers, states), np.full(len(sweep), np.nan)
        for misfit, rows in fits:
            squares[rows & kept] = misfit(kept[rows])
        return np.bincount(numbers, squares) / np.where(counts, counts, np.nan)

    return without


def _outermost(states: np.ndarray, domain: Domain) -> list[int]:
    """The states nearest the corners. A fit can bend to one of these and leave it no misfit."""
    offsets = (states - domain.lower) / (domain.upper - domain.lower) - 0.5
    # Rounded, so that the controls' unit breaks no tie.
    order = np.argsort(-np.sum(offsets**2, axis=1).round(9), kind="stable")
    return order[: min(2 ** len(domain.controls), 8)].tolist()


def _search(without: _Without, corners: list[int], floor: float) -> tuple[float, list[int]]:
    """The good states' mean square residual, and the bad states.

    One state after another is left out. The bad ones come before the gains collapse.
    """
    misfits = [without([])]
    count = int(np.isfinite(misfits[0]).sum())
    removed: list[int] = []
    gains: list[float] = []
    while len(removed) <= max(3, count // 10):
        now = misfits[-1]
        worst, usual = np.nanmax(now), np.nanmedian(now)
        hopeless = len(gains) > 2 and max(gains[-3:]) < _CONTRAST * usual
        if worst < 2 * floor or (count > _FEW_STATES and (worst < 3 * usual or hopeless)):
            gains.append(worst)
            break
        trials = {}
        ranked = np.argsort(-now, kind="stable")[: count - len(removed)].tolist()
        tried = ranked[: None if count <= _FEW_STATES else _CANDIDATES]
        for state in sorted({*tried, *corners} & {*ranked}):
            with suppress(Unsuited):
                trials[state] = without([*removed, state])
        if not trials:
            break
        removed.append(min(trials, key=lambda state: np.nansum(trials[state])))
        misfits.append(trials[removed[-1]])
        gains.append(np.nansum(now) - np.nansum(misfits[-1]))

    # Without more than a sixth of them, too few remain to say which states are the wrong ones.
    for size in range(min(len(gains) - 1, max(1, count // 6)), 0, -1):
        rest, suspects = misfits[size], removed[:size]
        usual = np.nanmedian(rest)
        least_error = _LEAST_ERROR if usual < floor else _LEAST_ERROR_AMONG_MISFITS
        least = max(_CONTRAST * max(*gains[size:], usual), least_error**2)
        if gains[size - 1] > least:
            # An early step may have taken a good state, which a bad one had made look wrong.
            others = ([each for each in suspects if each != state] for state in suspects)
            harms = [np.nansum(without(each)) - np.nansum(rest) for each in others]
            bad = [state for state, harm in zip(suspects, harms, strict=True) if harm > least]
            return float(np.nanmean(rest)), bad
    return float(np.nanmean(misfits[0])), []
