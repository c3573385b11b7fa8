"""Trying every word of a switched model, and choosing among the best.

Terminating one port leaves a network with one port fewer. Words that share their first bits share
that work, and the many words at the end of this tree have only tiny matrices left. So a word costs
about a dozen complex products, however many bits it has.
"""

import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.backend.pairs import Pair
from jaxmatch.backend.trees import varying_like
from jaxmatch.domain import Control, nearest_level, nearest_setting, real_array
from jaxmatch.models.abilities import abilities
from jaxmatch.models.switched import SwitchedModel, bit_table
from jaxmatch.reflection import TwoPort
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.solvers.stages.base import Pass, Search
from jaxmatch.solvers.stages.lattice import lowest

# The words that go to `Search.starts`.
SHORTLIST = 5

_WORDS_PER_BLOCK = 2**14
# A block's words are dealt into at least so many groups by their lowest bits, and each group's
# best goes on. Neighbouring words, which match about equally, thus do not knock each other out.
_GROUPS = 16
# Along each continuous control, by how many there are.
_POINTS = {1: 64, 2: 24}
_SIGMAS = 3.0
# Costs this close are tied, while both are low enough not to put a limit at risk.
_TIE, _TIES_UNDER = 0.005, 0.1
# Among tied words, moving one switch counts as much as losing this share of the power.
_LOSS_PER_MOVE = 0.002


class Digit(NamedTuple):
    """One choice in a word: a bit, or the whole setting of another control.

    Attributes:
        control: The control's number.
        port: The network's port that it terminates; None for a selector.
        settings: A setting of the control for each value of the digit.
        place: Which of the control's bits it is.
    """

    control: int
    port: int | None
    settings: np.ndarray
    place: int = 0


@dataclass(frozen=True, eq=False)
class EveryWord(Pass):
    """Put the best of all words into `Search.starts`. A continuous control takes a grid."""

    def width(self, problem: Problem) -> int:
        return _WORDS_PER_BLOCK // 64

    def apply(self, problem: Problem, search: Search) -> Search:
        model = _switched(problem)
        digits = _digits(model)
        sizes = [len(digit.settings) for digit in digits]
        # The first digits vary within a block. The others, selectors last, number the blocks.
        within = np.cumprod(sizes) <= max(_WORDS_PER_BLOCK // problem.points, sizes[0])
        inner = sum(fits and d.port is not None for fits, d in zip(within, digits, strict=True))
        length, total = math.prod(sizes[:inner]), math.prod(sizes)
        tail = 2 * (problem.goal == Goal() and inner > 6 and sizes[inner - 2 : inner] == [2, 2])
        groups = next((int(n) for n in np.cumprod(sizes[:inner]) if n >= _GROUPS), length)
        order = [*range(inner, sum(digit.port is not None for digit in digits)), *range(inner)]
        matrices, values = _networks(problem, digits, order)
        bare, per_branch = _without_cables(problem), total // length // len(matrices.re)
        if problem.goal.objective == "reflection":
            matrices = _with_load(matrices, bare.load)

        def block(best: tuple, number: jax.Array) -> tuple[tuple, None]:
            first, branch = number * length, number // per_branch
            matrix = matrices[branch][..., None]
            for k in order[: len(order) - tail]:
                choice = first // math.prod(sizes[:k]) % sizes[k]
                own = values[k][branch]
                matrix = _branched(matrix, own if k < inner else own[choice][None])
            last = [values[k][branch] for k in order[len(order) - tail :]]
            costs = _leaves(matrix, last) if tail else [_costs(bare, matrix)]
            if not all(map(_has_every_word, model.domain.controls, model.network.ports)):
                numbers = first + jnp.arange(length, dtype=jnp.int32)
                settable = _decoded(model, digits, numbers)[1].reshape(len(costs), -1)
                costs = [jnp.where(*each, jnp.inf) for each in zip(settable, costs, strict=True)]
            least, places = _least_of_groups(costs, groups)
            kept, least = lowest(jnp.concatenate([best[0], least]), SHORTLIST)
            return (least, jnp.concatenate([best[1], first + places])[kept]), None

        blank = real_array(np.full(SHORTLIST, np.inf)), jnp.zeros(SHORTLIST, jnp.int32)
        blocks = jnp.arange(total // length, dtype=jnp.int32)
        (_, numbers), _ = jax.lax.scan(block, varying_like(blank, problem.frequency), blocks)
        search = search._replace(
            starts=nearest_setting(model.domain, _decoded(model, digits, numbers)[0]),
            # Only a reading, the one evaluation before the search, tells the present setting.
            controls=jnp.where(search.evaluations > 0, search.controls, jnp.inf),
        )
        return search.spend(min(total * problem.points, jnp.iinfo(jnp.int32).max))


@dataclass(frozen=True, eq=False)
class Prefer(Pass):
    """Choose among the starts and the present setting.

    The model's error at a word is added to its cost. Of the words that are then tied with the
    best, the one wins that loses the least power and moves the fewest switches.
    """

    def width(self, problem: Problem) -> int:
        return SHORTLIST + 1

    def apply(self, problem: Problem, search: Search) -> Search:
        model, present = _switched(problem), nearest_setting(problem.domain, search.controls)
        words = jnp.vstack([present, search.starts])
        state = problem.frequency[None], words[:, None] if problem.goal.across else words
        solved = model.network.solve(model.domain, *state)
        response = problem.response_of(model.s_of(solved, state[0]))
        costs = problem.cost_of(response.shortfall)
        sigma = model.accuracy.sigma_of(solved, *state).reshape(len(words), -1)
        doubted = costs + _SIGMAS * sigma.max(axis=1)
        gains = response.transfer.power() * (1 - problem.load.power()[None])
        gain = gains.reshape(len(words), -1).mean(axis=1)
        moves = jnp.where(jnp.isfinite(search.controls[0]), _moves(model, words, present), 0)
        tied = doubted <= jnp.minimum(doubted.min() + _TIE, _TIES_UNDER)
        waste = jnp.where(tied, _LOSS_PER_MOVE * moves - gain, jnp.inf)
        chosen = jnp.where(tied.any(), waste.argmin(), doubted.argmin())
        search = search._replace(controls=words[chosen], cost=costs[chosen])
        return search.spend(len(words) * problem.points)


def _switched(problem: Problem) -> SwitchedModel:
    model = abilities(problem.model).switched
    assert model is not None
    return model


def _digits(model: SwitchedModel) -> list[Digit]:
    """Low bits first, then the other controls with ports, then the selectors from the last."""
    controls, ports = model.domain.controls, model.network.ports
    points = _POINTS.get(sum(control.levels is None for control in controls), 8)
    digits: list[Digit] = []
    selectors: list[Digit] = []
    for k, control in enumerate(controls):
        first = 2 + sum(ports[:k])
        settings = np.array(control.levels or np.linspace(control.lower, control.upper, points))
        if ports[k] > 1:
            for place, bits in enumerate(bit_table(control).T):
                digits.append(
                    Digit(k, first + place, settings[[bits.argmin(), bits.argmax()]], place)
                )
        elif ports[k]:
            digits.append(Digit(k, first, settings, 1 + (len(settings) > 2)))
        else:
            selectors.insert(0, Digit(k, None, settings))
    return sorted(digits, key=lambda digit: digit.place) + selectors


def _networks(problem: Problem, digits: list[Digit], order: list[int]) -> tuple[Pair, list[Pair]]:
    """Each branch's matrix `(branches, N, N, P)` and each digit's values `(branches, V, P)`.

    The ports are arranged to be terminated from the last, in this `order` of the digits.
    """
    model, frequency = _switched(problem), problem.frequency.reshape(-1)
    ports = np.array([0, 1, *(digits[k].port for k in reversed(order))])
    matrices = model.network.matrices(model.domain, frequency)[:, :, ports[:, None], ports[None]]
    counts = [len(digit.settings) for digit in digits[: len(order)]]
    ends, controls = np.cumsum(counts), np.tile(model.domain.lower, (sum(counts), 1))
    for digit, end in zip(digits, ends, strict=False):
        controls[end - len(digit.settings) : end, digit.control] = digit.settings
    every = model.network.terminations(model.domain, frequency[None], real_array(controls)[:, None])
    own = np.repeat([digit.port for digit in digits[: len(order)]], counts).astype(int) - 2
    values = jax.tree.map(
        lambda part: part[np.arange(len(own)), :, :, own].transpose(2, 0, 1), every
    )
    return (
        jax.tree.map(lambda part: jnp.moveaxis(part, 0, -1), matrices),
        [values[:, end - count : end] for end, count in zip(ends, counts, strict=True)],
    )


def _without_cables(problem: Problem) -> Problem:
    """The problem with the load as the network sees it, `(P,)`. The first cable only delays."""
    frequency, load = problem.frequency.reshape(-1), jax.tree.map(jnp.ravel, problem.load)
    cables = _switched(problem).cables
    if cables:
        loads, one = TwoPort(load, load, load, load), load * 0.0 + 1
        load = cables.around(loads, one, frequency, problem.domain.band)[0].s22
    return replace(problem, load=load)


def _with_load(matrices: Pair, load: Pair) -> Pair:
    """The matrices `(branches, N, N, P)` with port 2 ended in the load, and so gone."""
    load, kept = load[None, None], np.delete(np.arange(matrices.re.shape[1]), 1)
    row = matrices[:, 1, kept]
    scaled = row * (load / (1 - load * matrices[:, 1, 1:2]))
    return matrices[:, kept[:, None], kept[None]] + scaled[:, :, None] * row[:, None]


def _branched(matrix: Pair, values: Pair) -> Pair:
    """End the last port of `(n, n, P, W)` in each of `(V, P)`, giving `(n - 1, n - 1, P, V W)`."""
    values = jax.tree.map(lambda part: part.T[:, :, None], values)
    share = values / (values * matrix[-1, -1, :, None] + 1)
    products = matrix[:-1, -1, None] * matrix[None, :-1, -1]
    ended = matrix[:-1, :-1, :, None] - products[:, :, :, None] * share[None, None]
    return jax.tree.map(lambda part: _stored(part).reshape(*part.shape[:3], -1), ended)


def _stored(values: jax.Array) -> jax.Array:
    """The same values. XLA stores a quotient, and recomputes the rest at each level of the tree."""
    return values / jnp.where(values == values, 1, values)


def _leaves(matrix: Pair, bits: list[Pair]) -> list[jax.Array]:
    """|Γ|² of one-ports `(n, n, 1, W)` under each choice of their last n - 1 bits `(2, 1)`.

    These are the tree's widest levels. With a common denominator in place of each division, they
    become one kernel that stores nothing.
    """
    size = len(matrix.re)
    first = {(a, b): matrix[a, b, 0] for a in range(size) for b in range(a, size)}
    nodes = [(first, Pair.of(1))]
    for last, values in zip(range(size - 1, 0, -1), bits, strict=True):
        parents, nodes = nodes, []
        for value, (m, denominator) in itertools.product((values[0], values[1]), parents):
            pivot = value * m[last, last] + denominator
            rest = {
                (a, b): m[a, b] * pivot - value * m[a, last] * m[b, last] for a, b in m if b < last
            }
            nodes.append((rest, pivot * denominator))
    return [m[0, 0].power() / denominator.power() for m, denominator in nodes]


def _costs(problem: Problem, matrix: Pair) -> jax.Array:
    """Of the one-ports or the two-ports `(n, n, P, W)` that are left, `(W,)`."""
    s = jax.tree.map(lambda part: part.swapaxes(-1, -2), matrix)
    if len(s.re) == 1:
        shortfall = s[0, 0].power()
    else:
        shortfall = problem.response_of(TwoPort(s[0, 0], s[0, 1], s[0, 1], s[1, 1])).shortfall
    return problem.cost_of(shortfall if problem.goal.across else shortfall[:, 0])


def _least_of_groups(costs: list[jax.Array], groups: int) -> tuple[jax.Array, jax.Array]:
    """Of costs laid end to end, the least among places equal modulo `groups`, and that place."""
    rows = len(costs[0]) // groups
    mask = 2 ** (rows * len(costs) - 1).bit_length() - 1
    # A cost's last bits give way to its row, so that a plain minimum finds both.
    tables = [
        jax.lax.bitcast_convert_type(abs(each).astype(jnp.float32), jnp.int32).reshape(rows, groups)
        & ~mask
        | number * rows + jnp.arange(rows, dtype=jnp.int32)[:, None]
        for number, each in enumerate(costs)
    ]
    least = functools.reduce(jnp.minimum, tables).min(axis=0)
    places = (least & mask) * groups + jnp.arange(groups, dtype=jnp.int32)
    return real_array(jax.lax.bitcast_convert_type(least & ~mask, jnp.float32)), places


def _decoded(
    model: SwitchedModel, digits: list[Digit], numbers: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The settings `(N, K)` of the words with these numbers, and whether the tuner has each."""
    strides = np.cumprod([1, *(len(digit.settings) for digit in digits)]).tolist()
    columns = []
    for k, control in enumerate(model.domain.controls):
        own = [n for n, digit in enumerate(digits) if digit.control == k]
        table, index = digits[own[0]].settings, jnp.zeros_like(numbers)
        for n in reversed(own):
            index = index * len(digits[n].settings) + numbers // strides[n] % len(
                digits[n].settings
            )
        if len(own) > 1:
            table = np.full(2 ** len(own), np.inf)
            table[bit_table(control) @ 2 ** np.arange(len(own))] = control.levels
        columns.append(jnp.take(real_array(table), index, mode="clip"))
    settings = jnp.stack(columns, axis=-1)
    return settings, jnp.isfinite(settings).all(axis=-1)


def _has_every_word(control: Control, ports: int) -> bool:
    return ports < 2 or len(control.levels or ()) == 2**ports


def _moves(model: SwitchedModel, words: jax.Array, present: jax.Array) -> jax.Array:
    """How many switches each of the words `(N, K)` moves."""
    total = jnp.zeros_like(words[:, 0])
    for k, (control, ports) in enumerate(
        zip(model.domain.controls, model.network.ports, strict=True)
    ):
        if ports > 1:
            levels = nearest_level(control.levels, jnp.append(words[:, k], present[k]))
            bits = real_array(bit_table(control))[levels]
            total += abs(bits[:-1] - bits[-1:]).sum(axis=1)
        elif control.levels:
            total += real_array(words[:, k] != present[k])
    return total
