"""The results that an unfinished report keeps, so that the same call resumes it."""

import hashlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmatch import __version__
from jaxmatch.io.tensors import Tensors, read_tensors, write_tensors

_KIND = "report progress"
_SUFFIX = ".progress"


@dataclass(frozen=True)
class KeptResults:
    """A folder of results. Each is named after all that it depends on, so none is misapplied."""

    folder: Path

    def recall(self, inputs: Any, compute: Callable[[], Mapping[str, Any]]) -> Tensors:
        """The arrays that `compute` makes from the pytree `inputs`: as kept, or new and kept."""
        path = self.folder / f"{_digest(inputs)}{_SUFFIX}"
        # A damaged file costs only the time to compute it again.
        with suppress(FileNotFoundError, ValueError):
            return read_tensors(path, _KIND, 1)[1]
        arrays = {name: np.asarray(value) for name, value in compute().items()}
        self.folder.mkdir(exist_ok=True)
        write_tensors(path, _KIND, 1, None, arrays)
        return arrays

    def clear(self) -> None:
        """Remove the results, and their folder unless something else is in it."""
        for path in self.folder.glob(f"*{_SUFFIX}"):
            path.unlink()
        with suppress(OSError):
            self.folder.rmdir()


def _digest(inputs: Any) -> str:
    leaves, structure = jax.tree.flatten(inputs)
    digest = hashlib.sha256(f"{__version__} {jax.default_backend()} {structure}".encode())
    for leaf in map(np.asarray, leaves):
        digest.update(f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes())
    return digest.hexdigest()[:32]
