"""Benches drawn at random: a field tuner with its own parts, and how someone measured it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.simulated import field_tuners as field
from benchmarks.simulated.bench import Loads, any_loads, even_states, measure, plasma_loads
from benchmarks.simulated.field_tuners import Tuner
from jaxmatch.domain import Domain
from jaxmatch.fitting.states import suggest_states
from jaxmatch.measurements import Sweep

FAULTS = ("steady", "steady", "reconnected", "drifted")
_SPREAD_OF_PARTS = 0.15
_LONGEST_CABLE = 1.5
_POINTS = (61, 101, 201)


class Design(NamedTuple):
    """A field tuner.

    Attributes:
        domain: Its band and controls.
        build: Makes a unit with random parts.
        sides: The settings along each control of the even grids that its users may bring.
        loads: What it is made to match.
    """

    domain: Domain
    build: Callable[[np.random.Generator], Tuner]
    sides: tuple[int, ...]
    loads: Loads = any_loads


def _varied(values: tuple[float, ...], rng: np.random.Generator) -> np.ndarray:
    return np.array(values) * rng.uniform(1 - _SPREAD_OF_PARTS, 1 + _SPREAD_OF_PARTS, len(values))


def _unit(tuner: Callable[..., np.ndarray], rng: np.random.Generator) -> Tuner:
    return partial(tuner, parts=_varied(field.NOMINAL, rng))


def _relays(tuner: Callable[..., np.ndarray], rng: np.random.Generator) -> Tuner:
    henries, farads = _varied(field.RELAY_HENRIES, rng), _varied(field.RELAY_FARADS, rng)
    return partial(tuner, henries=henries, farads=farads, stray=rng.uniform(0.7, 1.4))


def _phone(rng: np.random.Generator) -> Tuner:
    return partial(field.phone_pi, henries=_varied(field.PHONE_HENRIES, rng))


DESIGNS = {
    "cabled_l": Design(field.CABLED_L, partial(_unit, field.cabled_l), (3, 4, 5)),
    "varactor_pi": Design(field.VARACTOR_PI, partial(_unit, field.varactor_pi), (3, 4, 5)),
    "roller_t": Design(field.ROLLER_T, partial(_unit, field.roller_t), (3, 4, 5)),
    "plasma_l": Design(field.PLASMA_L, partial(_unit, field.plasma_l), (3, 4, 5), plasma_loads),
    "double_stub": Design(field.DOUBLE_STUB, partial(_unit, field.double_stub), (7, 12)),
    "phone_pi": Design(field.PHONE_PI, _phone, (4, 5)),
    "relay_l": Design(field.RELAY_L, partial(_relays, field.relay_l), (6, 8)),
    "coupled_relay_l": Design(field.RELAY_L, partial(_relays, field.coupled_relay_l), (6, 8)),
}


class Bench(NamedTuple):
    """A tuner, and how it is measured.

    Attributes:
        name: Its design, in DESIGNS.
        unit: The true tuner, without cables.
        side: The settings along each control of an even grid; None for the suggested states.
        points: Frequencies in each sweep.
        logarithmic: Whether they are spaced by ratio.
        noise: σ of the noise on each entry of S.
        metres: The cables on the two ports, if any.
        fault: One of FAULTS.
        seed: Of the noise and the fault.
    """

    name: str
    unit: Tuner
    side: int | None = None
    points: int = 101
    logarithmic: bool = False
    noise: float = 1e-3
    metres: tuple[float, float] | None = None
    fault: str = "steady"
    seed: int = 0

    @property
    def domain(self) -> Domain:
        """The band and the controls."""
        return DESIGNS[self.name].domain

    @property
    def tuner(self) -> Tuner:
        """The truth between the reference planes."""
        return field.behind_cables(self.unit, self.metres) if self.metres else self.unit

    @property
    def levels(self) -> dict[str, tuple[float, ...]]:
        """As `fit` takes them."""
        return {each.name: tuple(each.levels) for each in self.domain.controls if each.levels}

    def sweep(self, states: np.ndarray | None = None) -> Sweep:
        """What the analyser gives, at the bench's own states or at others, in their order."""
        domain = self.domain
        if states is None:
            states = even_states(domain, self.side) if self.side else suggest_states(domain)
        frequencies = (np.geomspace if self.logarithmic else np.linspace)(*domain.band, self.points)
        sweep = measure(self.tuner, domain, states, frequencies, self.noise, self.seed)
        rows = sweep.s, sweep.frequency, np.repeat(np.arange(len(states)), self.points)
        if self.fault == "reconnected":
            return replace(sweep, s=field.reconnected(*rows, np.random.default_rng([self.seed, 1])))
        return replace(sweep, s=field.drifted(*rows)) if self.fault == "drifted" else sweep

    def __str__(self) -> str:
        states = f"grid of {self.side}" if self.side else "suggested"
        points = f"{self.points} {'log' if self.logarithmic else 'linear'}"
        cables = "{:.1f}+{:.1f} m".format(*self.metres) if self.metres else "no cables"
        return f"{self.name}, {states}, {points}, noise {self.noise:.1e}, {cables}, {self.fault}"


def draw_bench(seed: int, number: int) -> Bench:
    """The designs take turns, and every other round is at the suggested states."""
    rng = np.random.default_rng([seed, number])
    turn, place = divmod(number, len(DESIGNS))
    name, design = list(DESIGNS.items())[place]
    first, second = rng.uniform(0, _LONGEST_CABLE, 2)
    return Bench(
        name,
        design.build(rng),
        side=int(rng.choice(design.sides)) if turn % 2 else None,
        points=int(rng.choice(_POINTS)),
        logarithmic=bool(rng.random() < 0.5),
        noise=10 ** rng.uniform(-3, -2),
        metres=(first, second) if rng.random() < 1 / 3 else None,
        fault=str(rng.choice(FAULTS)),
        seed=int(rng.integers(2**31)),
    )
