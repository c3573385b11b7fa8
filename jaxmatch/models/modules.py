"""A user's own Flax module, linen or NNX, as pure functions of its arrays.

The arrays are two nested dicts: `params`, which the optimiser moves, and `state`, which is all the
rest, such as batch statistics and constants. Random keys are in neither: each step brings its own.
"""

import inspect
from collections.abc import Container
from contextlib import suppress
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxmatch.models.network import Params

Variables = tuple[Params, Params | None]

# The usual names of the switch between training and use, with its value in training.
_MODES = {
    "train": True,
    "training": True,
    "is_training": True,
    "deterministic": False,
    "use_running_average": False,
}
_TRIAL_ROWS = 7


class OwnModule:
    """The code of a module, without its arrays. It is static under `jit`.

    Attributes:
        name: Of the module's class.
    """

    def __init__(self, module: Any, code: object) -> None:
        self.name, self._code = type(module).__name__, code
        self._arguments = inspect.signature(type(module).__call__).parameters

    def initial(self, features: jax.Array, key: jax.Array) -> Variables:
        """The arrays that training starts from."""
        raise NotImplementedError

    def train(
        self, variables: Variables, features: jax.Array, key: jax.Array
    ) -> tuple[jax.Array, Params | None]:
        """The outputs for a batch `(N, I)` in training, and the state after it."""
        with jax.default_matmul_precision("highest"):
            outputs, state = self._apply(variables, features, key)
        return outputs.astype(features.dtype), jax.tree.map(_typed_like, state, variables[1])

    def infer(self, variables: Variables, features: jax.Array) -> jax.Array:
        """The outputs for `(..., I)`. Each row is a batch of its own, so none can sway another."""
        rows = features.reshape(-1, 1, features.shape[-1])
        with jax.default_matmul_precision("highest"):
            outputs = jax.vmap(lambda row: self._apply(variables, row, None)[0])(rows)
        return outputs.astype(features.dtype).reshape(*features.shape[:-1], outputs.shape[-1])

    def shapes(self, inputs: int, outputs: int) -> Variables:
        """The shapes of its arrays; or an error that says why the module cannot serve."""
        batch, key = jnp.zeros((_TRIAL_ROWS, inputs), jnp.float32), jax.random.key(0)
        wanted = f"{self.name} must map features (N, {inputs}) to real outputs (N, {outputs})"
        try:
            params, state = variables = jax.eval_shape(self.initial, batch, key)
            trained, later = jax.eval_shape(self._apply, variables, batch, key)
            used, _ = jax.eval_shape(self._apply, variables, batch[:1], None)
        except Exception as error:
            raise ValueError(
                f"{wanted}, but raised {type(error).__name__}: {error}\nDropout and batch "
                "statistics in a linen module must follow an argument or a field named "
                f"{' or '.join(_MODES)}"
            ) from error
        for found, rows in ((trained, _TRIAL_ROWS), (used, 1)):
            if getattr(found, "shape", None) != (rows, outputs) or not _is_real(found):
                raise ValueError(f"{wanted}, but for N = {rows} it gave {found}")
        if not jax.tree.leaves(params) or not all(map(_is_real, jax.tree.leaves(params))):
            raise ValueError(f"{self.name} needs parameters to train, and all must be real floats")
        if jax.tree.map(jnp.shape, later) != jax.tree.map(jnp.shape, state):
            raise ValueError(
                f"{self.name} gains variables when it is called, as by sow: training can carry "
                "only those that keep their shapes"
            )
        return variables

    def _apply(self, variables: Variables, features: jax.Array, key: Any) -> tuple[Any, Any]:
        """The outputs and the new state. Without a key, the module is not in training."""
        raise NotImplementedError

    def __hash__(self) -> int:
        return hash(self.name)  # A module that holds a list has no hash.

    def __eq__(self, other: object) -> bool:
        if isinstance(other, OwnModule):
            with suppress(TypeError, ValueError):  # Arrays among its fields do not compare.
                return self._code is other._code or bool(self._code == other._code)
        return False

    def __repr__(self) -> str:
        return self.name


def own_module(candidate: object) -> OwnModule | None:
    """A Flax module in that form; None for anything else."""
    if isinstance(candidate, nn.Module):
        return _Linen(candidate)
    from flax import nnx  # Imported late, since it would slow every command's start.

    if isinstance(candidate, type) and issubclass(candidate, nn.Module | nnx.Module):
        raise ValueError(f"give a module, such as {candidate.__name__}(...), and not its class")
    return _Nnx(candidate) if isinstance(candidate, nnx.Module) else None


class _Linen(OwnModule):
    def __init__(self, module: nn.Module) -> None:
        super().__init__(module, module)
        self._module = module

    def initial(self, features: jax.Array, key: jax.Array) -> Variables:
        module, modes = self._in_mode(True)
        state = dict(jax.jit(partial(module.init, **modes))(key, features))
        return state.pop("params", {}), state or None

    def _apply(self, variables: Variables, features: jax.Array, key: Any) -> tuple[Any, Any]:
        (params, state), (module, modes) = variables, self._in_mode(key is not None)
        collections = {"params": params, **(state or {})}
        if key is None:
            return module.apply(collections, features, **modes), state
        # Any stream, such as "dropout", falls back on this one.
        outputs, changed = module.apply(
            collections, features, rngs={"params": key}, mutable=list(state or {}), **modes
        )
        return outputs, dict(changed) or None

    def _in_mode(self, training: bool) -> tuple[nn.Module, dict[str, Any]]:
        modes: Any = _modes(self._arguments, training)
        fields: Any = _modes(vars(self._module).keys() - modes, training)
        return self._module.clone(**fields), modes


class _Nnx(OwnModule):
    def __init__(self, module: Any) -> None:
        from flax import nnx

        # A copy, so that the user's module keeps its mode and its weights.
        copy, self._graphs = nnx.clone(module), {}
        for training, set_mode in ((True, copy.train), (False, copy.eval)):
            set_mode()
            self._graphs[training], *parts = nnx.split(copy, nnx.Param, nnx.RngState, ...)
        self._structures = [jax.tree.structure(part) for part in parts]
        params, self._streams, state = map(nnx.to_pure_dict, parts)
        self._start = params, state or None
        super().__init__(module, (self._graphs[False], self._structures))

    def initial(self, features: jax.Array, key: jax.Array) -> Variables:
        return self._start

    def _apply(self, variables: Variables, features: jax.Array, key: Any) -> tuple[Any, Any]:
        from flax import nnx

        training, key = key is not None, jax.random.key(0) if key is None else key
        streams = [
            jax.random.split(jax.random.fold_in(key, number), leaf.shape)
            if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            else jnp.zeros(leaf.shape, leaf.dtype)
            for number, leaf in enumerate(jax.tree.leaves(self._streams), start=1)
        ]
        leaves = map(jax.tree.leaves, (variables[0], streams, variables[1]))
        parts = map(jax.tree.unflatten, self._structures, leaves)
        module = nnx.merge(self._graphs[training], *parts)
        options: dict[str, Any] = _modes(self._arguments, training)
        if "rngs" in self._arguments:
            options["rngs"] = nnx.Rngs(jax.random.fold_in(key, 0))
        outputs = module(features, **options)
        state: Any = nnx.split(module, nnx.Param, nnx.RngState, ...)[-1]
        return outputs, nnx.to_pure_dict(state) or None


def _modes(names: Container[str], training: bool) -> dict[str, bool]:
    return {name: value == training for name, value in _MODES.items() if name in names}


def _is_real(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.floating))


def _typed_like(new: jax.Array, old: jax.Array) -> jax.Array:
    return jnp.asarray(new, jnp.result_type(old))
