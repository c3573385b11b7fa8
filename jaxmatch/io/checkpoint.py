"""Training checkpoints."""

from collections.abc import Callable

import jax
import numpy as np

from jaxmatch.fitting.neural.training import Identity, TrainState
from jaxmatch.io.atomic import PathLike
from jaxmatch.io.tensors import read_tensors, write_tensors

FORMAT_VERSION = 1


def save_checkpoint(path: PathLike, identity: Identity, state: TrainState) -> None:
    """Store a run's state."""
    tensors = {f"{index:04d}": leaf for index, leaf in enumerate(jax.tree.leaves(state))}
    description = {**identity._asdict(), "step": int(state.step)}
    write_tensors(path, "checkpoint", FORMAT_VERSION, description, tensors)


def load_checkpoint(
    path: PathLike, identity: Identity, blank: Callable[[int], TrainState]
) -> TrainState:
    """The stored state of this run. `blank(step)` has the shapes at that step."""
    description, tensors = read_tensors(path, "checkpoint", FORMAT_VERSION)
    if description["settings"] != identity.settings or not np.allclose(
        description["sample"], identity.sample, rtol=0, atol=2e-5
    ):
        raise ValueError(
            f"{path} is the checkpoint of another run (its data, network, recipe or key differ): "
            "repeat that run's arguments, or choose another checkpoint file"
        )
    structure = jax.tree.structure(blank(description["step"]))
    return jax.tree.unflatten(structure, [tensors[name] for name in sorted(tensors)])
