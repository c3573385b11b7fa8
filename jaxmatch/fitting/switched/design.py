"""Which words of a switched tuner to measure."""

import math

import numpy as np
from scipy.stats import qmc

from jaxmatch.domain import Control, Domain
from jaxmatch.fitting.datasets import setting_at
from jaxmatch.fitting.switched.elements import FEWEST_WORDS
from jaxmatch.models.switched import bit_table

# A continuous control takes about as many states to learn as a word of so many bits.
_BITS_OF_A_RANGE = 4
_STATES_PER_BIT = 7


def bit_count(control: Control) -> int:
    """How many bits a control is worth."""
    return _BITS_OF_A_RANGE if control.levels is None else bit_table(control).shape[1]


def is_large_bank(domain: Domain) -> bool:
    """Whether the controls are more than a grid of three settings each could pin down."""
    stepped = [each for each in domain.controls if each.levels]
    bits = sum(map(bit_count, domain.controls))
    return bool(stepped) and (bits > 12 or (bits > 9 and len(stepped) > 2))


def states_advised(domain: Domain) -> int:
    """Enough for every bit in each position of a short control, which may be a selector."""
    short = [each for each in domain.controls if 0 < len(each.levels or ()) < FEWEST_WORDS]
    bits = sum(bit_count(each) for each in domain.controls if each not in short)
    positions = math.prod(len(each.levels or ()) for each in short)
    count = _STATES_PER_BIT * max(bits * min(positions, 2), 2 * len(short)) + 3 * min(positions, 8)
    return int(min(max(10 * round(count / 10), 30), combinations(domain)))


def combinations(domain: Domain) -> float:
    """How many settings there are."""
    return math.prod(len(each.levels) if each.levels else math.inf for each in domain.controls)


def bank_states(domain: Domain, count: int) -> np.ndarray:
    """Up to `count` states, `(count, K)`. A shorter list is the start of a longer one.

    High in the band only small words let any power through, and a random word is nearly always
    large. So two states in three have small words, of about one size on all controls. The
    positions of the short controls take turns.
    """
    controls, rng = domain.controls, np.random.default_rng(0)
    states = dict.fromkeys([tuple(domain.lower), tuple(domain.upper)])
    count = int(min(count, combinations(domain)))
    short = [k for k, each in enumerate(controls) if 0 < len(each.levels or ()) < FEWEST_WORDS]
    sizes = [len(controls[k].levels or ()) for k in short]
    positions = math.prod(sizes) if math.prod(sizes) <= FEWEST_WORDS else 1
    sequence = qmc.Halton(len(controls) + 1, seed=0)
    while len(states) < count:
        number, (size, *shares) = sequence.num_generated, sequence.random()[0]
        for position in range(positions):
            pairs = zip(controls, shares, strict=True)
            state = [_setting(*each, size if number % 3 else np.inf, rng) for each in pairs]
            if positions > 1:
                for k, level in zip(short, np.unravel_index(position, sizes), strict=True):
                    state[k] = (controls[k].levels or ())[int(level)]
            states[tuple(state)] = None
    return np.array(list(states)[:count])


def _setting(control: Control, share: float, size: float, rng: np.random.Generator) -> float:
    if control.levels is None:
        return setting_at(control, 1.1 * share - 0.05)
    count = len(control.levels)
    if count > 2 * FEWEST_WORDS:
        bits = math.log2(count)
        count = min(count, 2 ** round(np.clip(2 + (bits - 1.5) * size + rng.normal(), 2, bits + 1)))
    return control.levels[int(rng.integers(count))]
