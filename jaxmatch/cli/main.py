"""Runs a command, and turns its warnings and errors into single lines."""

import codecs
import importlib
import os
import sys
import unicodedata
import warnings
from collections.abc import Sequence

from jaxmatch.cli.arguments import make_parser
from jaxmatch.cli.cache import UNREADABLE_ENTRY, mend_cache, use_compile_cache
from jaxmatch.cli.interrupts import INTERRUPTED, exit_on_interrupt, lost_interrupts_repeated

# Units keep a spelling that the readers know.
_SPELLINGS = {"Γ": "Gamma", "σ": "sigma", "Ω": "ohm", "μ": "u", "°": "deg", "×": "x", "±": "+/-"}
_SPELLINGS |= {"−": "-", "–": "-"}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    interrupted = _line("error", "interrupted")
    codecs.register_error("jaxmatch.spell", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="jaxmatch.spell")
    try:
        options = make_parser().parse_args(arguments)
        with warnings.catch_warnings(), lost_interrupts_repeated():
            warnings.simplefilter("default", UserWarning)
            warnings.filterwarnings("always", UNREADABLE_ENTRY)
            warnings.showwarning = _show_warning
            with exit_on_interrupt(interrupted):
                use_compile_cache()
                command = importlib.import_module(f"jaxmatch.cli.{options.command}")
            command.run(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, MemoryError) as error:
        print(_line("error", error), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(interrupted, file=sys.stderr)
        return INTERRUPTED
    return 0


def _line(kind: str, message: object) -> str:
    text = " ".join(str(message).splitlines()) or type(message).__name__
    return f"jaxmatch: {kind}: {text}"


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not mend_cache(str(message)):
        print(_line("warning", message), file=sys.stderr)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """Stand-ins for what the output's encoding lacks, as that of redirected output on Windows."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    plain = unicodedata.normalize("NFKC", error.object[error.start : error.end])
    spelled = plain.translate(str.maketrans(_SPELLINGS))
    return spelled.encode("ascii", "backslashreplace").decode(), error.end
