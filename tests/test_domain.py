import jax
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.domain import nearest_level, real_array
from tests.helpers import run_python


def test_domains_are_hashable_whatever_they_were_made_from():
    one = jm.Domain([1e9, 2e9], [jm.Control("a", 0, 3, levels=np.array([3, 0, 1]))])
    other = jm.Domain((10**9, 2 * 10**9), (jm.Control("a", 0.0, 3.0, "", (0.0, 1.0, 3.0)),))
    assert {one} == {other}
    assert jax.tree.leaves(one) == []


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jm.Control("a", 1, 1), "lower < upper"),
        (lambda: jm.Control("a", 0, np.inf), "finite"),
        (lambda: jm.Control("a", 0, 1, levels=[0, 2]), "levels"),
        (lambda: jm.Control("a", 0, 1, levels=[]), "levels"),
        (lambda: jm.Domain((2e9, 1e9), [jm.Control("a", 0, 1)]), "lowest, highest"),
        (lambda: jm.Domain((1e9, 2e9), []), "one or more"),
        (lambda: jm.Domain((1e9, 2e9), [jm.Control("a", 0, 1)] * 2), "different names"),
        (lambda: jm.Sweep([1e9], [[1.0]], np.zeros((2, 2, 2))), r"\(N, 2, 2\)"),
        (lambda: jm.Sweep([1e9, np.nan], [1, 2], np.zeros((2, 2, 2))), "not finite.*row 1"),
        (lambda: jm.Sweep([1e9] * 2, [1, 1], np.zeros((2, 2, 2))).domain, "every measurement"),
    ],
)
def test_bad_descriptions_name_their_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("unit", [1, 1e-9, 1e-15, 1e9])
@pytest.mark.parametrize("levels", [(1.5, 3.3, 6.8, 12), np.arange(3, 40) * 0.3, (2,), (1, 2)])
def test_the_nearest_level_is_found_in_any_unit(levels, unit):
    values = np.random.default_rng(0).uniform(-2, 15, 200)
    nearest = abs(values[:, None] - levels).argmin(axis=1)
    for convert in (np.asarray, real_array):
        found = nearest_level(np.multiply(levels, unit), convert(values * unit))
        np.testing.assert_array_equal(found, nearest)


@pytest.mark.smoke
def test_every_public_name_is_documented_and_import_changes_no_setting():
    code = """
import jax
import flax.linen, optax
before = dict(jax.config.values)
import jaxmatch as jm
for module in (jm, jm.circuits, jm.solvers, jm.plot):
    for name in module.__all__:
        assert getattr(module, name).__doc__, name
assert before.items() <= jax.config.values.items()
"""
    process = run_python(code)
    assert process.returncode == 0, process.stderr
