"""Run notebooks and save their outputs: python -m notebooks.refresh [NOTEBOOK...].

The site shows the saved outputs, so building it runs nothing. Without arguments, this runs the
notebooks whose code has changed since their outputs were saved.
"""

import base64
import hashlib
import io
import os
import re
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
from nbformat import NotebookNode
from PIL import Image

from jaxmatch.io.atomic import write_atomically

NOTEBOOKS = sorted(Path(__file__).parent.glob("*.ipynb"))
KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}
_TERMINAL_CODES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")


def code_cells(notebook: NotebookNode) -> list[NotebookNode]:
    """The cells that run."""
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def is_fresh(notebook: NotebookNode) -> bool:
    """Whether the saved outputs come from the present code."""
    return notebook.metadata.get("outputs_of") == _digest(notebook)


def execute(notebook: NotebookNode, folder: str | Path) -> None:
    """Run every cell in `folder`, and put its outputs in the notebook."""
    # Another backend would keep the pictures out of the outputs.
    variables = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    options = {"record_timing": False, "coalesce_streams": True, "timeout": None}
    client = nbclient.NotebookClient(notebook, resources={"metadata": {"path": folder}}, **options)
    client.execute(env=variables)


def refresh(path: Path) -> None:
    """Run a notebook, and save it with its printed text and its pictures."""
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        execute(notebook, folder)
    for cell in code_cells(notebook):
        cell.outputs = [_small(each) for each in cell.outputs if each.get("name") != "stderr"]
    notebook.metadata = nbformat.from_dict(
        {"kernelspec": KERNEL, "language_info": {"name": "python"}, "outputs_of": _digest(notebook)}
    )
    write_atomically(path, f"{nbformat.writes(notebook)}\n".encode())


def _digest(notebook: NotebookNode) -> str:
    code = "\0".join(cell.source for cell in code_cells(notebook))
    return hashlib.sha256(code.encode()).hexdigest()[:16]


def _small(output: NotebookNode) -> NotebookNode:
    """The output as plain text, or as a picture with a palette, which takes a third of the room."""
    if output.output_type == "stream":
        output.text = _TERMINAL_CODES.sub("", output.text)
    elif "image/png" in output.data:
        picture, file = (
            Image.open(io.BytesIO(base64.b64decode(output.data["image/png"]))),
            io.BytesIO(),
        )
        picture.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(
            file, "PNG", optimize=True
        )
        output.data = {"image/png": base64.b64encode(file.getvalue()).decode()}
    else:
        output.data = {"text/plain": _TERMINAL_CODES.sub("", output.data.get("text/plain", ""))}
    return output


if __name__ == "__main__":
    stale = [path for path in NOTEBOOKS if not is_fresh(nbformat.read(path, 4))]
    for path in [Path(name) for name in sys.argv[1:]] or stale:
        print(path.name, flush=True)
        refresh(path)
