import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxmatch as jm
from tests.helpers import DATA, Reactance


def new_axis():
    return Figure().add_subplot()


def level_at(ax, gamma):
    """The edges of the colour that a coverage chart has at a load."""
    filled = ax.collections[0]
    for band, path in enumerate(filled.get_paths()):
        # Inside an odd number of its outlines, since a ring has a hole.
        outlines = [type(path)(polygon) for polygon in path.to_polygons()]
        if sum(outline.contains_point((gamma.real, gamma.imag)) for outline in outlines) % 2:
            return tuple(filled.levels[band : band + 2])
    return None


@pytest.mark.parametrize("z", [1 + 1j, 1.35 - 0.5j, 0.4, 4 + 1j])
def test_coverage_has_the_best_reflection_of_each_load(z):
    # A series reactance leaves the mismatch of the resistance.
    ax = jm.plot.coverage(Reactance(), 2e9, new_axis())
    low, high = level_at(ax, complex((z - 1) / (z + 1)))
    assert low <= abs((z.real - 1) / (z.real + 1)) <= high


def test_coverage_by_loss_is_in_db():
    ax = jm.plot.coverage(Reactance(), 2e9, new_axis(), by="loss")
    assert level_at(ax, 0.55 + 0j) == (1, 2)  # 1 - 0.55² is -1.56 dB.


def test_reflection_and_gain_in_db_with_bands():
    frequency, two = [1.7e9, 1.8e9], np.ones(2)
    result = jm.MatchResult(np.ones((2, 2)), 0.1 * two, two, two, 0 * two, two, 0.5 * two, two)
    bands = {"B3": (1.71e9, 1.785e9)}
    ax = jm.plot.reflection(frequency, two, result, new_axis(), db=True, bands=bands)
    np.testing.assert_allclose(ax.get_lines()[1].get_ydata(), -20)
    assert [text.get_text() for text in ax.texts] == ["B3"]
    assert len(ax.patches) == 1
    bare, tuned = jm.plot.gain(frequency, 0.1, result, new_axis()).get_lines()
    np.testing.assert_allclose(
        [bare.get_ydata(), tuned.get_ydata()], [[-10] * 2, [-3.0103] * 2], 1e-4
    )


def test_the_error_picture_hatches_only_what_was_not_measured():
    def hatched(model, gigahertz):
        patches = jm.plot.model_error(model, 0, new_axis()).patches
        return any(0 < gigahertz - each.get_x() < each.get_width() for each in patches)

    assert hatched(jm.load_model(DATA / "format_2" / "gap.safetensors"), 1.7)
    assert not hatched(jm.load_model("compact"), 1.7)
