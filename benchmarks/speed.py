"""Speed by batch size, and against the bare forward pass."""

import jax

import jaxmatch as jm
from benchmarks.common import (
    SCENARIOS,
    TUNER,
    compliance,
    forward_seconds,
    matcher,
    matmul_peak,
    model,
    scenarios,
)
from jaxmatch.study.tables import Table
from jaxmatch.study.timing import peak_memory_bytes, timed

SIZES = (1, 100, 9000, 90_000, 900_000)
CASES = (
    ("compact", "auto"),
    ("rational", "closed_form"),
    ("compact", "adam"),
    ("compact", "sapso"),
)
LONGEST_SECONDS = 15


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
            run = timed(matcher(fitted, cases, solver), budget=1.0, least_runs=3)
            peak, score = _peak_megabytes(), jm.evaluate(TUNER, cases, run.value)
            seconds_each = run.run_seconds / size
            share = flops and score.evaluations * flops / seconds_each / matmul_peak()
            times = run.compile_seconds, 1e3 * run.run_seconds, 1 / seconds_each
            rows.append([f"{solver}, {name}", size, *times, share, peak, score.compliance])
    columns = {"solver, model": "", "scenarios": ",d", "compile (s)": ".1f", "run (ms)": ",.2f"}
    columns |= {"per second": ",.0f", "of matmul peak": ".0%", "peak MB": ",.0f", "comply": ".2%"}
    note = (
        "Run time is the median of whole calls, from NumPy inputs. The share of the peak counts "
        "only evaluations that scenarios used. Memory is the most used up to that row: by the "
        f"device, or on a CPU by the process. Batches of over {LONGEST_SECONDS} s are left out."
    )
    return Table("Speed by batch size", columns, rows, note)


def overhead() -> Table:
    """Ratios to the work that no matcher can avoid."""
    compact = model("compact")

    def measure(name: str, solver: str, count: int) -> tuple[float, float, float]:
        cases = scenarios(count)
        run = timed(matcher(model(name), cases, solver), budget=2.0, least_runs=3)
        evaluations = float(run.value.evaluations.astype(float).sum())
        return run.run_seconds, evaluations, compliance(cases, run.value.controls)

    forward = forward_seconds(compact, SCENARIOS)
    auto, _, auto_ok = measure("compact", "auto", SCENARIOS)
    closed, _, closed_ok = measure("rational", "closed_form", SCENARIOS)
    sapso, sapso_passes, sapso_ok = measure("compact", "sapso", SCENARIOS)
    large, _, large_ok = measure("compact", "auto", 100 * SCENARIOS)
    singles = [jm.Scenarios(*row) for row in zip(*scenarios(200), strict=True)]
    runs = sorted(timed(matcher(compact, one), 0.005, 5).run_seconds for one in singles)
    single = runs[len(runs) // 2] / forward_seconds(compact, 1)
    paper_count = 200 if jax.default_backend() == "cpu" else SCENARIOS
    paper, paper_passes, paper_ok = measure("paper", "sapso", paper_count)
    peak_share = paper_passes * model("paper").network.flops / paper / matmul_peak()
    per_pass = sapso / sapso_passes / (forward / SCENARIOS)
    bare = "one compact forward pass over 9000 rows"
    rows = [
        ["auto, 9000 scenarios", bare, auto / forward, "at most 10", auto_ok],
        ["closed_form, 9000 scenarios", bare, closed / forward, "at most 2", closed_ok],
        ["SAPSO, per counted evaluation", "a row of that pass", per_pass, "at most 2", sapso_ok],
        ["auto, 900,000 scenarios", "auto, 9000 scenarios", large / auto, "at most 120", large_ok],
        [
            "auto, one scenario (median of 200)",
            "a forward pass of one row",
            single,
            "at most 5",
            None,
        ],
        [
            f"SAPSO, paper, {paper_count} scenarios",
            "the matmul peak",
            peak_share,
            "at least 0.65",
            paper_ok,
        ],
    ]
    columns = {"ours": "", "against": "", "ratio": ".3g", "target": "", "comply": ".2%"}
    note = f"The forward pass over 9000 rows took {1e3 * forward:.2f} ms."
    return Table("Against the bare forward pass", columns, rows, note)


def _peak_megabytes() -> float | None:
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use") or peak_memory_bytes()
    return peak and peak / 1e6
