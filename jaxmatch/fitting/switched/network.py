"""One branch of the switched model on the host: its unknowns, its S, and the Jacobian of that.

The network is a symmetric matrix [[A, Bᵀ], [B, K]] over the tuner's two ports and one port for
each element. With the elements' values on the diagonal of X,

    S = A - Bᵀ (I + X K)⁻¹ X B.

X is measured from a resistor in each element's place. That damps the network, so the matrix
varies slowly with frequency even where the tuner has sharp resonances.

A word is first taken as one element. When it is `split`, each bit gets a port of its own, whose
entries are those of the word plus `strays`. A prior keeps the strays as small as the data allow.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import block_diag

from jaxmatch.fitting.delays import Delays
from jaxmatch.fitting.switched.elements import Element, Role
from jaxmatch.models.series import to_unit

# S11, S21 and S22 as pairs of ports. S21 is measured twice, so it counts for √2 in amplitude.
_OUTPUTS = ((0, 0), (0, 1), (1, 1))
_COUNTS = np.array([1, np.sqrt(2), 1])
# The most terms in frequency of an element's value. Strays that no cable turns have few more.
_VALUE_TERMS = 4
# The σ of a prior that holds its unknown where it is.
HELD = 1e-9
# Prior σ of the first term, before the data have their say.
_WIDTHS = {"shared": 3.0, "stray": 0.02, "value": 0.3, "anchor": HELD}
# The same of the coupling between parts that are one, two, and more bits apart.
_COUPLINGS = (0.05, 0.02, 0.01)


def outputs(s: np.ndarray) -> np.ndarray:
    """S `(..., 2, 2)` as the outputs that are fitted, `(..., 3)`: S11, √2 S21 and S22."""
    return np.stack([s[..., a, b] + s[..., b, a] for a, b in _OUTPUTS], -1) * (_COUNTS / 2)


def matrices(values: np.ndarray) -> np.ndarray:
    """The inverse of `outputs`."""
    return (values / _COUNTS)[..., [[0, 1], [1, 2]]]


class Column(NamedTuple):
    """An entry of the network or a value, as a series of so many `terms` in frequency.

    Among those of its `kind` it has a `name`, and shares its prior with a `group`. The prior σ of
    its first term starts at `width`.
    """

    kind: str
    name: tuple
    group: tuple
    terms: int
    width: float


class Unknowns(NamedTuple):
    """For each unknown: its column of the Jacobian, its term in frequency, and its prior.

    Those of one `group` share the prior's σ, which starts at `width`.
    """

    column: np.ndarray
    term: np.ndarray
    group: np.ndarray
    width: np.ndarray


@dataclass(frozen=True)
class Form:
    """A branch's elements, its band, and how many Chebyshev terms follow the frequency.

    The `delays` have been taken out of the sweep.
    """

    elements: tuple[Element, ...]
    band: tuple[float, float]
    terms: int = 1
    split: bool = False
    delays: Delays = field(default_factory=Delays)

    @cached_property
    def active(self) -> list[tuple[int, Element]]:
        """The elements that have ports, with their controls' numbers."""
        return [(k, each) for k, each in enumerate(self.elements) if each.role is not Role.SELECTOR]

    @cached_property
    def owners(self) -> np.ndarray:
        """For each port, the port that it is part of while no word is split."""
        counts = [each.bits if self._splits(each) else 1 for _, each in self.active]
        return np.repeat(np.arange(2 + len(counts)), [1, 1, *counts])

    @cached_property
    def feature_ports(self) -> np.ndarray:
        """Which of the elements' ports each feature acts on, `(K, ports)`."""
        blocks = [e.ports if self.split else e.ports.sum(1, keepdims=True) for _, e in self.active]
        return block_diag(np.zeros((0, 0)), *blocks)

    @cached_property
    def guess(self) -> np.ndarray:
        """Each feature's value before any is fitted."""
        return np.concatenate([[], *(np.arange(e.size) < max(e.bits, 1) for _, e in self.active)])

    @cached_property
    def resistors(self) -> np.ndarray:
        """What each element's port is measured from. A word's bits share one resistor."""
        return 1 / np.bincount(self.owners)[self.owners[2:]]

    @cached_property
    def shared(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries of the matrix with one port for each element."""
        return np.triu_indices(2 + len(self.active))

    @cached_property
    def strays(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries that belong to a bit."""
        first, second = np.triu_indices(len(self.owners))
        is_bit = np.bincount(self.owners)[self.owners] > 1
        kept = is_bit[first] | is_bit[second]
        return first[kept], second[kept]

    @cached_property
    def columns(self) -> list[Column]:
        """Those of the Jacobian: shared entries, values, strays."""
        columns = [
            Column("shared", (a, b), (int(a < 2) + int(b < 2),), self.terms, _WIDTHS["shared"])
            for a, b in zip(*self.shared, strict=True)
        ]
        for k, each in self.active:
            smooth = each.role is Role.SMOOTH
            # A bit's strays can stand for any change in its value.
            terms = 1 if each.bits > 1 else min(self.terms, _VALUE_TERMS)
            for n in range(each.size - len(each.pairs)):
                kind = "anchor" if n in each.anchors else "value"
                columns.append(
                    Column(kind, (k, n), (k, (n + 1) // 2 * smooth), terms, _WIDTHS[kind])
                )
            for a, b in each.pairs:
                apart = min(b - a, len(_COUPLINGS))
                columns.append(Column("coupling", (k, a, b), (k, apart), 1, _COUPLINGS[apart - 1]))
        inner = _VALUE_TERMS + self.terms // 4
        for a, b in zip(*self.strays, strict=True):
            group = (max(self.owners[a], 1), self.owners[b], a == b)
            terms = self.terms if a < 2 else min(self.terms, inner)
            columns.append(Column("stray", (a, b), group, terms, _WIDTHS["stray"]))
        return columns

    @cached_property
    def unknowns(self) -> Unknowns:
        """Each column's terms, in the order of the columns."""
        groups: dict[tuple, int] = {}
        rows = []
        for number, (kind, _, place, terms, width) in enumerate(self.columns):
            for term in range(terms):
                # A value that could follow the frequency freely would do the strays' work, badly.
                steady = 0.01 if kind == "value" and term else 1
                group = groups.setdefault((kind, place, term), len(groups))
                rows.append((number, term, group, width * steady * 0.5**term))
        return Unknowns(*map(np.array, zip(*rows, strict=True)))

    def series(self, solution: np.ndarray) -> np.ndarray:
        """A vector of the unknowns as `(terms, columns)`."""
        table = np.zeros((self.terms, self.unknowns.column[-1] + 1), complex)
        table[self.unknowns.term, self.unknowns.column] = solution
        return table

    def carried_over(self, other: "Form", values: np.ndarray, new: np.ndarray) -> np.ndarray:
        """`values` of another form's unknowns, for this form's. The rest are taken from `new`."""
        known = dict(zip(other._names, values, strict=True))
        return np.array([known.get(*each) for each in zip(self._names, new, strict=True)])

    @cached_property
    def _names(self) -> list[tuple]:
        return [(each.kind, each.name, term) for each in self.columns for term in range(each.terms)]

    def parts(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The matrix `(..., N, N)`, and what each feature's value has beyond its guess."""
        ends = np.cumsum([len(self.shared[0]), len(self.guess)])
        shared, values, strays = np.split(columns, ends, axis=-1)
        whole = _symmetric(shared, self.shared, 2 + len(self.active))
        matrix = whole[..., self.owners[:, None], self.owners[None]]
        return matrix + _symmetric(strays, self.strays, len(self.owners)), values

    def basis(self, frequency: np.ndarray, terms: int | None = None) -> np.ndarray:
        """The Chebyshev polynomials, `(F, terms)`."""
        return chebvander(to_unit(frequency, *self.band), (terms or self.terms) - 1)

    def features(self, controls: np.ndarray) -> np.ndarray:
        """Those of all elements at settings `(M, controls)`, `(M, K)`."""
        parts = [each.features(controls[:, k]) for k, each in self.active]
        return np.hstack([np.zeros((len(controls), 0)), *parts])

    def solve(
        self, solution: np.ndarray, frequency: np.ndarray, features: np.ndarray
    ) -> "SolvedNetwork":
        """The network at frequencies `(F,)` and features `(F, M, K)`."""
        matrix, values = self.parts(self.basis(frequency) @ self.series(solution))
        ports = len(self.resistors)
        scaled = features * (2j * frequency / sum(self.band))[:, None, None]
        x = (scaled * (self.guess + values)[:, None]) @ self.feature_ports
        x = (x - self.resistors)[..., None]
        inner, coupling = matrix[:, None, 2:, 2:], matrix[:, None, 2:, :2]
        system = x * inner
        system[..., np.arange(ports), np.arange(ports)] += 1
        currents = np.linalg.solve(system, x * coupling).swapaxes(-1, -2)
        flat = currents.reshape(len(frequency), 2 * features.shape[1], ports)
        drops = matrix[:, None, :2] - (flat @ matrix[:, 2:]).reshape(*currents.shape[:3], ports + 2)
        s = np.stack([drops[..., a, b] for a, b in _OUTPUTS], axis=-1) * _COUNTS
        return SolvedNetwork(self, s, currents, drops[..., 2:], scaled)

    def _splits(self, element: Element) -> bool:
        return self.split and element.role is Role.WORD


class SolvedNetwork(NamedTuple):
    """A form at F frequencies and M states.

    Attributes:
        s: `(F, M, 3)`: its `outputs`.
        currents: `(F, M, 2, ports)`: the transpose of C = (I + X K)⁻¹ X B.
        drops: `(F, M, 2, ports)`: the transpose of V = B − K C.
        scaled: `(F, M, K)`: the features times j f, in units of the middle frequency.
    """

    form: Form
    s: np.ndarray
    currents: np.ndarray
    drops: np.ndarray
    scaled: np.ndarray

    def jacobian(self) -> np.ndarray:
        """Of `s` with respect to each column, `(F, M, 3, columns)`.

        With the waves W = [I, −Cᵀ], a change in the matrix M and in X gives W dM Wᵀ − Vᵀ dX V.
        """
        form, shape = self.form, self.s.shape[:2]
        waves = np.concatenate([np.broadcast_to(np.eye(2), (*shape, 2, 2)), -self.currents], -1)
        summed = waves @ np.eye(form.owners[-1] + 1)[form.owners]
        values = np.tensordot(self.by_element(), form.feature_ports.T, 1) * self.scaled[:, :, None]
        parts = _by_entry(summed, *form.shared), values, _by_entry(waves, *form.strays)
        return np.concatenate(parts, axis=-1)

    def by_element(self) -> np.ndarray:
        """The Jacobian of `s` with respect to the value at each port, `(F, M, 3, ports)`."""
        pairs = zip(_OUTPUTS, _COUNTS, strict=True)
        return np.stack([-n * self.drops[:, :, a] * self.drops[:, :, b] for (a, b), n in pairs], 2)


def _by_entry(waves: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    one, other = waves[..., first], waves[..., second] * np.where(first == second, 1.0, 2.0)
    crossed = (one[:, :, 0] * other[:, :, 1] + one[:, :, 1] * other[:, :, 0]) * (_COUNTS[1] / 2)
    return np.stack([one[:, :, 0] * other[:, :, 0], crossed, one[:, :, 1] * other[:, :, 1]], 2)


def _symmetric(values: np.ndarray, entries: tuple[np.ndarray, np.ndarray], size: int) -> np.ndarray:
    matrix = np.zeros((*values.shape[:-1], size, size), complex)
    matrix[..., entries[0], entries[1]] = matrix[..., entries[1], entries[0]] = values
    return matrix
