import nbformat
import pytest

from notebooks.refresh import NOTEBOOKS, code_cells, execute, is_fresh

# Every cell runs, but with less of the work whose amount changes no call.
SHORTER = {
    "2_the_paper": {"steps=6_000": "steps=600", "steps=3_000": "steps=300"},
    "7_follow_up_study": {
        "steps=8_000": "steps=300",
        '"newton", "sapso"': '"sapso",',
        "tuner, 2000": "tuner, 200",
        "true, 500": "true, 20",
    },
    "4_benchmark": {"--quick": "--quick --case ims"},
    "8_learning_to_tune": {"0, 6_000": "0, 200"},
}
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def draws(notebook):
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    return any("image/png" in output.get("data", {}) for output in outputs)


def test_each_notebook_has_its_title_and_then_the_same_installer():
    titles, installers = zip(*(nbformat.read(path, 4).cells[:2] for path in NOTEBOOKS), strict=True)
    assert all(cell.cell_type == "markdown" and cell.source.startswith("# ") for cell in titles)
    [installer] = {cell.source for cell in installers}
    assert "pip install" in installer


@each_notebook
def test_the_saved_outputs_come_from_the_present_code(path):
    notebook = nbformat.read(path, 4)
    assert is_fresh(notebook), "run python -m notebooks.refresh"
    assert draws(notebook)
    code_cells(notebook)[-1].source += "\n1"
    assert not is_fresh(notebook)


@each_notebook
def test_a_notebook_runs_and_draws(path, tmp_path):
    notebook = nbformat.read(path, 4)
    for usual, shorter in SHORTER.get(path.stem, {}).items():
        [cell] = [each for each in code_cells(notebook) if usual in each.source]
        cell.source = cell.source.replace(usual, shorter)
    execute(notebook, tmp_path)
    nbformat.write(notebook, tmp_path / path.name)
    assert draws(notebook)
