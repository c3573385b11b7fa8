"""The report's section on how many measured states each kind of model needs."""

import math
from functools import partial

import jax

from jaxmatch import plot
from jaxmatch.domain import Model
from jaxmatch.fitting.datasets import grid_sweep, random_sweep
from jaxmatch.learn import fit
from jaxmatch.measurements import Sweep
from jaxmatch.report.experiment import Experiment, Section, panels
from jaxmatch.study import published
from jaxmatch.study.demo import REPORTED_SEED, rational_table
from jaxmatch.study.ladders import LADDERS, ladder_table
from jaxmatch.study.scoring import model_error
from jaxmatch.study.tables import Table

# For each curve: the kind, frequencies per sweep, their noise, and grid points per control.
_CURVES = {
    "rational": ("rational", 26, 0.0, (3, 5, 10)),
    "rational, noisy sweeps": ("rational", 201, 1e-3, (3, 5, 10)),
    "compact network": ("compact", 26, 0.0, (3, 5, 10, 30)),
}
_NETWORK_STEPS = 6000
_FULL_NETWORK_STEPS = 100_000


def measured_states(experiment: Experiment) -> Section:
    """Fit each kind of model to ever more states, and match with it."""
    tuner, cases = experiment.tuner, experiment.cases()
    truth = random_sweep(tuner, 10_000, key=jax.random.key(REPORTED_SEED + 3))
    steps = (
        _FULL_NETWORK_STEPS
        if experiment.full
        else max(100, round(_NETWORK_STEPS * experiment.scale))
    )

    def figures(model: Model) -> list[float]:
        return [model_error(model, truth), experiment.run("auto", cases, model).score.compliance]

    def fitted(sweep: Sweep, kind: str) -> dict[str, list[float]]:
        model = fit(sweep, kind, steps=steps if kind == "compact" else None, progress=False)
        return {"figures": figures(model)}

    rows: list[list] = []
    curves: dict[str, tuple[list, list]] = {}
    for label, (kind, frequencies, noise, sizes) in _CURVES.items():
        first = len(rows)
        for points in sizes if experiment.scale > 0.1 else sizes[:1]:
            sweep = grid_sweep(tuner, frequencies, points, noise=noise, key=jax.random.key(points))
            inputs = sweep.s, kind, steps, cases
            kept = experiment.progress.recall(inputs, partial(fitted, sweep, kind))
            rows.append([label, points**2, *kept["figures"]])
        curves[label] = [row[1] for row in rows[first:]], [row[3] for row in rows[first:]]
    theirs = [published.MEASURED_STATES, published.MAE[-1], published.OUTCOMES["sapso"].compliance]
    rows.append(["this report's model", None, *figures(experiment.model)])
    rows.append(["the paper, with SAPSO", *theirs])
    curves["the paper, with SAPSO"] = theirs[:1], theirs[2:]
    table = Table(
        "Compliance by the number of measured states",
        {"model": "", "states": ",d", "MAE": ".1e", "compliance": ".2%"},
        rows,
        f"States on an even grid, solver auto, {experiment.count} scenarios. Clean sweeps have 26 "
        "frequencies; noisy ones 201, with noise of 1e-3. MAE is at 10,000 random points. Each "
        f"network trains for {steps:,} steps on four fifths of its states.",
    )
    figure = panels(("What the measurements buy", partial(plot.compliance_curves, curves)), width=7)
    ladders = ladder_table(math.ceil(LADDERS * experiment.scale), experiment.count)
    tables = [table, rational_table(tuner, cases, REPORTED_SEED), ladders]
    return Section("Fewer measurements", tables, {"measured_states": figure})
