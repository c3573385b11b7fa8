"""The rational model on the reference tuner and on random ladders."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.circuits.reference import reference_tuner
from jaxmatch.domain import Model
from jaxmatch.match import match_batch
from jaxmatch.study.demo import REPORTED_SEED, fit_figures, second_reading_table
from jaxmatch.study.scenarios import make_scenarios
from jaxmatch.study.scoring import evaluate
from jaxmatch.study.tables import Table
from jaxmatch.study.tuners import TOPOLOGIES, random_ladder

LADDERS = 21

_PADDED_TERMS = 20
# Each figure's format, and whether more is better.
_FIGURES = {
    "9 clean sweeps: comply": (".2%", True),
    "9 clean sweeps: fit (s)": (".2f", False),
    "25 noisy sweeps: MAE": (".1e", False),
    "noise 4e-4: marked OK": (".2%", True),
    "noise 4e-4: OK that comply": (".2%", True),
    "noise 4e-4: comply after a 2nd reading": (".2%", True),
}


def ladder_table(ladders: int, scenarios: int) -> Table:
    """Each figure for the reference tuner, the median ladder and the worst."""
    tuners = [random_ladder(TOPOLOGIES[seed % 3], seed) for seed in range(ladders)]
    reference, *others = (_measure(tuner, scenarios) for tuner in (reference_tuner(), *tuners))
    rows = []
    for (name, (spec, more)), own, column in zip(
        _FIGURES.items(), reference, np.transpose(others), strict=True
    ):
        worst = int(column.argmin() if more else column.argmax())
        values = (format(value, spec) for value in (own, np.median(column), column[worst]))
        rows.append([name, *values, f"{TOPOLOGIES[worst % 3]}, seed {worst}"])
    columns = dict.fromkeys(("figure", "reference tuner", "median ladder", "worst", "which"), "")
    note = (
        f"{ladders} ladders, in turn L, Pi and T; {scenarios} scenarios each, in float32. Clean "
        "sweeps have 26 frequencies; noisy ones 201, with noise of 1e-3."
    )
    return Table("The rational model on random ladders", columns, rows, note)


def _measure(tuner: Model, scenarios: int) -> list[float]:
    model, seconds, error = fit_figures(tuner, REPORTED_SEED)
    # Terms of zero change nothing, and let all the ladders share one compilation.
    padding = [(0, max(_PADDED_TERMS - len(model.coefficients), 0))] + [(0, 0)] * 3
    model = replace(model, coefficients=jnp.pad(model.coefficients, padding))
    cases = make_scenarios(tuner, scenarios, key=jax.random.key(REPORTED_SEED))
    compliance = evaluate(tuner, cases, match_batch(model, *cases[:3])).compliance
    loop = second_reading_table(tuner, {"": model}, scenarios, REPORTED_SEED).rows[0]
    return [compliance, seconds, error, *loop[2:]]
