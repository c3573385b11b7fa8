"""What to tell the user when the sweeps leave part of a switched tuner unknown."""

import jax
import numpy as np

from jaxmatch.backend.programs import model_jit
from jaxmatch.domain import Control, Domain
from jaxmatch.fitting.states import Unsuited
from jaxmatch.fitting.switched.design import bank_states, bit_count, states_advised
from jaxmatch.fitting.switched.elements import Element, Role, branch_numbers
from jaxmatch.fitting.switched.network import Form
from jaxmatch.measurements import Sweep
from jaxmatch.models.accuracy import WEAK
from jaxmatch.models.fitted import describe_setting
from jaxmatch.models.switched import SwitchedModel, bit_table

_MOST_BITS = 28
_PROBES = 512
_MOST_NAMED = 4


def check_size(domain: Domain, states: np.ndarray) -> None:
    """Raise `Unsuited` unless a switched model can be fitted and searched."""
    bits = sum(map(bit_count, domain.controls))
    if bits > _MOST_BITS:
        raise Unsuited(
            f"the switched model takes up to {_MOST_BITS} bits, and these controls come to {bits}"
        )
    if len(states) < len(domain.controls) + 4:
        raise Unsuited(too_few(domain, states))


def fewest_states(form: Form) -> int:
    """For one branch: enough for the network of whole words, and one to spare."""
    return 1 + -(-len(form.shared[0]) // 3) if form.active else 1


def too_few(domain: Domain, states: np.ndarray) -> str:
    """Why there is no model."""
    return f"too few states for a switched model: {_add(domain, states)}"


def cautions(model: SwitchedModel, form: Form, branches: list[Sweep]) -> tuple[str, ...]:
    """What the measurements of each branch leave unknown, and what to add to them."""
    domain, states = model.domain, np.vstack([sweep.states for sweep in branches])
    offered = bank_states(domain, states_advised(domain))
    numbers, gaps = branch_numbers(form.elements, offered), []
    selectors = [k for k, each in enumerate(form.elements) if each.role is Role.SELECTOR]
    for number, sweep in enumerate(branches):
        own = offered[numbers == number]
        where = " and ".join(f"{domain.names[k]}={own[0, k]:g}" for k in selectors if len(own))
        if len(sweep.states) < fewest_states(form):
            gaps.append(f"{where or 'a branch'} has only {len(sweep.states)} states")
            continue
        for k, element in form.active:
            gaps += _never_seen(element, k, sweep.states, own, domain, where and f" with {where}")
    if gaps:
        more = f"; and {len(gaps) - _MOST_NAMED} more" * (len(gaps) > _MOST_NAMED)
        named = "; ".join(gaps[:_MOST_NAMED]) + more
        return (f"{named}. Such words are never OK where it matters: {_add(domain, states)}",)
    if len(states) < states_advised(domain) and (weak := np.mean(word_errors(model) > WEAK)) > 0.05:
        share = f"{weak:.0%} of the useful words with an error over {WEAK}"
        return (f"too few states, which leave {share}: {_add(domain, states)}",)
    return ()


def assumed_levels(given: Domain, stepped: Domain) -> tuple[str, ...]:
    """For each control that was given no levels, and is taken to be a word."""
    return tuple(
        f"no model follows {new.name} between the whole numbers at which it was measured, so it is "
        f"taken as a word with those {len(new.levels or ())} levels. If it is continuous, measure "
        "between them too"
        for old, new in zip(given.controls, stepped.controls, strict=True)
        if old != new
    )


def word_errors(model: SwitchedModel) -> np.ndarray:
    """The stated error of a sample of the words that let power through at a measured frequency."""
    rng, domain = np.random.default_rng(0), model.domain
    chart = model.accuracy.map
    assert chart is not None
    edges = np.asarray(chart.edges, float)
    frequency = rng.choice(((edges[:-1] + edges[1:]) / 2)[np.asarray(chart.swept) > 0], _PROBES)
    words = np.resize(bank_states(domain, _PROBES), (_PROBES, len(domain.controls)))
    through, sigma = map(np.asarray, _probe(model, frequency, words))
    return sigma[through >= min(0.5, np.median(through))]


def numbering_cautions(form: Form) -> tuple[str, ...]:
    """For each word whose levels would be their own codes in another unit, as 1 to 15 pF in F."""
    found = []
    for control in (each.control for each in form.elements if each.role is Role.WORD):
        multiples = np.divide(control.levels or (), np.diff(control.levels or ()).min())
        whole = multiples.round()
        codes = Control(control.name, whole[0], whole[-1], levels=whole)
        if abs(multiples - whole).max() < 1e-3 and not np.array_equal(
            bit_table(codes), bit_table(control)
        ):
            found.append(
                f"the levels of {control.name} are not taken as the relay codes {whole[0]:g} to "
                f"{whole[-1]:g}: if that is what they stand for, give them as those whole numbers"
            )
    return tuple(found)


@model_jit
def _probe(model: SwitchedModel, frequency: np.ndarray, words: np.ndarray) -> tuple[jax.Array, ...]:
    return abs(model.s_params(frequency, words)[:, 1, 0]), model.accuracy.sigma_at(frequency, words)


def _never_seen(
    element: Element, k: int, states: np.ndarray, offered: np.ndarray, domain: Domain, where: str
) -> list[str]:
    control, gaps = element.control, []
    for feature in np.flatnonzero(element.unseen(states[:, k])).tolist():
        seen = element.features(states[:, k])[:, feature]
        if element.role is Role.CHOICE:
            gap = f"{control.name}={(control.levels or ())[feature - 1]:g} was never set"
        else:
            name = f"bit {feature} of " * (bit_table(control).shape[1] > 1) + control.name
            gap = f"{name} never moved{' on its own' if np.ptp(seen) else ''}"
        new = offered[element.features(offered[:, k])[:, feature] != seen[0]]
        example = len(new) and not np.ptp(seen)
        gaps.append(
            gap + where + (f" (as at {describe_setting(domain, new[0])})" if example else "")
        )
    return gaps


def _add(domain: Domain, states: np.ndarray) -> str:
    count = states_advised(domain)
    return (
        f"the sweep has {len(states)} states; add those of "
        f"jaxmatch.suggest_states(domain, {count}), which the command `jaxmatch states` lists too"
    )
