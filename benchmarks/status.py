"""Is the status right on benches drawn at random? `python -m benchmarks.status [--log FILE]`.

Each bench is fitted with `kind="auto"`, and matches loads at frequencies that were not measured.
Brute force on the true tuner is the judge. With a log, a run resumes where it stopped.
"""

import argparse
import json
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxmatch as jm
from benchmarks.common import show
from benchmarks.simulated.bench import match_on, matchable
from benchmarks.simulated.random_benches import DESIGNS, Bench, draw_bench
from jaxmatch.io.atomic import write_atomically
from jaxmatch.study.tables import Table

SEED, BENCHES = 2718, 60
LOADS, FREQUENCIES = 1000, 50


class Tally(NamedTuple):
    """One bench's counts, of LOADS rows. `ok` counts only matchable loads."""

    seed: int
    number: int
    kind: str
    warnings: list[str]
    matchable: int
    ok: int
    wrongly_ok: int
    exceeds: int
    cpu_seconds: float

    @property
    def bench(self) -> Bench:
        return draw_bench(self.seed, self.number)


def judge(seed: int, number: int) -> Tally:
    """Measure, fit and match on one bench. A sweep that `fit` refuses marks no row OK."""
    bench, start = draw_bench(seed, number), time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = jm.fit(bench.sweep(), levels=bench.levels, progress=False)
        except ValueError as error:
            return Tally(seed, number, "refused", [str(error)], LOADS, 0, 0, 0, 0.0)
    among = np.random.default_rng(bench.seed).uniform(*bench.domain.band, FREQUENCIES)
    outcome = match_on(bench.tuner, model, LOADS, bench.seed, among, DESIGNS[bench.name].loads)
    can = matchable(bench.tuner, bench.domain, outcome)
    counts = (
        int(each.sum()) for each in (can, outcome.ok & can, outcome.wrongly_ok, outcome.exceeds)
    )
    said = [str(each.message) for each in caught]
    return Tally(seed, number, model.kind, said, *counts, time.process_time() - start)


def summary(tallies: list[Tally]) -> Table:
    """The total and the worst bench of each figure."""

    def row(figure: str, field: str, chosen: list[Tally]) -> list:
        counts = np.array([getattr(each, field) for each in chosen])
        wholes = np.array([each.matchable if field == "ok" else LOADS for each in chosen])
        shares = counts / wholes.clip(1)
        worst = shares.argmin() if field == "ok" else shares.argmax()
        which = str(chosen[worst].bench) if field == "ok" or shares[worst] else ""
        return [figure, len(chosen), counts.sum() / wholes.sum(), shares[worst], which]

    suggested = [each for each in tallies if each.bench.side is None]
    steady = [t for t in suggested if t.bench.fault == "steady" and "coupled" not in t.bench.name]
    groups = [
        ("rows wrongly OK", "wrongly_ok", tallies),
        ("rows beyond their stated error", "exceeds", tallies),
        ("matchable loads OK: suggested states, steady", "ok", steady),
        ("the same with drift, reconnection or coupled coils", "ok",
         [each for each in suggested if each not in steady]),
        ("matchable loads OK: even grids", "ok", [t for t in tallies if t not in suggested]),
    ]  # fmt: skip
    columns = {"figure": "", "benches": "d", "total": ".2%", "worst": ".1%", "which": ""}
    return Table("random benches", columns, [row(*each) for each in groups if each[2]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--benches", type=int, default=BENCHES)
    parser.add_argument("--only", choices=DESIGNS, action="append", help="run just this design")
    parser.add_argument("--log", type=Path, help="keeps a line of JSON for each bench")
    options = parser.parse_args()
    lines = (
        options.log.read_text("utf-8").splitlines() if options.log and options.log.exists() else []
    )
    done = {each[:2]: each for each in (Tally(**json.loads(line)) for line in lines)}
    tallies = []
    for number in range(options.benches):
        if draw_bench(options.seed, number).name not in (options.only or DESIGNS):
            continue
        if (tally := done.get((options.seed, number))) is None:
            tally = judge(options.seed, number)
            jax.clear_caches()
            lines.append(json.dumps(tally._asdict()))
            if options.log:
                write_atomically(options.log, "\n".join([*lines, ""]).encode())
        tallies.append(tally)
        print(
            f"{number}. {tally.bench}: {tally.kind}; {tally.ok} of {tally.matchable} OK, "
            f"{tally.wrongly_ok} wrongly; {tally.exceeds} beyond their error; "
            f"{len(tally.warnings)} warnings; {tally.cpu_seconds:.0f} CPU s",
            flush=True,
        )
    show(summary(tallies))


if __name__ == "__main__":
    main()
