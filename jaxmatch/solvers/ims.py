"""IMS-Net: the setting from one pass of the inverse network."""

import jax.numpy as jnp
from flax import struct

from jaxmatch.domain import Model
from jaxmatch.models.abilities import abilities
from jaxmatch.models.neural import load_features
from jaxmatch.solvers.base import Solver, require_single_reflection
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.solvers.stages.base import Opening, Search, Stage
from jaxmatch.solvers.stages.levels import onto_levels


@struct.dataclass
class IMS(Solver):
    """The answer of the model's inverse network, clipped to the range.

    IMS-Net, equations 16 and 17 of arXiv:2504.14951:

        c = clip(inverse(f, Re ΓL, Im ΓL))
    """

    def _stages(self, model: Model, goal: Goal) -> list[Stage]:
        if not has_inverse(model):
            raise ValueError(
                "solver 'ims' needs a model with an inverse network: "
                "train one with model = jaxmatch.fit_inverse(model)"
            )
        require_single_reflection("ims", goal)
        return [InverseGuess(), *onto_levels(model.domain)]


class InverseGuess(Opening):
    """Take the inverse network's setting."""

    def apply(self, problem: Problem, search: Search) -> Search:
        inverse = abilities(problem.model).inverse
        assert inverse is not None
        guess = inverse(load_features(problem.frequency, problem.load.complex()))
        controls = problem.setting(jnp.clip(problem.unit(guess), 0, 1))
        return search._replace(controls=controls).spend(1)


def has_inverse(model: Model) -> bool:
    """Whether the model carries an inverse network."""
    return abilities(model).inverse is not None
