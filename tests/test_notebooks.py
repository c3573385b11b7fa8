import nbclient
import nbformat
import pytest

from tests.helpers import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
# Every cell runs, but with less of the work whose amount changes no call.
SHORTER = {
    "2_the_paper": {"steps=6_000": "steps=600", "steps=3_000": "steps=300"},
    "4_benchmark": {"--quick": "--quick --case ims"},
}


def test_the_notebooks_install_alike():
    assert len({nbformat.read(path, 4).cells[0].source for path in NOTEBOOKS}) == 1


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for usual, shorter in SHORTER.get(path.stem, {}).items():
        [cell] = [each for each in code if usual in each.source]
        cell.source = cell.source.replace(usual, shorter)
    nbclient.NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": tmp_path}}
    ).execute()
    nbformat.write(notebook, tmp_path / path.name)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
