"""A tuning plan: a setting and its figures for each band and use case."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxmatch.domain import Domain
from jaxmatch.planning.judge import Trace, as_mismatch, overall
from jaxmatch.planning.search import Answer
from jaxmatch.result import Status

# The case of the row that serves every use case.
ALL = "all"
# A tuner does harm if it loses this many dB against the bare antenna. Less is within its error.
HARM_DB = 0.05
# A larger error in Γ gets a note, since NO_MATCH says nothing of how sure the efficiency is.
ROUGH = 0.05


class Figures(NamedTuple):
    """The efficiency in dB at the worst point and on average, and the worst VSWR."""

    worst_db: float
    mean_db: float
    vswr: float
    status: Status


@dataclass(frozen=True, eq=False)
class PlanRow:
    """One row of a `TuningPlan`. `traces` has the response in each of its cases."""

    band: str
    case: str
    controls: np.ndarray
    tuned: Figures
    bare: Figures
    does_harm: bool
    notes: tuple[str, ...]
    traces: Sequence[Trace] = field(repr=False)

    @property
    def status(self) -> Status:
        """That of the tuned antenna, over the whole band."""
        return self.tuned.status


@dataclass(frozen=True, eq=False)
class TuningPlan:
    """What `plan` returns. Iterate over its rows, or look one up as `plan["B5", "hand"]`.

    Each row has:

    - `band`, and `case`, which is "all" for the setting that serves every case;
    - `controls`, the setting `(K,)`, and its `status`;
    - `tuned` and `bare`, the figures with and without the tuner: the efficiency `worst_db` and
      `mean_db`, the worst `vswr`, and a `status`;
    - `does_harm`, whether the bare antenna does better, and `notes` on that and on any doubt.

    Attributes:
        rows: By band, and then by case.
        domain: The model's domain.
    """

    rows: tuple[PlanRow, ...]
    domain: Domain

    def __iter__(self) -> Iterator[PlanRow]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, key: tuple[str, str]) -> PlanRow:
        rows = {(row.band, row.case): row for row in self.rows}
        if key not in rows:
            raise KeyError(f"expected a band and a case, such as {next(iter(rows))}, got {key!r}")
        return rows[key]


def make_row(band: str, case: str, answer: Answer, across: str | None, limit: float) -> PlanRow:
    """The row of a task's answer. Harm is judged by the figure that was made best."""
    traces = answer.traces
    tuned = _figures(
        traces,
        np.concatenate([trace.verdict.gamma for trace in traces]),
        np.concatenate([trace.verdict.gain for trace in traces]),
        answer.status,
    )
    bare = _figures(
        traces,
        np.concatenate([trace.points.bare_mismatch() for trace in traces]),
        np.concatenate([trace.points.bare_gain() for trace in traces]),
        _bare_status(traces, limit),
    )
    figure = "mean_db" if across == "mean" else "worst_db"
    with_tuner, without = getattr(tuned, figure), getattr(bare, figure)
    notes = list(dict.fromkeys(note for trace in traces for note in trace.notes))
    if (error := max(trace.verdict.gamma_error.max() for trace in traces)) > ROUGH:
        notes.insert(0, f"the figures are rough: the reflection may be off by {error:.2f}")
    if does_harm := with_tuner < without - HARM_DB:
        notes.insert(
            0, f"the tuner does harm: {with_tuner:.2f} dB, and {without:.2f} dB without it"
        )
    return PlanRow(band, case, answer.controls, tuned, bare, does_harm, tuple(notes), traces)


def decibels(power: np.ndarray) -> np.ndarray:
    """A share of the power in dB; minus infinity for none."""
    with np.errstate(divide="ignore"):
        return 10 * np.log10(np.maximum(power, 0))


def vswr(magnitude: np.ndarray) -> np.ndarray:
    """The standing wave ratio of a |Γ|; infinite from 1 up."""
    with np.errstate(divide="ignore"):
        return (1 + magnitude) / np.maximum(1 - magnitude, 0)


def _figures(
    traces: Sequence[Trace], gamma: np.ndarray, gain: np.ndarray, status: Status
) -> Figures:
    efficiency = gain * np.concatenate([trace.points.efficiency for trace in traces])
    mean = np.average(efficiency, weights=np.concatenate([trace.weights for trace in traces]))
    worst_db, mean_db = decibels(np.array([efficiency.min(), mean])).tolist()
    return Figures(worst_db, mean_db, float(vswr(abs(gamma).max())), status)


def _bare_status(traces: Sequence[Trace], limit: float) -> Status:
    statuses = []
    for trace in traces:
        points = trace.points
        magnitude = abs(points.bare_mismatch())
        error = as_mismatch(points.load_error, points.load)
        error += as_mismatch(points.target_error, points.target)
        if (magnitude - error >= limit).any():
            statuses.append(Status.NO_MATCH)
        elif trace.notes or (magnitude + error >= limit).any():
            statuses.append(Status.UNCERTAIN)
    return overall(statuses)
