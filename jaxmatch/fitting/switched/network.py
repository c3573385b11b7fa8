"""One branch of the switched model on the host: its unknowns, its S, and the Jacobian of that.

The network is a symmetric matrix [[A, Bᵀ], [B, K]] over the tuner's two ports and one port for
each element. With the elements' values on the diagonal of X,

    S = A - Bᵀ (I + X K)⁻¹ X B.

X is measured from a resistor in each element's place. That damps the network, so the matrix
varies slowly with frequency even where the tuner has sharp resonances.

A word is first taken as one element. When it is `split`, each bit gets a port of its own, whose
entries are those of the word plus `strays`. A prior keeps the strays as small as the data allow.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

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


def outputs(s: np.ndarray) -> np.ndarray:
    """S `(..., 2, 2)` as the outputs that are fitted, `(..., 3)`: S11, √2 S21 and S22."""
    return np.stack([s[..., a, b] + s[..., b, a] for a, b in _OUTPUTS], -1) * (_COUNTS / 2)


def matrices(values: np.ndarray) -> np.ndarray:
    """The inverse of `outputs`."""
    return (values / _COUNTS)[..., [[0, 1], [1, 2]]]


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
    """A branch's elements, its band, and how many Chebyshev terms follow the frequency."""

    elements: tuple[Element, ...]
    band: tuple[float, float]
    terms: int = 1
    split: bool = False

    @cached_property
    def active(self) -> list[tuple[int, Element]]:
        """The elements that have ports, with their controls' numbers."""
        return [(k, each) for k, each in enumerate(self.elements) if each.role is not Role.SELECTOR]

    @cached_property
    def owners(self) -> np.ndarray:
        """For each port, the port that it is part of while no word is split."""
        counts = [each.size if self._splits(each) else 1 for _, each in self.active]
        return np.repeat(np.arange(2 + len(counts)), [1, 1, *counts])

    @cached_property
    def feature_ports(self) -> np.ndarray:
        """For each feature, the elements' port that it acts on."""
        ports: list[int] = []
        for _, each in self.active:
            first = ports[-1] + 1 if ports else 0
            ports += [first + k * self._splits(each) for k in range(each.size)]
        return np.array(ports, int)

    @cached_property
    def guess(self) -> np.ndarray:
        """Each feature's value before any is fitted."""
        parts = [(np.arange(e.size) == 0) | (e.role is Role.WORD) for _, e in self.active]
        return np.concatenate([[], *parts])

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
    def unknowns(self) -> Unknowns:
        """In the order of the columns: shared entries, values, strays."""
        columns: list[tuple[str, tuple, int]] = [
            ("shared", (int(a < 2) + int(b < 2),), self.terms)
            for a, b in zip(*self.shared, strict=True)
        ]
        for k, each in self.active:
            smooth = each.role is Role.SMOOTH
            # A bit's strays can stand for any change in its value.
            terms = 1 if each.role is Role.WORD and each.size > 1 else min(self.terms, _VALUE_TERMS)
            columns += [
                ("anchor" if n in each.anchors else "value", (k, (n + 1) // 2 * smooth), terms)
                for n in range(each.size)
            ]
        inner = _VALUE_TERMS + self.terms // 4
        for a, b in zip(*self.strays, strict=True):
            place = (max(self.owners[a], 1), self.owners[b], a == b)
            columns.append(("stray", place, self.terms if a < 2 else min(self.terms, inner)))
        groups: dict[tuple, int] = {}
        rows = [
            (column, term, groups.setdefault((kind, place, term), len(groups)), _WIDTHS[kind])
            for column, (kind, place, terms) in enumerate(columns)
            for term in range(terms)
        ]
        column, term, group, width = map(np.array, zip(*rows, strict=True))
        # A value that could follow the frequency freely would do the strays' work, badly.
        steady = np.where((width == _WIDTHS["value"]) & (term > 0), 0.01, 1)
        return Unknowns(column, term, group, width * steady * 0.5**term)

    def series(self, solution: np.ndarray) -> np.ndarray:
        """A vector of the unknowns as `(terms, columns)`."""
        table = np.zeros((self.terms, self.unknowns.column[-1] + 1), complex)
        table[self.unknowns.term, self.unknowns.column] = solution
        return table

    def carried_over(self, other: "Form", solution: np.ndarray) -> np.ndarray:
        """The solution of a form with the same elements, as a start for this one."""
        table, given = self.series(np.zeros(len(self.unknowns.term))), other.series(solution)
        terms, columns = np.minimum(table.shape, given.shape)
        table[:terms, :columns] = given[:terms, :columns]
        return table[self.unknowns.term, self.unknowns.column]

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
        x = (scaled * (self.guess + values)[:, None]) @ np.eye(ports)[self.feature_ports]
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
        values = self.by_element()[..., form.feature_ports] * self.scaled[:, :, None]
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
