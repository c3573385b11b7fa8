"""What is measured. Any change to the cases, their models or their inputs takes a new `VERSION`."""

from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmatch.benchmark.baseline import plain_vmap
from jaxmatch.circuits.reference import reference_tuner
from jaxmatch.domain import Model
from jaxmatch.io.model_file import load_model
from jaxmatch.match import LIMIT, match_batch, match_load
from jaxmatch.solvers import SAPSO, Adam
from jaxmatch.study.demo import REPORTED_SEED, nine_sweep_model
from jaxmatch.study.scenarios import Scenarios, make_scenarios, true_reflection

VERSION = 1
SCENARIOS = 9000
_LARGEST_LOAD = 0.9


class Case(NamedTuple):
    """One row of the benchmark.

    Attributes:
        model: "compact", "paper" or "rational".
        on_cpu: The scenarios of a full run on a CPU, where 9000 can take many minutes.
        quick: Those of a quick run on a CPU; 0 leaves the case out of every quick run.
        any_loads: Known loads that mostly cannot be matched, in place of the paper's readings.
        plain: Batched by `plain_vmap`, in place of the matcher.
    """

    model: str
    solver: Any
    on_cpu: int = SCENARIOS
    quick: int = 0
    any_loads: bool = False
    plain: bool = False

    def count(self, quick: bool) -> int:
        """The scenarios that it gets on the default device."""
        if jax.default_backend() != "cpu":
            return SCENARIOS
        return self.quick if quick and self.quick else self.on_cpu

    def inputs(self, count: int = SCENARIOS) -> tuple[np.ndarray, ...]:
        """The arrays that `match` takes. Beyond 9000, the scenarios repeat."""
        cases = scenarios(self.any_loads)
        fields = (cases.frequency, cases.gamma_load) if self.any_loads else cases[:3]
        return tuple(np.resize(field, (count, *field.shape[1:])) for field in fields)

    def match(self, model: Model, *inputs: Any, **options: Any) -> Any:
        """The call that is timed. Its result has `controls` and `evaluations`."""
        call: Any = plain_vmap if self.plain else match_load if self.any_loads else match_batch
        return call(model, *inputs, solver=self.solver, **options)

    def lower(self, model: Model, *inputs: Any) -> jax.stages.Lowered:
        """`match` as one program under `jax.jit`, from the model and the inputs."""
        if self.plain:
            return plain_vmap.lower(model, *inputs, solver=self.solver)
        return jax.jit(self.match).lower(model, *inputs)

    def compliance(self, controls: np.ndarray) -> float:
        """The share of the settings `(N, K)` for `inputs(N)` that match on the true circuit."""
        cases, complies = scenarios(self.any_loads), 0
        for first in range(0, len(controls), SCENARIOS):
            block = controls[first : first + SCENARIOS]
            # Padded, so that the circuit compiles once.
            gamma = true_reflection(_TUNER, cases, np.resize(block, cases.controls.shape))
            complies += int(np.sum(abs(np.asarray(gamma)[: len(block)]) < LIMIT))
        return complies / len(controls)


CASES = {
    "auto": Case("compact", "auto", quick=SCENARIOS),
    "auto-any-loads": Case("compact", "auto", quick=1000, any_loads=True),
    "closed_form": Case("rational", "closed_form", quick=SCENARIOS),
    "newton": Case("compact", "newton"),
    "ims": Case("compact", "ims"),
    "ideal": Case("compact", "ideal"),
    "grid": Case("compact", "grid", on_cpu=1000),
    "sapso": Case("compact", "sapso", quick=300),
    "sapso-plain-vmap": Case("compact", SAPSO(), on_cpu=3000, quick=300, plain=True),
    "adam": Case("compact", "adam", quick=1000),
    "adam-plain-vmap": Case("compact", Adam(), plain=True),
    "ims-paper": Case("paper", "ims", quick=1000),
    "sapso-paper": Case("paper", "sapso", on_cpu=200),
    "adam-paper": Case("paper", "adam", on_cpu=500),
}

_TUNER = reference_tuner()


@cache
def named_model(name: str) -> Model:
    """A bundled model, or "rational", which is fitted to nine sweeps."""
    return nine_sweep_model(_TUNER) if name == "rational" else load_model(name)


@cache
def scenarios(any_loads: bool = False) -> Scenarios:
    """The paper's 9000 scenarios on the host; or their frequencies with loads uniform in a disc."""
    if not any_loads:
        return jax.device_get(make_scenarios(_TUNER, SCENARIOS, key=jax.random.key(REPORTED_SEED)))
    cases = scenarios(False)
    area, turn = np.random.default_rng(REPORTED_SEED).random((2, SCENARIOS))
    loads = _LARGEST_LOAD * np.sqrt(area) * np.exp(2j * np.pi * turn)
    return cases._replace(gamma_load=loads.astype(cases.gamma_load.dtype))
