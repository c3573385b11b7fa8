"""Which tuner states determine a rational model, and which to measure."""

import math

import numpy as np

from jaxmatch.domain import Domain, Model
from jaxmatch.fitting.datasets import even_settings, state_grid
from jaxmatch.fitting.further_states import further_states
from jaxmatch.fitting.spacing import is_value, spread_states
from jaxmatch.fitting.switched.design import (
    bank_states,
    combinations,
    is_large_bank,
    states_advised,
)

MOST_CONTROLS = 4
MOST_STATES = 10_000
# Fewer than this are for a rational model, whose controls are lumped values.
_FEWEST_FOR_A_BANK = 28
_FEWEST_USUAL = 9
# A control that is no element's value has a curve to be learned too.
_STATES_PER_CURVE = 8
_MOST_FOR_LEVELS = 100


class Unsuited(ValueError):
    """A kind of model cannot be fitted to a sweep. Another kind may be."""


def states_needed(controls: int) -> int:
    """The fewest states for a rational model of this many controls.

    The numerators take 2**K states, and each further one gives three equations for the
    denominator's 2**K - 1 unknowns. From two controls up, one more is there to be held out.
    """
    products = 2**controls
    return products + math.ceil((products - 1) / 3) + (controls > 1)


def suggest_states(
    domain: Domain, count: int | None = None, *, after: Model | None = None
) -> np.ndarray:
    """The settings to measure for `fit`, `(count, K)`, in the tuner's units and on its levels.

    They are the corners of the ranges, since a model's domain is what was measured, and states
    that each have a new setting of every control. A wide range is covered by ratio. Measure them
    in this order, so that a drift is not taken for the effect of a control.

    For a bank of relays or switches with thousands of states, they are words that identify every
    switch, and a longer list starts with the shorter one.

    Args:
        domain: The tuner's controls, with their units.
        count: How many, up to 10,000. The default is 9 for one or two controls that are lumped
            values, 27 for three and 81 for four. Any other control, such as a voltage, adds 8. A
            bank gets 7 to 14 for each bit.
        after: A model that was fitted to the states so far. The result is then the further states
            that would teach it most, the best first. Fit again to all of them.

    Examples:
        >>> import jaxmatch as jm
        >>> domain = jm.Domain((3e6, 30e6), [jm.Control("L", 0.2, 25, "uH")])
        >>> sorted(jm.suggest_states(domain, 5)[:, 0].tolist())
        [0.2, 0.447, 2.24, 11.18, 25.0]
    """
    size, available = len(domain.controls), combinations(domain)
    if count is not None and not (isinstance(count, int | np.integer) and 0 < count <= MOST_STATES):
        raise ValueError(f"count must be a whole number from 1 to {MOST_STATES:,}; got {count!r}")
    if after is not None:
        return further_states(domain, after, count or max(_usual_count(domain) // 2, _FEWEST_USUAL))
    count = count or _usual_count(domain)
    if count > available:
        raise ValueError(f"these controls have only {available} states; got {count=}")
    if count == available:
        every = state_grid([even_settings(control, count) for control in domain.controls])
        return np.random.default_rng(0).permutation(every)
    if is_large_bank(domain) and count >= _FEWEST_FOR_A_BANK:
        return bank_states(domain, count)
    if count < (needed := min(states_needed(min(size, MOST_CONTROLS)), available)):
        raise ValueError(f"{size} controls need at least {needed} states; got {count=}")
    return spread_states(domain, count)


def _usual_count(domain: Domain) -> int:
    if is_large_bank(domain):
        return states_advised(domain)
    curved = [control for control in domain.controls if not is_value(control)]
    lumped = max(3 ** min(len(domain.controls), MOST_CONTROLS), _FEWEST_USUAL)
    # Each level of an uneven bank may be off on its own, so it is seen twice.
    levels = max((2 * len(control.levels or ()) for control in curved), default=0)
    count = max(lumped + _STATES_PER_CURVE * len(curved), min(levels, _MOST_FOR_LEVELS))
    return int(min(count, combinations(domain)))


def determine_a_model(domain: Domain, states: np.ndarray) -> bool:
    """Whether these states `(M, K)` pin down a typical reciprocal tuner."""
    rng = np.random.default_rng(0)
    scaled = 2 * (states - domain.lower) / (domain.upper - domain.lower) - 1
    scaled = scaled[rng.permutation(len(scaled))[:500]]
    basis = np.ones((len(scaled), 1))
    for column in scaled.T:
        basis = np.hstack([basis, basis * column[:, None]])
    size = basis.shape[1]
    example = basis @ (rng.normal(size=(size, 4)) + 1j * rng.normal(size=(size, 4)))
    by_denominator = np.vstack([(example[:, j] / example[:, 3])[:, None] * basis for j in range(3)])
    jacobian = np.hstack([np.kron(np.eye(3), basis), by_denominator])
    # Scaling all coefficients changes nothing; nor does what lies between a switch's two levels.
    switches = sum(len(control.levels or ()) == 2 for control in domain.controls)
    return bool(np.linalg.matrix_rank(jacobian, rtol=1e-9) >= 4 * size - 2**switches)


def check_states(domain: Domain, states: np.ndarray) -> None:
    """Raise an error that says what to measure, unless a model can be fitted."""
    size = len(domain.controls)
    needed = min(states_needed(min(size, MOST_CONTROLS)), combinations(domain))
    advice = "jaxmatch.suggest_states(domain) lists good ones"
    for control, column in zip(domain.controls, states.T, strict=True):
        if control.levels is None and len(np.unique(column)) == 2:
            advice += f"; if {control.name} is an on/off switch, give it 2 levels"
    if len(states) < needed:
        raise Unsuited(
            f"too few states: a model of {size} control{'s' * (size > 1)} needs at least "
            f"{needed} different settings, and the sweep has {len(states)}; {advice}"
        )
    if size <= MOST_CONTROLS and not determine_a_model(domain, states):
        raise Unsuited(
            f"these {len(states)} states do not determine the model: each control needs three or "
            f"more settings, varied against the others; {advice}"
        )
