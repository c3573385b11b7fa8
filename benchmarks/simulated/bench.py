"""A simulated bench: sweep a NumPy tuner, and judge a model's matches on that tuner."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.simulated.field_tuners import Tuner
from jaxmatch.domain import Domain, Model
from jaxmatch.fitting.datasets import even_settings, state_grid
from jaxmatch.match import LIMIT, match_load
from jaxmatch.measurements import Sweep
from jaxmatch.result import Status

# (generator, count) -> reflections
Loads = Callable[[np.random.Generator, int], np.ndarray]

_LARGEST_LOAD = 0.8
_BRUTE_FORCE_SETTINGS = 40_000


class Outcome(NamedTuple):
    """For each load: what the matcher said, and what its setting does on the true tuner.

    Attributes:
        frequency: In Hz.
        load: The load's reflection.
        ok: Whether it was marked OK.
        complies: Whether the true |Γ| is under the limit.
        exceeds: Whether the true |Γ| is above the predicted one plus its stated error.
    """

    frequency: np.ndarray
    load: np.ndarray
    ok: np.ndarray
    complies: np.ndarray
    exceeds: np.ndarray

    @property
    def wrongly_ok(self) -> np.ndarray:
        """The rows marked OK that do not match."""
        return self.ok & ~self.complies


def measure(
    tuner: Tuner,
    domain: Domain,
    states: np.ndarray,
    frequencies: int | np.ndarray,
    noise: float = 1e-3,
    seed: int = 0,
) -> Sweep:
    """Each of the `states` `(M, K)` at these frequencies, or at so many across the band."""
    if isinstance(frequencies, int | np.integer):
        frequencies = np.linspace(*domain.band, frequencies)
    frequency, controls = np.tile(frequencies, len(states)), np.repeat(states, len(frequencies), 0)
    errors = np.random.default_rng(seed).normal(size=(len(frequency), 2, 2, 2)) @ [1, 1j]
    s = tuner(frequency, controls) + noise * errors / np.sqrt(2)
    return Sweep(frequency, controls, s, domain.names, [each.unit for each in domain.controls])


def even_states(domain: Domain, points: int) -> np.ndarray:
    """A grid with up to so many settings along each control."""
    return state_grid([even_settings(control, points) for control in domain.controls])


def any_loads(rng: np.random.Generator, count: int) -> np.ndarray:
    """Uniform within |Γ| 0.8."""
    return _LARGEST_LOAD * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))


def plasma_loads(rng: np.random.Generator, count: int) -> np.ndarray:
    """1 to 3 ohm, with up to 60 ohm of capacitive reactance."""
    ohms = rng.uniform(1, 3, count) - 1j * rng.uniform(0, 60, count)
    return (ohms - 50) / (ohms + 50)


def match_on(
    tuner: Tuner,
    model: Model,
    count: int = 600,
    seed: int = 0,
    among: np.ndarray | None = None,
    loads: Loads = any_loads,
) -> Outcome:
    """Match random loads, anywhere in the band or `among` some frequencies."""
    rng = np.random.default_rng(seed)
    frequency = (
        rng.uniform(*model.domain.band, count) if among is None else rng.choice(among, count)
    )
    load = loads(rng, count)
    result = match_load(model, frequency, load)
    true = _magnitude(tuner(frequency, np.asarray(result.controls, float)), load)
    bound = np.abs(result.gamma) + np.asarray(result.gamma_error)
    ok = np.asarray(result.status) == Status.OK
    return Outcome(frequency, load, ok, true < LIMIT, true > bound)


def matchable(tuner: Tuner, domain: Domain, outcome: Outcome) -> np.ndarray:
    """Which loads some setting brings under the limit on the true tuner, by brute force."""
    count = round(_BRUTE_FORCE_SETTINGS ** (1 / len(domain.controls)))
    # A coil or a capacitor acts by ratio.
    settings = state_grid([
        np.geomspace(each.lower, each.upper, count)
        if each.unit.endswith(("F", "H")) and each.lower > 0 and not each.levels
        else even_settings(each, len(each.levels or range(count)))
        for each in domain.controls
    ])  # fmt: skip
    can = outcome.complies.copy()
    for frequency in np.unique(outcome.frequency[~can]):
        s, rows = (
            tuner(frequency, settings),
            np.flatnonzero(~can & (outcome.frequency == frequency)),
        )
        can[rows] = [_magnitude(s, load).min() < LIMIT for load in outcome.load[rows]]
    return can


def _magnitude(s: np.ndarray, load: np.ndarray) -> np.ndarray:
    return abs(s[..., 0, 0] + s[..., 0, 1] * s[..., 1, 0] * load / (1 - s[..., 1, 1] * load))
