"""What every model from `fit` has, whatever its kind."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, ClassVar, Self

import jax

from jaxmatch.domain import ArrayLike, Domain
from jaxmatch.models.accuracy import Accuracy
from jaxmatch.models.cables import Cables

if TYPE_CHECKING:
    from jaxmatch.models.neural import TrainedNetwork


class FittedModel:
    """The base of each kind of fitted model, which is a Flax dataclass with these fields.

    Attributes:
        kind: The kind's name, in `fit` and in model files.
        quick_compile: Whether it runs as fast when XLA compiles it quickly.
        domain: The band and the controls.
        accuracy: What the model knows of its own error.
        inverse: IMS-Net, if one was trained.
        cables: What lies between the tuner and the reference planes, if anything.
    """

    kind: ClassVar[str]
    quick_compile: ClassVar[bool] = True
    domain: Domain
    accuracy: Accuracy
    inverse: "TrainedNetwork | None"
    cables: Cables | None

    if TYPE_CHECKING:

        def replace(self, **fields: object) -> Self: ...

    def s_params(self, frequency: ArrayLike, controls: ArrayLike) -> jax.Array:
        """Complex S, `(..., 2, 2)`, at `frequency` `(...)` in Hz and `controls` `(..., K)`."""
        raise NotImplementedError

    def describe(self) -> str:
        """The model's form, briefly."""
        raise NotImplementedError

    def _summary(self, form: str) -> str:
        parts = form, self.domain, self.cables, self.accuracy
        return f"{type(self).__name__}({'; '.join(str(p) for p in parts if p is not None)})"


def describe_setting(domain: Domain, setting: Iterable[float]) -> str:
    """A setting as text, such as "Cp=5 pF, Cs=2.5 pF"."""
    pairs = zip(domain.controls, setting, strict=True)
    return ", ".join(f"{each.name}={float(value):g} {each.unit}".rstrip() for each, value in pairs)
