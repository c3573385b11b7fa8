"""A user's Flax module and Optax optimiser train, resume, save and load as ours do."""

import shutil

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from scipy import special

import jaxmatch as jm
from jaxmatch.fitting.neural import growth
from jaxmatch.fitting.neural.optimizers import make_optimizer
from jaxmatch.models.modules import own_module
from jaxmatch.models.network import ACTIVATIONS, Network
from tests.fitting.modules import Plain, Regularised, Stateful
from tests.fitting.test_training import interrupt_at
from tests.helpers import DATA, Reactance, mae, numpy_gamma, numpy_s

# Its state holds a random key.
NOISY = optax.chain(optax.adam(2e-2), optax.add_noise(1e-10, 0, 0))
FREQUENCY, SETTINGS = np.full(5, 2e9), np.linspace(-3, 3, 5)[:, None]
SCALED = np.column_stack([0 * FREQUENCY, SETTINGS / 4]).astype(np.float32)


@pytest.fixture(scope="module")
def sweep():
    return jm.grid_sweep(Reactance(), 3, 60)


@pytest.fixture(scope="module")
def regularised(sweep):
    return jm.fit(sweep, Regularised(), optimizer=NOISY, steps=200)


def as_s(outputs):
    return np.asarray(outputs, float).view(complex).reshape(-1, 2, 2)


def test_a_linen_module_learns_and_its_weights_are_flaxs_own(sweep, tmp_path):
    model = jm.fit(sweep, Plain([16, 16, 8]), steps=1500)
    assert mae(model, jm.grid_sweep(Reactance(), 3, 97)) < 1e-2
    assert "Plain" in repr(model) and model.network.history[-1, 0] == 1500
    theirs = Plain([16, 16, 8]).apply({"params": model.network.params}, SCALED)
    np.testing.assert_allclose(model.s_params(FREQUENCY, SETTINGS), as_s(theirs), atol=1e-5)

    path = tmp_path / "model"
    jm.save_model(model, path)
    chex.assert_trees_all_equal(jm.load_model(path, Plain([16, 16, 8])), model)
    for module, message in (
        (None, r"no code: .* module=Plain\("),
        (Plain([16, 17, 8]), r"Dense_1.bias is \(16,\) in the file and \(17,\)"),
        (Plain([16, 16, 8], nn.relu), "computes something else"),
        (Plain([16, 16, 2]), r"outputs \(N, 8\)"),
    ):
        with pytest.raises(ValueError, match=message):
            jm.load_model(path, module)
    with pytest.raises(ValueError, match="no module of your own"):
        jm.load_model("compact", Plain([8]))


def test_batch_statistics_are_learnt_constants_stay_and_dropout_ends(regularised, sweep):
    network = regularised.network
    scaled = np.column_stack([sweep.frequency / 1e9 - 2, sweep.controls / 4])
    waves = np.sin(scaled @ np.asarray(network.state["constants"]["tones"])) + 3
    statistics = network.state["batch_stats"]["BatchNorm_0"]
    np.testing.assert_allclose(statistics["mean"], waves.mean(axis=0), atol=0.15)
    theirs = Regularised().apply({"params": network.params, **network.state}, SCALED, train=False)
    np.testing.assert_allclose(regularised.s_params(FREQUENCY, SETTINGS), as_s(theirs), atol=1e-5)


@pytest.mark.parametrize("make", [Regularised, lambda: Stateful(2, 8)], ids=["linen", "nnx"])
def test_dropout_follows_the_key_in_training(make):
    module, rows = own_module(make()), np.tile(SCALED, (20, 1))
    variables = module.initial(rows, jax.random.key(0))
    outputs = jax.jit(lambda seed: module.train(variables, rows, jax.random.key(seed))[0])
    assert (outputs(1) == outputs(1)).all() and (outputs(1) != outputs(2)).any()


def test_a_run_resumes_but_not_with_another_module_or_optimizer(
    sweep, regularised, tmp_path, monkeypatch
):
    options = {"steps": 200, "checkpoint": tmp_path / "run"}
    interrupt_at(monkeypatch, 40)
    with pytest.raises(KeyboardInterrupt):
        jm.fit(sweep, Regularised(), optimizer=NOISY, **options)
    resumed = jm.fit(sweep, Regularised(), optimizer=NOISY, **options)
    chex.assert_trees_all_equal(resumed, regularised)
    slower = optax.chain(optax.adam(1e-2), optax.add_noise(1e-10, 0, 0))
    with pytest.raises(ValueError, match="another run"):
        jm.fit(sweep, Regularised(), optimizer=slower, **options)


@pytest.mark.smoke
def test_a_version_2_checkpoint_still_resumes(sweep, regularised, tmp_path, monkeypatch):
    path = shutil.copy(DATA / "format_3" / "module.checkpoint", tmp_path)
    interrupt_at(monkeypatch, 160)  # A run that began again would pass this step, and stop.
    resumed = jm.fit(sweep, Regularised(), optimizer=NOISY, steps=200, checkpoint=path)
    np.testing.assert_allclose(resumed.network.history, regularised.network.history, rtol=0.1)


def test_an_nnx_inverse_matches_is_saved_and_leaves_the_users_module_alone(regularised, tmp_path):
    module = Stateful(3, 1)
    before = jax.tree.map(np.array, nnx.to_pure_dict(nnx.state(module, nnx.Not(nnx.RngState))))
    optimizer = optax.adam(optax.cosine_decay_schedule(3e-2, 600))
    inverse = jm.fit_inverse(Reactance(), module, optimizer=optimizer, steps=600).inverse
    chex.assert_trees_all_equal(nnx.to_pure_dict(nnx.state(module, nnx.Not(nnx.RngState))), before)
    assert not module.layers.layers[3].deterministic
    loads = np.linspace(-1j, 1j, 9) / (1 + np.linspace(-1j, 1j, 9))
    features = np.column_stack([np.full(9, 2e9), loads.real, loads.imag])
    assert abs(numpy_gamma(numpy_s(Reactance(), 2e9, inverse(features)), loads)).max() < 0.1

    model, path = regularised.replace(inverse=inverse), tmp_path / "model"
    jm.save_model(model, path)
    loaded = jm.load_model(path, Regularised(), inverse=Stateful(3, 1, seed=5))
    chex.assert_trees_all_equal(loaded, model)
    with pytest.raises(ValueError, match="inverse="):
        jm.load_model(path, Regularised())


def test_an_optimizer_sees_flaxs_names_and_may_search_a_line():
    def masked(params):
        return {name: {"kernel": True, "bias": False} for name in params}

    def loss(layers):
        return jnp.sum((layers[0] - 3) ** 2)

    def stepped(own):
        layers = (jnp.ones((3, 2)),)
        optimizer = make_optimizer(None, None, own)
        value, gradients = jax.value_and_grad(loss)(layers)
        state = optimizer.init(layers)
        return (
            layers[0] + optimizer.update(gradients, state, layers, value=value, value_fn=loss)[0][0]
        )

    decayed = jax.jit(stepped, static_argnums=0)(optax.adamw(1, weight_decay=1, mask=masked))
    np.testing.assert_allclose(decayed, [[1, 1], [1, 1], [2, 2]], atol=1e-4)
    search = optax.chain(
        optax.sgd(1), optax.scale_by_backtracking_linesearch(5, decrease_factor=0.5)
    )
    np.testing.assert_allclose(jax.jit(stepped, static_argnums=0)(search), 3)


class AlwaysDrops(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dropout(0.5, deterministic=False)(nn.Dense(8)(x))


class Sows(nn.Module):
    @nn.compact
    def __call__(self, x):
        self.sow("losses", "size", x.sum())
        return nn.Dense(8)(x)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (Plain([4]), {}, r"outputs \(N, 8\), but"),
        (Plain, {}, "not its class"),
        (jnp.sin, {}, "or a Flax module"),
        (AlwaysDrops(), {}, "named train or"),
        (Sows(), {}, "sow"),
        (Plain([8]), {"recipe": "paper"}, "widens an Architecture"),
        (Plain([8]), {"optimizer": "adam"}, r"optax\.adam"),
        ("auto", {"optimizer": NOISY}, "optimizer and checkpoint are for"),
    ],
)
def test_what_cannot_be_trained_is_refused_with_its_cause(sweep, kind, options, message):
    with pytest.raises(ValueError, match=message):
        jm.fit(sweep, kind, **options)


def test_each_activation_is_its_formula_and_survives_saving(compact, tmp_path):
    x = np.linspace(-3, 3, 13, dtype=np.float32)
    formulas = {
        "relu": x.clip(0),
        "silu": x * special.expit(x),
        "tanh": np.tanh(x),
        "sigmoid": special.expit(x),
        "gelu": x / 2 * (1 + np.tanh(np.sqrt(2 / np.pi) * (x + 0.044715 * x**3))),
        "elu": np.where(x > 0, x, np.expm1(x)),
        "softplus": np.logaddexp(x, 0),
        "leaky_relu": np.where(x > 0, x, 0.01 * x),
        "sin": np.sin(x),
    }
    shapes = {name: jm.Architecture((64,) * 4, name) for name in ACTIVATIONS}
    unit = growth.to_params((np.array([[1], [0]], np.float32),) * 2)

    @jax.jit
    def outputs(x):
        networks = {name: Network(jm.Architecture((1,), name), 1) for name in ACTIVATIONS}
        return {name: each.apply({"params": unit}, x)[:, 0] for name, each in networks.items()}

    chex.assert_trees_all_close(outputs(x[:, None]), formulas, atol=1e-6)
    for shape in shapes.values():
        model = compact.replace(network=compact.network.replace(architecture=shape))
        jm.save_model(model, tmp_path / "model")
        assert jm.load_model(tmp_path / "model").network.architecture == shape


def test_widening_keeps_a_neuron_that_is_always_negative_unless_it_is_rectified():
    narrow, wide = (jm.Architecture((width,), "tanh") for width in (2, 4))
    layers = np.array([[1, 1], [0, -2]], np.float32), np.array([[1], [1], [0]], np.float32)
    inputs = SCALED[:, 1:]
    first, last = growth.widen(layers, narrow, wide, inputs)
    found = np.tanh(inputs @ first[:1] + first[1]) @ last[:-1]
    np.testing.assert_allclose(found, np.tanh(inputs) + np.tanh(inputs - 2), atol=1e-3)
