"""Rows evaluated over rows needed. It is a count, so it holds on any hardware."""

from typing import Any

import jax
import numpy as np
from flax import struct

import jaxmatch as jm
from benchmarks.common import compliance, model, scenarios
from jaxmatch.study.tables import Table

_COUNTED: list[int] = []


@struct.dataclass
class Counting:
    """A model that counts the rows of its two networks. A derivative counts `slopes` more."""

    inner: Any
    slopes: int = struct.field(pytree_node=False)

    @property
    def domain(self) -> jm.Domain:
        return self.inner.domain

    @property
    def accuracy(self) -> Any:
        return self.inner.accuracy

    def s_params(self, frequency: jax.Array, controls: jax.Array) -> jax.Array:
        @jax.custom_jvp
        def counted(rows: jax.Array) -> jax.Array:
            return _count(rows, 1)

        counted.defjvp(lambda rows, moves: (_count(*rows, 1 + self.slopes), *moves))
        # A grid that all scenarios share is still evaluated for each of them.
        return self.inner.s_params(frequency, counted(controls + 0 * frequency[..., None]))

    def inverse(self, features: jax.Array) -> jax.Array:
        return self.inner.inverse(_count(features, 1))


def _count(rows: jax.Array, passes: int) -> jax.Array:
    def note(rows: np.ndarray) -> np.ndarray:
        _COUNTED.append(passes * rows.size // rows.shape[-1])
        return rows

    return jax.pure_callback(note, rows, rows, vmap_method="expand_dims")


def evaluated_over_needed() -> Table:
    """For the pool of an accelerator, and the default one of this machine."""
    cases, rows = scenarios(), []
    for solver, slopes in (("auto", 2), ("sapso", 0), ("adam", 1)):
        counting, ratios = Counting(model("compact"), slopes), []
        for pool in (jm.Pool(), None):
            _COUNTED.clear()
            result = jm.match_batch(counting, *cases[:3], solver=solver, pool=pool)
            needed = np.sum(np.asarray(result.evaluations), dtype=float)
            ratios.append(sum(_COUNTED) / needed)
        rows.append(
            [solver, needed / len(cases.frequency), *ratios, compliance(cases, result.controls)]
        )
    columns = {"solver": "", "needed each": ",.1f", "with Pool()": ".2f", "default pool": ".2f"}
    note = (
        "9000 scenarios on compact. Needed is the result's evaluations. Evaluated is every row "
        "that went through a network, idle slots and padding included."
    )
    return Table("Rows evaluated over rows needed", columns | {"comply": ".2%"}, rows, note)
