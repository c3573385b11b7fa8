"""One row's update, in its two halves: before the matcher solves for its aims, and after."""

from functools import partial
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp

from jaxmatch import rows
from jaxmatch.backend.pairs import Pair
from jaxmatch.backend.trees import select
from jaxmatch.domain import Model, nearest_setting
from jaxmatch.match.uncertainty import ANYWHERE
from jaxmatch.result import MatchResult, Status
from jaxmatch.tracking import decide, propose
from jaxmatch.tracking.belief import (
    Assumptions,
    Belief,
    Site,
    System,
    packed,
    unpacked,
)
from jaxmatch.tracking.filter import absorb

# Noise may take a small |Γ| under zero, but not by more than so many σ.
_SIGMAS_UNDER_ZERO = 5
_NO_REFLECTION = "with a reading that is no reflection (convert SWR and dB to |Gamma|)"


class Input(NamedTuple):
    """What an update is told of one row. Without phase, the reading's real part is |Γ|."""

    frequency: Annotated[jax.Array, rows.Frequency()]
    reading: Annotated[Pair, rows.Reflection(_NO_REFLECTION, highest=rows.PLAUSIBLE)]
    controls: Annotated[jax.Array, rows.Controls()]


def learn(
    system: System, last: Belief, given: Input
) -> tuple[Belief, jax.Array, Site, jax.Array, jax.Array]:
    """One row's new belief, whether its inputs were usable, its site, and what to aim at."""
    (model, phase, assumed), last = system, unpacked(last)
    given, valid = rows.cleaned(model.domain, given, controls=last.controls)
    valid &= rows.cleaned(model.domain, assumed)[1] & ~is_negative(phase, assumed, given.reading)
    site = Site.at(model, given.frequency, given.controls)
    belief = select(valid, absorb(system, last, site, given.reading.complex()), last)
    return packed(belief), valid, site, *propose.aims(system, belief, site)


def answer(
    system: System,
    belief: Belief,
    reading: jax.Array,
    valid: jax.Array,
    present: Site,
    aims: jax.Array,
    solved: MatchResult,
) -> MatchResult:
    """One row's result: the present site, its polish, or the polish of an answer to an aim."""
    model, belief = system.model, unpacked(belief)
    here = nearest_setting(model.domain, present.controls)
    starts = jnp.concatenate([aims[:1], aims]), jnp.concatenate([here[None], solved.controls])
    sites = jax.vmap(partial(propose.polished, system, belief))(*starts)
    sites = jax.tree.map(lambda one, more: jnp.concatenate([one[None], more]), present, sites)
    fields = decide.choose(system, belief, reading, sites)
    passes = (1 + len(starts[1]) * propose.pass_count(model)) * passes_of_a_site(model)
    result = MatchResult(
        **fields | {"controls": nearest_setting(model.domain, fields["controls"])},
        evaluations=solved.evaluations.sum(dtype=jnp.int32) + passes,
        iterations=solved.iterations.sum(dtype=jnp.int32),
    )
    invalid = here, 1, 1, 0, Status.INVALID.value, ANYWHERE, 0, 0
    return jax.tree.map(partial(jnp.where, valid), result, MatchResult._make(invalid))


def passes_of_a_site(model: Model) -> int:
    """One for S, and one for its derivative along the frequency and each control."""
    return 2 + len(model.domain.controls)


def is_negative(phase: bool, assumed: Assumptions, reading: Pair) -> jax.Array:
    """Whether a reading of |Γ| is further under zero than noise could take it."""
    return (reading.re < -_SIGMAS_UNDER_ZERO * assumed.noise) & (not phase)
