"""Scoring a match on the true circuit with the true load."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.backend.programs import model_jit
from jaxmatch.backend.trees import is_traced
from jaxmatch.domain import ArrayLike, Model, real_array
from jaxmatch.fitting.core.noise import mean_absolute_error
from jaxmatch.fitting.datasets import predict
from jaxmatch.match import LIMIT
from jaxmatch.measurements import Sweep
from jaxmatch.reflection import mismatch
from jaxmatch.result import MatchResult, Status
from jaxmatch.rows import numbers
from jaxmatch.study.scenarios import Scenarios, true_reflection

# A float, or an array with the leading axes of the settings or of a `vmap`.
Statistic = Any

# 95% of a Gaussian lies within so many σ.
_Z = 1.959964


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Score:
    """Statistics of the true |Γ| after tuning, as a pytree.

    Each is a float, or an array `(...)` if the settings had leading axes. A share of no rows is
    NaN, and so is what plain settings do not tell: their evaluations and their status.

    Attributes:
        compliance: The share under the limit, from 0 to 1. `interval` gives its uncertainty.
        mean: Of |Γ|.
        median: Of |Γ|.
        sd: The standard deviation of |Γ|.
        evaluations: The mean of the result's evaluations.
        marked_ok: The share with `Status.OK`.
        ok_compliance: The share of those that truly comply.
        magnitudes: Each scenario's |Γ|, `(..., N)`.
    """

    compliance: Statistic
    mean: Statistic
    median: Statistic
    sd: Statistic
    evaluations: Statistic
    marked_ok: Statistic
    ok_compliance: Statistic
    magnitudes: Any = field(repr=False)

    @property
    def interval(self) -> tuple[Statistic, Statistic]:
        """The lower and the upper end of the 95% confidence interval of `compliance`.

        It is Wilson's score interval, which holds near 100% too. For a share p of n scenarios:
        (p + z²/2n ± z √(p (1 − p) / n + z²/4n²)) / (1 + z²/n), with z = 1.96.
        """
        p, spread = self.compliance, _Z**2 / max(self._count, 1)

        def lower(p: Statistic) -> Statistic:
            # Multiplied through by its conjugate, so that a share of 0 gives exactly 0.
            return p**2 / (p + spread / 2 + (spread * p * (1 - p) + spread**2 / 4) ** 0.5)

        return lower(p), 1 - lower(1 - p)

    @property
    def _count(self) -> int:
        return math.prod(np.shape(self.magnitudes)[np.ndim(self.compliance) :])

    def __str__(self) -> str:
        if is_traced(self.compliance) or not np.size(self.compliance):
            return repr(self)
        if shape := np.shape(self.compliance):
            least, middle, most = np.quantile(self.compliance, [0, 0.5, 1])
            return (
                f"{' x '.join(map(str, shape))} scores: {least:.2%} to {most:.2%} of "
                f"{self._count} comply, median {middle:.2%}"
            )
        work = "" if np.isnan(self.evaluations) else f"; {self.evaluations:.1f} evaluations"
        return (
            f"{self.compliance:.2%} of {self._count} comply; |Gamma| mean {self.mean:.4f}, "
            f"median {self.median:.4f}, SD {self.sd:.4f}{work}"
        )


def evaluate(
    tuner: Model,
    cases: Scenarios,
    result: MatchResult | ArrayLike | None = None,
    *,
    settings: ArrayLike | None = None,
    limit: ArrayLike = LIMIT,
    target: ArrayLike = 0,
) -> Score:
    """Apply settings to the true circuit, with the true loads. It works under `jit` and `vmap`.

    Args:
        tuner: The true circuit, not the model that was searched.
        cases: The N scenarios that were matched.
        result: From `match_batch` or `match_load`; or plain settings `(..., N, K)`, which get a
            score for each place of their leading axes. A history, or its settings `(N, T, K)`,
            gets a score for each of its T steps.
        settings: Another name for `result`.
        limit: The |Γ| under which a match complies; one, or `(N,)`.
        target: The reflection T that was asked for; one, or `(N,)`. Γ is then
            (Γin − T) / (1 − conj(T) Γin).

    Examples:
        >>> import jaxmatch as jm
        >>> tuner = jm.reference_tuner()
        >>> cases = jm.make_scenarios(tuner, 1000)
        >>> result = jm.match_batch(jm.load_model("compact"), *cases[:3])
        >>> score = jm.evaluate(tuner, cases, result)
        >>> score.compliance > 0.97, score.ok_compliance
        (True, 1.0)
        >>> score.interval[0] < score.compliance < score.interval[1]
        True
        >>> jm.evaluate(tuner, cases, [cases.controls, result.controls]).compliance.shape
        (2,)
    """
    if (result is None) == (settings is None):
        raise ValueError("evaluate needs one result, or one array of settings")
    given: Any = settings if result is None else result
    controls, work, status = _answers(given, np.shape(cases.controls))
    gamma = _true_reflections(tuner, cases, controls)
    limit, target = numbers("limit", limit), numbers("target", target, "biufc")
    # On the host, the statistics are taken in float64 and compile nothing.
    traced = any(map(is_traced, (gamma, work, status, limit, target)))
    gamma, target = ((jnp if traced else np).asarray(each, complex) for each in (gamma, target))
    target, limit = _spread("target", target, gamma), _spread("limit", limit, gamma)
    magnitudes = abs(mismatch(gamma, target))
    return _score(magnitudes, np.ndim(cases.frequency), work, status, limit)


def summarise(magnitudes: np.ndarray, result: MatchResult, limit: float = LIMIT) -> Score:
    """The score of true |Γ| values that belong to `result`."""
    return _score(magnitudes, magnitudes.ndim, result.evaluations, result.status, limit)


def model_error(model: Model, truth: Sweep) -> float:
    """The MAE of a model's S on a sweep."""
    return mean_absolute_error(predict(model, truth.frequency, truth.controls) - truth.s)


def _answers(given: Any, shape: tuple[int, ...]) -> tuple[Any, Any, Any]:
    """Settings `(..., *shape)`, and the evaluations and the status of each, if they are known."""
    controls = numbers("the settings", getattr(given, "controls", given))
    work, status = getattr(given, "evaluations", None), getattr(given, "status", None)
    is_history = work is not None and status is None
    leading = controls.shape[-len(shape) :] == shape and not is_history
    in_steps = controls.shape[:-2] + controls.shape[-1:] == shape and controls.ndim > len(shape)
    if leading:
        if in_steps and work is None and controls.shape[-2] > 1:
            warnings.warn(
                f"settings {controls.shape} are read as (..., N, K). If they are a history's "
                "(N, T, K), pass the history itself",
                stacklevel=3,
            )
        return controls, work, status
    if not in_steps or status is not None:
        raise ValueError(
            f"the result has controls {controls.shape}, but the scenarios {shape}: it must come "
            "from matching these scenarios, with any further axes in front"
        )
    xp = jnp if is_traced(controls) else np
    return xp.moveaxis(controls, -2, 0), xp.moveaxis(work, -1, 0) if is_history else None, None


def _true_reflections(tuner: Model, cases: Scenarios, controls: Any) -> jax.Array:
    if controls.ndim == np.ndim(cases.controls):
        return true_reflection(tuner, cases, controls)
    return _in_turn(tuner, cases, controls)


@model_jit
def _in_turn(tuner: Model, cases: Scenarios, controls: jax.Array) -> jax.Array:
    """`true_reflection` for each place of the leading axes, in bounded memory."""
    turns = math.prod(controls.shape[: -cases.controls.ndim])
    stack = real_array(controls).reshape(turns, *cases.controls.shape)
    gamma = jax.lax.map(lambda each: true_reflection(tuner, cases, each), stack)
    return gamma.reshape(controls.shape[:-1])


def _spread(name: str, values: Any, like: Any) -> Any:
    try:
        return like.__array_namespace__().broadcast_to(values, like.shape)
    except ValueError:
        raise ValueError(
            f"{name} must be one value, or one for each scenario, got the shape {values.shape}"
        ) from None


def _score(magnitudes: Any, rank: int, work: Any, status: Any, limit: Any) -> Score:
    """The statistics over the last `rank` axes."""
    xp, shape = magnitudes.__array_namespace__(), magnitudes.shape[: magnitudes.ndim - rank]
    count, unknown = math.prod(magnitudes.shape[len(shape) :]), xp.full(shape, np.nan)

    def rows(values: Any) -> Any:
        return xp.asarray(values).astype(magnitudes.dtype).reshape(*shape, count)

    def mean(values: Any) -> Any:
        return rows(values).mean(axis=-1) if count and values is not None else unknown

    complies = magnitudes < xp.asarray(limit, magnitudes.dtype)
    marked_ok = ok_compliance = unknown
    if status is not None:
        ok = xp.asarray(status) == Status.OK.value
        marked_ok = mean(ok)
        ok_compliance = mean(ok & complies) / xp.where(marked_ok > 0, marked_ok, np.nan)
    median = xp.median(rows(magnitudes), axis=-1) if count else unknown
    sd = rows(magnitudes).std(axis=-1) if count else unknown
    figures = [mean(complies), mean(magnitudes), median, sd, mean(work), marked_ok, ok_compliance]
    if xp is np and not shape:
        figures = [float(each) for each in figures]
    return Score(*figures, magnitudes)  # type: ignore[call-arg]
