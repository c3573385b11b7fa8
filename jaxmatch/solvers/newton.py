"""Bounded Levenberg-Marquardt on the complex reflection."""

from functools import partial

import jax
import jax.numpy as jnp
from flax import struct

from jaxmatch.domain import Model, real_array
from jaxmatch.models.abilities import abilities
from jaxmatch.solvers.base import THRESHOLD, Solver, check_settings
from jaxmatch.solvers.ims import InverseGuess, has_inverse
from jaxmatch.solvers.problem import Goal
from jaxmatch.solvers.stages.base import Rounds, Stage
from jaxmatch.solvers.stages.descend import Descend
from jaxmatch.solvers.stages.levels import best_levels, stepped_count
from jaxmatch.solvers.stages.starts import CoarseStarts, ScatteredStarts
from jaxmatch.solvers.stages.words import SHORTLIST, EveryWord, Prefer
from jaxmatch.solvers.stages.zoom import ZOOM_STARTS

# From the inverse's guess, a match that takes longer than this is better sought afresh.
_POLISH_ITERATIONS = 6
# At the default `iterations`, the descents that then follow the grid share so many steps.
_STEPS_PER_CONTROL = 8
# A good inverse leaves one scenario in twenty to polish, and one in a hundred to the grid.
_RARITY = 192


@struct.dataclass
class Newton(Solver):
    """Levenberg-Marquardt within the ranges, for any number of controls.

    With r = Γ / (the transmitted wave), its Jacobian J and a damping λ, each update is

        c ← clip(c - (JᵀJ + λ diag(JᵀJ))⁻¹ Jᵀ r)

    after Marquardt, SIAM J. Appl. Math. 11 (1963). Controls that press on a bound are held.

    It starts from the inverse network's answer if the model has one. Without one, or where that
    leads to no match, it descends from the best few points of a coarse grid, and so returns the
    best setting in range for a load that cannot be matched. After an inverse those descents
    share 8 K steps, in proportion to `iterations`. An iteration counts as 1 + K evaluations.

    On a `TableModel` it keeps within the ranges that were measured at the frequency, and scattered
    points take the grid's place.

    On a `SwitchedModel` it tries every word instead, and descends only along continuous controls.

    Attributes:
        starts: The most points of the coarse grid that are tried. Changing it compiles again.
        iterations: The most updates in one descent.
        threshold: Stop below this cost.
    """

    starts: int = struct.field(pytree_node=False, default=5)
    iterations: int = 12
    threshold: float = THRESHOLD

    def __post_init__(self) -> None:
        check_settings(self, starts=2, iterations=0, threshold=0)

    def _start_count(self, model: Model) -> int:
        if _switched(model):
            return SHORTLIST
        return self.starts + (ZOOM_STARTS if _mixed(model) else 0)

    def _stages(self, model: Model, goal: Goal) -> list[Stage]:
        # Only the way to a zero is quadratic, and corners between frequencies slow it further.
        iterations = self.iterations * (3 if goal != Goal() else 1) * (2 if goal.across else 1)
        stages: list[Stage]
        starts = ScatteredStarts if abilities(model).measured_setting else CoarseStarts
        if has_inverse(model) and goal == Goal():
            mend = partial(self._mend, starts, len(model.domain.controls))
            stages = [InverseGuess(needs_check=True), Rounds(2, mend)]
        else:
            stages = [starts(self.threshold), Descend(self.threshold, iterations)]
        stages = best_levels(model.domain, stages, self.threshold)
        if _switched(model):
            stages = [EveryWord(), Prefer()]
        if _mixed(model):
            stages.append(Descend(self.threshold, iterations, keep_levels=True))
        return stages

    def _mend(self, starts: type[CoarseStarts], count: int, number: jax.Array) -> list[Stage]:
        """First polish the inverse's guess. Where that fails, start afresh from the grid."""
        polish = number == 0
        short = jnp.minimum(self.iterations, _POLISH_ITERATIONS)
        iterations = jnp.where(polish, short, self.iterations)
        # Later steps help only loads beyond the rim, and a whole batch waits for those few rows.
        shared = real_array(self.iterations) * (_STEPS_PER_CONTROL * count) / Newton.iterations
        steps = jnp.maximum(jnp.round(shared), real_array(self.iterations) + 1)
        return [
            starts(jnp.where(polish, jnp.inf, self.threshold), rarity=2 * _RARITY),
            Descend(self.threshold, iterations, polish, steps=steps, rarity=_RARITY),
        ]


def _switched(model: Model) -> bool:
    return abilities(model).switched is not None and stepped_count(model.domain) > 0


def _mixed(model: Model) -> bool:
    return 0 < stepped_count(model.domain) < len(model.domain.controls)
