"""Sweeps as they come off a bench: `python -m benchmarks.bench_sweeps [--only PART]`.

Every match is judged on the true tuner. The loads are uniform within |Γ| 0.8, at frequencies
that were not measured, and the sweeps have noise of 1e-3.
"""

import argparse
import time
import warnings
from dataclasses import replace
from functools import partial

import jax
import numpy as np

import jaxmatch as jm
from benchmarks.common import TUNER, compliance, scenarios, show
from benchmarks.simulated.bench import Outcome, even_states, match_on, matchable, measure
from benchmarks.simulated.field_tuners import CABLED_L, cabled_l
from jaxmatch.study.demo import REPORTED_SEED
from jaxmatch.study.scoring import model_error
from jaxmatch.study.tables import Table

RANDOM_BENCHES = 40


def cables() -> list[list]:
    """Two named benches, and then random ones."""
    rows = []
    for points, side in ((41, 11), (101, 5)):
        tuner, outcome = _bench((0.9, 1.1), points, side, REPORTED_SEED, 3000)
        can = matchable(tuner, CABLED_L, outcome)
        rows.append([
            f"cables of 0.9 and 1.1 m, {side**2} sweeps of {points} points",
            f"of {can.sum()} matchable loads, {outcome.complies[can].mean():.2%} comply and "
            f"{outcome.ok[can].mean():.2%} are OK; {_faults(outcome)}",
        ])  # fmt: skip
    rng, outcomes = np.random.default_rng(REPORTED_SEED), []
    for seed in range(RANDOM_BENCHES):
        points, side = rng.choice([21, 26, 41, 51, 101, 201, 401]), rng.choice([3, 4, 5, 7, 11])
        outcomes.append(_bench(rng.uniform(0, 2, 2), int(points), side, seed, 600)[1])
    rows.append([
        f"{RANDOM_BENCHES} benches: cables of 0 to 2 m, 21 to 401 points, 9 to 121 states",
        f"{sum(not each.ok.any() for each in outcomes)} are wholly doubted; "
        f"{_faults(Outcome(*map(np.concatenate, zip(*outcomes, strict=True))))}, and at most "
        f"{max(each.exceeds.mean() for each in outcomes):.2%} on one bench",
    ])  # fmt: skip
    return rows


def bad_files() -> list[list]:
    """Each of 25 states in turn, with its ports swapped or with another state's data."""
    key, rng = jax.random.key(REPORTED_SEED), np.random.default_rng(REPORTED_SEED)
    sweep, truth = jm.grid_sweep(TUNER, 101, 5, noise=1e-3, key=key), jm.random_sweep(TUNER, 5000)
    by_state, rows = sweep.s.reshape(25, -1, 2, 2), []
    for fault in ("swapped", "misnamed"):
        named, errors = 0, []
        for state in range(25):
            s = by_state.copy()
            other = (state + rng.integers(1, 25)) % 25
            s[state] = s[state, :, ::-1, ::-1] if fault == "swapped" else s[other]
            spoilt = replace(sweep, s=s.reshape(-1, 2, 2))
            model = jm.fit(spoilt)
            named += np.array_equal(model.accuracy.set_aside, sweep.states[[state]])
            errors.append(model_error(model, truth))
        shuffled = jm.fit(spoilt[rng.permutation(len(spoilt))])
        same = jax.tree.all(jax.tree.map(np.array_equal, shuffled, model))
        result = f"named in {named} of 25; MAE at most {max(errors):.1e}; "
        result += "the same when shuffled" if same else "different when shuffled"
        rows.append([f"the reference tuner, one of 25 states {fault}", result])
    return rows


def clean() -> list[list]:
    """The reference tuner without cables."""
    cases, nine, seconds = (
        scenarios(),
        jm.simulate_sweep(TUNER, jm.suggest_states(TUNER.domain)),
        [],
    )
    for _ in range(3):
        start = time.perf_counter()
        model = jm.fit(nine)
        seconds.append(time.perf_counter() - start)
    share = compliance(cases, jm.match_batch(model, *cases[:3]).controls)
    noisy = jm.grid_sweep(TUNER, 201, 5, noise=1e-3, key=jax.random.key(REPORTED_SEED))
    error = model_error(jm.fit(noisy), jm.random_sweep(TUNER, 20_000))
    timing = f"fitted in {seconds[0]:.2f} s at first, then {min(seconds):.2f} s"
    return [
        [
            "the reference tuner, 9 clean sweeps at the suggested states",
            f"{share:.2%} comply; {timing}",
        ],
        ["the reference tuner, 25 sweeps of 201 points", f"MAE {error:.1e}"],
    ]


def _bench(metres, points: int, side: int, seed: int, loads: int):
    tuner = partial(cabled_l, metres=metres)
    model = jm.fit(measure(tuner, CABLED_L, even_states(CABLED_L, side), points, seed=seed))
    return tuner, match_on(tuner, model, loads, seed)


def _faults(outcome: Outcome) -> str:
    return (
        f"{outcome.wrongly_ok.sum()} of {len(outcome.ok)} rows are wrongly OK, and "
        f"{outcome.exceeds.mean():.2%} exceed their stated error"
    )


PARTS = {"cables": cables, "bad_files": bad_files, "clean": clean}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="run just this part")
    warnings.simplefilter("ignore", UserWarning)
    for name in parser.parse_args().only or PARTS:
        show(Table(name.replace("_", " "), {"case": "", "result": ""}, PARTS[name]()))


if __name__ == "__main__":
    main()
