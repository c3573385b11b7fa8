"""A tuner turned round."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jaxmatch.backend.pairs import Pair
from jaxmatch.domain import ArrayLike, Domain, Model
from jaxmatch.models.abilities import abilities, is_model, warn_if_hiding
from jaxmatch.models.cables import Cables
from jaxmatch.models.fitted import FittedModel
from jaxmatch.models.inverse import WithInverse
from jaxmatch.models.network import Architecture, layer_name
from jaxmatch.models.neural import NeuralModel, TrainedNetwork
from jaxmatch.models.rational import RationalModel
from jaxmatch.models.switched import SwitchedModel
from jaxmatch.models.table import TableModel
from jaxmatch.reflection import TwoPort

# From S11, S12, S21, S22 to S22, S21, S12, S11: as a fraction's five parts, and as eight reals.
_FRACTION = np.array([3, 2, 1, 0, 4])
_REALS = np.array([6, 7, 4, 5, 2, 3, 0, 1])


def reverse(model: Model) -> Model:
    """The same tuner with its ports exchanged, so that a match is seen from port 2.

    It keeps the model's error, cables, measured ranges and exact solvers. A fitted model stays
    one of its kind, and can be saved and exported, unless its network is a module of your own.
    Only an inverse network is dropped, since that matches at the other port: `fit_inverse` trains
    a new one.

    Examples:
        To present 0.6 at 120 degrees to a device on port 2, with 50 ohm on port 1:

        >>> import numpy as np, jaxmatch as jm
        >>> tuner, target = jm.reference_tuner(), 0.6 * np.exp(1j * np.radians(120))
        >>> result = jm.match_load(jm.reverse(tuner), 1.8e9, 0, target=target)
        >>> s22 = complex(tuner.s_params(1.8e9, result.controls)[1, 1])
        >>> round(abs(s22), 3), round(np.degrees(np.angle(s22)))
        (0.6, 120)
    """
    if not is_model(model):
        raise ValueError(f"reverse needs a model of a tuner, got {type(model).__name__}")
    if isinstance(model, WithInverse):
        return reverse(model.model)
    if isinstance(model, Reversed):
        return model.model
    if isinstance(model, FittedModel) and (fields := _exchanged_fields(model)):
        return model.replace(**fields, inverse=None, cables=_exchanged_cables(model.cables))
    warn_if_hiding(model, stacklevel=2)
    return Reversed(model)


@struct.dataclass
class Reversed:
    """A circuit or a user's own model, with its ports exchanged."""

    model: Any

    @property
    def domain(self) -> Domain:
        return self.model.domain

    def s_params(self, frequency: ArrayLike, controls: ArrayLike) -> jax.Array:
        """Complex S, `(..., 2, 2)`, at `frequency` `(...)` in Hz and `controls` `(..., K)`."""
        return TwoPort.of(self.model.s_params(frequency, controls)).reversed().matrix()

    @property
    def fraction(self) -> Any:
        return abilities(self.model).fraction and self._fraction

    @property
    def cables(self) -> Cables | None:
        delays = abilities(self.model).delays
        return None if delays is None else Cables(jnp.flip(jnp.asarray(delays)))

    @property
    def switched(self) -> Any:
        switched = abilities(self.model).switched
        return switched and reverse(switched)

    def __getattr__(self, name: str) -> Any:
        # These are the same from either port.
        if name not in ("accuracy", "measured_setting", "lumped", "quick_compile"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(abilities(self.model), name)

    def _fraction(self, frequency: ArrayLike, controls: ArrayLike) -> tuple[TwoPort, Pair]:
        numerators, denominator = self.model.fraction(frequency, controls)
        return numerators.reversed(), denominator


def _exchanged_fields(model: FittedModel) -> dict[str, Any]:
    """The fields that exchange a fitted model's ports, if its form allows that."""
    if isinstance(model, RationalModel):
        return {"coefficients": model.coefficients[:, :, _FRACTION]}
    if isinstance(model, TableModel):
        return {"coefficients": model.coefficients[..., _REALS]}
    if isinstance(model, NeuralModel) and isinstance(model.network.architecture, Architecture):
        return {"network": _exchanged_outputs(model.network)}
    return _exchanged_multiport(model) if isinstance(model, SwitchedModel) else {}


def _exchanged_cables(cables: Cables | None) -> Cables | None:
    if cables is None:
        return None
    connectors = None if cables.connectors is None else cables.connectors[:, :, ::-1]
    return Cables(cables.delays[::-1], connectors)


def _exchanged_outputs(network: TrainedNetwork) -> TrainedNetwork:
    assert isinstance(network.architecture, Architecture)
    last = layer_name(len(network.architecture.widths) + 1)
    layer, scaling = jax.tree.map(
        lambda leaf: leaf[..., _REALS], (network.params[last], network.output_scaling)
    )
    return replace(network, params={**network.params, last: layer}, output_scaling=scaling)


def _exchanged_multiport(model: SwitchedModel) -> dict[str, Any]:
    size = 2 + sum(model.network.ports)
    order = np.array([1, 0, *range(2, size)])
    exchanged = np.ix_(order, order)
    entries = np.arange(size**2).reshape(size, size)[exchanged].ravel()
    # A draw of the error holds the upper triangle, and then the elements' values.
    upper, places = np.triu_indices(size), np.zeros((size, size), int)
    places[upper] = places.T[upper] = np.arange(len(upper[0]))
    draw = np.arange(model.accuracy.deviations.shape[-2])
    draw[: len(upper[0])] = places[exchanged][upper]
    return {
        "network": replace(model.network, matrix=model.network.matrix[:, :, entries]),
        "accuracy": replace(model.accuracy, deviations=model.accuracy.deviations[..., draw, :]),
    }
