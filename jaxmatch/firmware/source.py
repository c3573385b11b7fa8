"""The text of an export's files."""

import math
import re
import string
from collections.abc import Iterable
from importlib.resources import files
from typing import Any

import numpy as np

from jaxmatch.firmware.library import Library
from jaxmatch.firmware.vectors import Vectors

_LONGEST_NAME = 40
# With the folder on the include path, NAME.h would hide a header of the C library.
_SYSTEM_HEADERS = re.compile(
    r"(?i)alloca|assert|complex|ctype|endian|errno|features|fenv|float|ieeefp|inttypes|limits|"
    r"locale|math|newlib|reent|setjmp|signal|strings?|tgmath|threads|time|unistd|[uw]char|wctype|"
    r"std(align|arg|atomic|bool|def|int|io|lib|noreturn)"
)
# C99 promises no string over 4095 bytes.
_LONGEST_TEXT = 1000
# No quote, backslash, trigraph or comment can be made of these.
_PLAIN = frozenset((string.ascii_letters + string.digits + " _.,:+-=()[]%").encode())
_C_TYPES = {"f": "float", "c": "tuner_complex", "i": "int", "u": "unsigned char"}
_ON_A_LINE = {"f": 6, "c": 2, "i": 12, "u": 19}

_VECTOR = """\
/* Readings of random loads, and what Python made of them. */

typedef struct {
    float frequency;
    tuner_complex gamma_in;
    float present[TUNER_CONTROLS];
    float load_slack; /* How far rounding may move the recovered load. */
    tuner_result python;
} Vector;

"""


def check_name(name: object) -> None:
    """Refuse a prefix that would not make sound names of files and functions."""
    pattern = rf"[A-Za-z][A-Za-z0-9_]{{0,{_LONGEST_NAME - 1}}}"
    if not isinstance(name, str) or not re.fullmatch(pattern, name):
        raise ValueError(
            f"name must be a C identifier: a letter, and then up to {_LONGEST_NAME - 1} letters, "
            f"digits or underscores, in ASCII; got {name!a}"
        )
    if _SYSTEM_HEADERS.fullmatch(name):
        raise ValueError(f"name {name!r} would hide the C library's {name.lower()}.h: take another")


def library_files(library: Library, name: str) -> dict[str, str]:
    """The text of each file at the top of the folder, by its name."""
    sources = ["tuner.h", "tuner.c", *(f"tuner_{part}.h" for part in library.parts)]
    texts = {path: _packaged(path) for path in sources}
    lines = [_definition(key, value) for key, value in library.tables.items()]
    texts["tuner_tables.h"] = "/* The model, and the plan of its search. */\n\n" + "".join(lines)
    named = _renamed(texts, name)
    # Last, so that the user's own words are not renamed.
    named[f"{name}.h"] = named[f"{name}.h"].replace("/* DOMAIN */\n", _domain(library, name))
    return named


def example_files(vectors: Vectors, name: str) -> dict[str, str]:
    """The same for the files in examples/."""
    python = vectors.python
    answers = python.controls, python.gamma, python.gamma_load, python.gamma_error, python.gain
    readings = zip(*vectors[:-1], strict=True)
    rows = [
        f"    {{{', '.join(map(_literal, reading))},\n     {_braced(answer)}}},\n"
        for reading, answer in zip(readings, zip(*answers, python.status, strict=True), strict=True)
    ]
    paths = "examples/tuner_example.c", "examples/tuner_self_test.c"
    table = f"{_VECTOR}static const Vector VECTORS[] = {{\n{''.join(rows)}}};\n"
    texts = {path: _packaged(path) for path in paths} | {"examples/tuner_vectors.h": table}
    return _renamed(texts, name)


def table_bytes(library: Library) -> int:
    """The size of all the arrays, on a chip whose `int` has 32 bits."""
    arrays = [value for value in library.tables.values() if isinstance(value, np.ndarray)]
    return sum(each.size * {"c": 8, "u": 1}.get(each.dtype.kind, 4) for each in arrays)


def _packaged(path: str) -> str:
    return (files("jaxmatch.firmware") / "c" / path).read_text("utf-8")


def _renamed(texts: dict[str, str], name: str) -> dict[str, str]:
    def renamed(text: str) -> str:
        prefixes = {"tuner": name, "TUNER": name.upper()}
        return re.sub(r"\b(tuner|TUNER)(?=_|\.[ch]\b)", lambda found: prefixes[found[0]], text)

    return {renamed(path): renamed(text) for path, text in texts.items()}


def _domain(library: Library, name: str) -> str:
    domain, options = library.model.domain, library.options
    macros = {
        "CONTROLS": str(len(domain.controls)),
        "NAMES": _strings(domain.names),
        "UNITS": _strings(control.unit for control in domain.controls),
        "LOWER": _literal(domain.lower),
        "UPPER": _literal(domain.upper),
        "LOWEST_HZ": _literal(domain.band[0]),
        "HIGHEST_HZ": _literal(domain.band[1]),
    }
    fixed = {
        "LIMIT": _literal(options["limit"]),
        "TOLERANCE": _literal(options["tolerance"] or 0.0),
        "TARGET": _literal(options["target"]),
    }
    first, second = (
        "".join(f"#define {name.upper()}_{key} {value}\n" for key, value in each.items())
        for each in (macros, fixed)
    )
    return f"{first}\n/* These were fixed by the export. To change one, export again. */\n{second}"


def _definition(key: str, value: Any) -> str:
    if not isinstance(value, np.ndarray):
        return f"#define {key} {value if isinstance(value, str) else _literal(value)}\n"
    kind = value.dtype.kind
    if value.ndim == 0:
        return f"static const {_C_TYPES[kind]} {key} = {_literal(value)};\n"
    # C has no empty arrays.
    flat = value.ravel() if value.size else np.zeros(1, value.dtype)
    entries = list(map(_float if kind == "f" else _literal, flat))
    step = _ON_A_LINE[kind]
    lines = [", ".join(entries[first : first + step]) for first in range(0, len(entries), step)]
    body = lines[0] if len(lines) == 1 else "".join(f"\n    {line}," for line in lines) + "\n"
    return f"static const {_C_TYPES[kind]} {key}[{len(entries)}] = {{{body}}};\n"


def _literal(value: Any) -> str:
    """A number or a vector."""
    value = np.asarray(value)
    if value.ndim:
        return _braced(value)
    if value.dtype.kind == "c":
        return _braced([value.real, value.imag])
    return _float(value) if value.dtype.kind == "f" else str(int(value))


def _float(value: Any) -> str:
    """The fewest digits that give the same float32. `str` would follow NumPy's print options."""
    single = np.float32(value)
    if not math.isfinite(single):
        raise ValueError("cannot export this model: its answers in Python are not finite")
    if single == 0 or 1e-3 <= abs(single) < 1e6:
        return np.format_float_positional(single, trim="0") + "f"
    return np.format_float_scientific(single, trim="0") + "f"


def _braced(values: Iterable[Any]) -> str:
    return f"{{{', '.join(map(_literal, values))}}}"


def _strings(texts: Iterable[str]) -> str:
    """Any texts as C strings in UTF-8. They go nowhere else: into no comment and no identifier."""
    encoded = (str(text)[:_LONGEST_TEXT].encode("utf-8", "replace") for text in texts)
    escaped = ("".join(chr(b) if b in _PLAIN else f"\\{b:03o}" for b in each) for each in encoded)
    return "{" + ", ".join(f'"{each}"' for each in escaped) + "}"
