import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmatch.backend.queue import Bucket, Work, work_off
from jaxmatch.backend.random import draw
from jaxmatch.backend.tables import Packing, row_like


@pytest.mark.parametrize("by_column", [False, True])
def test_any_leaves_pass_through_a_table_unchanged(by_column):
    rows = {
        "whole": jnp.array([-(2**31), 2**31 - 1, -1], jnp.int32),
        "unsigned": jnp.array([[0, 2**32 - 1]] * 3, jnp.uint32),
        "small": jnp.array([-128, 0, 127], jnp.int8),
        "flag": jnp.array([True, False, True]),
        "real": jnp.array([np.inf, -1e-30, 0.1]).reshape(3, 1, 1),
        "complex": jnp.array([1j, 2 - 3j, 0]),
        "none": jnp.zeros((3, 0, 2)),
        "key": jax.random.split(jax.random.key(1), 3),
    }
    packing = Packing(row_like(rows), by_column)
    table = packing.pack(rows)
    assert table.shape == (3, packing.width)
    np.testing.assert_array_equal(packing.pack(jax.tree.map(lambda x: x[::-1], rows)), table[::-1])
    back = packing.unpack(table)
    assert (back.pop("key") == rows.pop("key")).all()
    chex.assert_trees_all_equal(back, rows, strict=True)


@pytest.mark.parametrize(
    "buckets",
    [
        [Bucket(1)],
        [Bucket(7)],
        [Bucket(50)],
        [Bucket(50, 0, 4)],
        [Bucket(50, 25, 3), Bucket(25, 6, 1), Bucket(6, 0, 8)],
        [Bucket(50, 25, 3, once=True), Bucket(25, 0, 2, once=True)],
        [Bucket(16, 4, 2), Bucket(4, 0, 5)],
        [Bucket(50, 45), Bucket(3)],
    ],
    ids=str,
)
def test_the_queue_steps_each_wanted_row_exactly_as_often_as_it_needs(buckets):
    def step(row):
        return row + jnp.array([0.0, 1.0]), row[1] + 1 >= row[0]

    work = jax.jit(lambda table, wanted: work_off(Work(step), table, wanted, buckets))
    rng = np.random.default_rng(len(buckets))
    for share in 0, 0.05, 0.3, 0.8, 1:
        needed, wanted = rng.integers(1, 30, 50).astype(np.float32), rng.uniform(size=50) < share
        done = work(np.column_stack([needed, 0 * needed]), wanted)
        np.testing.assert_array_equal(done[:, 1], needed * wanted)


def test_cheap_random_numbers_are_uniform_and_independent():
    bets, first, second = jax.vmap(lambda key: draw(key, (2,)))(
        jax.random.split(jax.random.key(0), 4000)
    )
    columns = np.column_stack([bets, first, second])
    assert stats.kstest(columns, "uniform").pvalue.min() > 1e-3
    np.testing.assert_allclose(np.corrcoef(columns.T), np.eye(5), atol=0.06)
