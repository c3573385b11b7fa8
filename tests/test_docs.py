"""The manual's examples run, and its links and names are real."""

import re
import shlex
import shutil

import pytest

import jaxmatch as jm
from jaxmatch.cli.main import main
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """Python blocks, and the commands of shell blocks that work on the example files."""
    for language, code in re.findall(r"(?ms)^```(python|sh)\n(.*?)^```", page.read_text("utf-8")):
        if language == "python":
            yield code
        else:
            commands = (shlex.split(line, comments=True) for line in code.splitlines())
            quick = [["jaxmatch", name] for name in ("fit", "match", "plan", "info")]
            yield from (command[1:] for command in commands if command[:2] in quick)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(examples(page))], ids=lambda p: p.name
)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for example in examples(page):
        if isinstance(example, str):
            exec(compile(example, page.name, "exec"), namespace)
        else:
            assert main(example) == 0


def test_links_between_pages_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    for module in (jm, jm.circuits, jm.solvers, jm.plot):
        assert [name for name in module.__all__ if not re.search(rf"`(jm\.)?{name}\b", text)] == []
