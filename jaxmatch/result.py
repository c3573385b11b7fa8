"""What a match returns."""

import enum
from typing import NamedTuple

import jax

# A status allows for so many σ. Circular Gaussian noise passes that once in 8000 readings.
SIGMAS = 3.0


class Status(enum.IntEnum):
    """How far a row's answer can be trusted. `MatchResult.status` holds these as integers."""

    OK = 0
    NO_MATCH = 1
    UNCERTAIN = 2
    INVALID = 3

    @property
    def message(self) -> str:
        """What the status means."""
        return {
            Status.OK: "matched",
            Status.NO_MATCH: "the best setting found stays at or over the limit",
            Status.UNCERTAIN: "the reading or the model is not accurate enough to tell",
            Status.INVALID: "the input is not finite, out of band or out of range",
        }[self]


class MatchResult(NamedTuple):
    """One row for each scenario, with the inputs' broadcast shape `(...)`.

    An `INVALID` row has usable `controls`, reflections of 1, an error of 2, and no gain.

    Attributes:
        controls: The new setting, `(..., K)`: finite, in range and on the levels.
        gamma: The complex input reflection that the model predicts there; with a target, the
            mismatch to it.
        gamma_load: The load that was solved for: given, or recovered from the reading. A
            reading that says nothing of the load gives 0, whose setting lets the next one see it.
        evaluations: Forward passes that this scenario used to find its setting, load recovery
            included. A derivative counts as a pass. The pass that fills in this result does not.
        status: A `Status` value.
        gamma_error: How far the true reflection may lie from `gamma`: three sigma of the
            reading's noise and the model's error, carried through the load recovery. At most 2.
        gain: The predicted transducer gain, as a fraction of the available power.
        iterations: The updates of an iterative solver.
    """

    controls: jax.Array
    gamma: jax.Array
    gamma_load: jax.Array
    evaluations: jax.Array
    status: jax.Array
    gamma_error: jax.Array
    gain: jax.Array
    iterations: jax.Array


class History(NamedTuple):
    """A search after each of its T steps, for scenarios of the shape `(...)`.

    From its last step on, a row repeats the answer of `match_batch`. That is its best setting
    too, unless the solver ends on another, as Adam does when it runs out of iterations.

    Attributes:
        controls: The best setting so far, `(..., T, K)`: in range, and on the levels.
        cost: Its cost on the model, `(..., T)`: |Γ|, unless another goal was asked for.
        evaluations: The running total of forward passes, `(..., T)`, as `MatchResult` counts them.
    """

    controls: jax.Array
    cost: jax.Array
    evaluations: jax.Array
