"""Pages that MkDocs makes as it builds: the README, the reference and the notebooks."""

import base64
import inspect
import re
from collections.abc import Iterator
from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import jaxmatch as jm

ROOT = Path(__file__).parent.parent
# The methods and properties that are public, beyond a class's attributes.
MEMBERS = {
    "Domain": ["names", "lower", "upper"],
    "Env": ["reset", "step", "step_env", "action_space", "observation_space", "decode", "encode"],
    "Model": ["domain", "s_params"],
    "PolicyScore": ["under", "relay_moves", "worst"],
    "Problem": ["domain", "cost", "reflection", "setting", "unit"],
    "Solver": ["init", "step"],
    "Sweep": ["states", "domain"],
    "Tracker": ["init", "start", "update", "retune"],
    "Units": ["read", "reflection", "s_params", "drifted", "jumped"],
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    made: dict[str, str | bytes] = {"index.md": _home(), "reference.md": _reference()}
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        made |= {f"notebooks/{name}": content for name, content in _notebook(path)}
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """A link to a notebook leads to its page."""
    return re.sub(r"\]\((?:\.\./)?(notebooks/\w+)\.ipynb\)", r"](\1.md)", markdown)


def _home() -> str:
    text = (ROOT / "README.md").read_text("utf-8")
    # What lies outside docs/ is not on the site.
    text = re.sub(r"\[([^\]]+)\]\((?!docs/|notebooks/\w|https?:)[^)]+\)", r"\1", text)
    return text.replace("](docs/", "](")


def _reference() -> str:
    lines = ["# Reference"]
    for module in (jm, jm.solvers, jm.circuits, jm.plot):
        lines.append(f"## {module.__name__}")
        for name in module.__all__:
            if not inspect.ismodule(member := getattr(module, name)):
                options = (
                    f"\n    options:\n      members: {MEMBERS[name]}" if name in MEMBERS else ""
                )
                lines.append(f"::: {member.__module__}.{name}{options}")
    return "\n\n".join(lines)


def _notebook(path: Path) -> Iterator[tuple[str, str | bytes]]:
    """A notebook's files by name: itself, its saved pictures, and its page. Nothing is run."""
    title, _installer, *cells = nbformat.read(path, 4).cells
    blocks = [title.source, f"[Download this notebook]({path.name})"]
    for cell in cells:
        blocks.append(f"```python\n{cell.source}\n```" if "outputs" in cell else cell.source)
        for output in cell.get("outputs", []):
            data = output.get("data", {"text/plain": output.get("text")})
            if "image/png" in data:
                name = f"{path.stem}_{len(blocks)}.png"
                yield name, base64.b64decode(data["image/png"])
                blocks.append(f"![What the code above draws]({name})")
            elif text := data.get("text/plain", "").rstrip():
                blocks.append(f"```text\n{text}\n```")
    yield path.name, path.read_bytes()
    yield f"{path.stem}.md", "\n\n".join(blocks).replace("](../docs/", "](../")
