"""Every kind's S has right slopes in frequency, controls and leaves, at the band's edges too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.polynomial.chebyshev import chebval

import jaxmatch as jm
from jaxmatch.models.series import chebyshev
from tests.helpers import DATA, float64


@pytest.mark.parametrize("terms", [5, 40])
def test_a_series_has_its_slope_at_the_ends(terms):
    x = np.array([-1, -0.3, 1], np.float32)
    values, slopes = jax.jvp(lambda x: chebyshev(x, terms), (x,), (np.float32([1, 2, -1]),))
    np.testing.assert_allclose(values, chebval(x, np.eye(terms)).T, atol=1e-5)
    above, below = (chebval(np.float64(x) + step, np.eye(terms)) for step in (1e-7, -1e-7))
    expected = (above - below) / 2e-7 * [1, 2, -1]
    np.testing.assert_allclose(slopes, expected.T, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("name", ["cabled", "network", "table"])
def test_slopes_agree_with_finite_differences(name, strict):
    with float64(), jax.numpy_dtype_promotion("strict"):
        model = jm.load_model(DATA / "format_2" / f"{name}.safetensors")
        model = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model)
        domain = model.domain

        @jax.jit
        def s(gigahertz, controls, scale):
            # The table's other leaves say where its coefficients lie.
            changed = (
                model.replace(coefficients=model.coefficients * scale)
                if name == "table"
                else (jax.tree.map(lambda leaf: leaf * scale, model))
            )
            return changed.s_params(1e9 * gigahertz, controls)

        place = np.array(domain.band) / 1e9, 0.37 * domain.lower + 0.63 * domain.upper, 1.0
        check_grads(s, place, 1, ["rev"], eps=1e-7, atol=1e-4, rtol=1e-4)
