"""Mismatch scenarios, made the paper's way."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmatch.backend.loops import map_blocks
from jaxmatch.backend.programs import model_jit
from jaxmatch.domain import ArrayLike, Model
from jaxmatch.fitting.datasets import check_rows, random_frequencies, random_settings
from jaxmatch.reflection import input_reflection, recover_load

_BLOCK_ROWS = 16_384


class Scenarios(NamedTuple):
    """N mismatches. A matcher may see the first three fields; the last two are the truth.

    Attributes:
        frequency: `(N,)` in Hz.
        gamma_in: The reading, `(N,)` complex, with its noise.
        controls: The setting at which it was read, `(N, K)`.
        gamma_load: The true load, `(N,)` complex.
        best_controls: A setting that matches it perfectly, `(N, K)`.
    """

    frequency: jax.Array
    gamma_in: jax.Array
    controls: jax.Array
    gamma_load: jax.Array
    best_controls: jax.Array


def make_scenarios(
    tuner: Model, count: int = 9000, *, key: jax.Array | None = None, noise: float = 0.0
) -> Scenarios:
    """Random loads that the tuner can match, each read at an unrelated random setting.

    Each load is the one that a random setting matches perfectly. A lossy tuner makes a few of
    them lie just outside the unit circle; they are kept, as in the paper.

    Args:
        tuner: The true circuit.
        count: The number of scenarios.
        key: Seeds them; the default is `jax.random.key(0)`. The same key gives the same loads
            and settings at every noise level.
        noise: σ of the circular complex Gaussian noise on the reading.

    Examples:
        >>> import jaxmatch as jm
        >>> cases = jm.make_scenarios(jm.reference_tuner(), 1000, noise=1e-4)
        >>> cases.gamma_in.shape, cases.controls.shape
        ((1000,), (1000, 2))
    """
    if count < 0 or (isinstance(noise, int | float) and not noise >= 0):
        raise ValueError(f"count and noise must not be negative, got {count} and {noise}")
    check_rows(count, "the scenarios")
    keys = jax.random.split(jax.random.key(0) if key is None else key, 4)
    frequency = random_frequencies(tuner.domain, count, keys[0])
    best, present = (random_settings(tuner.domain, count, each) for each in keys[1:3])
    load = _matched_load(tuner, frequency, best)
    unread = Scenarios(frequency, jnp.zeros_like(load), present, load, best)
    return read_again(tuner, unread, present, key=keys[3], noise=noise)


def at_frequencies(tuner: Model, cases: Scenarios, frequency: ArrayLike) -> Scenarios:
    """The scenarios that the same settings make at other frequencies `(N,)`, without noise."""
    frequency = jnp.asarray(frequency)
    load = _matched_load(tuner, frequency, cases.best_controls)
    moved = cases._replace(frequency=frequency, gamma_load=load)
    return moved._replace(gamma_in=true_reflection(tuner, moved, cases.controls))


@model_jit
def read_again(
    tuner: Model, cases: Scenarios, controls: ArrayLike, *, key: jax.Array, noise: float = 0.0
) -> Scenarios:
    """The same loads, after applying `controls` `(N, K)` and taking a new reading.

    Args:
        tuner: The true circuit.
        cases: The scenarios.
        controls: The setting that was applied, such as a result's.
        key: Seeds the noise.
        noise: σ of the circular complex Gaussian noise on the reading.

    Examples:
        >>> import jaxmatch as jm
        >>> import jax
        >>> tuner = jm.reference_tuner()
        >>> cases = jm.make_scenarios(tuner, 1000)
        >>> tuned = jm.read_again(tuner, cases, cases.best_controls, key=jax.random.key(1))
        >>> float(abs(tuned.gamma_in).mean()) < 0.01
        True
    """
    reading = true_reflection(tuner, cases, controls)
    reading = reading + jnp.asarray(noise, reading.dtype) * jax.random.normal(
        key, reading.shape, reading.dtype
    )
    return cases._replace(controls=jnp.asarray(controls), gamma_in=reading)


@model_jit
def true_reflection(tuner: Model, cases: Scenarios, controls: ArrayLike) -> jax.Array:
    """Γ `(N,)` on the true circuit with the true loads, at `controls` `(N, K)`."""
    return input_reflection(_s_in_blocks(tuner, cases.frequency, controls), cases.gamma_load)


@model_jit
def _matched_load(tuner: Model, frequency: jax.Array, controls: jax.Array) -> jax.Array:
    return recover_load(_s_in_blocks(tuner, frequency, controls), 0)


def _s_in_blocks(tuner: Model, frequency: Any, controls: Any) -> jax.Array:
    # A circuit's temporaries take nearly a kilobyte a row.
    if frequency.ndim != 1 or jnp.shape(controls)[:-1] != frequency.shape:
        return tuner.s_params(frequency, controls)
    count = jnp.int32(len(frequency))
    return map_blocks(lambda rows: tuner.s_params(*rows), (frequency, controls), count, _BLOCK_ROWS)
