"""The rational model: S = N(c) / D(c), with coefficients that vary smoothly with frequency."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jaxmatch.backend.pairs import Pair
from jaxmatch.domain import ArrayLike, Control, Domain, broadcast_state, real_array
from jaxmatch.models.accuracy import Accuracy
from jaxmatch.models.cables import Cables
from jaxmatch.models.fitted import FittedModel
from jaxmatch.models.neural import TrainedNetwork
from jaxmatch.models.series import chebyshev, each_series, sum_series, to_unit
from jaxmatch.reflection import TwoPort


@struct.dataclass
class Warp:
    """How a control that is not an element's value sets that element.

    Both parts are Chebyshev series in frequency with G terms, and complex, which lets the
    element's loss vary too. Real and imaginary parts are on the last axis.

    Attributes:
        smooth: `(G, terms, 2)`: a Chebyshev series in the scaled control.
        steps: `(G, levels, 2)`: what each level of a stepped control adds; else `(G, 0, 2)`.
    """

    smooth: jax.Array
    steps: jax.Array


@struct.dataclass
class RationalModel(FittedModel):
    """Each S-parameter as a ratio of polynomials of degree one in each tunable element.

    Attributes:
        coefficients: `(F, 2**K, 5, 2)`: by Chebyshev term in frequency; by product of elements,
            where bit k of the index selects element k; for the numerators of S11, S12, S21, S22
            and the denominator; real and imaginary.
        warps: One for each control; or none, if the controls are the elements' values.
        accuracy: Its error.
        domain: The band and the controls.
        inverse: IMS-Net, if one was trained.
        cables: What lies between the tuner and the reference planes, if anything.
    """

    kind: ClassVar[str] = "rational"

    coefficients: jax.Array
    warps: tuple[Warp, ...]
    accuracy: Accuracy
    domain: Domain = struct.field(pytree_node=False)
    inverse: TrainedNetwork | None = None
    cables: Cables | None = None

    @property
    def lumped(self) -> bool:
        """Whether each control is the value of one element."""
        return not self.warps

    def s_params(self, frequency: ArrayLike, controls: ArrayLike) -> jax.Array:
        """Complex S, `(..., 2, 2)`, at `frequency` `(...)` in Hz and `controls` `(..., K)`."""
        numerators, denominator = self.fraction(frequency, controls)
        return TwoPort(*(entry / denominator for entry in numerators)).matrix()

    def fraction(self, frequency: ArrayLike, controls: ArrayLike) -> tuple[TwoPort, Pair]:
        """The numerators and denominator of S."""
        frequency, controls = broadcast_state(self.domain, frequency, controls)
        tone = to_unit(frequency, *self.domain.band)
        # This depends on frequency alone, so a scenario's many settings share it.
        series = each_series(self.coefficients, tone)
        elements = [
            _element(self.warps[index] if self.warps else None, control, tone, controls[..., index])
            for index, control in enumerate(self.domain.controls)
        ]

        def polynomial(entry: int) -> Pair:
            terms = [series[0, product, entry] for product in range(2 ** len(elements))]
            for element in elements:
                terms = [
                    low + high * element for low, high in zip(terms[::2], terms[1::2], strict=True)
                ]
            return terms[0]

        bare = TwoPort(*map(polynomial, range(4))), polynomial(4)
        return self.cables.around(*bare, frequency, self.domain.band) if self.cables else bare

    def describe(self) -> str:
        """The model's form, briefly."""
        controls = "lumped" if self.lumped else "warped"
        return f"rational, {controls} controls, degree {len(self.coefficients) - 1} in frequency"

    def __repr__(self) -> str:
        warps = "" if self.lumped else ", warped controls"
        inverse = "" if self.inverse is None else ", with inverse"
        return self._summary(f"degree {len(self.coefficients) - 1} in frequency{warps}{inverse}")


def _element(
    warp: Warp | None, control: Control, tone: jax.Array, setting: jax.Array
) -> jax.Array | Pair:
    scaled = to_unit(setting, control.lower, control.upper)
    if warp is None:
        return scaled
    value = _dot(sum_series(warp.smooth, tone), chebyshev(scaled, warp.smooth.shape[1]))
    if warp.steps.shape[1]:
        # Between levels the steps are interpolated, which gives the solvers a gradient to follow.
        count = warp.steps.shape[1]
        numbers = jnp.arange(count, dtype=scaled.dtype)
        # Scaled, since `jnp.interp` takes any step under 1e-14 for none.
        levels = to_unit(np.array(control.levels), control.lower, control.upper)
        place = jnp.interp(scaled, real_array(levels), numbers)[..., None]
        nearness = jnp.maximum(1 - abs(place - jax.lax.broadcast_to_rank(numbers, place.ndim)), 0)
        value = value + _dot(sum_series(warp.steps, tone), nearness)
    return value


def _dot(series: Pair, basis: jax.Array) -> Pair:
    return jax.tree.map(lambda part: jnp.sum(part * basis, axis=-1), series)
