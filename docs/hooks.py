"""Two pages that MkDocs makes as it builds: the README as the home page, and the reference."""

import inspect
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import jaxmatch as jm

ROOT = Path(__file__).parent.parent
# The methods and properties that are public, beyond a class's attributes.
MEMBERS = {
    "Domain": ["names", "lower", "upper"],
    "Model": ["domain", "s_params"],
    "Problem": ["domain", "cost", "reflection", "setting", "unit"],
    "Solver": ["init", "step"],
    "Sweep": ["states", "domain"],
    "Tracker": ["init", "update"],
    "Units": ["read", "reflection", "s_params", "drifted", "jumped"],
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name, content in (("index.md", _home()), ("reference.md", _reference())):
        files.append(File.generated(config, name, content=content))
    return files


def _home() -> str:
    text = (ROOT / "README.md").read_text("utf-8")
    # What lies outside docs/ is not on the site.
    text = re.sub(r"\[([^\]]+)\]\((?!docs/|https?:)[^)]+\)", r"\1", text)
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
