"""Finding the delay of the cable on each port, and whether the sweep can be trusted with it.

A delay turns S11 and S22 at the rate of their port's round trip, and S21 at the mean of the two.
The estimate is the pair of round trips that, undone, makes each state's sweep add up best.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmatch.fitting.core.sweeps import state_numbers, thinned
from jaxmatch.fitting.coverage import FEWEST_TO_VALIDATE, wide_gaps
from jaxmatch.measurements import Sweep
from jaxmatch.models.cables import Cables
from jaxmatch.models.series import real_pairs

# Anything longer was meant in another unit than seconds.
LONGEST_DELAY = 1e-5
# There and back along 2 m of solid polyethylene coax: what a bench may be hiding.
_LONGEST_ROUND_TRIP = 20.3e-9
_LONGEST_SEARCHED = 60e-9
# A round trip this close to one over the step cannot be told from a negative one.
_NEAR_THE_LIMIT = 0.15
# Very good coax, 0.25 dB per metre at 1 GHz: in dB per second of delay, and per root Hz.
_LEAST_LOSS = 0.05e9 / np.sqrt(1e9)
# Cables must explain the sweep better than none by this factor, and unlikely ones by it twice.
_MUST_GAIN = 0.9
_TRIALS_PER_CYCLE = 16
_MOST_STATES = 32
_MOST_ROWS = 4000
_PEAK_POINTS = 64


class Delays(NamedTuple):
    """What is known of the cables.

    Attributes:
        seconds: Each port's one-way delay; None if there is too little to take out.
        ambiguous: Whether other cables would give the same samples. Nothing is then known
            between the measured frequencies.
        cautions: What to tell the user of that.
        aliased: Whether a round trip is longer than the frequency step can follow, as a known
            one may be.
    """

    seconds: tuple[float, float] | None = None
    ambiguous: bool = False
    cautions: tuple[str, ...] = ()
    aliased: bool = False

    def turns(self, frequency: np.ndarray, band: tuple[float, float]) -> np.ndarray:
        """What each port's delay multiplies a wave by, `(..., 2)`; as in `Cables`."""
        offset = frequency[..., None] - (band[0] + band[1]) / 2
        return np.exp(-2j * np.pi * offset * np.array(self.seconds or (0, 0)))

    def taken_out(self, sweep: Sweep, band: tuple[float, float]) -> Sweep:
        """The sweep without the delays."""
        if self.seconds is None:
            return sweep
        turns = self.turns(sweep.frequency, band)
        return replace(sweep, s=sweep.s / (turns[:, :, None] * turns[:, None, :]))

    def cables(self, connectors: np.ndarray | None = None) -> Cables | None:
        """What puts them back; with complex `connectors` `(terms, 2, 2)`, if those were fitted."""
        if self.seconds is None:
            return None
        parts = None if connectors is None else real_pairs(connectors)
        return Cables(jnp.asarray(self.seconds), parts)


def checked_delay(delay: object) -> np.ndarray | None:
    """The argument `delay` of `fit`, as two numbers."""
    if delay is None:
        return None
    values = np.asarray(delay, object)
    if values.shape == (2,) and all(np.asarray(each).dtype.kind in "fiu" for each in values):
        seconds = values.astype(float)
        if np.all((seconds >= 0) & (seconds <= LONGEST_DELAY)):
            return seconds
    raise ValueError(
        "delay must be the one-way delays of port 1 and port 2 in seconds, from 0 to 1e-5, such "
        f"as (4.3e-9, 5.2e-9); got {delay!r}"
    )


def find_delays(sweep: Sweep, known: np.ndarray | None = None) -> Delays:
    """The delays of a sweep. `known` ones settle which alias is meant, and are checked."""
    traces = _Traces(sweep)
    if len(traces.frequency) < 2:
        return Delays()
    trips, shifted, score = traces.search([traces.trials()] * 2, cautious=True)
    if known is None:
        return _judged(traces, trips, shifted)
    reach = np.minimum(np.maximum(0.4 * known, 1e-9), traces.period / 2)
    windows = (traces.between(2 * t - r, 2 * t + r) for t, r in zip(known, reach, strict=True))
    nearby, _, nearby_score = traces.search(list(windows), cautious=False)
    if nearby_score > 0.7 * score:
        # The series in frequency absorbs up to a cycle, so the user's own numbers can stand.
        close = np.all(abs(nearby - 2 * known) < traces.cycle)
        seconds = None if close and not known.any() else _rounded(known if close else nearby / 2)
        return Delays(seconds, aliased=nearby.max() > (1 - _NEAR_THE_LIMIT) * traces.period)
    found = _judged(traces, trips, shifted)
    caution = (
        f"the sweep does not fit the given delays of {_named(known)}, but {_named(trips / 2)}, "
        "which are used instead: a delay is one way, and port 1 comes first"
    )
    return found._replace(cautions=(caution, *found.cautions))


def _judged(traces: "_Traces", trips: np.ndarray, shifted: bool) -> Delays:
    """An estimate is ambiguous unless it is the only one that a bench could have."""
    period, bare = traces.period, not shifted and np.all(abs(trips) <= traces.cycle)
    negative = trips.min() < -traces.cycle
    if shifted:
        trips = trips + period * (np.arange(2) == trips.argmin())
    aliases = [
        trips + period * np.array(steps)
        for steps in ([(1, 1), (2, 0), (0, 2)] if np.isfinite(period) else [])
    ]
    possible = [alias for alias in aliases if alias.max() <= _LONGEST_ROUND_TRIP]
    if bare:
        possible = list(filter(traces.lossy_enough_for, possible))
    seconds = None if bare else _rounded(trips / 2)
    if not (shifted or negative or possible):
        return Delays(seconds)
    if shifted or negative:
        fault = (
            f"too long for steps of {1e-6 / period:.3g} MHz" if shifted else "negative or aliased"
        )
        cause = f"the delays seem to be {_named(trips / 2)}, of which one is {fault}"
    else:
        cause = f"delays of {_named(trips / 2)} and of {_named(possible[0] / 2)} fit equally well"
    caution = (
        f"{cause}, so the model is trusted only at the measured frequencies. Give the delays "
        "(delay= or --delay; 0,0 without cables), or sweep in steps of 40 MHz or less for cables "
        "of up to 2 m"
    )
    # So few frequencies are a calibration at those frequencies, rather than a sweep.
    return Delays(seconds, True, (caution,) * (len(traces.frequency) >= FEWEST_TO_VALIDATE))


class _Traces:
    """Some states' S11, S22 and S21 along frequency."""

    def __init__(self, sweep: Sweep) -> None:
        numbers = state_numbers(sweep)
        if np.median(np.bincount(numbers)) < 2:
            # Scattered points: only what all states have in common can be followed.
            sweep = thinned(sweep, _MOST_ROWS)
            numbers = np.zeros(len(sweep), int)
        picked = np.random.default_rng(0).permutation(numbers.max() + 1)[:_MOST_STATES]
        rows = np.isin(numbers, picked)
        self.sweep, numbers = sweep[rows], np.unique(numbers[rows], return_inverse=True)[1]
        self.frequency, place = np.unique(self.sweep.frequency, return_inverse=True)
        s = self.sweep.s
        self.values = np.zeros((3, len(picked), len(self.frequency)), complex)
        self.values[:, numbers, place] = s[:, 0, 0], s[:, 1, 1], (s[:, 0, 1] + s[:, 1, 0]) / 2**0.5
        # The round trip that turns the phase once across the band.
        self.cycle = 1 / max(np.ptp(self.frequency), 1e-9)
        self.period = _period(
            self.frequency[np.unique(place[numbers == np.bincount(numbers).argmax()])]
        )

    def between(self, lowest: float, highest: float) -> np.ndarray:
        """Trial round trips, as multiples of their spacing."""
        spacing = self.cycle / _TRIALS_PER_CYCLE
        return np.arange(round(lowest / spacing), round(highest / spacing) + 1)

    def trials(self) -> np.ndarray:
        """The round trips that the samples can tell apart."""
        width = min(self.period, _LONGEST_SEARCHED / (1 - _NEAR_THE_LIMIT))
        lowest = -max(_NEAR_THE_LIMIT * width, min(self.cycle, width) / 2)
        return self.between(lowest, lowest + width)

    def search(self, trials: list[np.ndarray], cautious: bool) -> tuple[np.ndarray, bool, float]:
        """The best two round trips; whether S21 wants one a period longer; and their score."""
        first, second = trials
        spacing = self.cycle / _TRIALS_PER_CYCLE
        sums = np.arange(first[0] + second[0], first[-1] + second[-1] + 1)
        powers = self._power(0, first * spacing), self._power(1, second * spacing)
        best = np.zeros(2), False, -1.0
        for shifted in (False, True)[: 1 + (cautious and self.period < np.inf)]:
            through = self._power(2, (sums * spacing + (self.period if shifted else 0)) / 2)
            # Each pair is tried in which two of the three traces are near their best.
            a, b, c = (np.argsort(-each)[:_PEAK_POINTS] for each in (*powers, through))
            a, b = (
                np.union1d(best_ones, np.flatnonzero(abs(trial) <= _TRIALS_PER_CYCLE))
                for best_ones, trial in ((a, first), (b, second))
            )
            (a1, b1), (a2, c2), (b3, c3) = (
                np.reshape(np.meshgrid(*pair), (2, -1))
                for pair in itertools.combinations((a, b, c), 2)
            )
            i, j = np.r_[a1, a2, c3 - b3], np.r_[b1, c2 - a2, b3]
            valid = (i >= 0) & (i < len(first)) & (j >= 0) & (j < len(second))
            i, j = i[valid], j[valid]
            cycles = np.array([first[i], second[j]]) / _TRIALS_PER_CYCLE
            scores = powers[0][i] + powers[1][j] + through[i + j]
            if cautious:
                scores *= _MUST_GAIN ** (shifted | (abs(cycles).max(axis=0) > 1))
                scores *= _MUST_GAIN ** (shifted | (cycles.min(axis=0) < -1))
            if scores.max() > best[2]:
                best = cycles[:, scores.argmax()] * self.cycle, shifted, float(scores.max())
        return best

    def lossy_enough_for(self, trips: np.ndarray) -> bool:
        """Whether no entry of S is too large to have come through cables of these round trips."""
        paths = (trips[:, None] + trips[None]).clip(0) / 2
        loss = _LEAST_LOSS * np.sqrt(self.sweep.frequency)[:, None, None] * paths
        too_large = (abs(self.sweep.s) > 10 ** (-loss / 20)) & (paths > self.period / 2)
        return bool(too_large.any(axis=(1, 2)).mean() < 0.01)

    def _power(self, entry: int, delays: np.ndarray) -> np.ndarray:
        blocks = np.array_split(delays, 1 + len(delays) * len(self.frequency) // 1_000_000)
        offsets = 2j * np.pi * (self.frequency - self.frequency[0])
        sums = (self.values[entry] @ np.exp(np.outer(offsets, block)) for block in blocks)
        return np.concatenate([np.sum(abs(each) ** 2, axis=0) for each in sums])


def _period(frequency: np.ndarray) -> float:
    """The least round trip that these frequencies cannot tell from none; inf if it is very long."""
    steps = np.diff(frequency)
    if len(frequency) >= FEWEST_TO_VALIDATE and not wide_gaps(frequency).all():
        steps = steps[~wide_gaps(frequency)]
    if not len(steps):
        return np.inf
    steps = np.sort(steps)[:: 1 + len(steps) // 500]
    trips = np.arange(0, 2 * _LONGEST_SEARCHED, 0.02 / steps.max())
    likeness = np.cos(2 * np.pi * np.outer(trips, steps)) @ steps / steps.sum()
    returned = (likeness > 0.9) & (np.minimum.accumulate(likeness) < 0.5)
    if not returned.any():
        return np.inf
    return float(np.round(steps * trips[returned.argmax()]) @ steps / (steps @ steps))


def _rounded(seconds: np.ndarray) -> tuple[float, float]:
    """As the model will hold them, so that exactly what is taken out is put back."""
    return float(np.float32(seconds[0])), float(np.float32(seconds[1]))


def _named(seconds: np.ndarray) -> str:
    return f"{seconds[0] * 1e9:.3g} and {seconds[1] * 1e9:.3g} ns"
