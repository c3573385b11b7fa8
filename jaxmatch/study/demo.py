"""The demonstration: every solver on the paper's scenarios."""

from collections.abc import Callable, Mapping

import jax

from jaxmatch.circuits.reference import reference_tuner
from jaxmatch.domain import Model
from jaxmatch.fitting.datasets import simulate_sweep
from jaxmatch.fitting.states import suggest_states
from jaxmatch.io.model_file import load_model
from jaxmatch.learn import fit
from jaxmatch.match import match_batch
from jaxmatch.solvers import Grid
from jaxmatch.solvers.base import Solver
from jaxmatch.study import published
from jaxmatch.study.scenarios import Scenarios, make_scenarios, read_again
from jaxmatch.study.scoring import evaluate
from jaxmatch.study.tables import Table
from jaxmatch.study.timing import Timed, timed

# Nothing was trained or tuned on the scenarios of this seed.
REPORTED_SEED = 2504
SENSOR_NOISE = 4e-4

_GRID_POINTS = 51

Announce = Callable[[str], None]


def nine_sweep_model(tuner: Model) -> Model:
    """The rational model from nine clean sweeps of 26 frequencies."""
    return fit(simulate_sweep(tuner, suggest_states(tuner.domain)), "rational", progress=False)


def timed_match(model: Model, cases: Scenarios, solver: str | Solver, budget: float = 0.3) -> Timed:
    """Match the scenarios, seeing only what a matcher may see."""
    return timed(lambda: match_batch(model, *_visible(cases), solver=solver), budget)


def demo_tables(count: int, seed: int, announce: Announce) -> list[Table]:
    """Match `count` scenarios with each solver; then with noise, reading twice."""
    tuner, compact = reference_tuner(), load_model("compact")
    cases = make_scenarios(tuner, count, key=jax.random.key(seed))
    rational = nine_sweep_model(tuner)
    rows: list[list] = []
    for name in ("ideal", "grid", "sapso", "adam", "ims", "newton", "auto", "closed_form"):
        announce(f"matching with {name}")
        model = rational if name == "closed_form" else compact
        run = timed_match(model, cases, Grid(_GRID_POINTS) if name == "grid" else name)
        score = evaluate(tuner, cases, run.value)
        figures = [score.compliance, score.mean, score.median, score.sd, score.evaluations]
        rows.append([name, *figures, run.compile_seconds, run.run_seconds])
        if name in published.OUTCOMES:
            rows.append(["  paper", *published.OUTCOMES[name], None, published.SECONDS.get(name)])
    columns = {"solver": "", "comply": ".2%", "mean": ".4f", "median": ".4f", "SD": ".4f"}
    columns |= {"evals": ".0f", "compile s": ".1f", "run s": ".4g"}
    note = (
        "True |Γ| after tuning; under 0.2 complies. The model is the bundled compact network, "
        "but closed_form uses a rational model fitted just now from 9 sweeps. The grid step is "
        "0.2 pF (paper: 0.01). The paper has its own circuit and hardware, and its figure for "
        "adam agrees with a count of iterations, each of which is two evaluations here."
    )
    announce("matching noisy readings")
    models = {"compact": compact, "rational, 9 sweeps": rational}
    solvers = Table(f"{count} scenarios on the reference tuner", columns, rows, note)
    return [solvers, second_reading_table(tuner, models, count, seed)]


def second_reading_table(tuner: Model, models: Mapping[str, Model], count: int, seed: int) -> Table:
    """How honest the status is under noise, and what reading again gains."""
    key = jax.random.key(seed)
    cases = make_scenarios(tuner, count, key=key, noise=SENSOR_NOISE)
    rows: list[list] = []
    for name, model in models.items():
        result = match_batch(model, *_visible(cases), noise=SENSOR_NOISE)
        first = evaluate(tuner, cases, result)
        again = read_again(
            tuner, cases, result.controls, key=jax.random.fold_in(key, 1), noise=SENSOR_NOISE
        )
        second = evaluate(tuner, again, match_batch(model, *_visible(again), noise=SENSOR_NOISE))
        rows.append(
            [name, first.compliance, first.marked_ok, first.ok_compliance, second.compliance]
        )
    rows.append(
        ["paper, SAPSO", published.NOISY_COMPLIANCE["sapso"][SENSOR_NOISE], None, None, None]
    )
    shares = ("comply", "marked OK", "OK that comply", "comply after 2nd reading")
    columns = {"model": ""} | dict.fromkeys(shares, ".2%")
    note = f"Solver auto, {count} scenarios. The second reading is taken at the first answer."
    return Table(f"Reading noise of {SENSOR_NOISE:g}", columns, rows, note)


def _visible(cases: Scenarios) -> tuple[jax.Array, jax.Array, jax.Array]:
    return cases.frequency, cases.gamma_in, cases.controls
