"""The report's sections on how well the solvers match."""

from functools import partial

import numpy as np

from jaxmatch import plot
from jaxmatch.match import LIMIT
from jaxmatch.report.experiment import (
    PAPER_SCENARIOS,
    Experiment,
    Run,
    Section,
    panels,
    share_interval,
)
from jaxmatch.report.grid import grid_run
from jaxmatch.study import published
from jaxmatch.study.demo import REPORTED_SEED, nine_sweep_model, second_reading_table
from jaxmatch.study.scoring import Score, summarise
from jaxmatch.study.tables import Table

NOISE_LEVELS = (0.0, 2e-4, 4e-4, 1e-3, 1e-2)

_SAPSO_RUNS = 30
_STATISTICS = {
    "compliance": ".2%",
    "95% interval": ".2%",
    "mean": ".5f",
    "median": ".5f",
    "SD": ".5f",
}
_SECONDS = {"grid": 25, "sapso": 40, "adam": 20}


def run_solvers(experiment: Experiment) -> dict[str, Run]:
    """Each solver once. `closed_form` has its own model, from nine sweeps."""
    runs = {
        "ideal": experiment.run("ideal", experiment.cases()),
        "grid": grid_run(experiment, _grid_frequencies(experiment)),
    }
    for name in (*experiment.paper_solvers, "newton", "auto"):
        cases = experiment.cases(experiment.usual_count(name, _SECONDS.get(name, 0)))
        runs[name] = experiment.run(name, cases)
    rational = nine_sweep_model(experiment.tuner)
    return runs | {"closed_form": experiment.run("closed_form", experiment.cases(), rational)}


def solver_comparison(experiment: Experiment, runs: dict[str, Run]) -> Section:
    """Statistics and distributions of the tuned |Γ| and of the work."""
    exact = {
        f"{name} on the exact circuit": experiment.run(name, experiment.cases(), experiment.tuner)
        for name in ("sapso", "adam")
    }
    rows: list[list] = []
    for name, (result, score) in (runs | exact).items():
        iterations = None if name == "grid" else float(np.mean(result.iterations))
        rows.append([name, *_statistics(score), score.evaluations, iterations])
        if name in published.OUTCOMES:
            rows.append([f"paper's {name}", *_published(name), None])
    table = Table(
        "Tuned |Γ|",
        {"solver": "", "scenarios": "d", **_STATISTICS, "evaluations": ",.1f", "iterations": ".1f"},
        rows,
        f"The grid step is 0.01 pF, and its scenarios share {_grid_frequencies(experiment)} "
        "frequencies. closed_form uses a rational model from nine sweeps. The paper's 285 for adam "
        "agrees with our iterations; our evaluations count each gradient as one more."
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
    count = experiment.slow_count("sapso", 25, _SAPSO_RUNS)
    cases = experiment.cases(count)
    runs = [experiment.run("sapso", cases, seed=seed) for seed in range(_SAPSO_RUNS)]
    tuned = np.array([run.score.magnitudes for run in runs])
    median, sd = np.median(tuned, axis=0), tuned.std(axis=0)
    score = summarise(tuned.mean(axis=0), runs[0].result)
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
            ["ours", *_statistics(score), np.mean(median < 0.1), np.mean(sd < 0.01)],
            ["paper", *_published("sapso")[:-1], "over 95%", "over 95%"],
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
    intervals: list[list] = []
    drawings = []
    for name in (*experiment.paper_solvers, "auto"):
        theirs = published.NOISY_COMPLIANCE.get(name, {})
        levels = tuple(theirs) if name in _SECONDS else NOISE_LEVELS
        count = experiment.usual_count(name, 20, len(levels))
        scores = {n: experiment.run(name, experiment.cases(count, n)).score for n in levels}
        shares = {n: score.compliance for n, score in scores.items()}
        bounds = {n: share_interval(share, count) for n, share in shares.items()}
        rows.append([name, count, *map(shares.get, NOISE_LEVELS)])
        intervals.append([name, count, *map(bounds.get, NOISE_LEVELS)])
        if theirs:
            rows.append([f"paper's {name}", PAPER_SCENARIOS, *map(theirs.get, NOISE_LEVELS)])
        tuned = {f"σ = {n:g}": score.magnitudes for n, score in scores.items()}
        drawings.append(
            (f"{name} (n = {count})", partial(plot.ecdf, tuned, limit=LIMIT, floor=1e-4))
        )
    columns = {"solver": "", "scenarios": "d"} | {f"σ = {noise:g}": ".2%" for noise in NOISE_LEVELS}
    note = (
        "Circular complex Gaussian noise on one reading, of which the matcher is not told. The "
        "slow solvers run at the paper's levels only."
    )
    tables = [
        Table(
            "Compliance by the reading's noise",
            columns,
            rows,
            note + experiment.subset_note(row[1] for row in rows),
        ),
        Table("Its 95% intervals", columns, intervals),
    ]
    models = {
        "this model": experiment.model,
        "rational, 9 sweeps": nine_sweep_model(experiment.tuner),
    }
    again = second_reading_table(experiment.tuner, models, experiment.count, REPORTED_SEED)
    return Section("Noisy readings", [*tables, again], {"noise": panels(*drawings, width=3.8)})


def _grid_frequencies(experiment: Experiment) -> int:
    return experiment.slow_count("grid", _SECONDS["grid"])


def _statistics(score: Score) -> list[object]:
    count = score.magnitudes.size
    interval = share_interval(score.compliance, count)
    return [count, score.compliance, interval, score.mean, score.median, score.sd]


def _published(solver: str) -> list[object]:
    compliance, *others = published.OUTCOMES[solver]
    return [PAPER_SCENARIOS, compliance, None, *others]
