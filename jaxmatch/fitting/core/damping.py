"""The Levenberg-Marquardt loop: Gauss-Newton steps, damped until they lower the loss."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

Point = TypeVar("Point")

_MOST_TRIES = 8
# Under so much damping a step no longer moves anything.
_MOST_DAMPING = 1e3


class Schedule(NamedTuple):
    """The damping starts at `first`, and is divided by `down` after a step that gains.

    After one that does not, it is multiplied by `up`, and is at least `retry`.
    """

    first: float
    down: float
    up: float
    retry: float = 0.0


class Linearised(NamedTuple, Generic[Point]):
    """A problem near one point, which has this `loss`.

    `step(damping)` gives another point and its loss. A gain of `least_gain` or less ends the loop.
    """

    point: Point
    loss: float
    step: Callable[[float], tuple[Point, float]]
    least_gain: float


def levenberg_marquardt(
    linearise: Callable[[Point], Linearised[Point]], point: Point, steps: int, schedule: Schedule
) -> Point:
    """The point after at most so many steps. One whose loss is higher, or NaN, is never taken."""
    damping = schedule.first
    for _ in range(steps):
        point, loss, step, least_gain = linearise(point)
        gain = 0.0
        for _ in range(_MOST_TRIES):
            trial, trial_loss = step(damping)
            if trial_loss < loss:
                point, gain, damping = trial, loss - trial_loss, damping / schedule.down
                break
            damping = max(damping * schedule.up, schedule.retry)
            if damping >= _MOST_DAMPING:
                break
        if gain <= least_gain:
            break
    return point
