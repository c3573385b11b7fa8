"""All that a model may offer beyond `s_params` and `domain`. Nothing else probes a model."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmatch.backend.pairs import Pair
from jaxmatch.domain import Domain, Model
from jaxmatch.models.accuracy import Accuracy, ErrorMap, Survey
from jaxmatch.models.fitted import FittedModel
from jaxmatch.models.neural import TrainedNetwork
from jaxmatch.models.switched import SwitchedModel
from jaxmatch.reflection import TwoPort


class Abilities(NamedTuple):
    """A model's optional members, by their own names. One that it lacks is None or False.

    Attributes:
        accuracy: Its error in S: has `sigma_at(frequency, controls)`, or one `sigma`.
        measured_setting: From (frequency, controls) to the setting with the same S that lies
            within the measured ranges.
        inverse: From (frequency, Re ΓL, Im ΓL), `(..., 3)`, to a guess at the best setting.
        cables: Has the `delays` that lie between the tuner and the reference planes.
        lumped: Each control is the value of one element.
        fraction: From (frequency, controls) to the numerators and denominator of S, each of
            degree one in every control. It counts only if the model is `lumped`.
        switched: The switched model whose multiport gives S, so that every word can be tried.
            It counts only if its domain is the model's, since its words are those of its own.
        network: The trained network that gives S.
        quick_compile: It runs as fast when XLA compiles it quickly.
    """

    accuracy: Any
    measured_setting: Callable[[jax.Array, jax.Array], jax.Array] | None
    inverse: Callable[[jax.Array], jax.Array] | None
    cables: Any
    lumped: bool
    fraction: Callable[[jax.Array, jax.Array], tuple[TwoPort, Pair]] | None
    switched: SwitchedModel | None
    network: TrainedNetwork | None
    quick_compile: bool

    @property
    def delays(self) -> jax.Array | None:
        """The one-way delays of the cables in seconds, `(2,)`, if there are any."""
        return getattr(self.cables, "delays", None)

    @property
    def error_map(self) -> ErrorMap | None:
        """Where its error is large, if `fit` or `assess` mapped that."""
        return self.accuracy.map if isinstance(self.accuracy, Accuracy) else None

    @property
    def survey(self) -> Survey | None:
        """What was measured for it, if that is known."""
        return self.accuracy.survey if isinstance(self.accuracy, Accuracy) else None

    def sigma_at(self, frequency: jax.Array, controls: jax.Array) -> jax.Array:
        """The RMS error of one entry of S. A model with no `accuracy` is taken to be exact."""
        if hasattr(self.accuracy, "sigma_at"):
            return self.accuracy.sigma_at(frequency, controls)
        return jnp.asarray(getattr(self.accuracy, "sigma", 0.0))


def abilities(model: Model) -> Abilities:
    """What a model offers. A wrapper passes all of it on by forwarding `__getattr__`."""

    def member(name: str, kind: type = object) -> Any:
        found = getattr(model, name, None)
        return found if isinstance(found, kind) else None

    # A user's model may well use "switched" and "network" for things of its own.
    lumped, switched = bool(member("lumped")), member("switched", SwitchedModel)
    # The search over words never calls `s_params`, so a wrapper with its own must ask for it.
    same_s = getattr(model.s_params, "__self__", None) is switched or hasattr(
        type(model), "switched"
    )
    return Abilities(
        accuracy=member("accuracy"),
        measured_setting=member("measured_setting"),
        inverse=member("inverse"),
        cables=member("cables"),
        lumped=lumped,
        fraction=member("fraction") if lumped else None,
        switched=switched if switched and same_s and switched.domain == model.domain else None,
        network=member("network", TrainedNetwork),
        quick_compile=bool(member("quick_compile")),
    )


def is_model(candidate: object) -> bool:
    """Whether it has the two members that every model needs."""
    return hasattr(candidate, "s_params") and isinstance(getattr(candidate, "domain", None), Domain)


def fitted_parts(model: Model) -> list[FittedModel]:
    """The fitted models that a model is or holds, whole or as a bound method."""
    leaves = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, FittedModel))
    owners = (getattr(leaf, "__self__", leaf) if callable(leaf) else leaf for leaf in leaves)
    return [owner for owner in owners if isinstance(owner, FittedModel)]


def warn_if_hiding(model: Model, stacklevel: int) -> None:
    """Warn if a model holds a fitted one, but not what keeps that one's statuses honest."""
    held = [part for part in fitted_parts(model) if part is not model]
    if not held:
        return
    offered, hidden = abilities(model), []
    has_ranges = any(abilities(part).measured_setting for part in held)
    # A model with measured ranges knows nothing outside them, which no single σ can say.
    enough = ["sigma_at"] if has_ranges else ["sigma_at", "sigma"]
    if not any(hasattr(offered.accuracy, name) for name in enough):
        hidden.append("its error (accuracy), so a row may be OK where nothing was measured")
    if has_ranges and offered.measured_setting is None:
        hidden.append("its measured ranges (measured_setting), so a setting may lie outside them")
    if hidden:
        warnings.warn(
            f"{type(model).__name__} holds a {type(held[0]).__name__} but hides "
            f"{', and '.join(hidden)}. A wrapper that leaves S as it is can pass everything on: "
            "def __getattr__(self, name): return getattr(self.inner, name)",
            stacklevel=stacklevel + 1,
        )
