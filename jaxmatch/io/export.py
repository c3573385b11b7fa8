"""A matcher as a StableHLO file that runs without this package."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.export
import jax.numpy as jnp

from jaxmatch.domain import Model
from jaxmatch.io.atomic import PathLike, check_writable, write_atomically
from jaxmatch.match import match_batch
from jaxmatch.solvers.pool import Pool, default_pool


def export_matcher(
    model: Model,
    path: PathLike,
    batch_size: int,
    *,
    platforms: Sequence[str] = ("cpu",),
    **options: Any,
) -> None:
    """Write `match_batch` for one model and batch size, with the weights inside.

    Run it with `jax.export.deserialize(bytearray(path.read_bytes())).call(frequency, gamma_in,
    controls)`. It takes float32 `(N,)` in Hz, complex64 `(N,)` and float32 `(N, K)`, and returns
    a dict with the fields of `MatchResult`.

    Args:
        model: The tuner.
        path: The file.
        batch_size: N.
        platforms: Any of "cpu", "cuda", "rocm" and "tpu". None needs to be present. Each gets
            its own schedule, unless you give a `pool`.
        **options: Fixed arguments of `match_batch`, such as `solver` and `noise`.

    Examples:
        >>> import jaxmatch as jm
        >>> import pathlib, jax.export
        >>> jm.export_matcher(jm.load_model("compact"), "matcher.stablehlo", 10, solver="ims")
        >>> stored = bytearray(pathlib.Path("matcher.stablehlo").read_bytes())
        >>> [each.shape for each in jax.export.deserialize(stored).in_avals]
        [(10,), (10,), (10, 2)]
    """
    check_writable(path)
    if batch_size < 1:
        raise ValueError(f"batch_size must be at least 1, got {batch_size}")
    platforms = [platforms] if isinstance(platforms, str) else list(platforms)
    if not platforms or not set(platforms) <= {"cpu", "cuda", "rocm", "tpu"}:
        raise ValueError(f"platforms must be some of cpu, cuda, rocm and tpu, got {platforms}")
    chosen = options.pop("pool", None)
    pools = {platform: chosen or default_pool(platform) for platform in platforms}

    def match(pool: Pool, *readings: jax.Array) -> dict:
        return match_batch(model, *readings, pool=pool, **options)._asdict()

    def matcher(frequency: jax.Array, gamma_in: jax.Array, controls: jax.Array) -> dict:
        first = pools[platforms[0]]
        unlike = {name: partial(match, pool) for name, pool in pools.items() if pool != first}
        return jax.lax.platform_dependent(
            frequency, gamma_in, controls, default=partial(match, first), **unlike
        )

    exported = jax.export.export(jax.jit(matcher), platforms=platforms)(
        jax.ShapeDtypeStruct((batch_size,), jnp.float32),
        jax.ShapeDtypeStruct((batch_size,), jnp.complex64),
        jax.ShapeDtypeStruct((batch_size, len(model.domain.controls)), jnp.float32),
    )
    write_atomically(path, bytes(exported.serialize()))
