"""The command line's arguments. JAX loads only once a command runs, so that --help is instant."""

import argparse
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from jaxmatch import __version__

_SOLVERS = ("auto", "newton", "closed_form", "ims", "sapso", "adam", "grid", "ideal")
_MODEL_HELP = "a model file, or a bundled model of the reference tuner: compact or paper"
_TOLERANCE_HELP = "of the relative error of this unit's parts against the model's"
_TRACK_LINES = (
    "A line is a reading, such as 0.3-0.2j or 1.8, taken at the last setting that was printed. For "
    "another setting add it: 1.8 at Cp=3 Cs=4.5. The answer is a line such as Cp=2.1 Cs=3.7 OK."
)
_ERROR_PLOT_HELP = "a picture of the model's error to write: .png, .pdf or .svg"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its start.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = _parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            _use_compile_cache()
            importlib.import_module(f"jaxmatch.cli.{options.command}").run(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, MemoryError) as error:
        _say("error", error)
        return 1
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    return 0


def _say(kind: str, message: object) -> None:
    text = " ".join(str(message).splitlines()) or type(message).__name__
    print(f"jaxmatch: {kind}: {text}", file=sys.stderr)


def _use_compile_cache() -> None:
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxmatch"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return  # Without a cache, everything still works.
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 up, got {text!r}")
    return int(text)


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"expected a whole number under 2**32, got {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxmatch", description="Adaptive impedance matching in JAX.")
    parser.add_argument("--version", action="version", version=f"jaxmatch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="command")

    def command(name: str, summary: str) -> Any:
        return commands.add_parser(name, help=summary, description=summary).add_argument

    add = command("demo", "match the paper's scenarios with every solver")
    add("--scenarios", type=_count, default=9000, metavar="N", help="default: 9000")
    add("--seed", type=_seed, help="draw other scenarios than the documented ones")

    add = command("reproduce", "make every table and figure of the paper's results")
    add("--out", type=Path, required=True, metavar="DIR", help="for Markdown, JSON and PNG files")
    add("--model", default="compact", help=_MODEL_HELP + " (default: compact)")
    size = commands.choices["reproduce"].add_mutually_exclusive_group().add_argument
    size("--full", action="store_true", help="the paper's sizes: hours on a CPU, and resumable")
    size("--scenarios", type=_count, default=9000, metavar="N", help="fewer, for a quick look")
    add("--minutes", type=_count, default=60, metavar="N", help="with --full: the time on two "
        "cores that sets the size of the grid, and of SAPSO's 30 runs (60)")  # fmt: skip

    add = command("benchmark", "measure a fixed workload on this device, or compare two runs")
    add("--quick", action="store_true", help="fewer cases, and on a CPU fewer scenarios")
    add("-o", "--out", type=Path, metavar="FILE", help="the JSON to write (benchmark.json), or "
        "with --compare the picture (comparison.png)")  # fmt: skip
    add("--case", action="append", default=[], metavar="NAME", help="only this case; repeat it")
    add("--low-precision", action="store_true", help="also try TF32 and bfloat16 matmuls")
    add("--trace", type=Path, metavar="DIR", help="write a profiler trace of each case")
    add("--compare", type=Path, nargs=2, metavar=("A.json", "B.json"), help="two earlier runs")

    add = command("states", "list the states to measure, as a manifest that fit reads")
    add("controls", nargs="+", metavar="NAME=SETTINGS", help="L=128 for the words 0 to 127, "
        "C=0:0.5:10 for start:step:stop, coil=1,2,4 for a list, or V=0:15 for a continuous "
        "range")  # fmt: skip
    add("--count", type=_count, metavar="N", help="how many (default: enough for a model)")
    add("-o", "--out", type=Path, metavar="FILE", help="the CSV to write (default: print it)")

    add = command("fit", "make a model of a tuner from its sweeps")
    add("sweeps", type=Path, help="a folder of two-ports, a manifest, or a CSV, MDIF or CITI file")
    add("-o", "--out", type=Path, required=True, metavar="FILE", help="the model file to write")
    add(
        "--kind",
        default="auto",
        help="such as rational, table, switched, neural, compact or paper (default: auto)",
    )
    add("--levels", action="append", default=[], metavar="NAME=LEVELS", help="a stepped control: "
        "Cp=32 for 32 even levels over the measured range, Cp=0:0.5:10 for start:step:stop, or "
        "Cp=0.5,1.2,2.7; repeat it for each control")  # fmt: skip
    add("--delay", metavar="T1,T2", help="each port's one-way delay, such as 4.3ns,5.2ns "
        "(default: estimated)")  # fmt: skip
    add("--plot", type=Path, metavar="FILE", help=_ERROR_PLOT_HELP)
    add("--inverse", action="store_true", help="also train the inverse network, for solver ims")
    add("--steps", type=_count, metavar="N", help="a network's training steps")
    add("--checkpoint", type=Path, metavar="FILE", help="keeps and resumes a compact or paper fit")

    add = command("match", "find the settings for an antenna, or for a sensor's readings")
    add("model", help=_MODEL_HELP)
    add("data", type=Path, help="a one-port, or a CSV of frequency, reflection and present setting")
    add("-o", "--out", type=Path, metavar="FILE", help="the CSV to write (default: print it)")
    add("--plot", type=Path, metavar="FILE", help="a picture to write: .png, .pdf or .svg")
    add("--solver", choices=_SOLVERS, default="auto")
    add("--objective", choices=("reflection", "gain"), default="reflection")
    add("--limit", type=float, default=0.2, help="the |Gamma| under which a match is OK (0.2)")
    add("--noise", type=float, default=0.0, metavar="SIGMA", help="of the readings (default: 0)")
    add("--tolerance", type=float, default=0.0, metavar="SIGMA", help=_TOLERANCE_HELP + " (0)")
    add("--across", choices=("worst", "mean"), help="find one setting for all points, by this")
    add("--band", action="append", metavar="LOW:HIGH", help="only these points, such as "
        "1.71GHz:1785MHz; repeat it for several bands")  # fmt: skip

    add = command("track", "answer each reading on standard input with the next setting")
    commands.choices["track"].epilog = _TRACK_LINES
    add("model", help=_MODEL_HELP)
    add("--frequency", metavar="F", help="such as 14.2MHz; needed unless the model has only one")
    add("--reading", choices=("complex", "magnitude", "swr", "return-loss"), default="complex")
    add("--start", metavar="SETTING", help="that of the first reading, such as Cp=5,Cs=5 "
        "(default: the middle of each range)")  # fmt: skip
    add("--noise", type=float, default=0.01, metavar="SIGMA", help="of each reading (0.01)")
    add("--directivity", type=float, default=0.03, metavar="SIGMA", help="of the sensor's fixed "
        "errors (0.03)")  # fmt: skip
    add("--tolerance", type=float, default=0.02, metavar="SIGMA", help=_TOLERANCE_HELP + " (0.02)")
    add("--drift", type=float, default=0.0, metavar="SIGMA", help="of the load's move between "
        "readings, as the |Gamma| that it causes at a match (0)")  # fmt: skip
    add("--largest-load", type=float, default=1.0, metavar="GAMMA", help="a bound on the load (1)")
    add("--limit", type=float, default=0.2, help="the |Gamma| under which a match is OK (0.2)")

    add = command("info", "describe a model file")
    add("model", help=_MODEL_HELP)
    add("--plot", type=Path, metavar="FILE", help=_ERROR_PLOT_HELP)

    add = command("train", "train the bundled networks again; the same command resumes")
    add("kind", choices=("compact", "paper"))
    add("-o", "--out", type=Path, required=True, metavar="FILE", help="the model file to write")
    add("--network", choices=("both", "forward", "inverse"), default="both")
    add("--forward", metavar="MODEL", help="the model to invert (default: the bundled one)")
    recipes = "compact", "paper", "thorough", "published"
    add("--recipe", choices=recipes, help="default: the kind's")
    add("--steps", type=_count, metavar="N", help="stretch or shorten the recipe")
    add("--points", type=_count, default=501, metavar="N", help="along each control (501)")
    return parser
