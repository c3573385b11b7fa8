"""Building exports for this computer, with warnings as errors and with the sanitizers."""

import shutil

import pytest

from benchmarks.firmware.runner import HERE, STRICT, answers, run
from jaxmatch.firmware import source
from jaxmatch.firmware.folder import write_folder
from jaxmatch.firmware.library import checked_library

needs_a_compiler = pytest.mark.skipif(
    not (shutil.which("cc") and shutil.which("c++")),
    reason="the exported C is not tested: there is no C compiler (cc and c++)",
)
SANITIZED = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
C99, CPP = ("cc", "-std=c99", *STRICT), ("c++", "-x", "c++", "-std=c++11", *STRICT)


def write_library(model, folder, name="tuner", limit=0.2, tolerance=None, target=0):
    """An export without its examples, for whose vectors Python would compile its matcher."""
    library = checked_library(model, limit, tolerance, target)
    write_folder(folder, name, source.library_files(library, name))
    return library


def built(model, folder, **options):
    """`tuner_match` and `tuner_match_load` as one function of rows."""
    write_library(model, folder, **options)
    run(*C99, *SANITIZED, "-I.", HERE / "harness.c", "tuner.c", "-lm", "-o", "rows", folder=folder)
    # Some warnings need the optimiser.
    run(*CPP, "-O2", "-c", "tuner.c", folder=folder)
    return lambda *inputs: answers(["./rows"], folder, len(model.domain.controls), *inputs)


def output_of(code, folder, *arguments, compiler=C99):
    """What a program prints."""
    (folder / "main.c").write_text(code, "ascii")
    run(*compiler, *SANITIZED, "main.c", *arguments, "-lm", "-o", "main", folder=folder)
    return run("./main", folder=folder)
