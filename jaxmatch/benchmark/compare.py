"""Two runs side by side, in a table and a picture."""

import textwrap

import numpy as np
from matplotlib.figure import Figure

from jaxmatch.benchmark.results import Results, Row
from jaxmatch.study.tables import Table

# Each panel's field of a row, its label and its scale.
_PANELS = (
    ("per_second", "scenarios a second", "log"),
    ("first_call_seconds", "first call (s)", "linear"),
    ("compliance", "share that complies", "linear"),
)


def comparison_table(a: Results, b: Results) -> Table:
    """Each case's rate, first call and compliance in both runs."""
    rows, unequal = [], []
    for name, (one, other) in _paired(a, b).items():
        rates = one.per_second, other.per_second
        ratio = rates[1] / rates[0] if rates[0] and rates[1] else None
        if name != one.case:
            unequal.append(f"{name} {one.scenarios} scenarios in A, {other.scenarios} in B")
        firsts = one.first_call_seconds, other.first_call_seconds
        rows.append([name, *rates, ratio, *firsts, one.compliance, other.compliance])
    columns = {"case": "", "A per\nsecond": ".0f", "B per\nsecond": ".0f", "B/A": ".3g"}
    columns |= {"A first\ncall s": ".1f", "B first\ncall s": ".1f"}
    columns |= {"A\ncomply": ".2%", "B\ncomply": ".2%"}
    notes = ["A blank was not measured in that run."]
    if unequal:
        notes += ["Batches of unequal size make a rough comparison:", *unequal]
    return Table("Run B against run A", columns, rows, "\n".join(notes))


def comparison_figure(a: Results, b: Results) -> Figure:
    """The table's figures, with a mark for each run."""
    pairs = _paired(a, b)
    figure = Figure(figsize=(11, 1.8 + 0.3 * len(pairs)), layout="constrained")
    axes = figure.subplots(1, len(_PANELS), sharey=True, width_ratios=(2, 1, 1))
    for ax, (field, label, scale) in zip(axes, _PANELS, strict=True):
        values = np.array([[getattr(row, field) for row in pair] for pair in pairs.values()], float)
        places = np.arange(len(pairs))
        ax.hlines(places, *values.T, color="0.7")
        marks = ax.plot(values[:, 0], places, "o", values[:, 1], places, "x", mew=2)
        ax.set(xlabel=label, xscale=scale if (values > 0).any() else "linear")
        ax.grid(alpha=0.3)
    axes[0].set_yticks(places, list(pairs))
    axes[0].invert_yaxis()
    axes[1].set_xlim(left=0)
    if any(name.endswith("*") for name in pairs):
        axes[0].set_ylabel("* batches of unequal size", loc="bottom")
    labels = [textwrap.fill(describe(*each), 130, max_lines=2) for each in (("A", a), ("B", b))]
    for text in figure.legend(marks, labels, loc="outside upper left", frameon=False).get_texts():
        text.set_parse_math(False)
    return figure


def describe(letter: str, results: Results) -> str:
    """A run's hardware and kind, without any control character that its file held."""
    versions = ", ".join(f"{name} {results.versions.get(name)}" for name in ("jaxmatch", "jax"))
    text = f"{letter}: {results.hardware}; {versions}; {results.describe()}"
    return "".join(each if each.isprintable() else "?" for each in text)


def _paired(a: Results, b: Results) -> dict[str, tuple[Row, Row]]:
    """Each case's row in both runs; or an empty one. Unequal batches get a star."""
    if a.workload != b.workload:
        raise ValueError(
            f"the runs are of workloads {a.workload} and {b.workload}, which measure different "
            "things: run both with one version of jaxmatch"
        )
    first, second = ({row.case: row for row in each.rows} for each in (a, b))
    if not first.keys() & second.keys():
        raise ValueError("the runs have no case in common")
    names = first | second if len(first) >= len(second) else second | first
    pairs = {}
    for name in names:
        one, other = first.get(name, Row(name, 0)), second.get(name, Row(name, 0))
        unequal = name in first and name in second and one.scenarios != other.scenarios
        pairs[f"{name} *" if unequal else name] = one, other
    return pairs
