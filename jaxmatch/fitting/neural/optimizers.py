"""The optimiser of a phase: the recipe's, or the user's own."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax

from jaxmatch.fitting.neural.growth import to_layers, to_params
from jaxmatch.fitting.neural.soap import scale_by_soap
from jaxmatch.fitting.recipes import Phase, Recipe

Optimizer: TypeAlias = optax.GradientTransformation

_WARM_UP_STEPS = 100


def make_optimizer(
    recipe: Recipe, phase: Phase, own: Optimizer | None = None
) -> optax.GradientTransformationExtraArgs:
    """The recipe's optimiser, with one phase's schedule; or the user's `own`, with its schedule."""
    if own is not None:
        return _adapted(optax.with_extra_args_support(own))

    def rate(step: Any) -> Any:
        if not recipe.decay_power:
            return phase.learning_rate
        warm_up = jnp.minimum((step + 1) / min(_WARM_UP_STEPS, phase.steps / 10), 1)
        return phase.learning_rate * warm_up * (1 - step / phase.steps) ** recipe.decay_power

    return optax.chain(
        scale_by_soap(
            recipe.momentum, refresh_every=recipe.refresh_every, flat_boost=phase.flat_boost
        )
        if recipe.optimizer == "soap"
        else optax.scale_by_adam(recipe.momentum),
        optax.add_decayed_weights(recipe.weight_decay),
        optax.scale_by_learning_rate(rate),
    )


def check_optimizer(optimizer: object) -> None:
    """Refuse what is neither None nor an Optax optimiser."""
    if optimizer is not None and not all(hasattr(optimizer, name) for name in ("init", "update")):
        raise ValueError(
            f"optimizer must be one of Optax, such as optax.adam(1e-3), got {optimizer!r}"
        )


def _adapted(own: optax.GradientTransformationExtraArgs) -> optax.GradientTransformationExtraArgs:
    """The optimiser, shown the weights in Flax's form, and with a state that a file can hold."""

    def init(weights: Any) -> Any:
        return jax.tree.map(_as_numbers, own.init(_as_params(weights)))

    def update(
        gradients: Any, state: Any, weights: Any, *, value: Any, value_fn: Callable[[Any], Any]
    ) -> Any:
        as_given: Any = to_layers if isinstance(weights, tuple) else lambda params: params
        params, gradients = _as_params(weights), _as_params(gradients)
        state = jax.tree.map(_with_keys, state, jax.eval_shape(own.init, params))
        # What Optax's line searches and plateau schedules ask for.
        loss = {"value": value, "grad": gradients, "value_fn": lambda at: value_fn(as_given(at))}
        try:
            updates, state = own.update(gradients, state, params, **loss)
        except (AttributeError, TypeError) as error:
            raise ValueError(
                "the optimizer must work with the module's own parameters, and need no more than "
                f"value, grad and value_fn; it raised {type(error).__name__}: {error}"
            ) from error
        return as_given(updates), jax.tree.map(_as_numbers, state)

    return optax.GradientTransformationExtraArgs(init, update)


def _as_params(weights: Any) -> Any:
    return to_params(weights) if isinstance(weights, tuple) else weights


def _is_key(leaf: Any) -> bool:
    return bool(jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key))


def _as_numbers(leaf: Any) -> jax.Array:
    return jax.random.key_data(leaf) if _is_key(leaf) else jnp.asarray(leaf)


def _with_keys(leaf: jax.Array, like: Any) -> jax.Array:
    return jax.random.wrap_key_data(leaf) if _is_key(like) else leaf
