"""The textbook L-network formula, which knows nothing of parasitics."""

from dataclasses import replace

import jax.numpy as jnp
from flax import struct

from jaxmatch.backend.pairs import safe_sqrt
from jaxmatch.circuits import Capacitor, ladder, series, shunt
from jaxmatch.domain import Model
from jaxmatch.reflection import REFERENCE_OHMS
from jaxmatch.solvers.base import Solver, require_single_reflection
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.solvers.stages.base import Opening, Search, Stage
from jaxmatch.solvers.stages.levels import onto_levels


@struct.dataclass
class Ideal(Solver):
    """The paper's baseline: recover the load and solve as if the tuner were its schematic.

    Equations 4 and 5 of arXiv:2504.14951. For a load of R + jX, relative to 50 ohm:

        ω Cp = sqrt(R (1 - R)) / R
        ω Cs = 1 / (X - sqrt(R (1 - R)))

    The result's reflection and status still come from the model that was passed.
    """

    def _stages(self, model: Model, goal: Goal) -> list[Stage]:
        require_single_reflection("ideal", goal)
        return [_Textbook(), *onto_levels(model.domain)]

    def _believed_model(self, model: Model) -> Model:
        if [control.unit in ("pF", "") for control in model.domain.controls] != [True, True]:
            raise ValueError(
                "solver 'ideal' needs two controls, a shunt and a series capacitor in pF; "
                f"this model has {model.domain}"
            )
        cp, cs = (replace(control, unit="pF") for control in model.domain.controls)
        return ladder([shunt(Capacitor(cp)), series(Capacitor(cs))], model.domain.band)


class _Textbook(Opening):
    def apply(self, problem: Problem, search: Search) -> Search:
        impedance = (problem.load + 1) / (1 - problem.load)
        resistance, reactance = impedance.re, impedance.im
        # The paper's two fractions, with their common factors cancelled, at the root with Cp > 0.
        root = safe_sqrt(resistance * (1 - resistance))
        susceptances = jnp.stack([root / resistance, 1 / (reactance - root)])
        picofarads = susceptances / (2e-12 * jnp.pi * REFERENCE_OHMS * problem.frequency)
        controls = problem.setting(jnp.clip(problem.unit(jnp.nan_to_num(picofarads)), 0, 1))
        return search._replace(controls=controls).spend(1)
