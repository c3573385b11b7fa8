"""Which tuner states determine a rational model, and which to measure."""

import itertools
import math

import numpy as np
from scipy.stats import qmc

from jaxmatch.domain import Domain
from jaxmatch.fitting.datasets import even_settings, setting_at, state_grid
from jaxmatch.fitting.switched.design import (
    bank_states,
    combinations,
    is_large_bank,
    states_advised,
)

MOST_CONTROLS = 4
# Fewer than this are for a rational model, whose controls are lumped values.
_FEWEST_FOR_A_BANK = 28


class Unsuited(ValueError):
    """A kind of model cannot be fitted to a sweep. Another kind may be."""


def states_needed(controls: int) -> int:
    """The fewest states for a rational model of this many controls.

    The numerators take 2**K states, and each further one gives three equations for the
    denominator's 2**K - 1 unknowns. From two controls up, one more is there to be held out.
    """
    products = 2**controls
    return products + math.ceil((products - 1) / 3) + (controls > 1)


def suggest_states(domain: Domain, count: int | None = None) -> np.ndarray:
    """The settings to measure for `fit`, `(count, K)`, in the tuner's units and on its levels.

    They include both ends of each range, since a model's domain is what was measured. For a bank
    of relays or switches with thousands of states, they are words that identify every switch, and
    a longer list starts with the shorter one, so that you can add to what you measured.

    Args:
        domain: The tuner's controls.
        count: How many. The default, three along each control (nine for two controls), suits
            controls that are lumped values. For others, such as voltages or the codes of an
            uneven bank, ask for up to 100: they are then spread to give each control as many
            different settings as possible. A bank gets 7 to 14 for each bit.

    Examples:
        >>> import jaxmatch as jm
        >>> domain = jm.Domain((1e9, 2e9), [jm.Control("C", 1, 9, "pF")])
        >>> jm.suggest_states(domain).tolist()
        [[1.0], [5.0], [9.0]]
    """
    controls, size = domain.controls, len(domain.controls)
    if is_large_bank(domain) and (count is None or count >= _FEWEST_FOR_A_BANK):
        if count is not None and count > combinations(domain):
            raise ValueError(
                f"these controls have only {combinations(domain)} states; got {count=}"
            )
        return bank_states(domain, count or states_advised(domain))
    if count is None or count == 3**size:
        return state_grid([even_settings(control, 3) for control in controls])
    available = combinations(domain)
    if not min(states_needed(size), available) <= count <= available:
        limit = "" if math.isinf(available) else f", and these controls have only {available}"
        raise ValueError(
            f"{size} controls need at least {states_needed(size)} states{limit}; got count={count}"
        )
    ends = state_grid([even_settings(control, 2) for control in controls])
    states = dict.fromkeys(map(tuple, ends))
    for seed in itertools.count():
        if len(states) >= count:
            break
        cube = qmc.LatinHypercube(size, scramble=False, optimization="random-cd", seed=seed)
        unit = cube.random(max(count - len(states), 2 * bool(seed)) + seed)
        # Without this, two points of a square would lie on its diagonal.
        unit = unit + 0.05 * np.sin(7 * unit + np.arange(size)) * (len(unit) < 2**size + 4)
        states.update(dict.fromkeys(tuple(map(setting_at, controls, row)) for row in unit))
    return np.array(sorted(list(states)[:count]))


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
            f"more settings, varied against the others, as in a grid of {3**size} states; {advice}"
        )
