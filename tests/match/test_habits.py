"""JAX fixes its devices at start-up, so the habits run in a process of their own."""

import json

import pytest

from tests.helpers import ROOT, run_python


@pytest.mark.smoke
def test_ordinary_jax_habits_on_four_devices():
    code = "import runpy; runpy.run_path('tests/match/habits.py', run_name='__main__')"
    process = run_python(code, cwd=ROOT)
    assert process.returncode == 0, process.stderr
    failures = json.loads(process.stdout)
    assert not failures, "\n".join(f"{name}: {error}" for name, error in failures.items())
