"""The matcher as C for a microcontroller.

The algorithms are the plain files in `c/`. An export copies those that a model needs, under the
chosen name, and adds the model's tables.
"""

from jaxmatch.domain import Model
from jaxmatch.firmware import source
from jaxmatch.firmware.folder import check_folder, write_folder
from jaxmatch.firmware.library import Library, checked_library
from jaxmatch.firmware.vectors import python_vectors
from jaxmatch.io.atomic import PathLike
from jaxmatch.match import LIMIT


def export_c(
    model: Model,
    folder: PathLike,
    name: str = "tuner",
    *,
    limit: float = LIMIT,
    tolerance: float | None = None,
    target: complex = 0,
) -> None:
    """Write `match_batch` and `match_load` for one model as C99, with the status.

    The library is `NAME.h` and `NAME.c`, with the headers that the latter includes. It uses float32
    and `math.h` alone, no heap and no state. `examples/` gets an example, and a self-test with
    Python's answers. An earlier export of that name is replaced; no other file ever is.

    Args:
        model: A rational, neural or switched model, from `fit`, `load_model` or `reverse`.
        folder: Where the files go. It is made if need be.
        name: The prefix of every file and public name, so that several exports can share a program.
        limit: The |Γ| under which a match complies.
        tolerance: σ of the relative error of a unit's parts against the model's.
        target: The reflection that port 1 should present, as in `match_batch`.

    Examples:
        >>> import pathlib, jaxmatch as jm
        >>> jm.export_c(jm.load_model("compact"), "firmware", name="antenna")
        >>> sorted(path.name for path in pathlib.Path("firmware").rglob("*.c"))
        ['antenna.c', 'antenna_example.c', 'antenna_self_test.c']
    """
    export(checked_library(model, limit, tolerance, target), folder, name)


def export(library: Library, folder: PathLike, name: str) -> None:
    """Write a library, with its examples."""
    source.check_name(name)
    files = source.library_files(library, name)
    # Before the vectors, for which the matcher has to compile.
    check_folder(folder, name, files)
    write_folder(folder, name, files | source.example_files(python_vectors(library), name))
