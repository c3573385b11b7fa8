"""The report's sections on how well the solvers match."""

from functools import partial

import numpy as np

from jaxmatch import plot
from jaxmatch.match import LIMIT
from jaxmatch.report.experiment import Experiment, Run, Section, panels
from jaxmatch.solvers import Grid
from jaxmatch.study import published
from jaxmatch.study.demo import REPORTED_SEED, nine_sweep_model, second_reading_table
from jaxmatch.study.scoring import summarise
from jaxmatch.study.tables import Table

NOISE_LEVELS = (0.0, 2e-4, 4e-4, 1e-3, 1e-2)

_PAPER_GRID = Grid(points=1001)
_SAPSO_RUNS = 30
_STATISTICS = {"compliance": ".2%", "mean": ".5f", "median": ".5f", "SD": ".5f"}
_SECONDS = {"grid": 25, "sapso": 40, "adam": 20}


def run_solvers(experiment: Experiment) -> dict[str, Run]:
    """Each solver once. `closed_form` has its own model, from nine sweeps."""
    runs = {}
    for name in ("ideal", "grid", *experiment.paper_solvers, "newton", "auto"):
        cases = experiment.cases(experiment.affordable(name, _SECONDS.get(name, 0)))
        runs[name] = experiment.run(_PAPER_GRID if name == "grid" else name, cases)
    rational = nine_sweep_model(experiment.tuner)
    return runs | {"closed_form": experiment.run("closed_form", experiment.cases(), rational)}


def solver_comparison(experiment: Experiment, runs: dict[str, Run]) -> Section:
    """Statistics and distributions of the tuned |Γ| and of the work."""
    rows: list[list] = []
    for name, (result, score) in runs.items():
        statistics = score.compliance, score.mean, score.median, score.sd
        iterations = float(np.mean(result.iterations))
        rows.append([name, score.magnitudes.size, *statistics, score.evaluations, iterations])
        if name in published.OUTCOMES:
            rows.append([f"paper's {name}", 9000, *published.OUTCOMES[name], None])
    table = Table(
        "Tuned |Γ|",
        {"solver": "", "scenarios": "d", **_STATISTICS, "evaluations": ",.1f", "iterations": ".1f"},
        rows,
        "The grid step is 0.01 pF. closed_form uses a rational model from nine sweeps. The paper's "
        "285 for adam agrees with our iterations; our evaluations count each gradient as one more."
        + experiment.subset_note(run.score.magnitudes.size for run in runs.values()),
    )
    shown = {name: run for name, run in runs.items() if name != "newton"}
    tuned = {
        f"{n} (n = {run.score.magnitudes.size})": run.score.magnitudes for n, run in shown.items()
    }
    work = {name: np.asarray(run.result.evaluations) for name, run in shown.items()}
    del work["ideal"], work["grid"]
    figures = {
        "tuned": panels(
            ("Tuned reflection", partial(plot.ecdf, tuned, limit=LIMIT, floor=1e-7)), width=7
        ),
        "evaluations": panels(
            ("Work", partial(plot.ecdf, work, xlabel="evaluations per scenario")), width=7
        ),
    }
    return Section("Solvers", [table], figures)


def sapso_repeats(experiment: Experiment) -> Section:
    """How much SAPSO varies from run to run."""
    count = experiment.affordable("sapso", 25, _SAPSO_RUNS)
    cases = experiment.cases(count)
    runs = [experiment.run("sapso", cases, seed=seed) for seed in range(_SAPSO_RUNS)]
    tuned = np.array([run.score.magnitudes for run in runs])
    median, sd = np.median(tuned, axis=0), tuned.std(axis=0)
    score = summarise(tuned.mean(axis=0), runs[0].result)
    statistics = score.compliance, score.mean, score.median, score.sd
    table = Table(
        f"SAPSO over {_SAPSO_RUNS} runs",
        {
            "": "",
            "scenarios": "d",
            **_STATISTICS,
            "median under 0.1": ".2%",
            "SD under 0.01": ".2%",
        },
        [
            ["ours", count, *statistics, np.mean(median < 0.1), np.mean(sd < 0.01)],
            ["paper", 9000, *published.OUTCOMES["sapso"][:4], "over 95%", "over 95%"],
        ],
        "Compliance, mean, median and SD are of each scenario's mean |Γ| over the runs. The last "
        "two columns are shares of scenarios." + experiment.subset_note([count]),
    )
    figure = panels(
        (
            "Each scenario's median",
            partial(plot.ecdf, {"SAPSO": median}, xlabel="median of tuned |Γ|"),
        ),
        ("Each scenario's SD", partial(plot.ecdf, {"SAPSO": sd}, xlabel="SD of tuned |Γ|")),
    )
    return Section("SAPSO from run to run", [table], {"sapso_runs": figure})


def reading_noise(experiment: Experiment) -> Section:
    """Compliance when the reading is noisy."""
    rows: list[list] = []
    drawings, counts = [], []
    for name in (*experiment.paper_solvers, "auto"):
        counts.append(experiment.affordable(name, 4))
        scores = [experiment.run(name, experiment.cases(counts[-1], n)).score for n in NOISE_LEVELS]
        rows.append([name, counts[-1], *(score.compliance for score in scores)])
        if theirs := published.NOISY_COMPLIANCE.get(name):
            rows.append([f"paper's {name}", 9000, *map(theirs.get, NOISE_LEVELS)])
        tuned = {
            f"σ = {n:g}": each.magnitudes for n, each in zip(NOISE_LEVELS, scores, strict=True)
        }
        drawings.append(
            (f"{name} (n = {counts[-1]})", partial(plot.ecdf, tuned, limit=LIMIT, floor=1e-4))
        )
    table = Table(
        "Compliance by the reading's noise",
        {"solver": "", "scenarios": "d"} | {f"σ = {noise:g}": ".2%" for noise in NOISE_LEVELS},
        rows,
        "Circular complex Gaussian noise on one reading, of which the matcher is not told."
        + experiment.subset_note(counts),
    )
    models = {
        "this model": experiment.model,
        "rational, 9 sweeps": nine_sweep_model(experiment.tuner),
    }
    again = second_reading_table(experiment.tuner, models, experiment.count, REPORTED_SEED)
    return Section("Noisy readings", [table, again], {"noise": panels(*drawings, width=3.8)})
