"""Scoring a match on the true circuit with the true load."""

from dataclasses import dataclass, field

import numpy as np

from jaxmatch.domain import Model
from jaxmatch.fitting.core.noise import mean_absolute_error
from jaxmatch.fitting.datasets import predict
from jaxmatch.match import LIMIT
from jaxmatch.measurements import Sweep
from jaxmatch.result import MatchResult, Status
from jaxmatch.study.scenarios import Scenarios, true_reflection


@dataclass(frozen=True, eq=False)
class Score:
    """Statistics of the true |Γ| after tuning. A share of no rows is NaN.

    Attributes:
        compliance: The share under the limit, from 0 to 1.
        mean: Of |Γ|.
        median: Of |Γ|.
        sd: The standard deviation of |Γ|.
        evaluations: The mean of the result's evaluations.
        marked_ok: The share with `Status.OK`.
        ok_compliance: The share of those that truly comply.
        magnitudes: Each scenario's |Γ|, `(N,)`.
    """

    compliance: float
    mean: float
    median: float
    sd: float
    evaluations: float
    marked_ok: float
    ok_compliance: float
    magnitudes: np.ndarray = field(repr=False)

    def __str__(self) -> str:
        return (
            f"{self.compliance:.2%} of {self.magnitudes.size} comply; |Γ| mean {self.mean:.4f}, "
            f"median {self.median:.4f}, SD {self.sd:.4f}; {self.evaluations:.1f} evaluations"
        )


def evaluate(tuner: Model, cases: Scenarios, result: MatchResult, *, limit: float = LIMIT) -> Score:
    """Apply a result's settings to the true circuit, with the true loads.

    Args:
        tuner: The true circuit, not the model that was searched.
        cases: The scenarios that were matched.
        result: From `match_batch` or `match_load`.
        limit: The |Γ| under which a match complies.

    Examples:
        >>> import jaxmatch as jm
        >>> tuner = jm.reference_tuner()
        >>> cases = jm.make_scenarios(tuner, 1000)
        >>> result = jm.match_batch(jm.load_model("compact"), *cases[:3])
        >>> score = jm.evaluate(tuner, cases, result)
        >>> score.compliance > 0.97, score.ok_compliance
        (True, 1.0)
    """
    if np.shape(result.controls) != np.shape(cases.controls):
        raise ValueError(
            f"the result has controls {np.shape(result.controls)}, but the scenarios "
            f"{np.shape(cases.controls)}: it must come from matching these scenarios"
        )
    tuned = true_reflection(tuner, cases, np.asarray(result.controls))
    return summarise(np.abs(np.asarray(tuned, complex)), result, limit)


def summarise(magnitudes: np.ndarray, result: MatchResult, limit: float = LIMIT) -> Score:
    """The score of true |Γ| values that belong to `result`."""
    ok = np.asarray(result.status) == Status.OK
    mean = _mean(magnitudes)
    return Score(
        compliance=_mean(magnitudes < limit),
        mean=mean,
        median=float(np.median(magnitudes)) if magnitudes.size else np.nan,
        sd=_mean((magnitudes - mean) ** 2) ** 0.5,
        evaluations=_mean(np.asarray(result.evaluations)),
        marked_ok=_mean(ok),
        ok_compliance=_mean(magnitudes[ok] < limit),
        magnitudes=magnitudes,
    )


def _mean(values: np.ndarray) -> float:
    return float(np.mean(values)) if values.size else np.nan


def model_error(model: Model, truth: Sweep) -> float:
    """The MAE of a model's S on a sweep."""
    return mean_absolute_error(predict(model, truth.frequency, truth.controls) - truth.s)
