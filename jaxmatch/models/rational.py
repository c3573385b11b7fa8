"""The rational model: S = N(c) / D(c), with coefficients that vary smoothly with frequency."""

import jax
import jax.numpy as jnp
from flax import struct

from jaxmatch.backend.pairs import Pair
from jaxmatch.domain import ArrayLike, Control, Domain, broadcast_state, real_array
from jaxmatch.models.accuracy import Accuracy
from jaxmatch.models.network import HIGHEST
from jaxmatch.models.neural import TrainedNetwork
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
class RationalModel:
    """Each S-parameter as a ratio of polynomials of degree one in each tunable element.

    Attributes:
        coefficients: `(F, 2**K, 5, 2)`: by Chebyshev term in frequency; by product of elements,
            where bit k of the index selects element k; for the numerators of S11, S12, S21, S22
            and the denominator; real and imaginary.
        warps: One for each control; or none, if the controls are the elements' values.
        accuracy: The held-out error.
        domain: The band and the controls.
        inverse: IMS-Net, if one was trained.
    """

    coefficients: jax.Array
    warps: tuple[Warp, ...]
    accuracy: Accuracy
    domain: Domain = struct.field(pytree_node=False)
    inverse: TrainedNetwork | None = None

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
        series = _sum_series(self.coefficients, tone)
        elements = [
            _element(self.warps[index] if self.warps else None, control, tone, controls[..., index])
            for index, control in enumerate(self.domain.controls)
        ]

        def polynomial(entry: int) -> Pair:
            terms = [series[..., product, entry] for product in range(2 ** len(elements))]
            for element in elements:
                terms = [
                    low + high * element for low, high in zip(terms[::2], terms[1::2], strict=True)
                ]
            return terms[0]

        return TwoPort(*map(polynomial, range(4))), polynomial(4)

    def __repr__(self) -> str:
        warps = "" if self.lumped else ", warped controls"
        inverse = "" if self.inverse is None else ", with inverse"
        return (
            f"RationalModel(degree {len(self.coefficients) - 1} in frequency{warps}{inverse}; "
            f"{self.domain}; {self.accuracy})"
        )


def to_unit(values: ArrayLike, lower: float, upper: float) -> ArrayLike:
    """Values scaled so that the range is [-1, 1]; zero if the range is one point."""
    return (values - (lower + upper) / 2) * (2 / (upper - lower) if upper > lower else 0.0)


def _chebyshev(x: jax.Array, terms: int) -> jax.Array:
    if terms > 24:
        # The recurrence unrolls into the program, which a wide band would make slow to compile.
        angle = jnp.arccos(jnp.clip(x, -1, 1))[..., None]
        return jnp.cos(
            angle * jax.lax.broadcast_to_rank(jnp.arange(terms, dtype=x.dtype), angle.ndim)
        )
    values = [jnp.ones_like(x), x]
    while len(values) < terms:
        values.append(2 * x * values[-1] - values[-2])
    return jnp.stack(values[:terms], axis=-1)


def _sum_series(coefficients: jax.Array, x: jax.Array) -> Pair:
    basis = _chebyshev(x, len(coefficients))
    parts = jnp.tensordot(basis, jnp.asarray(coefficients, basis.dtype), 1, precision=HIGHEST)
    return Pair(parts[..., 0], parts[..., 1])


def _element(warp: Warp | None, control: Control, tone: jax.Array, setting: jax.Array) -> ArrayLike:
    scaled = to_unit(setting, control.lower, control.upper)
    if warp is None:
        return scaled
    value = _dot(_sum_series(warp.smooth, tone), _chebyshev(scaled, warp.smooth.shape[1]))
    if warp.steps.shape[1]:
        # Between levels the steps are interpolated, which gives the solvers a slope to follow.
        count = warp.steps.shape[1]
        numbers = jnp.arange(count, dtype=scaled.dtype)
        place = jnp.interp(setting, real_array(control.levels), numbers)[..., None]
        nearness = jnp.maximum(1 - abs(place - jax.lax.broadcast_to_rank(numbers, place.ndim)), 0)
        value = value + _dot(_sum_series(warp.steps, tone), nearness)
    return value


def _dot(series: Pair, basis: jax.Array) -> Pair:
    return jax.tree.map(lambda part: jnp.sum(part * basis, axis=-1), series)
