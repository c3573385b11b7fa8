"""What the report's sections share: the model, the scenarios, and how many each may use."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import binomtest

from jaxmatch.domain import Model
from jaxmatch.io.model_file import FittedModel
from jaxmatch.match import match_batch
from jaxmatch.models.abilities import abilities
from jaxmatch.report.progress import KeptResults
from jaxmatch.result import MatchResult
from jaxmatch.solvers.base import Solver
from jaxmatch.study.demo import REPORTED_SEED
from jaxmatch.study.scenarios import Scenarios, make_scenarios
from jaxmatch.study.scoring import Score, evaluate
from jaxmatch.study.tables import Table, significant

PAPER_SCENARIOS = 9000

# Subsets follow from a nominal machine, not the clock, so that every run reports the same ones.
_NOMINAL_FLOPS = 80e9
_NOMINAL_OVERHEAD_SECONDS = 2e-7
_USUAL_EVALUATIONS = {"grid": 1001**2, "sapso": 2000, "adam": 570}


class Section(NamedTuple):
    """A part of the report. Figures are keyed by their file's stem."""

    title: str
    tables: list[Table]
    figures: Mapping[str, Figure]


class Run(NamedTuple):
    """A solver's result on some of the scenarios."""

    result: MatchResult
    score: Score


@dataclass(frozen=True)
class Experiment:
    """`model` is searched, and `tuner` judges. `full` and `minutes` are as in `reproduce`."""

    tuner: Model
    model: FittedModel
    count: int
    full: bool
    minutes: float
    progress: KeptResults

    @property
    def scale(self) -> float:
        """Of the paper's sizes."""
        return min(self.count / PAPER_SCENARIOS, 1.0)

    @property
    def paper_solvers(self) -> list[str]:
        """Those of the paper's three that the model allows."""
        return ["sapso", "adam", *(["ims"] if self.model.inverse else [])]

    @property
    def weights(self) -> object:
        """The pytree of what was fitted to give S."""
        if network := abilities(self.model).network:
            return network.params
        return self.model.replace(accuracy=None, inverse=None)

    @property
    def flops(self) -> int:
        """Of the matmuls in one evaluation of the model."""
        if network := abilities(self.model).network:
            return network.flops
        return 2 * sum(leaf.size for leaf in jax.tree.leaves(self.weights))

    def affordable(self, solver: str, seconds: float, runs: int = 1) -> int:
        """How many scenarios fit in about this time on two cores."""
        if solver not in _USUAL_EVALUATIONS:
            return self.count
        each = self.flops / _NOMINAL_FLOPS + _NOMINAL_OVERHEAD_SECONDS
        count = int(seconds * self.scale / (runs * _USUAL_EVALUATIONS[solver] * each))
        # At least two, because a lone scenario compiles a program of its own.
        return min(self.count, int(significant(max(count, 2), 2)))

    def usual_count(self, solver: str, seconds: float, runs: int = 1) -> int:
        """All the scenarios in a full report, and otherwise the affordable ones."""
        return self.count if self.full else self.affordable(solver, seconds, runs)

    def slow_count(self, solver: str, seconds: float, runs: int = 1) -> int:
        """The affordable scenarios of a part that is too slow even for a full report."""
        return self.affordable(solver, 60 * self.minutes if self.full else seconds, runs)

    def cases(self, count: int | None = None, noise: float = 0.0) -> Scenarios:
        """The first `count` of the reported scenarios."""
        key = jax.random.key(REPORTED_SEED)
        everything = make_scenarios(self.tuner, self.count, key=key, noise=noise)
        return Scenarios(*(field[:count] for field in jax.device_get(everything)))

    def run(
        self, solver: str | Solver, cases: Scenarios, model: Model | None = None, seed: int = 0
    ) -> Run:
        """Match the scenarios, and score the settings on the true circuit."""
        searched = model or self.model

        def match() -> dict[str, jax.Array]:
            key = jax.random.key(seed)
            return match_batch(searched, *cases[:3], solver=solver, key=key)._asdict()

        kept: dict[str, Any] = self.progress.recall((searched, cases[:3], solver, seed), match)
        return self.scored(cases, MatchResult(**kept))

    def scored(self, cases: Scenarios, result: MatchResult) -> Run:
        """A result with its score on the true circuit."""
        return Run(result, evaluate(self.tuner, cases, result))

    def subset_note(self, counts: Iterable[int]) -> str:
        """A sentence for a table in which some row has fewer scenarios than the paper's."""
        if min(counts) >= PAPER_SCENARIOS:
            return ""
        more = "a larger --minutes takes more" if self.full else "--full takes more"
        return f" Rows with fewer than 9000 scenarios use a subset, the first ones; {more}."


def share_interval(share: float, count: int) -> tuple[float, float]:
    """Wilson's 95% interval for a share of `count` independent draws."""
    interval = binomtest(round(share * count), count).proportion_ci(method="wilson")
    return interval.low, interval.high


def mean_interval(values: np.ndarray) -> tuple[float, float]:
    """The 95% interval for the mean of independent values `(N,)` that cannot be negative."""
    half = 1.96 * float(values.std()) / len(values) ** 0.5
    return max(float(values.mean()) - half, 0.0), float(values.mean()) + half


def panels(*drawings: tuple[str, Callable[[Axes], object]], width: float = 5.2) -> Figure:
    """A figure with one titled panel for each drawing, side by side."""
    figure = Figure(figsize=(width * len(drawings) + 0.6, 4.4), layout="constrained")
    axes = figure.subplots(1, len(drawings), squeeze=False)[0]
    for ax, (title, draw) in zip(axes, drawings, strict=True):
        draw(ax)
        ax.set_title(title, fontsize="medium")
    return figure
