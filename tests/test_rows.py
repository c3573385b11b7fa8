"""The checks of a row's inputs, without a matcher."""

from typing import Annotated, NamedTuple

import jax
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch import rows
from jaxmatch.match import packing

DOMAIN = jm.Domain((1e9, 2e9), [jm.Control("a", 0, 10), jm.Control("b", -1, 1)])
GOOD = {"frequency": 1.5e9, "gamma": 0.1j, "limit": 0.2, "noise": 0, "controls": [1, 0]}


class Aimed(NamedTuple):
    """A row with one more input, which takes one line."""

    frequency: Annotated[jax.Array, rows.Frequency()]
    target: Annotated[object, rows.Reflection("with an active target", highest=1)] = None


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("frequency", 1500, "out of the band of 1 to 2 GHz (the frequency looks like MHz"),
        ("frequency", np.nan, "not finite"),
        ("gamma", complex(0, np.inf), "not finite"),
        ("gamma", 1e30, "with a reflection that overflows"),
        ("limit", 0, "with a limit that is not positive"),
        ("noise", -1e-9, "with a negative noise"),
        ("noise", np.inf, "not finite"),
        ("tolerance", -1, "with a negative tolerance"),
        ("controls", [1, 1.01], "with a setting out of range (a 0 to 10; b -1 to 1)"),
        ("limit", np.inf, ""),
        ("gamma", 3j, ""),
    ],
)
def test_an_unusable_input_is_replaced_and_named(name, value, cause, strict):
    good = GOOD | {"tolerance": 0}
    packed = packing.pack(DOMAIN, good | {name: [good[name], value]}, across=False)
    given = packed.layout.unpack(packed.table)
    clean, valid = jax.vmap(lambda row: rows.cleaned(DOMAIN, row))(given)
    assert valid.tolist() == [True, not cause]
    assert jax.vmap(lambda row: rows.cleaned(DOMAIN, row))(clean)[1].all()
    jax.tree.map(lambda new, old: np.testing.assert_array_equal(new[0], old[0]), clean, given)
    if cause:
        with pytest.warns(UserWarning) as caught:
            packing.warn_of_bad_rows(DOMAIN, packed, np.array([0, 3]))
        assert str(caught[0].message).startswith(f"1 of 2 rows are INVALID: 1 {cause}")


def test_across_frequencies_the_last_axis_is_the_points():
    frequency, limit = np.linspace(1e9, 2e9, 3), np.array([[0.1], [0.2]])
    gamma = np.arange(12).reshape(4, 3) * (1 + 2j) / 64
    inputs = {"frequency": frequency, "gamma": gamma, "limit": limit, "noise": 0}
    table, layout, shape = packing.pack(DOMAIN, inputs, across=True)
    found = layout.unpack(table)
    assert shape == (2, 4)
    assert found.controls is found.tolerance is None
    np.testing.assert_array_equal(found.frequency, [frequency] * 8)
    np.testing.assert_array_equal(found.gamma.re + 1j * found.gamma.im, [*gamma] * 2)
    np.testing.assert_allclose(found.limit, [0.1] * 4 + [0.2] * 4)


def test_a_new_input_is_one_line():
    given = {"frequency": [1e9, 1e9], "target": [0.6 + 0.6j, 0.8 + 0.8j]}
    batch = rows.join(Aimed, rows.split(Aimed, DOMAIN, given))
    clean, valid = jax.vmap(lambda row: rows.cleaned(DOMAIN, row))(batch)
    assert valid.tolist() == [True, False]
    np.testing.assert_allclose(clean.target.complex(), [0.6 + 0.6j, 0])
    message = rows.describe_bad_rows(DOMAIN, batch, np.array([0, 3]))
    assert message == "1 of 2 rows are INVALID: 1 with an active target"
    assert rows.split(Aimed, DOMAIN, given | {"target": None}).keys() == {"frequency"}


def test_a_needed_input_may_not_be_none():
    with pytest.raises(ValueError, match="noise must hold real numbers"):
        packing.pack(DOMAIN, GOOD | {"noise": None}, across=False)
