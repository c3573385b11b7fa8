"""Giving any model an inverse network, or an accuracy."""

from typing import Any

import jax
from flax import struct

from jaxmatch.domain import ArrayLike, Domain, Model
from jaxmatch.models.abilities import Abilities, abilities
from jaxmatch.models.accuracy import Accuracy
from jaxmatch.models.fitted import FittedModel
from jaxmatch.models.neural import TrainedNetwork


class _Extended:
    """A circuit or a user's own model with one more ability. It passes the others on."""

    model: Any

    @property
    def domain(self) -> Domain:
        return self.model.domain

    def s_params(self, frequency: ArrayLike, controls: ArrayLike) -> jax.Array:
        """Complex S, `(..., 2, 2)`, at `frequency` `(...)` in Hz and `controls` `(..., K)`."""
        return self.model.s_params(frequency, controls)

    @property
    def switched(self) -> Any:
        return abilities(self.model).switched

    def __getattr__(self, name: str) -> Any:
        if name not in Abilities._fields:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(abilities(self.model), name)


@struct.dataclass
class WithInverse(_Extended):
    """A model, together with the inverse network trained for it."""

    model: Any
    inverse: TrainedNetwork


@struct.dataclass
class WithAccuracy(_Extended):
    """A model, together with its measured accuracy."""

    model: Any
    accuracy: Accuracy

    def __repr__(self) -> str:
        return f"{type(self.model).__name__}({self.domain}; {self.accuracy})"


def known_accuracy(model: Model) -> Accuracy | None:
    """The accuracy that `fit` or `assess` gave a model. One that a user states does not count."""
    accuracy = abilities(model).accuracy
    return accuracy if isinstance(accuracy, Accuracy) else None


def attach_accuracy(model: Model, accuracy: Accuracy) -> Model:
    """The model with this accuracy, in place of any that it had."""
    if isinstance(model, FittedModel):
        return model.replace(accuracy=accuracy)
    inner = model.model if isinstance(model, WithAccuracy) else model
    # A copy, or further training of an NNX module would change S behind the accuracy's back.
    return WithAccuracy(jax.tree.map(lambda leaf: leaf, inner), accuracy)


def attach_inverse(model: Model, inverse: TrainedNetwork) -> Model:
    """The model with this inverse network, in place of any that it had."""
    if isinstance(model, FittedModel):
        return model.replace(inverse=inverse)
    return WithInverse(model.model if isinstance(model, WithInverse) else model, inverse)
