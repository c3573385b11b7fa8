"""One scenario, as a solver sees it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from jaxmatch.backend.pairs import Pair, safe_sqrt
from jaxmatch.backend.trees import varying_like
from jaxmatch.domain import Domain, Model, real_array
from jaxmatch.reflection import TwoPort

OBJECTIVES = ("reflection", "gain")
ACROSS = ("worst", "mean")

# A load on or outside the unit circle takes no power, and then every setting is as bad.
_LARGEST_PASSIVE_POWER = 0.999


class Goal(NamedTuple):
    """What is minimised.

    Attributes:
        objective: "reflection" for |Γ|; "gain" for sqrt(1 - transducer gain), which is the same
            thing when the tuner has no loss.
        across: None for one frequency; "worst" or "mean" for one setting over several.
        has_target: Port 1 should present a reflection other than zero.
    """

    objective: str = "reflection"
    across: str | None = None
    has_target: bool = False

    @property
    def seeks_zero(self) -> bool:
        """Whether a perfect answer is the root of one complex equation."""
        return self.objective == "reflection" and self.across is None

    @property
    def averages_power(self) -> bool:
        """Whether the cost is the root of a mean power, rather than of magnitudes."""
        return self.objective == "gain" and self.across == "mean"


class Response(NamedTuple):
    """A setting's effect at each of the problem's frequencies.

    Attributes:
        gamma: The input reflection; with a target, the mismatch to it.
        transfer: The wave that reaches the load, per incident wave.
        shortfall: |Γ|², or 1 - transducer gain.
    """

    gamma: Pair
    transfer: Pair
    shortfall: jax.Array


@struct.dataclass
class Problem:
    """One scenario, as a solver gets it: find the setting with the least `cost`.

    Its public members are `domain`, `cost`, `reflection`, `setting` and `unit`. The frequency,
    the load and any target are inside: scalars, or `(P,)` for one setting across P frequencies.
    """

    model: Model
    frequency: jax.Array
    load: Pair
    goal: Goal = struct.field(pytree_node=False)
    target: Pair | None = None

    @property
    def domain(self) -> Domain:
        """The band and the K controls."""
        return self.model.domain

    @property
    def points(self) -> int:
        """Model evaluations that one setting costs."""
        return self.frequency.size

    def setting(self, unit: jax.Array) -> jax.Array:
        """The setting `(..., K)` at coordinates that run from 0 to 1 along each range."""
        lower, upper = self._bounds(unit)
        return varying_like(lower + unit * (upper - lower), self.frequency)

    def unit(self, controls: jax.Array) -> jax.Array:
        """The inverse of `setting`."""
        lower, upper = self._bounds(controls)
        return (controls - lower) / (upper - lower)

    def response(self, controls: jax.Array) -> Response:
        """The effect of settings `(..., K)`: each `(...)`, or `(..., P)` across frequencies."""
        if self.goal.across:
            controls = controls[..., None, :]
        frequency = jax.lax.broadcast_to_rank(self.frequency, controls.ndim - 1)
        return self.response_of(TwoPort.of(self.model.s_params(frequency, controls)))

    def response_of(self, s: TwoPort) -> Response:
        """The effect of a tuner with these S-parameters."""
        load, target = jax.tree.map(
            lambda part: jax.lax.broadcast_to_rank(part, s.s11.re.ndim), (self.load, self.target)
        )
        s = s.seen_from(target)
        if self.goal.objective == "gain":
            load = load * jnp.sqrt(
                _LARGEST_PASSIVE_POWER / load.power().clip(_LARGEST_PASSIVE_POWER)
            )
        transfer = s.s21 / (1 - s.s22 * load)
        gamma = s.s11 + s.s12 * transfer * load
        if self.goal.objective == "gain":
            return Response(gamma, transfer, 1 - transfer.power() * (1 - load.power()))
        return Response(gamma, transfer, gamma.power())

    def reflection(self, controls: jax.Array) -> jax.Array:
        """The complex Γ of settings `(..., K)`: `(...)`, or `(..., P)` across frequencies."""
        return self.response(controls).gamma.complex()

    def cost(self, controls: jax.Array) -> jax.Array:
        """The cost `(...)` of settings `(..., K)`: |Γ|, or what the caller's goal asks for."""
        return self.cost_of(self.response(controls).shortfall)

    def cost_of(self, shortfall: jax.Array) -> jax.Array:
        """The cost of a response. Where a model gives NaN it is infinite, so never chosen."""
        if self.goal.across == "worst":
            cost = safe_sqrt(shortfall.max(axis=-1))
        elif self.goal.across and not self.goal.averages_power:
            cost = safe_sqrt(shortfall).mean(axis=-1)
        else:
            cost = safe_sqrt(shortfall.mean(axis=-1) if self.goal.across else shortfall)
        return jnp.where(jnp.isnan(cost), jnp.inf, cost)

    def _bounds(self, like: jax.Array) -> list[jax.Array]:
        edges = self.domain.lower, self.domain.upper
        return [jax.lax.broadcast_to_rank(real_array(edge), like.ndim) for edge in edges]
