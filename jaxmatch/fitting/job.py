"""What the fit of each kind of model is given, and what it hands back."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax.sharding import Mesh

from jaxmatch.domain import Domain
from jaxmatch.fitting.delays import Delays
from jaxmatch.measurements import Sweep
from jaxmatch.models.fitted import FittedModel

# (activity, parts done, parts in all)
Progress = Callable[[str, int, int], None]


class Job(NamedTuple):
    """A sweep that is ready to be fitted.

    Attributes:
        sweep: The measurements in a fixed order, without the states that were set aside.
        bare: The same rows with the delays taken out. A model of these, given
            `delays.cables()`, is a model of `sweep`.
        domain: The band and the controls, with their levels.
        delays: What is known of the cables.
        key: Seeds whatever is random.
        steps: A network's training steps, if the user chose them.
        mesh: The devices to train on.
        progress: Where to report.
    """

    sweep: Sweep
    bare: Sweep
    domain: Domain
    delays: Delays
    key: jax.Array
    steps: int | None
    mesh: Mesh
    progress: Progress


class Fit(NamedTuple):
    """A model with its accuracy.

    Attributes:
        model: The model.
        final: Whether no later kind could do better, as when the residuals are noise.
        cautions: What to warn the user of, if this model is the one returned.
    """

    model: FittedModel
    final: bool = False
    cautions: tuple[str, ...] = ()
