"""Finding the states whose files are wrong, such as by swapped ports or another state's name.

A few frequencies are each fitted alone, which is quick and needs no knowledge of the cables. A
state is bad if leaving it out gains far more than leaving out any good one does.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmatch.domain import Domain
from jaxmatch.fitting.holdout import state_numbers
from jaxmatch.fitting.states import Unsuited
from jaxmatch.measurements import Sweep

# A mask of rows (N,) -> the mean square misfit of each of those rows, in a fit to them alone.
Misfit = Callable[[np.ndarray], np.ndarray]
# A quick model of a sweep at one frequency. It and its Misfit may raise Unsuited.
Screen = Callable[[Sweep, Domain], Misfit]

_FREQUENCIES = 5
# Among more, no one state can spoil a fit, and the error map shows where it lies.
_MOST_STATES = 5000
# With so few, a fit bends to a bad state, whose misfit then need not stand out.
_FEW_STATES = 14
_CANDIDATES = 5
# In power: a bad state is five times as far off as the worst good one.
_CONTRAST = 25
# The least RMS error of a bad state: if the others fit down to the noise, and if they do not.
_LEAST_ERROR = {True: 5e-3, False: 2e-2}


class _Verdict(NamedTuple):
    bad: list[int]
    left: float


def find_bad_states(sweep: Sweep, domain: Domain, screens: Sequence[Screen]) -> np.ndarray:
    """A mask of the rows of bad states, `(N,)`, by the screen that explains the others best."""
    numbers = state_numbers(sweep)
    frequencies, counts = np.unique(sweep.frequency, return_counts=True)
    if numbers.max() >= _MOST_STATES:
        return np.zeros(len(sweep), bool)
    full = frequencies[counts >= 0.8 * counts.max()]
    picked = np.unique(
        full[((np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES * len(full)).astype(int)]
    )
    rows = [np.flatnonzero(sweep.frequency == each) for each in picked]
    s = sweep.s[np.concatenate(rows)]
    # What is left at the level of the noise, whose power S12 - S21 shows, or of float32.
    noise = 2 * float(np.median(abs(s[:, 0, 1] - s[:, 1, 0]) ** 2)) / np.log(4) + 1e-12
    best, corners = _Verdict([], np.inf), _outermost(sweep.states, domain)
    for screen in screens:
        with suppress(Unsuited):
            misfits = [
                (screen(sweep[each], replace(domain, band=(f, f))), numbers[each])
                for f, each in zip(picked, rows, strict=True)
            ]
            best = min(
                best, _search(_Panel(misfits), corners, noise), key=lambda verdict: verdict.left
            )
        if best.left < noise:
            break
    return np.isin(numbers, best.bad)


class _Panel:
    """One screen's fits at each of the frequencies, with the state of each of their rows."""

    def __init__(self, misfits: list[tuple[Misfit, np.ndarray]]) -> None:
        self._misfits = misfits
        self._counts = np.bincount(np.concatenate([numbers for _, numbers in misfits]))
        self.states = np.flatnonzero(self._counts)

    def without(self, states: list[int]) -> dict[int, float]:
        """Each other state's mean square misfit."""
        total = np.zeros(len(self._counts))
        for misfit, numbers in self._misfits:
            kept = ~np.isin(numbers, states)
            np.add.at(total, numbers[kept], misfit(kept))
        return {int(n): total[n] / self._counts[n] for n in self.states if n not in states}


def _outermost(states: np.ndarray, domain: Domain) -> list[int]:
    """The states nearest the corners. A fit can bend to one of these and leave it no misfit."""
    offsets = (states - domain.lower) / (domain.upper - domain.lower) - 0.5
    order = np.argsort(-np.sum(offsets**2, axis=1), kind="stable")
    return order[: min(2 ** len(domain.controls), 8)].tolist()


def _search(panel: _Panel, corners: list[int], noise: float) -> _Verdict:
    """Leave out one state after another, and look for the step after which the gains collapse."""
    count = len(panel.states)
    removed: list[int] = []
    gains: list[float] = []
    misfits = [panel.without([])]
    while len(removed) <= max(3, count // 10):
        now = misfits[-1]
        worst, usual = max(now.values()), _median(now)
        hopeless = len(gains) > 2 and max(gains[-3:]) < _CONTRAST * usual and count > _FEW_STATES
        if worst < 2 * noise or (count > _FEW_STATES and worst < 3 * usual) or hopeless:
            gains.append(worst)
            break
        trials = {}
        ranked = sorted(now, key=lambda n: -now[n])
        tried = ranked[: None if count <= _FEW_STATES else _CANDIDATES]
        for state in sorted({*tried, *corners} & now.keys()):
            with suppress(Unsuited):
                trials[state] = panel.without([*removed, state])
        if not trials:
            break
        removed.append(min(trials, key=lambda state: _sum(trials[state])))
        misfits.append(trials[removed[-1]])
        gains.append(_sum(now) - _sum(misfits[-1]))

    # Without more than a sixth of them, too few are left to say which states are the wrong ones.
    for size in range(min(len(gains) - 1, max(1, count // 6)), 0, -1):
        rest, suspects = misfits[size], removed[:size]
        good = max(*gains[size:], _median(rest))
        least = max(_CONTRAST * good, _LEAST_ERROR[_median(rest) < noise] ** 2)
        if gains[size - 1] > least:
            # An early step may have taken a good state, which a bad one had made look wrong.
            others = ([each for each in suspects if each != state] for state in suspects)
            harms = [_sum(panel.without(each)) - _sum(rest) for each in others]
            bad = [state for state, harm in zip(suspects, harms, strict=True) if harm > least]
            return _Verdict(bad, _mean(rest))
    return _Verdict([], _mean(misfits[0]))


def _sum(misfits: dict[int, float]) -> float:
    return sum(misfits.values())


def _mean(misfits: dict[int, float]) -> float:
    return _sum(misfits) / len(misfits)


def _median(misfits: dict[int, float]) -> float:
    return float(np.median(list(misfits.values())))
