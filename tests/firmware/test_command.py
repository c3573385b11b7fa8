"""`jaxmatch export`."""

import re
import shutil

import pytest

import jaxmatch as jm
from benchmarks.firmware.runner import run
from jaxmatch.cli.main import main
from tests.firmware.host import C99, needs_a_compiler, write_library
from tests.helpers import ROOT


@needs_a_compiler
def test_the_flags_reach_the_c_and_the_sizes_are_printed(rational, tmp_path, capsys):
    jm.save_model(rational, model := tmp_path / "model.safetensors")
    folder = tmp_path / "new" / "folder"
    flags = "--name", "pa", "--limit", "0.1", "--port", "2", "--source", "50+100j"
    assert main(["export", str(model), "-o", str(folder), *flags]) == 0

    header = (folder / "pa.h").read_text("ascii")
    assert "PA_LIMIT 0.1f\n" in header
    assert "PA_TARGET {0.5f, -0.5f}\n" in header
    write_library(jm.reverse(rational), tmp_path, "pa", target=0.5 - 0.5j)
    assert (folder / "pa_tables.h").read_bytes() == (tmp_path / "pa_tables.h").read_bytes()
    run(*C99, "examples/pa_self_test.c", "pa.c", "-lm", "-o", "self_test", folder=folder)
    assert run("./self_test", folder=folder).startswith("passed: 32 of 32")
    printed = capsys.readouterr().out
    assert "port 2 is to present 50-100j ohm" in printed
    sizes = {k: int(n.replace(",", "")) for k, n in re.findall(r"(\w+): +([\d,]+) bytes", printed)}
    assert sizes["tables"] > rational.coefficients.nbytes
    if "not measured" not in printed:
        assert sizes["flash"] > sizes["tables"]
        assert sizes["RAM"] > 0


def test_without_a_compiler_the_export_is_still_written(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda program: None)
    assert main(["export", "compact", "-o", str(tmp_path)]) == 0
    assert "flash and RAM: not measured" in capsys.readouterr().out
    assert sorted(path.name for path in tmp_path.glob("*.c")) == ["tuner.c"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--limit", "20"], "--limit is a |Gamma|"),
        (["--tolerance", "5"], "tolerance is a share"),
        (["--name", "my tuner"], "C identifier"),
        (["--target", str(ROOT / "examples" / "antenna.s1p")], "one fixed target"),
    ],
)
def test_a_wrong_flag_is_one_line_and_writes_nothing(flags, cause, tmp_path, capsys):
    assert main(["export", "compact", "-o", str(tmp_path / "out"), *flags]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not list(tmp_path.iterdir())
