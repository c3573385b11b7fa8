"""Random sweeps read back, damaged files, limits, and what the parsers import."""

import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxmatch import reflection
from jaxmatch.domain import Control, Domain
from jaxmatch.formats import numerals, problems, text, traces
from jaxmatch.io.read import read_load, read_load_or_readings, read_sweep
from tests.formats.writers import WRITERS, Dialect, random_sweep

DATA = Path(__file__).parents[1] / "data"
SAMPLES = sorted([*DATA.glob("inputs/*/*.*"), *DATA.glob("exports/*/*.*")])
DOMAIN = Domain((1e9, 2e9), (Control("carriage", 0, 9), Control("probe", 0, 9)))
ROUNDS = 40
JUNK = [*'"\n\r\0,;.-#!%[]()=| \tej', "nan", "1e999", "END", "Total", "²", "\x93", "9" * 30, "```"]


def written(folder, writer, rng):
    folder.mkdir()
    sweep = random_sweep(rng)
    return sweep, writer(folder, sweep, Dialect(rng))


@pytest.mark.parametrize("writer", WRITERS)
def test_a_random_sweep_reads_back(tmp_path, writer):
    for seed in range(ROUNDS):
        sweep, path = written(tmp_path / str(seed), writer, np.random.default_rng(seed))
        read = read_sweep(path)
        assert read.names == sweep.names
        assert_allclose(read.frequency, sweep.frequency, rtol=1e-12)
        assert_array_equal(read.controls, sweep.controls)
        assert_allclose(read.s, sweep.s, atol=1e-10)


def damaged(data, rng):
    for _ in range(rng.integers(1, 4)):
        pieces = re.split(rb"(?<=[\n\r])" if rng.random() < 0.4 else rb"\b", data)
        at, other = rng.integers(len(pieces), size=2)
        junk = JUNK[rng.integers(len(JUNK))].encode("latin-1")
        match rng.integers(6):
            case 0:
                del pieces[at]
            case 1:
                del pieces[at + 1 :]
            case 2:
                pieces[at], pieces[other] = pieces[other], pieces[at]
            case 3:
                pieces.insert(at, pieces[other])
            case 4:
                pieces[at] = junk
            case 5:
                pieces.insert(at, junk if rng.random() < 0.7 else rng.bytes(3))
        data = b"".join(pieces)
    return data


def assert_data_or_a_named_refusal(path, readers):
    for reader in readers:
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                data = reader(path)
        except ValueError as error:
            assert str(path) in str(error) and "\n" not in str(error)
        else:
            assert len(data.frequency)
            assert np.isfinite(getattr(data, "gamma", 0)).all()


READERS = [read_sweep, read_load, lambda path: read_load_or_readings(path, DOMAIN)]


@pytest.mark.parametrize("writer", WRITERS)
def test_a_damaged_sweep(tmp_path, writer):
    for seed in range(ROUNDS):
        rng = np.random.default_rng(seed)
        _, path = written(tmp_path / str(seed), writer, rng)
        file = rng.choice(sorted(path.iterdir())) if path.is_dir() else path
        clean = "\n".join(line for _, line in text.read_lines(file)).encode()
        for data in (file.read_bytes(), clean, clean):
            file.write_bytes(damaged(data, rng))
            assert_data_or_a_named_refusal(path, READERS[::2])


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_a_damaged_sample(write, sample):
    rng = np.random.default_rng(list(sample.name.encode()))
    for _ in range(ROUNDS):
        path = write(damaged(sample.read_bytes(), rng), sample.name)
        assert_data_or_a_named_refusal(path, READERS)


@pytest.fixture
def no_parsing(monkeypatch):
    monkeypatch.setattr(numerals.Numerals, "bulk", lambda *_: pytest.fail("numbers were parsed"))


@pytest.mark.parametrize("writer", WRITERS)
def test_too_many_points_are_refused_unparsed(tmp_path, monkeypatch, no_parsing, writer):
    for seed in range(12):
        sweep, path = written(tmp_path / str(seed), writer, np.random.default_rng(seed))
        files = sorted(path.glob("*.s2p")) if path.is_dir() else [path]
        for file, copy in ((file, copy) for file in files for copy in range(20)):
            file.with_stem(f"copy{copy}_{file.stem}").write_bytes(file.read_bytes())
        (tmp_path / str(seed) / "list.csv").unlink(missing_ok=True)
        monkeypatch.setattr(problems, "MAX_POINTS", 21 * len(sweep) * 10 // 11)
        with pytest.raises(ValueError, match=f"{seed}: the data are over the limit"):
            read_sweep(tmp_path / str(seed))


@pytest.mark.parametrize("writer", WRITERS)
def test_lines_that_hold_no_point_do_not_count(tmp_path, monkeypatch, writer):
    for seed in range(12):
        sweep, path = written(tmp_path / str(seed), writer, np.random.default_rng(seed))
        if not path.is_dir():
            for copy in range(1, 10):
                path.with_stem(f"copy={copy}").write_bytes(path.read_bytes())
            path.rename(path.with_stem("copy=0"))
        points = len(sweep) * (1 if path.is_dir() else 10)
        monkeypatch.setattr(problems, "MAX_POINTS", max(points, 16))
        assert len(read_sweep(tmp_path / str(seed))) == points


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_lines_are_counted_whatever_ends_them(write, monkeypatch, encoding, ending):
    monkeypatch.setattr(problems, "MAX_POINTS", 30_000)
    lines = ["# Hz S RI R 50", *(f"{row} 0 0" for row in range(33_000))]
    assert len(read_load(write(ending.join(lines[:30_001]).encode(encoding), "a.s1p")).gamma) == 3e4
    with pytest.raises(ValueError, match=r"a\.s1p: so many lines are over the limit"):
        read_load(write(ending.join(lines).encode(encoding), "a.s1p"))


def test_lines_are_limited_in_a_whole_folder(write, tmp_path, monkeypatch, no_parsing):
    monkeypatch.setattr(problems, "MAX_POINTS", 1000)
    for index in range(12):
        write("# Hz S RI\n1 .1 0 .2 0 .3 0 .4 0" + "\n" * 990, f"c={index}.s2p")
    with pytest.raises(ValueError, match=f"{tmp_path.name}: so many lines"):
        read_sweep(tmp_path)


def test_a_manifest_of_too_many_files(write, monkeypatch, no_parsing):
    monkeypatch.setattr(problems, "MAX_FILES", 5)
    with pytest.raises(ValueError, match=r"a\.csv: the files are over the limit of 5"):
        read_sweep(write("file,c\n" + "a.s2p,1\n" * 9))


def test_an_endless_line(write):
    with pytest.raises(ValueError, match="line 2: a line is over the limit"):
        read_load(write("# Hz S RI\n" + "1 " * text.MAX_LINE_LENGTH, "a.s1p"))


def test_the_parsers_do_not_load_jax():
    program = (
        "import importlib, pkgutil, sys, jaxmatch.formats as formats\n"
        "names = [m.name for m in pkgutil.walk_packages(formats.__path__, 'jaxmatch.formats.')]\n"
        "print(len([importlib.import_module(name) for name in names]) > 10, 'jax' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert output.split() == ["True", "False"]
    assert traces.REFERENCE_OHMS == reflection.REFERENCE_OHMS
