"""The command line on users' machines: caches, Ctrl-C, code pages and limits."""

import io
import os
import sys

import pytest

from jaxmatch.cli import info
from jaxmatch.cli.arguments import make_parser
from jaxmatch.cli.main import main
from tests.helpers import run_python

# Runs the main function on a stand-in for the command `info`, whose source is the argument.
STAND_IN = """
import importlib, signal, sys, types
from jaxmatch.cli.main import main

def load(name, package=None, usual=importlib.import_module):
    if name != "jaxmatch.cli.info":
        return usual(name, package)
    module = types.ModuleType(name)
    exec(sys.argv[1], vars(module))
    return module

signal.signal(signal.SIGINT, signal.default_int_handler)
importlib.import_module = load
sys.exit(main(["info", "compact"]))
"""
COMPILE = """
import jax, numpy
def run(options):
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    for size in (1, 2, 3):
        print(jax.jit(lambda x: x.sum() + 1)(numpy.ones(size, "f4")))
"""
IN_IMPORT = """
import contextlib, signal
with contextlib.suppress(BaseException):
    signal.raise_signal(signal.SIGINT)
run = print
"""
IN_COLLECTOR = """
import gc, signal, time

def interrupt(*_):
    gc.callbacks.remove(interrupt)
    signal.raise_signal(signal.SIGINT)

def run(options):
    gc.callbacks.append(interrupt)
    gc.collect()
    for _ in range(300):
        time.sleep(0.01)
    print("ran on")
"""


def test_cut_entries_of_the_compile_cache_are_replaced(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    assert run_python(STAND_IN, COMPILE, env=environment).stdout == "2.0\n3.0\n4.0\n"
    cut, empty, _ = (tmp_path / "jaxmatch").glob("*-cache")
    size = cut.stat().st_size // 2
    cut.write_bytes(cut.read_bytes()[:size])
    empty.write_bytes(b"")
    again = run_python(STAND_IN, COMPILE, env=environment)
    assert (again.stdout, again.stderr) == ("2.0\n3.0\n4.0\n", "")
    assert min(cut.stat().st_size, empty.stat().st_size) > size


@pytest.mark.parametrize("command", [IN_IMPORT, IN_COLLECTOR], ids=["import", "collector"])
def test_ctrl_c_is_never_lost(command):
    ended = run_python(STAND_IN, command)
    assert (ended.returncode, ended.stdout) == (130, "")
    assert ended.stderr == "jaxmatch: error: interrupted\n"


def test_what_a_code_page_lacks_is_spelled_out(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    monkeypatch.setattr(info, "run", lambda _: print("|Γ| σ 5 kΩ 2 μH 9° \u6771"))
    assert main(["info", "compact"]) == 0
    assert sys.stdout.buffer.getvalue().strip() == b"|Gamma| sigma 5 kohm 2 uH 9\xb0 \\u6771"


def test_a_negative_value_with_a_unit_is_no_flag():
    options = make_parser().parse_args(["fit", "sweeps", "-o", "a", "--delay", "-.5ns,1ns"])
    assert options.delay == "-.5ns,1ns"


def counts():
    """Each command's flags that take a whole number."""
    commands = make_parser()._subparsers._group_actions[0].choices
    for name, parser in commands.items():
        for action in parser._actions:
            kind = getattr(action.type, "func", action.type)
            if not action.choices and getattr(kind, "__name__", "") in ("int", "count"):
                yield name, action.option_strings[-1]


@pytest.mark.parametrize(("command", "flag"), list(counts()))
@pytest.mark.parametrize("digits", [10, 5000])
def test_every_count_has_a_limit(capsys, command, flag, digits):
    with pytest.raises(SystemExit):
        main([command, flag, "2" * digits])
    assert "is over the limit of" in capsys.readouterr().err
