"""The kinds of fitted model, and the choice among them. A new kind is added to KINDS alone."""

from collections.abc import Callable
from typing import NamedTuple

from jaxmatch.domain import Domain
from jaxmatch.fitting.core.bad_states import Screen
from jaxmatch.fitting.diagnosis import poor_fit
from jaxmatch.fitting.job import Fit, Job
from jaxmatch.fitting.neural.search import fit_best_network
from jaxmatch.fitting.rational.fit import fit_rational
from jaxmatch.fitting.rational.screens import screen_exponential, screen_lumped, screen_warped
from jaxmatch.fitting.states import Unsuited
from jaxmatch.fitting.switched.fit import fit_switched, word_by_word
from jaxmatch.fitting.switched.signs import has_switches, looks_switched
from jaxmatch.fitting.table.fit import fit_table, screen_smooth, skips_frequencies
from jaxmatch.measurements import Sweep
from jaxmatch.models.fitted import FittedModel
from jaxmatch.models.neural import NeuralModel
from jaxmatch.models.rational import RationalModel
from jaxmatch.models.switched import SwitchedModel
from jaxmatch.models.table import TableModel


class Kind(NamedTuple):
    """One kind of model.

    Attributes:
        model: Its class, whose `kind` names it. Model files store its fields by their types.
        fit: Fits it, or raises `Unsuited`.
        screens: Its quick fits at one frequency, which look for bad states.
        worth_trying: Whether `kind="auto"` tries it on a sweep.
        goes_first: Whether it is tried before its turn, since the others would fail slowly.
        must_gain: It replaces an earlier kind if its held-out error is under this share of theirs.
    """

    model: type[FittedModel]
    fit: Callable[[Job], Fit]
    screens: tuple[Screen, ...] = ()
    worth_trying: Callable[[Job], bool] = lambda job: True
    goes_first: Callable[[Sweep, Domain], bool] = lambda sweep, domain: False
    must_gain: float = 1.0


# In the order in which they are tried.
KINDS = {
    kind.model.kind: kind
    for kind in (
        Kind(RationalModel, fit_rational, (screen_lumped, screen_exponential, screen_warped)),
        Kind(SwitchedModel, fit_switched, (), has_switches, looks_switched),
        # It gives up everything between the frequencies.
        Kind(TableModel, fit_table, (screen_smooth,), skips_frequencies, must_gain=0.5),
        # It is tested on inner states only, an easier test than the others'.
        Kind(NeuralModel, fit_best_network, must_gain=0.8),
    )
}


def screens() -> list[Screen]:
    """Those of every kind: a bad state is bad whichever model is asked for."""
    return [screen for kind in KINDS.values() for screen in kind.screens]


def fit_automatically(job: Job) -> Fit:
    """The kind that predicts held-out states best, trying no more once a final one leads."""
    best, refusal = None, Unsuited()
    for kind in sorted(KINDS.values(), key=lambda kind: not kind.goes_first(job.bare, job.domain)):
        try:
            fit = kind.fit(job) if kind.worth_trying(job) else None
        except Unsuited as error:
            fit, refusal = None, error
        if fit and (best is None or _error(fit) < kind.must_gain * _error(best)):
            best = fit
            if best.final:
                break
    if best is None:
        raise refusal
    best = word_by_word(job, best)
    poor = poor_fit(best.model)
    return best._replace(cautions=(*best.cautions, poor)) if poor else best


def _error(fit: Fit) -> float:
    return float(fit.model.accuracy.held_out_mae)
