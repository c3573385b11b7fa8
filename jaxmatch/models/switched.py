"""The switched model: one fixed linear network, with a port for each switch or element."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import serialization, struct

from jaxmatch.backend.pairs import Pair, safe_sqrt
from jaxmatch.backend.programs import model_jit
from jaxmatch.domain import ArrayLike, Control, Domain, broadcast_state, nearest_level, real_array
from jaxmatch.models.accuracy import UNKNOWN, Accuracy
from jaxmatch.models.cables import Cables
from jaxmatch.models.fitted import FittedModel
from jaxmatch.models.network import HIGHEST
from jaxmatch.models.neural import TrainedNetwork
from jaxmatch.models.series import chebyshev, sum_series, to_unit
from jaxmatch.reflection import TwoPort

Values = TypeVar("Values", Pair, jax.Array)

# The bytes that the networks of one block of rows may take: a CPU's cache, or enough rows to keep
# an accelerator busy. Other temporaries take several times as much.
_CPU_BLOCK_BYTES, _ACCELERATOR_BLOCK_BYTES = 2**20, 2**26
# The ports are terminated in at most so many turns of a loop. With fewer it compiles slowly.
_TURNS = 7


@struct.dataclass
class Multiport:
    """A network of N ports: the tuner's two, and then those that its elements terminate.

    Each combination of the selectors' positions is a branch, with a network of its own. Both
    fields are Chebyshev series in frequency, with real and imaginary parts on the last axis.

    Attributes:
        matrix: `(terms, branches, N * N, 2)`, symmetric.
        elements: For each control, `(terms, branches, ports, values, 2)`. A selector has no
            ports. A word has a port for each bit, with its values when off and on. Any other
            control has one port, with a value for each level or a Chebyshev series in the setting.
            A word whose parts couple has further values: see `bit_weights`.
    """

    matrix: jax.Array
    elements: tuple[jax.Array, ...]

    @property
    def ports(self) -> list[int]:
        """How many each control has."""
        return [values.shape[-3] for values in self.elements]

    @property
    def coupled(self) -> list[bool]:
        """For each control, whether it is a word in which a port's value depends on other bits."""
        return [values.shape[-3] > 1 and values.shape[-2] > 2 for values in self.elements]

    def matrices(self, domain: Domain, frequency: jax.Array) -> Pair:
        """Every branch's matrix, `(..., branches, N, N)`."""
        flat, size = sum_series(self.matrix, to_unit(frequency, *domain.band)), 2 + sum(self.ports)
        return jax.tree.map(lambda part: part.reshape(*part.shape[:-1], size, size), flat)

    def terminations(self, domain: Domain, frequency: jax.Array, controls: jax.Array) -> Pair:
        """The value at each element's port in every branch, `(..., branches, N - 2)`."""
        scaled, parts = to_unit(frequency, *domain.band), []
        for weights, values in zip(self.weights(domain, controls), self.elements, strict=True):
            terms = sum_series(values, scaled) * weights[..., None, :, :]
            parts.append(jax.tree.map(lambda part: part.sum(axis=-1), terms))
        return _joined(parts)

    def solve(self, domain: Domain, frequency: jax.Array, controls: jax.Array) -> "Terminated":
        """Terminate the elements' ports, one after another.

        With the value x on port p, the matrix M becomes M − M[:, p] M[p, :] x / (1 + x M[p, p]).
        """
        branch = jnp.zeros(controls.shape[:-1], jnp.int32)
        for index, control in enumerate(domain.controls):
            if not self.ports[index]:
                level = nearest_level(control.levels, controls[..., index])
                branch = branch * len(control.levels or ()) + level
        values = _of_branch(self.terminations(domain, frequency, controls), branch, 1)

        def terminate(matrix: Pair, port: tuple[jax.Array, Pair]) -> tuple[Pair, None]:
            number, value = port
            row = _pick(matrix, number, -2)
            scaled = row * (value / (value * _pick(row, number, -1) + 1))[..., None]
            return matrix - scaled[..., :, None] * row[..., None, :], None

        # The sum gives the matrix the shape, and the devices, that it has after a step.
        start = _of_branch(self.matrices(domain, frequency), branch, 2)
        zero = 0 * (frequency + controls.sum(axis=-1))[..., None, None]
        start = start + Pair(zero, zero)
        each = jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), values)
        ports, per_turn = (2 + jnp.arange(len(each.re)), each), max(2, -(-len(each.re) // _TURNS))
        rows = jax.lax.scan(terminate, start, ports, unroll=per_turn)[0][..., :2, :]
        return Terminated(rows[..., :2], rows[..., 2:], values, branch)

    def weights(self, domain: Domain, controls: jax.Array) -> list[jax.Array]:
        """How much of each of its values a control's ports have, `(..., ports, values)`."""
        pairs = enumerate(zip(domain.controls, self.elements, strict=True))
        return [_weights(each, controls[..., k], *values.shape[2:4]) for k, (each, values) in pairs]


class Terminated(NamedTuple):
    """A network at some settings.

    Attributes:
        s: Its S, `(..., 2, 2)`.
        drops: What a wave into either port puts across each element, `(..., 2, ports)`.
        values: The elements' values, `(..., ports)`.
        branch: Its branch.
    """

    s: Pair
    drops: Pair
    values: Pair
    branch: jax.Array


@struct.dataclass
class WordAccuracy(Accuracy):
    """An accuracy that is worked out for each word, since the next word may be a resonant one.

    Attributes:
        network: That of the model which holds this accuracy. The model fills it in.
        deviations: `(terms, branches, draws, entries, 2)`: random draws of how far the network may
            be off. The entries are the matrix's upper triangle, and then the elements' values.
        domain: The model's, likewise.
    """

    network: Multiport = struct.field(kw_only=True, default=None)
    deviations: jax.Array = struct.field(kw_only=True)
    domain: Domain = struct.field(kw_only=True, default=None, pytree_node=False)

    def sigma_at(self, frequency: ArrayLike, controls: ArrayLike | None = None) -> jax.Array:
        """The RMS error at `frequency` `(...)` in Hz and `controls` `(..., K)`.

        Without controls, it is that of a typical word.
        """
        if controls is None:
            return Accuracy.sigma_at(self, frequency)
        return _in_blocks(self, _sigma_at, *broadcast_state(self.domain, frequency, controls))

    def sigma_of(self, solved: Terminated, frequency: jax.Array, controls: jax.Array) -> jax.Array:
        """`sigma_at`, where the network is solved already.

        Each draw δ changes S by J δ, to first order. The RMS of those changes takes the place of
        `sigma` where it is larger, and the map's excess is added.
        """
        jacobian = self.jacobian(solved, controls)
        real, imaginary = jnp.moveaxis(jnp.asarray(self.deviations, jacobian.re.dtype), -1, 0)
        table = jnp.stack([jnp.concatenate(p, -1) for p in ((real, -imaginary), (imaginary, real))])
        both = jnp.concatenate([jacobian.re, jacobian.im], axis=-1)
        terms = jnp.tensordot(both, table.transpose(4, 1, 2, 0, 3), 1, precision=HIGHEST)
        basis = chebyshev(to_unit(frequency, *self.domain.band), len(real))
        changes = sum(
            terms[..., n, :, :, :] * basis[..., n, None, None, None, None] for n in range(len(real))
        )
        # S21 stands for S12 too.
        power = jnp.square(changes).mean(axis=(-2, -1))
        power = (power[..., 0, :] + power[..., 2, :]) / 2 + power[..., 1, :]
        spread = safe_sqrt(_of_branch(power, solved.branch, 0))
        sigma = Accuracy.sigma_at(self, frequency, controls)
        sigma = sigma + jnp.maximum(spread - real_array(self.sigma), 0)
        return jnp.where(sigma < UNKNOWN, sigma, UNKNOWN)

    def jacobian(self, solved: Terminated, controls: jax.Array) -> Pair:
        """Of S11, S21 and S22 with respect to the entries of a draw, `(..., 3, entries)`.

        With the drops V and the waves W = [I, −V X], dS = W dM Wᵀ − V dX Vᵀ.
        """
        drops, first, second = solved.drops, np.array([0, 0, 1]), np.array([0, 1, 1])
        unit = jnp.broadcast_to(jnp.eye(2, dtype=drops.re.dtype), solved.s.re.shape)
        waves = _joined([Pair(unit, 0 * unit), -(drops * solved.values[..., None, :])])
        one, other = waves[..., first, :], waves[..., second, :]
        rows, columns = np.triu_indices(waves.re.shape[-1])
        products = one[..., rows] * other[..., columns] + other[..., rows] * one[..., columns]
        halves = jax.lax.broadcast_to_rank(real_array(1 - (rows == columns) / 2), one.re.ndim)
        parts = [products * halves]
        across, ends = (
            -(drops[..., first, :] * drops[..., second, :]),
            np.cumsum(self.network.ports),
        )
        for end, weights in zip(ends, self.network.weights(self.domain, controls), strict=True):
            each = across[..., end - weights.shape[-2] : end, None] * weights[..., None, :, :]
            flat = (*each.re.shape[:-2], math.prod(weights.shape[-2:]))
            parts.append(Pair(each.re.reshape(flat), each.im.reshape(flat)))
        return _joined(parts)


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True)
class SwitchedModel(FittedModel):
    """A bank of relays or switches. Between two words, S is that of the nearer one.

    Attributes:
        network: The network, and what terminates it at each setting.
        accuracy: Its error, word by word.
        domain: The band and the controls.
        inverse: IMS-Net, if one was trained.
        cables: What lies between the tuner and the reference planes, if anything.
    """

    kind: ClassVar[str] = "switched"
    quick_compile: ClassVar[bool] = False  # It would lose up to a third of its speed.

    network: Multiport
    accuracy: WordAccuracy
    domain: Domain
    inverse: TrainedNetwork | None = None
    cables: Cables | None = None

    # The accuracy needs the network, but the pytree holds it once: the accuracy borrows it when a
    # model is made, and gives it back when the model is flattened.
    def __post_init__(self) -> None:
        object.__setattr__(self, "accuracy", _lent(self.accuracy, self.network, self.domain))

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Domain]:
        children = {**vars(self), "accuracy": _lent(self.accuracy, None, None)}
        domain = children.pop("domain")
        return [(jax.tree_util.GetAttrKey(name), each) for name, each in children.items()], domain

    @classmethod
    def tree_unflatten(cls, domain: Domain, children: Any) -> Self:
        network, accuracy, inverse, cables = children
        return cls(network, accuracy, domain, inverse, cables)

    def replace(self, **fields: Any) -> Self:
        """A copy with other fields."""
        return dataclasses.replace(self, **fields)

    def s_params(self, frequency: ArrayLike, controls: ArrayLike) -> jax.Array:
        """Complex S, `(..., 2, 2)`, at `frequency` `(...)` in Hz and `controls` `(..., K)`."""
        return _in_blocks(self, _s_params, *broadcast_state(self.domain, frequency, controls))

    @property
    def switched(self) -> "SwitchedModel":
        """Itself, under the name by which a wrapper passes it on to the search over words."""
        return self

    def s_of(self, solved: Terminated, frequency: jax.Array) -> TwoPort:
        """S at the far ends of the cables, where the network is solved already."""
        s = solved.s
        bare = TwoPort(s[..., 0, 0], s[..., 0, 1], s[..., 0, 1], s[..., 1, 1])
        if self.cables is None:
            return bare
        one = Pair.of(jnp.ones_like(frequency))
        return self.cables.around(bare, one, frequency, self.domain.band)[0]

    def describe(self) -> str:
        """The model's form, briefly."""
        return f"switched, {self._form()}"

    def __repr__(self) -> str:
        return self._summary(self._form() + ("" if self.inverse is None else ", with inverse"))

    def _form(self) -> str:
        named = {0: "a selector", 1: "one element"}
        forms = (
            named.get(n, f"{n} {'coupled ' * coupled}switches")
            for n, coupled in zip(self.network.ports, self.network.coupled, strict=True)
        )
        return ", ".join(map("{} as {}".format, self.domain.names, forms))


def _stored_fields(model: SwitchedModel) -> dict[str, Any]:
    return {name: each for name, each in vars(model).items() if name != "domain"}


# As `struct.dataclass` does for the other kinds.
serialization.register_serialization_state(
    SwitchedModel,
    lambda model: serialization.to_state_dict(_stored_fields(model)),
    lambda model, new: model.replace(**serialization.from_state_dict(_stored_fields(model), new)),
)


def _lent(accuracy: Any, network: Multiport | None, domain: Domain | None) -> Any:
    # JAX may put anything in a field's place, as in the `in_axes` of `vmap`.
    if not isinstance(accuracy, WordAccuracy):
        return accuracy
    return dataclasses.replace(accuracy, network=network, domain=domain)  # type: ignore[arg-type]


def _s_params(model: SwitchedModel, frequency: jax.Array, controls: jax.Array) -> jax.Array:
    return model.s_of(model.network.solve(model.domain, frequency, controls), frequency).matrix()


def _sigma_at(accuracy: WordAccuracy, frequency: jax.Array, controls: jax.Array) -> jax.Array:
    solved = accuracy.network.solve(accuracy.domain, frequency, controls)
    return accuracy.sigma_of(solved, frequency, controls)


@partial(model_jit, static_argnums=1)
def _in_blocks(
    owner: Any, function: Callable[..., jax.Array], frequency: jax.Array, controls: jax.Array
) -> jax.Array:
    """`function(owner, frequency, controls)`. A word takes kilobytes, so many take turns."""
    shape, count = np.broadcast_shapes(frequency.shape, controls.shape[:-1]), controls.shape[-1]
    budget = _CPU_BLOCK_BYTES if jax.default_backend() == "cpu" else _ACCELERATOR_BLOCK_BYTES
    block = 2 ** max(0, int(math.log2(budget / owner.network.matrix[0].nbytes)))
    if math.prod(shape) <= 2 * block:
        return function(owner, frequency, controls)
    rows = (
        jnp.broadcast_to(frequency, shape).ravel(),
        jnp.broadcast_to(controls, (*shape, count)).reshape(-1, count),
    )
    # Unlike the loop of `map_blocks`, this one can be differentiated in reverse.
    results = jax.lax.map(lambda row: function(owner, *row), rows, batch_size=block)
    return results.reshape(*shape, *results.shape[1:])


def bit_table(control: Control) -> np.ndarray:
    """The bits of each level, `(levels, bits)`, lowest first.

    Whole numbers with few gaps, such as 1 to 127, are their own words. Other levels, such as 1 to
    128 or values in farads, are numbered from zero. Stored models rely on this very rule.
    """
    levels = np.array(control.levels)
    count = len(levels)
    complete = math.log2(count).is_integer() and len(set(np.diff(levels))) <= 1
    own = not complete and np.all(levels % 1 == 0) and levels[0] >= 0 and levels[-1] < 4 * count
    words = levels.astype(int) if own else np.arange(count)
    bits = words[:, None] >> np.arange(int(words[-1]).bit_length()) & 1
    return bits[:, np.ptp(bits, axis=0) > 0]


def bit_weights(control: Control, coupled: bool) -> np.ndarray:
    """How much of each of its values a word's ports have at each level, `(levels, ports, values)`.

    A port has one value when its bit is off, and one when it is on. If the parts are `coupled`,
    each of these is a row over the bits: the port's own value, and what every other bit adds.
    """
    bits = bit_table(control)
    own = np.eye(2)[bits]
    if not coupled:
        return own
    others = np.maximum(bits[:, None], np.eye(bits.shape[1]))
    return (own[..., None] * others[:, :, None]).reshape(*bits.shape, -1)


def _weights(control: Control, setting: jax.Array, ports: int, count: int) -> jax.Array:
    """How much of each of `count` values a control's ports have, `(..., ports, count)`."""
    if not ports:
        return jnp.zeros((*setting.shape, 0, count), setting.dtype)
    if control.levels is not None and (ports > 1 or count == 2):
        table = bit_weights(control, coupled=count > 2)
    elif count == len(control.levels or ()):
        table = np.eye(count)[:, None]
    else:
        return chebyshev(to_unit(setting, control.lower, control.upper), count)[..., None, :]
    return jnp.take(real_array(table), nearest_level(control.levels, setting), 0, mode="clip")


def _of_branch(each: Values, branch: jax.Array, rank: int) -> Values:
    """The `branch` of each row, from an axis that has `rank` others after it."""
    branch = branch.reshape(*branch.shape, *[1] * rank)

    def chosen(part: jax.Array) -> jax.Array:
        result, *others = jnp.unstack(part, axis=-1 - rank)
        for number, other in enumerate(others, start=1):
            result = jnp.where(branch == number, other, result)
        return result

    return jax.tree.map(chosen, each)


def _pick(values: Pair, index: jax.Array, axis: int) -> Pair:
    return jax.tree.map(
        lambda x: jax.lax.dynamic_index_in_dim(x, index, x.ndim + axis, False), values
    )


def _joined(parts: list[Pair]) -> Pair:
    return jax.tree.map(lambda *each: jnp.concatenate(each, axis=-1), *parts)
