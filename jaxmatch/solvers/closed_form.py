"""The exact solution for two lumped controls.

With x and y the controls scaled to [-1, 1], Γ = P(x, y) / Q(x, y), and P and Q are bilinear.
The mismatch to a target T is (P - T Q) / (Q - conj(T) P), which has the same form.
docs/rational-model.md has the derivation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import ArrayLike

from jaxmatch.backend.pairs import Pair, safe_sqrt
from jaxmatch.backend.trees import select
from jaxmatch.domain import Model, real_array
from jaxmatch.models.abilities import abilities
from jaxmatch.reflection import TwoPort
from jaxmatch.solvers.base import THRESHOLD, Solver, require_single_reflection
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.solvers.stages.base import Opening, Pass, Search, Stage
from jaxmatch.solvers.stages.descend import Descend
from jaxmatch.solvers.stages.levels import best_levels, stepped_count

_CORNERS = ((0, 0), (1, 0), (0, 1), (1, 1))
_SCAN_POINTS = 25
_SCANS = 4


@struct.dataclass
class ClosedForm(Solver):
    """Solve Γ = 0 as a quadratic; with no root in range, take the best setting in range.

    With the controls x and y, Γ = (A(x) + B(x) y) / Q(x, y), where A and B are of degree one.
    The manual's page on the rational model derives the roots:

        Im(A(x) conj(B(x))) = 0
        y = -A(x) / B(x)

    It needs a ladder or a rational model whose two controls are each one element's value.
    """

    def _start_count(self, model: Model) -> int:
        return 4 if stepped_count(model.domain) == 1 else 0

    def _stages(self, model: Model, goal: Goal) -> list[Stage]:
        if not has_closed_form(model):
            raise ValueError(
                "solver 'closed_form' needs two controls that are each one lumped element's "
                f"value, in a ladder or a model from fit(sweep, kind='rational'); got {model!r}. "
                "Use solver='auto'"
            )
        require_single_reflection("closed_form", goal, any_target=True)
        stages = best_levels(model.domain, [_Roots(), _BestInRange()], THRESHOLD)
        if self._start_count(model):
            stages.append(Descend(THRESHOLD, 12, keep_levels=True))
        return stages


def has_closed_form(model: Model) -> bool:
    """Whether `ClosedForm` applies to the model."""
    return len(model.domain.controls) == 2 and abilities(model).fraction is not None


class _Bilinear(NamedTuple):
    """`one + x * x + y * y + xy * x * y`, with complex coefficients."""

    one: Pair
    x: Pair
    y: Pair
    xy: Pair

    @staticmethod
    def through(a: Pair, b: Pair, c: Pair, d: Pair) -> "_Bilinear":
        return _Bilinear(a + b + c + d, b + d - a - c, c + d - a - b, a + d - b - c)

    def along_y(self, x: jax.Array) -> tuple[Pair, Pair]:
        """The offset and slope in y, at each x."""
        return self.one + self.x * x, self.y + self.xy * x

    def at(self, x: jax.Array, y: jax.Array) -> Pair:
        offset, slope = self.along_y(x)
        return offset + slope * y

    def swapped(self) -> "_Bilinear":
        return _Bilinear(self.one, self.y, self.x, self.xy)


class _Roots(Opening):
    def apply(self, problem: Problem, search: Search) -> Search:
        top, bottom, through = _reflection_fraction(problem)

        def candidate(x: jax.Array) -> tuple[jax.Array, ...]:
            offset, slope = top.along_y(x)
            y = jnp.clip(-(offset / slope).re, -1, 1)
            size = bottom.at(x, y).power()
            return x, y, _finite(top.at(x, y).power() / size), through.at(x, y).power() / size

        one, other = (candidate(jnp.clip(x, -1, 1)) for x in _root_candidates(top))
        # Of two roots in range, the one that loses less.
        both = jnp.maximum(one[2], other[2]) < THRESHOLD**2
        x, y, power, _ = select(jnp.where(both, other[3] > one[3], other[2] < one[2]), other, one)
        return _offer(problem, search, x, y, jnp.sqrt(power)).spend(len(_CORNERS))


class _BestInRange(Pass):
    """For each x the best y is exact, which leaves a search along x alone."""

    rarity = 96

    def width(self, problem: Problem) -> int:
        return 32

    def wanted(self, search: Search) -> jax.Array:
        return search.cost >= THRESHOLD

    def apply(self, problem: Problem, search: Search) -> Search:
        top, bottom, _ = _reflection_fraction(problem)

        on_edges, _ = _line_minimum(top.swapped(), bottom.swapped(), real_array([-1, 1]))
        nearly_roots = jnp.clip(jnp.stack(_root_candidates(top)), -1, 1)
        scan = jnp.concatenate(
            [real_array(np.linspace(-1, 1, _SCAN_POINTS)), on_edges, nearly_roots]
        )
        offsets = real_array(np.linspace(-1, 1, len(scan)))

        def zoom(number: jax.Array, last: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            x, reach, _ = last
            y, power = _line_minimum(top, bottom, x)
            best = jnp.stack([x, y, power])[:, jnp.argmin(power)]
            return jnp.clip(best[0] + reach * offsets, -1, 1), reach * 2 / (len(scan) - 1), best

        first: tuple[jax.Array, ...] = scan, real_array(2 / (_SCAN_POINTS - 1)), scan[:3]
        x, y, power = jax.lax.fori_loop(0, _SCANS, zoom, first)[2]
        return _offer(problem, search, x, y, jnp.sqrt(power))


def _reflection_fraction(problem: Problem) -> tuple[_Bilinear, _Bilinear, _Bilinear]:
    """P, Q and the numerator of S21, from their values at the four corners of the range."""
    fraction = abilities(problem.model).fraction
    assert fraction is not None
    # A corner at a time: a short last axis would keep the compiler from vectorising the batch.
    corners = [fraction(problem.frequency, problem.setting(real_array(at))) for at in _CORNERS]

    def parts(n: TwoPort, d: Pair) -> list[Pair]:
        determinant = (n.s11 * n.s22 - n.s12 * n.s21) / d
        p, q = n.s11 - determinant * problem.load, d - n.s22 * problem.load
        if (target := problem.target) is not None:
            p, q = p - target * q, q - target.conj() * p
        return [p, q, n.s21]

    top, bottom, through = map(_Bilinear.through, *(parts(*corner) for corner in corners))
    # Scaled to order one, because fourth powers follow. XLA stores a quotient for all its users.
    size = jnp.sqrt(sum(d.power() for _, d in corners))
    return jax.tree.map(lambda part: part / size, (top, bottom, through))


def _root_candidates(top: _Bilinear) -> list[jax.Array]:
    """The two x at which P's offset and slope are parallel, so that a real y cancels them."""

    def cross(first: Pair, second: Pair) -> jax.Array:
        return (first * second.conj()).im

    return _quadratic_roots(
        cross(top.x, top.xy), cross(top.one, top.xy) + cross(top.x, top.y), cross(top.one, top.y)
    )


def _line_minimum(top: _Bilinear, bottom: _Bilinear, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """At each x, the y in range with the least |Γ|², and that |Γ|²."""
    (p, dp), (q, dq) = top.along_y(x), bottom.along_y(x)
    # Measured from the resonance, or float32 would cancel away a sharp one.
    centre = jnp.clip(-(q / dq).re, -1, 1)
    p, q = p + dp * centre, q + dq * centre
    p0, p1, p2 = p.power(), 2 * (p * dp.conj()).re, dp.power()
    q0, q1, q2 = q.power(), 2 * (q * dq.conj()).re, dq.power()
    turns = _quadratic_roots(p2 * q1 - p1 * q2, 2 * (p2 * q0 - p0 * q2), p1 * q0 - p0 * q1)
    best_y, best = jnp.zeros_like(x), jnp.full_like(x, jnp.inf)
    candidates: list[ArrayLike] = [-1.0, 1.0, *(jnp.clip(turn + centre, -1, 1) for turn in turns)]
    for y in candidates:
        power = (p + dp * (y - centre)).power() / (q + dq * (y - centre)).power()
        best_y, best = jnp.where(power < best, y, best_y), jnp.where(power < best, power, best)
    return best_y, best


def _quadratic_roots(a: jax.Array, b: jax.Array, c: jax.Array) -> list[jax.Array]:
    """Both roots of a t² + b t + c, without cancellation; of complex roots, the real part."""
    root = safe_sqrt(b * b - 4 * a * c)
    half = -(b + jnp.where(b < 0, -root, root)) / 2
    return [jnp.nan_to_num(t) for t in (half / a, jnp.where(root > 0, c / half, half / a))]


def _finite(costs: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(costs), jnp.inf, costs)


def _offer(problem: Problem, search: Search, x: jax.Array, y: jax.Array, cost: jax.Array) -> Search:
    return search.offer(problem.setting((jnp.stack([x, y]) + 1) / 2), cost)
