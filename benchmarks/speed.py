"""Speed by batch size, and against the bare forward pass."""

from collections.abc import Callable

import jax
import numpy as np

import jaxmatch as jm
from benchmarks.common import (
    SCENARIOS,
    TUNER,
    compliance,
    matcher,
    matmul_peak,
    model,
    scenarios,
)
from jaxmatch.study.tables import Table
from jaxmatch.study.timing import forward_pass, peak_memory_bytes, time_ratio, timed

SIZES = (1, 100, 9000, 90_000, 900_000)
CASES = (
    ("compact", "auto"),
    ("rational", "closed_form"),
    ("compact", "adam"),
    ("compact", "sapso"),
)
LONGEST_SECONDS = 10


def scaling() -> Table:
    """Each solver from one scenario up, until a batch would take too long."""
    rows = []
    for name, solver in CASES:
        fitted, seconds_each = model(name), 0.0
        flops = fitted.network.flops if name != "rational" else None
        for size in SIZES:
            if size > SCENARIOS and size * seconds_each > LONGEST_SECONDS:
                break
            cases = scenarios(size)
            run = timed(
                matcher(fitted, cases, solver),
                budget=1.0,
                least_runs=3 if seconds_each * size < 2 else 1,
            )
            peak, score = _peak_megabytes(), jm.evaluate(TUNER, cases, run.value)
            seconds_each = run.run_seconds / size
            rate = flops and score.evaluations * flops / seconds_each
            times = run.compile_seconds, 1e3 * run.run_seconds, 1 / seconds_each
            rows.append([f"{solver}, {name}", size, *times, rate, peak, score.compliance])
        best_rate = matmul_peak()
    rows = [[*first, rate and rate / best_rate, peak, ok] for *first, rate, peak, ok in rows]
    columns = {"solver, model": "", "scenarios": ",d", "compile (s)": ".1f", "run (ms)": ",.2f"}
    columns |= {"per second": ",.0f", "of matmul peak": ".0%", "peak MB": ",.0f", "comply": ".2%"}
    note = (
        "Run time is the median of whole calls, from NumPy inputs. The share of the peak, "
        f"{best_rate / 1e9:.0f} GFLOP/s, counts only evaluations that scenarios used. Memory is "
        "the most used up to that row: by the device, or on a CPU by the process. Batches of over "
        f"{LONGEST_SECONDS} s are left out."
    )
    return Table("Speed by batch size", columns, rows, note)


def overhead() -> Table:
    """Ratios to the work that no matcher can avoid."""
    compact, paper, cases = model("compact"), model("paper"), scenarios()
    forward = forward_pass(compact, cases.frequency, cases.controls)

    def against(call: Callable, baseline: Callable, on: jm.Scenarios = cases) -> tuple[float, ...]:
        result = call()
        evaluations = np.sum(result.evaluations, dtype=float)
        return time_ratio(call, baseline), compliance(on, result.controls), evaluations

    auto, auto_ok, _ = against(matcher(compact, cases), forward)
    wide, wide_ok, _ = against(matcher(compact, cases, pool=jm.Pool()), forward)
    closed, closed_ok, _ = against(matcher(model("rational"), cases, "closed_form"), forward)
    sapso, sapso_ok, sapso_passes = against(matcher(compact, cases, "sapso"), forward)
    per_pass = sapso * SCENARIOS / sapso_passes
    many = scenarios(100 * SCENARIOS)
    large, large_ok, _ = against(matcher(compact, many), matcher(compact, cases), many)
    singles = (matcher(compact, jm.Scenarios(*row)) for row in zip(*scenarios(50), strict=True))
    one_row = forward_pass(compact, cases.frequency[:1], cases.controls[:1])
    single = np.median([time_ratio(call, one_row, seconds=0.005) for call in singles])
    paper_count = 250 if jax.default_backend() == "cpu" else SCENARIOS
    few = scenarios(paper_count)
    matmul_peak()
    run = timed(matcher(paper, few, "sapso"), least_runs=3)
    paper_flops = np.sum(run.value.evaluations, dtype=float) * paper.network.flops
    best_rate = matmul_peak()
    peak_share = paper_flops / run.run_seconds / best_rate
    paper_ok = compliance(few, run.value.controls)
    bare = "one compact forward pass over 9000 rows"
    rows = [
        ["auto, 9000 scenarios", bare, auto, auto_ok],
        ["auto, 9000 scenarios, Pool()", bare, wide, wide_ok],
        ["closed_form, 9000 scenarios", bare, closed, closed_ok],
        ["SAPSO, per counted evaluation", "a row of that pass", per_pass, sapso_ok],
        ["auto, 900,000 scenarios", "auto, 9000 scenarios", large, large_ok],
        ["auto, one scenario (median of 50)", "a forward pass of one row", single, None],
        [
            f"SAPSO, paper, {paper_count} scenarios",
            "the matmul peak",
            peak_share,
            paper_ok,
        ],
    ]
    columns = {"ours": "", "against": "", "ratio": ".3g", "comply": ".2%"}
    note = (
        "Each ratio is the median of three rounds that time both sides in turn. "
        f"The forward pass over 9000 rows takes {1e3 * timed(forward).run_seconds:.1f} ms. "
        f"The peak is {best_rate / 1e9:.0f} GFLOP/s, the best of measurements before and after."
    )
    return Table("Against the bare forward pass", columns, rows, note)


def _peak_megabytes() -> float | None:
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use") or peak_memory_bytes()
    return peak and peak / 1e6
