"""The files in tests/data/exports, each of which stands for a kind of export."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxmatch.io import read

EXPORTS = Path(__file__).parents[1] / "data" / "exports"
EXPECTED = json.loads((EXPORTS / "expected.json").read_text())
CAUSES = {"E": "not renormalised.*reference is unknown", "I": "a control is missing"}
CAUSES["U"] = "only a magnitude, with no phase"


@pytest.mark.parametrize("name", EXPECTED)
def test_each_export(name):
    expected = dict(EXPECTED[name])
    reader = getattr(read, expected.pop("call"))
    (path,) = EXPORTS.glob(f"*/{name}")
    if "refuse" in expected:
        with pytest.raises(ValueError, match=f"{name}.*{CAUSES[name[0]]}"):
            reader(path)
        return
    data = reader(path)
    for field, values in expected.items():
        if field in ("s", "gamma"):
            assert_allclose(getattr(data, field), np.array(values) @ [1, 1j], atol=1e-11)
        else:
            assert_array_equal(getattr(data, field), values)
