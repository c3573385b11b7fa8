"""From the fits of the branches to one model that knows its error."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmatch.domain import nearest_level
from jaxmatch.fitting.core.noise import down_to_noise, mean_absolute_error, noise_level, rms
from jaxmatch.fitting.core.sweeps import joined
from jaxmatch.fitting.coverage import FEWEST_TO_VALIDATE, wide_gaps
from jaxmatch.fitting.error_map import MARGIN, Evidence, Variance, assess, doubting
from jaxmatch.fitting.job import Job
from jaxmatch.fitting.switched import growth
from jaxmatch.fitting.switched.elements import Role
from jaxmatch.fitting.switched.export import to_deviations, to_multiport
from jaxmatch.fitting.switched.least_squares import Estimate
from jaxmatch.fitting.switched.network import Form
from jaxmatch.fitting.switched.validation import DRAWS, Validation
from jaxmatch.models.accuracy import UNKNOWN, ErrorMap
from jaxmatch.models.switched import SwitchedModel, WordAccuracy

# Another kind of model is not worth its minutes below this held-out MAE, apart from the noise.
_GOOD_ENOUGH = 2e-3
# Of complex Gaussian errors.
_MAE_PER_RMS = 1 / math.sqrt(math.pi)


class Grown(NamedTuple):
    """A branch's fit, and the states that it set aside, `(M, K)`."""

    estimate: Estimate
    validation: Validation
    set_aside: np.ndarray


def assessed(job: Job, blank: Form, branches: list[Grown | None]) -> tuple[SwitchedModel, bool]:
    """The model, and whether it is final. Of a branch that is None, it knows nothing."""
    known = [each for each in branches if each]
    validations = [each.validation for each in known]
    residuals = joined([each.residuals for each in validations])
    held_out = joined([each.held_out for each in validations])
    unexplained = joined([each.unexplained for each in validations])
    hidden = max(each.hidden for each in validations)
    wholly = growth.leaves_only_noise(residuals)
    # A missed resonance of an opaque word is no reason to doubt the whole band.
    judged = residuals if wholly else joined([each.useful for each in validations])
    exact, size = growth.leaves_only_noise(judged), rms(judged.s)
    evidence = Evidence(
        held_out if exact else joined([each.usual for each in validations]),
        size if exact else noise_level(residuals),
        [residuals] if wholly else [residuals, unexplained],
        [_unseen(np.unique(job.bare.frequency), hidden)],
        exact=exact,
        growth=0.0,
        follows_frequency=len(np.unique(job.bare.frequency)) >= FEWEST_TO_VALIDATE,
        file_error=rms(np.array([each.file_error for each in validations])),
    )
    accuracy = assess(job, evidence)
    error = math.hypot(mean_absolute_error(held_out.s), _MAE_PER_RMS * hidden)
    # The map leaves out the posterior, which is worked out for each word. No word's error is
    # stated below `sigma`, so that stops at the noise, to which a measured word is known.
    typical = np.sqrt(np.median(np.concatenate([each.variance for each in validations])))

    forms, solutions, draws = zip(*(_alike(each, blank, known) for each in branches), strict=True)
    network = to_multiport(forms, solutions)
    set_aside = np.vstack([each.set_aside for each in known])
    by_word = WordAccuracy(
        jnp.float32(error),
        jnp.maximum(accuracy.sigma, jnp.float32(min(typical, evidence.noise))),
        map=_without_entangled_words(accuracy.map, blank, known),
        set_aside=jnp.asarray(set_aside) if len(set_aside) else None,
        survey=accuracy.survey,
        deviations=to_deviations(forms, draws),
    )
    model = SwitchedModel(network, by_word, job.domain, cables=job.delays.cables())
    explained = (exact or down_to_noise(judged, size)) and hidden < max(size, _GOOD_ENOUGH)
    return model, explained or error < math.hypot(_GOOD_ENOUGH, _MAE_PER_RMS * evidence.noise)


def _without_entangled_words(
    chart: ErrorMap | None, blank: Form, branches: list[Grown]
) -> ErrorMap | None:
    """Where bits only moved together, nothing is known of the words that were not measured.

    The posterior cannot be left to say so. A fit may give one bit the work of both, and cut off
    the other's port, which then seems not to matter.
    """
    for states in (each.validation.residuals.states for each in branches):
        pairs = zip(blank.elements, states[0], strict=True)
        branch = [np.array([at]) if each.role is Role.SELECTOR else None for each, at in pairs]
        for k, element in blank.active:
            if chart and element.entangled(states[:, k]):
                levels = element.control.levels or ()
                others = np.delete(levels, nearest_level(levels, states[:, k]))
                chart = doubting(chart, [*branch[:k], others, *branch[k + 1 :]])
    return chart


def _alike(
    branch: Grown | None, blank: Form, known: list[Grown]
) -> tuple[Form, np.ndarray, np.ndarray]:
    """A branch's form, solution and draws, with each word coupled that is so in any branch."""
    alternatives = zip(*(each.estimate.form.elements for each in known), strict=True)
    elements = tuple(max(each, key=lambda element: element.coupled) for each in alternatives)
    form = replace(branch.estimate.form if branch else blank, elements=elements)
    nothing = np.zeros(len(form.unknowns.term), complex)
    if branch is None:
        return form, nothing, np.tile(2 * UNKNOWN * (np.arange(len(nothing)) == 0), (DRAWS, 1))
    vectors = branch.estimate.solution, *(MARGIN * branch.validation.deviations)
    solution, *draws = (form.carried_over(branch.estimate.form, v, nothing) for v in vectors)
    return form, solution, np.array(draws)


def _unseen(measured: np.ndarray, hidden: float) -> Variance:
    """What the posterior does not see.

    A word may resonate inside a wide gap of the sweep; and the files' errors may hide a misfit.
    """
    starts, stops = np.column_stack([measured[:-1], measured[1:]])[wide_gaps(measured)].T

    def variance(frequency: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        inside = ((frequency[:, None] > starts) & (frequency[:, None] < stops)).any(axis=1)
        return np.outer(np.where(inside, UNKNOWN, hidden) ** 2, np.ones(math.prod(map(len, axes))))

    return variance
