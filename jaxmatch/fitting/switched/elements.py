"""The parts that a control may play in the switched model.

An element's impedance or admittance is j f Σ featureₖ(setting) valueₖ(f), in a unit that suits it.
Two coils with the coupling k each gain k √(L₁ L₂) while both are in circuit, so a coupled word has
a feature for each pair of its bits too.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import linalg

from jaxmatch.domain import Control, nearest_level
from jaxmatch.models.series import to_unit
from jaxmatch.models.switched import bit_table

MOST_POSITIONS = 12
# A control with fewer levels has no carries that a value for each level could not follow.
FEWEST_WORDS = 8
# Its series has more terms than a control with a value for each level can have.
SMOOTH_DEGREE = MOST_POSITIONS


class Role(Enum):
    """What a control does."""

    WORD = "each bit switches a part of its own"
    SMOOTH = "it sets one element, smoothly"
    CHOICE = "it gives one element any value at each level"
    SELECTOR = "each level is another network"


class Element(NamedTuple):
    """A control in a role.

    Attributes:
        falling: Whether the element shrinks as the setting grows.
        scale: Its usual value in the middle of the band, in units of its resistor.
        coupled: Whether the parts of a word may couple.
    """

    control: Control
    role: Role
    falling: bool = False
    scale: float = 1.0
    coupled: bool = False

    def features(self, settings: np.ndarray) -> np.ndarray:
        """`(M, K)`. The sum of a word's bits, or else the first, is the guess at its value."""
        return self.scale * self._shapes(settings)

    def _shapes(self, settings: np.ndarray) -> np.ndarray:
        control = self.control
        if self.role is Role.SELECTOR:
            return np.zeros((len(settings), 0))
        if self.role is Role.WORD:
            bits = bit_table(control)[nearest_level(control.levels, settings)]
            count = bits.shape[1]
            parts = (bits != self.falling) * 2 ** (np.arange(count) - count / 2 - 0.5 * (count > 1))
            return np.hstack([parts, np.sqrt(parts[:, self.pairs].prod(axis=-1))])
        scaled = to_unit(settings, control.lower, control.upper)
        if self.role is Role.SMOOTH:
            others = chebvander(scaled, SMOOTH_DEGREE)[:, 2:]
        else:
            others = np.eye(len(control.levels or ()))[nearest_level(control.levels, settings)]
        return np.column_stack([1 - scaled if self.falling else 1 + scaled, others])

    def unseen(self, settings: np.ndarray) -> np.ndarray:
        """Which bits never moved, or only together with others; or which levels were never set."""
        features = self.features(np.unique(settings))
        if self.role is Role.WORD:
            on = features[:, : self.bits] != 0
            moves = on - on.mean(axis=0)
            still = np.linalg.norm(linalg.null_space(moves, 1e-9), axis=1) > 1e-6
            return np.pad(still, (0, len(self.pairs)))
        return np.asarray(~features.any(axis=0) & (self.role is Role.CHOICE))

    def entangled(self, settings: np.ndarray) -> bool:
        """Whether some bits of a word moved, but only together."""
        moved = np.ptp(self.features(settings), axis=0) > 0
        return self.role is Role.WORD and bool(np.any(self.unseen(settings) & moved))

    @property
    def anchors(self) -> tuple[int, ...]:
        """The features that keep their guess: any other scale is just another network."""
        if self.role is Role.CHOICE:
            return 0, 1, self.size - 1
        return (self.bits // 2,)

    @property
    def bits(self) -> int:
        """How many it has, if it is a word."""
        return bit_table(self.control).shape[1] if self.role is Role.WORD else 0

    @property
    def pairs(self) -> np.ndarray:
        """The bits that may couple, `(pairs, 2)`. Their features follow those of the bits."""
        return np.column_stack(np.triu_indices(self.bits * self.coupled, 1))

    @property
    def ports(self) -> np.ndarray:
        """Which ports each feature acts on, `(K, ports)`, if each bit has one."""
        if self.role is not Role.WORD:
            return np.ones((self.size, 1))
        own = np.eye(self.bits)
        return np.vstack([own, own[self.pairs].sum(axis=1)])

    @property
    def size(self) -> int:
        """How many features it has."""
        return self.features(np.array([self.control.lower])).shape[1]


def possible_roles(control: Control) -> list[Role]:
    """The likeliest first."""
    count = len(control.levels or ())
    if not count:
        return [Role.SMOOTH]
    if count <= 2:
        return [Role.WORD, Role.SELECTOR]
    if count < FEWEST_WORDS:
        return [Role.CHOICE, Role.SELECTOR]
    if count <= MOST_POSITIONS:
        return [Role.WORD, Role.CHOICE, Role.SELECTOR]
    return [Role.WORD, Role.SMOOTH]


def on_levels(control: Control, settings: np.ndarray) -> bool:
    """Whether each setting is a level, as far as a file's name would give it."""
    if len(control.levels or ()) < 2:
        return False
    levels = np.array(control.levels)
    distance = abs(levels[nearest_level(control.levels, settings)] - settings)
    return bool(np.all(distance < 0.1 * np.diff(levels).min() + 10 * control.slack))


def branch_numbers(elements: tuple[Element, ...], states: np.ndarray) -> np.ndarray:
    """Which combination of the selectors' positions each state has, `(M,)`."""
    numbers = np.zeros(len(states), int)
    for (control, role, *_), column in zip(elements, states.T, strict=True):
        if role is Role.SELECTOR:
            numbers = numbers * len(control.levels or ()) + nearest_level(control.levels, column)
    return numbers


def branch_count(elements: tuple[Element, ...]) -> int:
    """How many such combinations there are."""
    selectors = (each.control for each in elements if each.role is Role.SELECTOR)
    return int(np.prod([len(control.levels or ()) for control in selectors]))
