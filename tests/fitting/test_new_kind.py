"""A kind of model is a class, a fit and one entry of `KINDS`. All else follows."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

import jaxmatch as jm
from jaxmatch.cli.main import main
from jaxmatch.fitting import kinds
from jaxmatch.fitting.job import Fit
from jaxmatch.models.accuracy import Accuracy
from jaxmatch.models.cables import Cables
from jaxmatch.models.fitted import FittedModel
from jaxmatch.models.neural import TrainedNetwork
from tests.helpers import Reactance


@struct.dataclass
class Toy(FittedModel):
    kind: ClassVar[str] = "toy"

    scale: jax.Array
    accuracy: Accuracy
    domain: jm.Domain = struct.field(pytree_node=False)
    inverse: TrainedNetwork | None = None
    cables: Cables | None = None

    def s_params(self, frequency, controls):
        return Reactance(self.scale).s_params(frequency, controls)

    def describe(self):
        return f"toy of scale {self.scale:.3g}"


def fit_toy(job):
    s, x = job.bare.s, job.bare.controls[:, 0]
    scale = (2 * s[:, 0, 0] / s[:, 1, 0]).imag @ x / (x @ x)
    accuracy = Accuracy(jnp.float32(1e-3), jnp.float32(1e-3))
    return Fit(Toy(jnp.float32(scale), accuracy, job.domain), final=True)


def test_a_toy_kind_is_fitted_saved_loaded_described_and_matched(monkeypatch, tmp_path, capsys):
    monkeypatch.setitem(kinds.KINDS, "toy", kinds.Kind(Toy, fit_toy, goes_first=lambda *_: True))
    for x in (-2, 0.5, 2):
        z = 0.7j * x
        s = (np.array([z, 2, 2, z]) / (z + 2)).view(float)
        lines = [[hertz, *s] for hertz in np.linspace(1e9, 1.1e9, 6)]
        np.savetxt(tmp_path / f"x={x}.s2p", lines, header="Hz S RI R 50")
    assert isinstance(jm.fit(jm.read_sweep(tmp_path)), Toy)

    path = str(tmp_path / "toy.safetensors")
    assert main(["fit", str(tmp_path), "--kind", "toy", "-o", path]) == 0
    capsys.readouterr()
    assert main(["info", path]) == 0
    assert "toy of scale 0.7" in capsys.readouterr().out

    result = jm.match_load(jm.load_model(path), 1e9, 0.7j / (2 + 0.7j), solver="grid")
    np.testing.assert_allclose(result.controls, [-1], atol=0.03)
    assert result.status == jm.Status.OK and result.gamma_error >= 3e-3

    assert main(["fit", str(tmp_path), "--kind", "typo", "-o", path]) == 1
    assert "'toy', " in capsys.readouterr().err
