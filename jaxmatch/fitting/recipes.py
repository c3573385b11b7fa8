"""How a network is trained: the optimiser, the loss and the schedule."""

from dataclasses import dataclass, replace
from functools import partial

from jaxmatch.fitting.datasets import check_rows

# Steps are counted in int32.
_MOST_STEPS = 2**31 - 1


@dataclass(frozen=True)
class Phase:
    """A stretch of training with its own learning-rate schedule.

    Attributes:
        steps: Optimiser steps.
        learning_rate: The peak rate.
        width: No layer is wider than this during the phase; None for the full widths. A
            narrow network is cheap to train, and the next phase grows it.
        recovery_weight: For RECBM-Net: adds this much of |error of S11| / (|S12 S21| + 0.01)
            to the loss, which is about the error of a recovered load.
        flat_boost: SOAP steps further along flat directions, as their gradient's square to minus
            this power. A network that has been grown gains from 0.25; a random one loses.
    """

    steps: int
    learning_rate: float
    width: int | None = None
    recovery_weight: float = 0.0
    flat_boost: float = 0.0


@dataclass(frozen=True)
class Recipe:
    """The settings of a training run.

    Attributes:
        phases: What is run, in order. The last one has the full widths.
        optimizer: "soap" or "adam". For any other, give `fit` an Optax `optimizer`.
        loss: "mse"; "distance", the mean length of a row's error, which a few hard rows cannot
            dominate; or, for an inverse, "reflection": the |Γ| that the error would cause.
        batch_size: Rows per step, drawn with replacement and shared out over the devices. If
            it is the number of training rows, every step takes each of them once.
        decay_power: The rate falls as (1 - step / steps) to this power, after a short warm-up.
            Zero keeps it constant from the first step.
        momentum: The optimiser's first decay rate.
        weight_decay: Decoupled weight decay.
        refresh_every: Steps between SOAP's eigendecompositions.
        opaque_emphasis: Rows are weighted by (|S12 S21| + 0.01) to minus this power, because
            errors cost most where the tuner is nearly opaque.
        validation_share: The share of the data that is held out.
        relative_weight: Adds this much of each output's relative error to the loss. With
            "reflection" it is relative to the setting's distance from its lower end, and counts
            logarithmically.
    """

    phases: tuple[Phase, ...]
    optimizer: str = "soap"
    loss: str = "distance"
    batch_size: int = 512
    decay_power: float = 3.0
    momentum: float = 0.99
    weight_decay: float = 0.0
    refresh_every: int = 30
    opaque_emphasis: float = 0.0
    validation_share: float = 0.2
    relative_weight: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "phases", tuple(self.phases))
        if self.optimizer not in ("soap", "adam"):
            raise ValueError(
                f"optimizer must be 'soap' or 'adam', got {self.optimizer!r}; one of Optax goes to "
                "fit itself, as optimizer="
            )
        if self.loss not in ("mse", "distance", "reflection"):
            raise ValueError(f"loss must be 'mse', 'distance' or 'reflection', got {self.loss!r}")
        if not self.phases or self.phases[-1].width is not None:
            raise ValueError("a recipe needs a last phase with the full widths (width=None)")
        if min(self.batch_size, self.refresh_every, *(p.steps for p in self.phases)) < 1:
            raise ValueError("steps, batch_size and refresh_every must be at least 1")
        check_steps(self.steps)
        check_rows(self.batch_size, "a batch")
        if not 0 < self.validation_share < 1:
            raise ValueError(f"validation_share must be in (0, 1), got {self.validation_share}")

    @property
    def steps(self) -> int:
        """The steps of all phases."""
        return sum(phase.steps for phase in self.phases)

    def lasting(self, steps: int) -> "Recipe":
        """The same recipe, with its phases scaled to about this many steps in all."""
        check_steps(steps)
        scaled = (max(1, round(phase.steps * steps / self.steps)) for phase in self.phases)
        phases = map(lambda phase, count: replace(phase, steps=count), self.phases, scaled)
        return replace(self, phases=tuple(phases))


def check_steps(steps: int) -> None:
    """Refuse a length that no training can have."""
    if not 1 <= steps <= _MOST_STEPS:
        raise ValueError(f"steps must be at least 1 and at most {_MOST_STEPS:,}, got {steps}")


def _as_published(epochs: int, learning_rate: float) -> Recipe:
    steps_per_epoch = -(-int(0.8 * 26 * 501 * 501) // 512)
    phase = Phase(epochs * steps_per_epoch, learning_rate)
    return Recipe((phase,), "adam", "mse", decay_power=0.0, momentum=0.9)


_growing = partial(Recipe, batch_size=1024, decay_power=2.0, refresh_every=50)
_thorough = partial(Recipe, batch_size=1024, decay_power=1.0, momentum=0.97, refresh_every=100)

# A checkpoint resumes only under its own recipe, so a retuned one needs a new name.
FORWARD_RECIPES = {
    "compact": Recipe((Phase(300_000, 5e-3),), momentum=0.97, opaque_emphasis=0.5),
    "paper": _growing(
        (
            Phase(30_000, 2e-3, 64, recovery_weight=0.15),
            Phase(30_000, 6e-4, 128, recovery_weight=0.15),
            Phase(30_000, 3e-4, 256, recovery_weight=0.15),
            Phase(300, 1e-5, recovery_weight=0.15),
        ),
        opaque_emphasis=0.4,
    ),
    "thorough": _thorough(
        (
            Phase(20_000, 2e-3, 64, recovery_weight=0.1),
            Phase(25_000, 3e-3, 128, recovery_weight=0.1, flat_boost=0.25),
            Phase(18_000, 2.5e-3, 256, recovery_weight=0.1, flat_boost=0.25),
            Phase(10_000, 2e-3, 512, recovery_weight=0.1, flat_boost=0.25),
            Phase(6_000, 1.5e-3, recovery_weight=0.1, flat_boost=0.25),
            Phase(6_000, 1.2e-3, recovery_weight=0.6, flat_boost=0.25),
        ),
        opaque_emphasis=0.2,
        relative_weight=0.2,
    ),
    "published": _as_published(8000, 5e-8),
}

INVERSE_RECIPES = {
    "compact": Recipe((Phase(80_000, 5e-3),), loss="reflection", momentum=0.97),
    "paper": _growing(
        (Phase(15_000, 2e-3, 64), Phase(10_000, 6e-4, 128), Phase(200, 1e-5)), loss="reflection"
    ),
    "thorough": _thorough(
        (
            Phase(20_000, 2e-3, 64),
            Phase(35_000, 3e-3, 128, flat_boost=0.25),
            Phase(14_000, 2.5e-3, 256, flat_boost=0.25),
            Phase(600, 2e-4, flat_boost=0.25),
        ),
        loss="reflection",
        relative_weight=0.5,
    ),
    "published": _as_published(3000, 2e-5),
}
