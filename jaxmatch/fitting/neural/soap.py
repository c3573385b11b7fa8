"""SOAP (Vyas et al., arXiv:2409.11321): Adam in the eigenbases of the gradient's covariances.

A network with three inputs has strongly correlated features. Undoing those correlations reaches
errors that plain Adam does not reach in any reasonable time.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxmatch.models.network import HIGHEST

_COVARIANCE_EVERY = 2
# A direction with less than this share of the strongest one's square gains no more.
_WEAKEST = 1e-8


class _Moments(NamedTuple):
    """One matrix's state. `mean` and `square` are in the rotated basis."""

    mean: jax.Array
    square: jax.Array
    row_covariance: jax.Array
    column_covariance: jax.Array
    row_basis: jax.Array
    column_basis: jax.Array


class SoapState(NamedTuple):
    step: jax.Array
    moments: Any


def scale_by_soap(
    b1: float = 0.95,
    b2: float = 0.99,
    refresh_every: int = 20,
    eps: float = 1e-15,
    flat_boost: float = 0.0,
) -> optax.GradientTransformation:
    """Precondition a pytree of arrays, each as a matrix. Chain it with a learning rate.

    Args:
        b1: Decay of the gradient's mean.
        b2: Decay of its square and its covariances.
        refresh_every: Steps between eigendecompositions.
        eps: Keeps the division finite.
        flat_boost: Steps along each eigenvector also go as its gradient's square to minus this
            power. Zero is SOAP as published.
    """

    def init(params: Any) -> SoapState:
        def blank(matrix: jax.Array) -> _Moments:
            rows, columns = (jnp.eye(size, dtype=matrix.dtype) for size in matrix.shape)
            return _Moments(0 * matrix, 0 * matrix, 0 * rows, 0 * columns, rows, columns)

        return SoapState(jnp.zeros((), jnp.int32), jax.tree.map(blank, _matrices(params)))

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, SoapState]:
        def each(function: Any, moments: Any) -> Any:
            return jax.tree.map(function, _matrices(updates), moments)

        def when(due: jax.Array, function: Any, moments: Any) -> Any:
            return jax.lax.cond(due, lambda: each(function, moments), lambda: moments)

        def accumulate(gradient: jax.Array, old: _Moments) -> _Moments:
            decay = b2**_COVARIANCE_EVERY
            return old._replace(
                row_covariance=decay * old.row_covariance + _product(gradient, gradient.T),
                column_covariance=decay * old.column_covariance + _product(gradient.T, gradient),
            )

        def average(gradient: jax.Array, old: _Moments) -> _Moments:
            rotated = _product(old.row_basis.T, gradient, old.column_basis)
            return old._replace(
                mean=b1 * old.mean + (1 - b1) * rotated,
                square=b2 * old.square + (1 - b2) * rotated**2,
            )

        def direction(_: jax.Array, new: _Moments) -> jax.Array:
            count = (state.step + 1).astype(new.mean.dtype)
            mean, square = new.mean / (1 - b1**count), new.square / (1 - b2**count)
            rotated = mean / (jnp.sqrt(square) + eps)
            if flat_boost:
                rotated *= _gains(square, 1, flat_boost) * _gains(square, 0, flat_boost)
            return _product(new.row_basis, rotated, new.column_basis.T)

        moments = when(state.step % _COVARIANCE_EVERY == 0, accumulate, state.moments)
        moments = when(state.step % refresh_every == 0, _refresh_bases, moments)
        moments = each(average, moments)
        steps = jax.tree.map(lambda x, y: x.reshape(y.shape), each(direction, moments), updates)
        return steps, SoapState(state.step + 1, moments)

    return optax.GradientTransformation(init, update)


def _matrices(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.reshape(-1, x.shape[-1] if x.ndim else 1), tree)


def _gains(square: jax.Array, axis: int, power: float) -> jax.Array:
    """Adam steps equally far in every direction, though the flat ones could bear far more."""
    strength = square.mean(axis=axis, keepdims=True)
    gains = (strength / (strength.max() + 1e-30) + _WEAKEST) ** -power
    return gains / jnp.sqrt(jnp.mean(gains**2))


def _refresh_bases(_: jax.Array, old: _Moments) -> _Moments:
    rows, columns = _eigenbasis(old.row_covariance), _eigenbasis(old.column_covariance)
    row_turn, column_turn = _product(rows.T, old.row_basis), _product(old.column_basis.T, columns)
    return old._replace(
        mean=_product(row_turn, old.mean, column_turn),
        square=_product(row_turn**2, old.square, column_turn**2),
        row_basis=rows,
        column_basis=columns,
    )


def _eigenbasis(covariance: jax.Array) -> jax.Array:
    with jax.default_matmul_precision("highest"):
        return jnp.linalg.eigh(covariance / (jnp.trace(covariance) + 1e-30))[1]


def _product(*matrices: jax.Array) -> jax.Array:
    return jnp.linalg.multi_dot(matrices, precision=HIGHEST)
