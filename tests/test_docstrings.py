"""The docstrings' examples run, and every main public call has one."""

import doctest
import inspect
import shutil

import pytest

import jaxmatch as jm
from tests.helpers import ROOT

PUBLIC = {
    name: getattr(module, name)
    for module in (jm, jm.solvers, jm.circuits, jm.plot)
    for name in module.__all__
}
EXAMPLES = {name: each for name, each in PUBLIC.items() if ">>>" in (each.__doc__ or "")}


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(EXAMPLES[name].__doc__, {}, name, None, None)
    results = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert results.attempted
    assert not results.failed


def test_every_call_at_the_top_has_an_example():
    calls = [name for name in jm.__all__ if inspect.isfunction(PUBLIC[name])]
    # The report takes minutes.
    assert [name for name in calls if name not in EXAMPLES] == ["reproduce"]
