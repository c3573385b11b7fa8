"""What a fitted model assumes, and why it is weak where it is, in words."""

import numpy as np

from jaxmatch.domain import Control, Domain
from jaxmatch.fitting.spacing import is_value, setting_counts, three_settings
from jaxmatch.models.accuracy import WEAK, Survey
from jaxmatch.models.fitted import FittedModel

MEASURE_MORE = (
    "measure the states that `jaxmatch states --after MODEL` or suggest_states(model.domain, "
    "after=model) lists, and fit again to all of them"
)
# A cause is named from this size up, since the stated error is a few times its cause.
_NOTABLE = WEAK / 3
# An even grid with fewer settings of a control leaves gaps that no other state fills.
_FEW_SETTINGS = 8


def assumed_values(domain: Domain, states: np.ndarray) -> str | None:
    """What a rational model assumes of controls with three settings and no unit, if any."""
    bare = [each for each in three_settings(domain, states) if is_value(each) and not each.unit]
    if not bare:
        return None
    return (
        f"with three settings and no unit, {_named(bare)} must be taken for a capacitance, "
        "inductance or resistance. For a voltage or a position, rows marked OK may be wrong: give "
        "the units, or measure more settings"
    )


def unseen_curves(domain: Domain, states: np.ndarray) -> str | None:
    """What a rational model cannot know of other controls with three settings, if any."""
    curved = [each for each in three_settings(domain, states) if not is_value(each)]
    if not curved:
        return None
    return (
        f"three settings of {_named(curved)} cannot show what happens between them, unless a "
        f"control is a value in F, H or ohm: the model is trusted only at them; {MEASURE_MORE}"
    )


def poor_fit(model: FittedModel) -> str | None:
    """How far a model is from following its tuner, if that is enough to spoil matches."""
    survey = model.accuracy.survey
    if survey is None or survey.misfit < max(WEAK, float(survey.noise)):
        return None
    return f"no kind of model follows this tuner well: {_misfit(model, survey)}; {MEASURE_MORE}"


def causes(model: FittedModel) -> list[str]:
    """Why a model is weak. A file from before format 3 does not know."""
    survey = model.accuracy.survey
    if survey is None:
        return []
    states, found = np.unique(survey.states, axis=0), []
    if survey.misfit > max(_NOTABLE, float(survey.noise)):
        found.append(_misfit(model, survey))
    few = [
        f"{control.name} was measured at only {count} settings"
        for control, count in zip(model.domain.controls, setting_counts(states), strict=True)
        if count < min(_FEW_SETTINGS, len(control.levels or ()) or np.inf)
    ]
    found += ["; ".join(few)] * bool(few)
    if survey.file_error > _NOTABLE / 2:
        found.append(
            f"each file is off by about {survey.file_error:.1g}: let the analyser settle, and "
            "leave the cables connected"
        )
    if survey.noise > _NOTABLE:
        found.append(f"the noise is {survey.noise:.1g}: average, or narrow the IF bandwidth")
    if model.accuracy.between_frequencies():
        found.append("the frequencies are too far apart to follow: sweep in finer steps")
    return found or ["too few states lie near those places"]


def _misfit(model: FittedModel, survey: Survey) -> str:
    noise = f", where the noise is {survey.noise:.1g}" if survey.noise else ""
    return f"the {model.kind} model misses held-out states by {survey.misfit:.1g}{noise}"


def _named(controls: list[Control]) -> str:
    return " and ".join(control.name for control in controls)
