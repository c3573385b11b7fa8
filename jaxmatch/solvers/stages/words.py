"""Trying every word of a switched model, and choosing among the best.

The words are numbered in a mixed radix, whose digits are the bits of the banks and the settings of
the other controls. A bank whose parts couple is one digit. A block is a run of numbers that differ
only in their lowest digits. Its words are the leaves of one `word_tree`.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from jaxmatch.backend.pairs import Pair
from jaxmatch.backend.trees import varying_like
from jaxmatch.domain import nearest_level, nearest_setting, real_array
from jaxmatch.models.abilities import abilities
from jaxmatch.models.switched import SwitchedModel, bit_table
from jaxmatch.reflection import TwoPort, mismatch
from jaxmatch.result import SIGMAS
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.solvers.stages.base import Pass, Search
from jaxmatch.solvers.stages.lattice import lowest
from jaxmatch.solvers.stages.word_tree import argmin_of_groups, leaf_powers, terminated

# The words that go to `Search.starts`, where their errors and losses are weighed too.
SHORTLIST = 5

# Words times frequencies in a block. Its tree, about 400 kB, then stays in a core's cache.
_BLOCK = 2**14
# On an accelerator up to so many blocks share a turn, so that even one scenario keeps it busy.
_BLOCKS_AT_ONCE = 64
# So many words take about the memory of one evaluation of the model.
_WORDS_PER_EVALUATION = 64
# A block's words are dealt into at least so many groups by their lowest bits, and each group's
# best goes on. Neighbouring words, which match about equally, thus do not knock each other out.
_GROUPS = 16
# The levels that go to `leaf_powers`, whose code doubles with each; and the digits that a block
# must have for that to pay.
_FUSED_BITS, _FUSED_FROM = 2, 7
# The grid along each continuous control, by how many there are. A descent refines it.
_GRID_POINTS, _FEWEST_GRID_POINTS = {1: 64, 2: 24}, 8
# Costs this close are tied, while both are low enough not to put a limit at risk.
_TIE, _TIES_UNDER = 0.005, 0.1
# Among tied words, moving one switch counts as much as losing this share of the power.
_LOSS_PER_MOVE = 0.002


@dataclass(frozen=True, eq=False)
class EveryWord(Pass):
    """Put the best of all words into `Search.starts`. A continuous control takes a grid."""

    blocks_at_once: int = 1

    def for_accelerators(self) -> "EveryWord":
        return EveryWord(_BLOCKS_AT_ONCE)

    def width(self, problem: Problem) -> int:
        numbering = _Numbering(_switched(problem), problem.points)
        return max(
            numbering.turn_length(self.blocks_at_once) // _WORDS_PER_EVALUATION, numbering.branches
        )

    def apply(self, problem: Problem, search: Search) -> Search:
        tree = _Tree.of(problem)
        numbering, length = tree.numbering, tree.numbering.block_length
        groups = next(size for size in numbering.strides if size >= min(_GROUPS, length))

        def block(first: jax.Array) -> tuple[jax.Array, jax.Array]:
            costs, places = argmin_of_groups(tree.costs(first), groups)
            return costs, first + places

        def turn(best: tuple, firsts: jax.Array) -> tuple[tuple, None]:
            costs, numbers = map(jnp.append, best, jax.vmap(block)(firsts))
            kept, costs = lowest(costs, SHORTLIST)
            return (costs, numbers[kept]), None

        blank = real_array(np.full(SHORTLIST, np.inf)), jnp.zeros(SHORTLIST, jnp.int32)
        firsts = jnp.arange(numbering.total // length, dtype=jnp.int32) * length
        firsts = firsts.reshape(-1, numbering.turn_length(self.blocks_at_once) // length)
        (_, numbers), _ = jax.lax.scan(turn, varying_like(blank, problem.frequency), firsts)
        search = search._replace(
            starts=nearest_setting(problem.domain, numbering.settings(numbers)),
            # Only a reading, the one evaluation before the search, tells the present setting.
            controls=jnp.where(search.evaluations > 0, search.controls, jnp.inf),
        )
        return search.spend(min(numbering.total * problem.points, jnp.iinfo(jnp.int32).max))


@dataclass(frozen=True, eq=False)
class Prefer(Pass):
    """Choose among the starts and the present setting.

    A word is judged by its cost + 3σ, where σ is the model's error there. Of the words that are
    then tied with the best, the one wins that loses the least power and moves the fewest switches.
    """

    def width(self, problem: Problem) -> int:
        return SHORTLIST + 1

    def apply(self, problem: Problem, search: Search) -> Search:
        model, present = _switched(problem), nearest_setting(problem.domain, search.controls)
        words = jnp.vstack([present, search.starts])
        frequency = problem.frequency[None]
        controls = words[:, None] if problem.goal.across else words
        solved = model.network.solve(model.domain, frequency, controls)
        response = problem.response_of(model.s_of(solved, frequency))
        costs = problem.cost_of(response.shortfall)
        sigma = model.accuracy.sigma_of(solved, frequency, controls).reshape(len(words), -1)
        bounds = costs + SIGMAS * sigma.max(axis=1)
        gains = response.transfer.power() * (1 - problem.load.power()[None])
        gain = gains.reshape(len(words), -1).mean(axis=1)
        moves = jnp.where(jnp.isfinite(search.controls[0]), _switches_moved(model, words), 0)
        tied = bounds <= jnp.minimum(bounds.min() + _TIE, _TIES_UNDER)
        loss = jnp.where(tied, _LOSS_PER_MOVE * moves - gain, jnp.inf)
        chosen = jnp.where(tied.any(), loss.argmin(), bounds.argmin())
        search = search._replace(controls=words[chosen], cost=costs[chosen])
        return search.spend(len(words) * problem.points)


class _Digit(NamedTuple):
    """One choice in a word: a bit, or the whole setting of another control.

    Attributes:
        control: The control's index.
        ports: The indices of the elements that it sets; none for a selector, which picks a network.
        settings: A setting of the control for each value of the digit.
        rank: Digits of lower rank are lower in a word's number.
    """

    control: int
    ports: tuple[int, ...]
    settings: np.ndarray
    rank: int


class _Numbering:
    """A word's number is Σ digit[i] strides[i]: low bits first, and the selectors last.

    Attributes:
        inner: How many of the lowest digits vary within a block, at `points` frequencies.
        has_gaps: Whether a bank lacks some patterns of its bits.
    """

    def __init__(self, model: SwitchedModel, points: int) -> None:
        self.controls, ports = model.domain.controls, model.network.ports
        continuous = sum(control.levels is None for control in self.controls)
        grid = _GRID_POINTS.get(continuous, _FEWEST_GRID_POINTS)
        elements: list[_Digit] = []
        selectors: list[_Digit] = []
        for k, control in enumerate(self.controls):
            port = sum(ports[:k])
            settings = np.array(control.levels or np.linspace(control.lower, control.upper, grid))
            if model.network.coupled[k]:
                # It goes first, where the tree is still narrow.
                elements.append(_Digit(k, tuple(range(port, port + ports[k])), settings, -1))
            elif ports[k] > 1:
                for bit, on in enumerate(bit_table(control).T):
                    elements.append(
                        _Digit(k, (port + bit,), settings[[on.argmin(), on.argmax()]], bit)
                    )
            elif ports[k]:
                elements.append(_Digit(k, (port,), settings, 1 + (len(settings) > 2)))
            else:
                # The last selector is the lowest digit of a branch's number.
                selectors.insert(0, _Digit(k, (), settings, 0))
        self.elements = sorted(elements, key=lambda digit: digit.rank)
        self.digits = self.elements + selectors
        self.sizes = [len(digit.settings) for digit in self.digits]
        self.strides = [math.prod(self.sizes[:i]) for i in range(len(self.sizes) + 1)]
        self.total, self.branches = self.strides[-1], math.prod(self.sizes[len(elements) :])
        largest = max(_BLOCK // points, self.sizes[0])
        self.inner = sum(size <= largest for size in self.strides[1 : len(elements) + 1])
        self.block_length = self.strides[self.inner]
        self.has_gaps = any(
            count > 1 and len(control.levels or ()) < 2**count
            for control, count in zip(self.controls, ports, strict=True)
        )

    def turn_length(self, most_blocks: int) -> int:
        """The words in the blocks that are worked on at once."""
        return max(n for n in self.strides if n <= most_blocks * self.block_length)

    def digit(self, numbers: jax.Array, i: int) -> jax.Array:
        return numbers // self.strides[i] % self.sizes[i]

    def branch(self, numbers: jax.Array) -> jax.Array:
        return numbers // self.strides[len(self.elements)]

    def settings(self, numbers: Int[Array, " W"]) -> Float[Array, "W K"]:
        """The words with these numbers. A pattern of bits that a bank lacks is infinite."""
        columns = []
        for k, control in enumerate(self.controls):
            own = [i for i, digit in enumerate(self.digits) if digit.control == k]
            table = self.digits[own[0]].settings
            if len(own) > 1:
                table = np.full(2 ** len(own), np.inf)
                table[bit_table(control) @ 2 ** np.arange(len(own))] = control.levels
            index = sum(self.digit(numbers, i) << bit for bit, i in enumerate(own))
            columns.append(jnp.take(real_array(table), index, mode="clip"))
        return jnp.stack(columns, axis=-1)


class _Tree(NamedTuple):
    """One scenario's networks, with their ports in the order in which they are terminated.

    Attributes:
        problem: With the load and any target as the network sees them, `(P,)`.
        matrices: Each branch's M. From the last port: the load, unless the goal needs the wave
            that reaches it; the digits that are fixed in a block; the inner ones.
        values: For each element's digit, the values x of its ports in each branch.
    """

    problem: Problem
    numbering: _Numbering
    matrices: Shaped[Pair, "branches n n P"]
    values: list[list[Shaped[Pair, "branches V P"]]]

    @staticmethod
    def of(problem: Problem) -> "_Tree":
        model, frequency = _switched(problem), problem.frequency.reshape(-1)
        numbering = _Numbering(model, problem.points)
        order = numbering.elements[numbering.inner :] + numbering.elements[: numbering.inner]
        ports = [2 + port for digit in order for port in digit.ports][::-1]
        kept = np.array(
            [0, *ports, 1] if problem.goal.objective == "reflection" else [0, 1, *ports]
        )
        matrices = model.network.matrices(model.domain, frequency)[:, :, kept[:, None], kept[None]]
        matrices = jax.tree.map(lambda part: jnp.moveaxis(part, 0, -1), matrices)
        values = _values(model, numbering.elements, frequency)
        return _Tree(_without_cables(problem), numbering, matrices, values)

    def costs(self, first: Int[Array, ""]) -> list[Float[Array, " W"]]:
        """What orders the words of the block from number `first` on, in parts end to end."""
        problem, numbering, inner = self.problem, self.numbering, self.numbering.inner
        branch = numbering.branch(first)
        m = self.matrices[branch][..., None]
        x = [[port[branch] for port in digit] for digit in self.values]
        if problem.goal.objective == "reflection":
            m = terminated(m, -problem.load[None])
        for i in range(inner, len(x)):
            m = terminated(m, *(port[numbering.digit(first, i)][None] for port in x[i]))
        ends_in_bits = numbering.sizes[inner - _FUSED_BITS : inner] == [2] * _FUSED_BITS
        fused = _FUSED_BITS * (problem.goal == Goal() and inner >= _FUSED_FROM and ends_in_bits)
        for values in x[: inner - fused]:
            m = terminated(m, *values)
        bits = [values[0] for values in x[inner - fused : inner]]
        parts = leaf_powers(m, bits) if fused else [_costs(problem, m)]
        if not numbering.has_gaps:
            return parts
        words = numbering.settings(first + jnp.arange(numbering.block_length, dtype=jnp.int32))
        settable = jnp.isfinite(words).all(axis=-1).reshape(len(parts), -1)
        return [jnp.where(*each, jnp.inf) for each in zip(settable, parts, strict=True)]


def _switched(problem: Problem) -> SwitchedModel:
    model = abilities(problem.model).switched
    assert model is not None
    return model


def _values(
    model: SwitchedModel, digits: list[_Digit], frequency: Float[Array, " P"]
) -> list[list[Shaped[Pair, "branches V P"]]]:
    """Each digit's values x, from one call on settings that each move one digit."""
    sizes = [len(digit.settings) for digit in digits]
    ends, controls = np.cumsum(sizes), np.tile(model.domain.lower, (sum(sizes), 1))
    for digit, end in zip(digits, ends, strict=True):
        controls[end - len(digit.settings) : end, digit.control] = digit.settings
    every = model.network.terminations(model.domain, frequency[None], real_array(controls)[:, None])
    spans = [range(end - size, end) for end, size in zip(ends, sizes, strict=True)]
    wanted = [
        (row, port)
        for d, span in zip(digits, spans, strict=True)
        for port in d.ports
        for row in span
    ]
    rows, ports = np.array(wanted, int).reshape(-1, 2).T
    own = jax.tree.map(lambda part: part.transpose(2, 0, 1), every[rows, :, :, ports])
    starts = np.cumsum([0] + [size * len(d.ports) for d, size in zip(digits, sizes, strict=True)])
    return [
        [own[:, first : first + size] for first in range(start, stop, size)]
        for start, stop, size in zip(starts, starts[1:], sizes, strict=False)
    ]


def _without_cables(problem: Problem) -> Problem:
    """The problem with the load and any target as the network sees them, `(P,)`."""
    ends = problem.frequency, problem.load, problem.target
    frequency, load, target = jax.tree.map(jnp.ravel, ends)
    if cables := _switched(problem).cables:
        # The cables turn the source, conj(T), as they turn S11; and the load as they turn S22.
        source = load if target is None else target.conj()
        outside, one = TwoPort(source, load, load, load), load * 0.0 + 1
        inside = cables.around(outside, one, frequency, problem.domain.band)[0]
        load, target = inside.s22, None if target is None else inside.s11.conj()
    return replace(problem, load=load, target=target)


def _costs(problem: Problem, m: Shaped[Pair, "n n P W"]) -> Float[Array, " W"]:
    """Of the loaded one-ports, or of the two-ports, at the leaves."""
    s = jax.tree.map(lambda part: part.swapaxes(-1, -2), m)
    if len(s.re) == 1:
        target = None if problem.target is None else problem.target[None]
        shortfall = mismatch(s[0, 0], target).power()
    else:
        shortfall = problem.response_of(TwoPort(s[0, 0], s[0, 1], s[0, 1], s[1, 1])).shortfall
    return problem.cost_of(shortfall if problem.goal.across else shortfall[:, 0])


def _switches_moved(model: SwitchedModel, words: Float[Array, "W K"]) -> Float[Array, " W"]:
    """On the way from the first word to each."""
    moved = jnp.zeros_like(words[:, 0])
    for k, control in enumerate(model.domain.controls):
        if model.network.ports[k] > 1:
            bits = real_array(bit_table(control))[nearest_level(control.levels, words[:, k])]
            moved += abs(bits - bits[:1]).sum(axis=1)
        elif control.levels:
            moved += real_array(words[:, k] != words[0, k])
    return moved
