"""A tuner that was calibrated over other ranges at each frequency is searched within those."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import struct

import jaxmatch as jm
from jaxmatch.backend.pairs import Pair
from jaxmatch.solvers.measured import MeasuredProblem
from jaxmatch.solvers.problem import Goal

# By frequency, the lowest and the highest settings. A probe is withdrawn at 1.
LOW_BOX, HIGH_BOX = np.array([[[0, 0, 1], [80, 1, 1]], [[66, 1, 0], [80, 1, 1]]], float)


def two_probes(frequency, controls, xp=np):
    size = 0.92 * xp.exp(-6 * xp.minimum(controls[..., 1], controls[..., 2]))
    turn = xp.exp(-4j * np.pi * frequency * controls[..., 0] / 3e11)
    through = 0.99j * xp.sqrt(1 - size**2) + 0 * turn
    entries = xp.stack([size * turn + 0.03, through, through, size / turn], axis=-1)
    return entries.reshape(*turn.shape, 2, 2)


@struct.dataclass
class Calibration:
    domain = jm.Domain(
        (2e9, 12e9), [jm.Control("x", 0, 80), jm.Control("low", 0, 1), jm.Control("high", 0, 1)]
    )

    def measured_setting(self, frequency, controls):
        box = jnp.array([LOW_BOX, HIGH_BOX])[jnp.int32(frequency > 7e9)]
        lower, upper = box[..., 0, :], box[..., 1, :]
        return jnp.where(controls < lower, lower, jnp.where(controls > upper, upper, controls))

    def s_params(self, frequency, controls):
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return two_probes(frequency, self.measured_setting(frequency, controls), jnp)


class Periodic(Calibration):
    def measured_setting(self, frequency, controls):
        return controls % jnp.array([[40.0, 2, 2]])


def test_every_load_that_a_measured_setting_matches_is_matched():
    rng = np.random.default_rng(0)
    frequency = np.repeat([2e9, 12e9], 200)
    controls = np.vstack([rng.uniform(*box, (200, 3)) for box in (LOW_BOX, HIGH_BOX)])
    controls[:, 1:] **= 3
    load = np.asarray(jm.recover_load(two_probes(frequency, controls), 0))
    result = jm.match_load(Calibration(), frequency, load)
    true = jm.input_reflection(two_probes(frequency, np.asarray(result.controls, float)), load)
    assert abs(true).max() < 0.02


@pytest.mark.parametrize(
    "model, frequency, box",
    [
        (Calibration(), 12e9, HIGH_BOX),
        (Calibration(), [2e9, 12e9], [[66, 1, 1], [80, 1, 1]]),
        (Periodic(), 2e9, [[0, 0, 0], [80, 1, 1]]),
    ],
)
def test_the_coordinates_span_what_every_frequency_knows(model, frequency, box):
    problem = MeasuredProblem(model, jnp.array(frequency), Pair.of(0), Goal())
    np.testing.assert_allclose(problem.setting(jnp.array([[0.0] * 3, [1.0] * 3])), box)
    np.testing.assert_array_equal(problem.unit(jnp.array(box, float))[0], 0)
