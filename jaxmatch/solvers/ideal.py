"""The textbook L-network formula, which knows nothing of parasitics."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from flax import struct

from jaxmatch.backend.pairs import safe_sqrt
from jaxmatch.circuits import Capacitor, ladder, series, shunt
from jaxmatch.domain import Model
from jaxmatch.reflection import REFERENCE_OHMS
from jaxmatch.solvers.base import Search, Solver, Stage, Step, require_single_reflection
from jaxmatch.solvers.problem import Goal, Problem
from jaxmatch.solvers.stages.levels import onto_levels


@struct.dataclass
class Ideal(Solver, Stage):
    """The paper's baseline: recover the load and solve as if the tuner were its schematic.

    The result's reflection and status still come from the model that was passed.
    """

    def stages(self, model: Model, goal: Goal) -> list[Stage]:
        require_single_reflection("ideal", goal)
        return [self, *onto_levels(model.domain)]

    def believed_model(self, model: Model) -> Model:
        if [control.unit in ("pF", "") for control in model.domain.controls] != [True, True]:
            raise ValueError(
                "solver 'ideal' needs two controls, a shunt and a series capacitor in pF; "
                f"this model has {model.domain}"
            )
        cp, cs = (replace(control, unit="pF") for control in model.domain.controls)
        return ladder([shunt(Capacitor(cp)), series(Capacitor(cs))], model.domain.band)

    def step(self, problem: Problem, search: Search, state: None, key: jax.Array) -> Step:
        impedance = (problem.load + 1) / (1 - problem.load)
        resistance, reactance = impedance.re, impedance.im
        # The paper's two fractions, with their common factors cancelled, at the root with Cp > 0.
        root = safe_sqrt(resistance * (1 - resistance))
        susceptances = jnp.stack([root / resistance, 1 / (reactance - root)])
        picofarads = susceptances / (2e-12 * jnp.pi * REFERENCE_OHMS * problem.frequency)
        controls = problem.setting(jnp.clip(problem.unit(jnp.nan_to_num(picofarads)), 0, 1))
        return Step(search._replace(controls=controls).spend(1), None, True)
