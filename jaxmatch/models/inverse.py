"""Giving any model an inverse network."""

from typing import Any

import jax
from flax import struct

from jaxmatch.domain import ArrayLike, Domain, Model
from jaxmatch.models.abilities import Abilities, abilities
from jaxmatch.models.fitted import FittedModel
from jaxmatch.models.neural import TrainedNetwork


@struct.dataclass
class WithInverse:
    """A circuit or a user's own model, together with the inverse network trained for it."""

    model: Any
    inverse: TrainedNetwork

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


def attach_inverse(model: Model, inverse: TrainedNetwork) -> Model:
    """The model with this inverse network, in place of any that it had."""
    if isinstance(model, FittedModel):
        return model.replace(inverse=inverse)
    return WithInverse(model.model if isinstance(model, WithInverse) else model, inverse)
