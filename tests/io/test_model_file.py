import dataclasses
import pickle

import chex
import jax
import numpy as np
import pytest
import safetensors.numpy

import jaxmatch as jm
from jaxmatch.circuits import Capacitor, Inductor, Tunable, ladder, series, shunt
from jaxmatch.io import atomic, tensors
from tests.fitting.modules import Regularised, Stateful
from tests.helpers import DATA, mae, wrapped


@pytest.mark.smoke
@pytest.mark.parametrize("name", ["compact", "rational"])
def test_a_saved_model_comes_back_whole(request, tmp_path, name):
    model = request.getfixturevalue(name)
    jm.save_model(model, tmp_path / "µ model")
    chex.assert_trees_all_equal(jm.load_model(tmp_path / "µ model"), model)


@pytest.mark.smoke
@pytest.mark.parametrize("name", ["neural", "rational", "warped"])
def test_version_1_files_still_give_their_values(name):
    model = jm.load_model(DATA / "format_1" / f"{name}.safetensors")
    with np.load(DATA / "format_1" / f"{name}.npz") as stored:
        s = model.s_params(stored["frequency"], stored["controls"])
        np.testing.assert_allclose(s, stored["s"], atol=1e-5)
        assert repr(model) == stored["description"]
        if name == "neural":
            np.testing.assert_allclose(
                model.inverse(stored["loads"]), stored["settings"], atol=1e-5
            )


@pytest.mark.smoke
@pytest.mark.parametrize("name", ["cabled", "network", "table", "gap", "switched"])
def test_version_2_files_still_give_their_values_and_come_back_whole(name, tmp_path):
    model = jm.load_model(DATA / "format_2" / f"{name}.safetensors")
    with np.load(DATA / "format_2" / f"{name}.npz") as stored:
        place = stored["frequency"], stored["controls"]
        s, sigma = jax.jit(lambda m, *at: (m.s_params(*at), m.accuracy.sigma_at(*at)))(
            model, *place
        )
        np.testing.assert_allclose(s, stored["s"], atol=1e-5)
        np.testing.assert_allclose(sigma, stored["sigma"], rtol=1e-3)
        assert repr(model) == stored["description"]
    assert (model.accuracy.set_aside is not None) == (name == "cabled")
    jm.save_model(model, tmp_path / "model")
    chex.assert_trees_all_equal(jm.load_model(tmp_path / "model"), model)


@pytest.mark.smoke
@pytest.mark.parametrize("name", ["module", "rounded", "coupled"])
def test_version_3_files_still_give_their_values(name):
    modules = {"module": Regularised(), "inverse": Stateful(3, 1)} if name == "module" else {}
    model = jm.load_model(DATA / "format_3" / f"{name}.safetensors", **modules)
    with np.load(DATA / "format_3" / f"{name}.npz") as stored:
        both = jax.jit(lambda m, *at: (m.s_params(*at), m.accuracy.sigma_at(*at)))
        s, sigma = both(model, stored["frequency"], stored["controls"])
        np.testing.assert_allclose(s, stored["s"], atol=1e-5)
        np.testing.assert_allclose(sigma, stored["sigma"], rtol=1e-3)
        assert repr(model) == stored["description"]
        if modules:
            settings = model.inverse(stored["loads"])
            np.testing.assert_allclose(settings, stored["settings"], atol=1e-5)
    assert model.accuracy.survey is not None


def test_a_switched_model_holds_its_network_once_and_its_file_is_as_released(tmp_path):
    path = DATA / "format_2" / "switched.safetensors"
    model = jm.load_model(path)
    assert sum(leaf is model.network.matrix for leaf in jax.tree.leaves(model)) == 1
    other = model.network.replace(matrix=model.network.matrix / 2)
    assert model.replace(network=other).accuracy.network is other
    assert dataclasses.replace(model, network=other).accuracy.network is other
    assert model.replace(accuracy=model.replace(network=other).accuracy).accuracy.network is (
        model.network
    )
    doubled = jax.tree.map(lambda leaf: 2 * np.asarray(leaf), model)
    assert doubled.accuracy.network is doubled.network

    jm.save_model(model, tmp_path / "model")
    chex.assert_trees_all_equal(*map(safetensors.numpy.load_file, (path, tmp_path / "model")))


def test_the_gaps_of_a_version_1_file_are_still_doubted(tmp_path):
    description, arrays = tensors.read_tensors(DATA / "format_1/rational.safetensors", "model", 1)
    arrays["accuracy.gaps"] = np.array([[1.6e9, 1.8e9, 0.1]], np.float32)
    tensors.write_tensors(tmp_path / "model", "model", 1, description, arrays)
    accuracy = jm.load_model(tmp_path / "model").accuracy
    np.testing.assert_allclose(
        accuracy.sigma_at([1.6e9, 1.7e9]) - accuracy.sigma, [0, 0.1], atol=1e-6
    )


def test_unusable_files_name_their_cause(rational, tmp_path):
    path = tmp_path / "model"
    jm.save_model(rational, path)
    whole = path.read_bytes()
    contents = [
        (b"", "truncated"),
        (whole[:-9], "truncated"),
        (pickle.dumps({"a": 1}), "not a jaxmatch model"),
        (safetensors.numpy.save({"w": np.ones(2)}), "foreign"),
        (whole.replace(b'"format_version":"3"', b'"format_version":"9"'), "upgrade jaxmatch"),
        (whole[:-1] + bytes([whole[-1] ^ 1]), "checksum"),
        ((DATA / "format_1" / "training.checkpoint").read_bytes(), "is a jaxmatch checkpoint"),
    ]
    for content, message in contents:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            jm.load_model(path)
    tensors.write_tensors(path, "model", 1, {"kind": "neural"}, {})
    with pytest.raises(ValueError, match="not a complete"):
        jm.load_model(path)
    with pytest.raises(ValueError, match="folder"):
        jm.load_model(tmp_path)
    with pytest.raises(FileNotFoundError, match="'compact' and 'paper'"):
        jm.load_model("compcat")


def test_a_failed_write_leaves_the_old_file(rational, tmp_path, monkeypatch):
    def fail(_):
        raise OSError("disk full")

    path = tmp_path / "model"
    path.write_text("old")
    monkeypatch.setattr(atomic.os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        jm.save_model(rational, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_the_advice_for_saving_a_relay_circuit_works(tmp_path):
    def word(name, step):
        return Tunable(jm.Control(name, 0, 3, levels=range(4)), lambda n: step * (n + n // 2 / 5))

    arms = [series(Inductor(word("L", 2e-7))), shunt(Capacitor(word("C", 1e-10)))]
    circuit = ladder(arms, (3e6, 30e6))
    with pytest.raises(ValueError, match="fit a sweep") as refusal:
        jm.save_model(circuit, tmp_path / "model")
    names = {name: getattr(jm, name) for name in ("fit", "simulate_sweep", "suggest_states")}
    advised = eval(str(refusal.value).split("of it: ")[1], names | {"circuit": circuit})
    jm.save_model(advised, tmp_path / "model")
    model = jm.load_model(tmp_path / "model")
    assert [each.levels for each in model.domain.controls] == [(0, 1, 2, 3)] * 2
    assert mae(model, jm.random_sweep(circuit, 200)) < 1e-5


def test_a_wrapper_is_told_to_save_what_it_holds(compact, tmp_path):
    with pytest.raises(ValueError, match="save the NeuralModel inside"):
        jm.save_model(wrapped(compact, "*"), tmp_path / "model")


def retyped(path, name):
    """The file, with another type of the same size in its header for one tensor."""
    content = path.read_bytes()
    start = content.index(b'"dtype":"', content.index(f'"{name}":{{'.encode())) + len('"dtype":"')
    other = {b"F": b"I", b"I": b"F"}[content[start : start + 1]]
    return content[:start] + other + content[start + 1 :]


@pytest.mark.parametrize(
    "path", sorted(DATA.glob("format_*/*.safetensors")), ids=lambda p: p.parent.name + p.stem
)
def test_a_wrong_type_in_the_header_is_refused_in_every_format(path, tmp_path):
    for name in safetensors.numpy.load_file(path):
        (tmp_path / "model").write_bytes(retyped(path, name))
        with pytest.raises(ValueError, match="damaged"):
            jm.load_model(tmp_path / "model")
