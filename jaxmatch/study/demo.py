"""The demonstration: every solver on the paper's scenarios."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import cast

import jax

from jaxmatch.circuits.reference import reference_tuner
from jaxmatch.domain import Model
from jaxmatch.fitting.datasets import grid_sweep, random_sweep, simulate_sweep
from jaxmatch.fitting.states import suggest_states
from jaxmatch.io.model_file import load_model
from jaxmatch.learn import fit
from jaxmatch.match import match_batch
from jaxmatch.measurements import Sweep
from jaxmatch.models.rational import RationalModel
from jaxmatch.solvers import Grid
from jaxmatch.study import published
from jaxmatch.study.loop.runs import track
from jaxmatch.study.loop.units import REALISTIC, make_units
from jaxmatch.study.scenarios import Scenarios, make_scenarios, read_again
from jaxmatch.study.scoring import evaluate, model_error
from jaxmatch.study.tables import Table
from jaxmatch.study.timing import forward_pass, time_ratio, timed
from jaxmatch.tracking import Tracker

# Nothing was trained or tuned on the scenarios of this seed.
REPORTED_SEED = 2504
SENSOR_NOISE = 4e-4

_GRID_POINTS = 51
_READINGS = 5
_MOST_UNITS = 1000


def nine_sweep_model(tuner: Model) -> RationalModel:
    """The rational model from nine clean sweeps of 26 frequencies."""
    return _rational(simulate_sweep(tuner, suggest_states(tuner.domain)))


def fit_figures(tuner: Model, seed: int) -> tuple[RationalModel, float, float]:
    """The nine-sweep model, the seconds of its fit, and the MAE of a fit to 25 noisy sweeps."""
    key = jax.random.key(seed)
    noisy = _rational(grid_sweep(tuner, 201, 5, noise=1e-3, key=key))
    error = model_error(noisy, random_sweep(tuner, 20_000, key=key))
    sweep = simulate_sweep(tuner, suggest_states(tuner.domain))
    clean = timed(lambda: _rational(sweep), budget=0, least_runs=1)
    return clean.value, clean.run_seconds, error


def rational_table(tuner: Model, cases: Scenarios, seed: int) -> Table:
    """What the rational model costs to fit and to solve."""
    model, seconds, error = fit_figures(tuner, seed)
    forward = forward_pass(load_model("compact"), cases.frequency, cases.controls)
    ratio = time_ratio(lambda: match_batch(model, *cases[:3]), forward, seconds=0.15)
    rows = [
        ["seconds to fit 9 clean sweeps", seconds],
        ["MAE from 25 sweeps of 201 points with noise 1e-3", error],
        ["closed_form's time over one compact forward pass", ratio],
    ]
    return Table("The rational model", {"figure": "", "value": ".2g"}, rows)


def demo_tables(count: int, seed: int, announce: Callable[[str], None]) -> list[Table]:
    """Match `count` scenarios with each solver; then with noise; then on realistic units."""
    tuner, compact = reference_tuner(), load_model("compact")
    cases = make_scenarios(tuner, count, key=jax.random.key(seed))
    rational = nine_sweep_model(tuner)
    rows: list[list] = []
    for name in ("ideal", "grid", "sapso", "adam", "ims", "newton", "auto", "closed_form"):
        announce(f"matching with {name}")
        model = rational if name == "closed_form" else compact
        solver = Grid(_GRID_POINTS) if name == "grid" else name
        run = timed(partial(match_batch, model, *cases[:3], solver=solver), budget=0.3)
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
    noisy = second_reading_table(tuner, models, count, seed)
    fits = rational_table(tuner, cases, seed)
    announce("tracking realistic units")
    jax.clear_caches()  # The tracker compiles in the memory that the other programs held.
    loop = realistic_table(tuner, rational, min(count, _MOST_UNITS), seed)
    return [solvers, noisy, loop, fits]


def realistic_table(tuner: Model, model: Model, count: int, seed: int) -> Table:
    """The closed loop on units whose parts and sensors are off."""
    keys = jax.random.split(jax.random.key(seed))
    units = make_units(tuner, count, key=keys[0], **REALISTIC)
    run = track(Tracker(model, **REALISTIC), units, _READINGS, keys[1])
    shares = [*(f"comply after {number + 1}" for number in range(_READINGS)), "wrongly OK"]
    note = (
        "Each unit's parts are off by {tolerance:.0%}, and its sensor by {directivity:g}, with "
        "noise of {noise:g}. The model is the rational one, and the loop is a Tracker."
    ).format(**REALISTIC)
    rows = [["realistic", *run.complies(), run.wrongly_ok().max()]]
    return Table(
        f"Readings of {count} realistic units",
        {"unit": ""} | dict.fromkeys(shares, ".2%"),
        rows,
        note,
    )


def second_reading_table(tuner: Model, models: Mapping[str, Model], count: int, seed: int) -> Table:
    """How honest the status is under noise, and what reading again gains."""
    key = jax.random.key(seed)
    cases = make_scenarios(tuner, count, key=key, noise=SENSOR_NOISE)
    rows: list[list] = []
    for name, model in models.items():
        result = match_batch(model, *cases[:3], noise=SENSOR_NOISE)
        first = evaluate(tuner, cases, result)
        again = read_again(
            tuner, cases, result.controls, key=jax.random.fold_in(key, 1), noise=SENSOR_NOISE
        )
        second = evaluate(tuner, again, match_batch(model, *again[:3], noise=SENSOR_NOISE))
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


def _rational(sweep: Sweep) -> RationalModel:
    return cast(RationalModel, fit(sweep, "rational", progress=False))
