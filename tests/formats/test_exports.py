"""The files in tests/data/exports and instruments, each of which stands for a kind of export."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxmatch.io import read

DATA = Path(__file__).parents[1] / "data"
EXPECTED = {
    name: (folder, expected)
    for folder in ("exports", "instruments")
    for name, expected in json.loads((DATA / folder / "expected.json").read_text()).items()
}
CAUSES = {"E": "not renormalised.*reference is unknown", "I": "a control is missing"}
CAUSES["U"] = "only a magnitude, with no phase"
CAUSES["a"] = "line 7: .*holds a transmission, S21"
CAUSES["n"] = "the variable C_pF are text(?!.*name the files)"


@pytest.mark.parametrize("name", EXPECTED)
def test_each_export(name):
    folder, expected = EXPECTED[name][0], dict(EXPECTED[name][1])
    reader = getattr(read, expected.pop("call"))
    (path,) = (DATA / folder).rglob(name)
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
