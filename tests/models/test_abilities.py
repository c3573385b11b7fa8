"""What a model offers is read in one place, passed on by wrappers, and missed aloud."""

import ast
import copy
import re
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from flax import serialization

import jaxmatch as jm
from benchmarks.simulated.bench import measure
from jaxmatch.models.abilities import Abilities, abilities, warn_if_hiding
from jaxmatch.models.inverse import WithInverse
from jaxmatch.solvers.problem import Goal
from jaxmatch.solvers.stages.words import EveryWord, Prefer
from tests.fitting.benches import SLIDE, slide_screw
from tests.helpers import (
    DATA,
    PACKAGE,
    Reactance,
    random_loads,
    wrapped,
)


def stored(name):
    return jm.load_model(DATA / "format_2" / f"{name}.safetensors")


def test_hardly_any_code_outside_models_probes_a_model():
    probes = []
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            called = isinstance(node, ast.Call) and ast.unparse(node.func)
            if called in ("isinstance", "hasattr", "getattr") and "models" not in path.parts[-2:]:
                subject, sought = map(ast.unparse, node.args[:2])
                if (
                    re.search(r"(model|tuner|circuit|accuracy)(\.whole\(\))?$", subject)
                    or re.search(r"Model|Ladder|WithInverse|Accuracy", sought)
                    or sought.strip("'") in Abilities._fields
                ):
                    probes.append(f"{path.relative_to(PACKAGE)}: {ast.unparse(node)}")
    assert 1 <= len(probes) <= 4, probes


def test_each_model_offers_what_it_has(tuner):
    def offers(model):
        return {name for name, value in abilities(model)._asdict().items() if value}

    usual = {"accuracy", "quick_compile"}
    assert offers(Reactance()) == set()
    assert offers(tuner) == {"lumped", "fraction"}
    assert offers(stored("table")) == usual | {"measured_setting"}
    assert offers(stored("cabled")) == usual | {"cables", "lumped", "fraction"}
    assert offers(jm.load_model("compact")) == usual | {"inverse", "network"}
    assert offers(stored("switched")) - {"cables"} == {"accuracy", "switched"}
    assert offers(wrapped(tuner, "fraction", network="mine", switched=True)) == set()


@pytest.mark.parametrize("name", ["cabled", "network", "table", "switched"])
def test_wrappers_pass_the_whole_record_on(name, compact):
    def identities(offered):
        return [id(getattr(each, "__func__", each)) for each in offered]

    model = stored(name)
    outer = WithInverse(wrapped(model, "*"), compact.inverse)
    expected = identities(abilities(model)._replace(inverse=compact.inverse))
    assert identities(abilities(outer)) == identities(abilities(copy.copy(outer))) == expected
    warn_if_hiding(outer, 1)


@pytest.mark.parametrize(
    ("name", "passed", "own", "hidden"),
    [
        ("table", [], {}, "its error .* its measured ranges"),
        ("table", ["accuracy"], {}, "its measured ranges"),
        ("table", ["measured_setting"], {}, r"its error [^(]*\(accuracy\)[^(]*wrapper"),
        ("table", ["measured_setting"], {"accuracy": SimpleNamespace(sigma=0.01)}, "its error"),
        ("table", ["accuracy", "measured_setting"], {}, None),
        ("switched", [], {}, "its error"),
        ("cabled", ["*"], {"accuracy": None}, "its error"),
        ("cabled", ["accuracy"], {}, None),
        ("cabled", [], {"accuracy": SimpleNamespace(sigma=0.01)}, None),
    ],
)
def test_a_wrapper_is_told_what_it_hides(name, passed, own, hidden, compact):
    model = wrapped(stored(name), *passed, **own)
    for outer in (model, WithInverse(model, compact.inverse), wrapped(model, "*")):
        if hidden is None:
            jm.Tracker(outer)
            continue
        with pytest.warns(UserWarning, match=f"Model but hides {hidden}") as caught:
            jm.Tracker(outer)
        assert [each.filename for each in caught] == [__file__]


def test_a_fitted_model_is_found_behind_a_bound_method(compact):
    class Borrowed(NamedTuple):
        s_params: Any
        domain: jm.Domain

    with pytest.warns(UserWarning, match="Borrowed holds a NeuralModel"):
        jm.Tracker(Borrowed(compact.s_params, compact.domain))


def test_no_wrapper_silently_marks_an_unmeasured_position_or_frequency_ok():
    # As in a slide-screw tuner's file: each frequency has its own probe, and the other is parked.
    states = jm.suggest_states(SLIDE, 120)
    low, high = (measure(slide_screw, SLIDE, states, np.array([f]), 1e-4) for f in (1e9, 4e9))
    controls = np.vstack([np.insert(low.controls, 2, 0, 1), np.insert(high.controls, 1, 0, 1)])
    sweep = jm.Sweep(np.r_[low.frequency, high.frequency], controls, np.r_[low.s, high.s])
    model, frequency = jm.fit(sweep, "table"), np.repeat([1e9, 2e9], 20)

    def match(*passed):
        solver = jm.solvers.Grid(points=16)
        loads = random_loads(40, radius=0.5)
        result = jm.match_load(wrapped(model, *passed), frequency, loads, solver=solver)
        measured = (frequency == 1e9) & (np.asarray(result.controls)[:, 2] == 0)
        return np.asarray(result.status) == jm.Status.OK, measured

    ok, measured = match("*")
    assert measured[:20].all() and ok[:20].mean() > 0.5 and not ok[20:].any()
    with pytest.warns(UserWarning, match="hides its measured ranges"):
        ok, measured = match("accuracy")
    assert not ok[~measured].any()
    with pytest.warns(UserWarning, match="hides its error") as caught:
        ok, measured = match()
    assert [each.filename for each in caught] == [__file__]
    assert ok[~measured].any()  # Hence the warning.


def test_a_wrapper_round_a_switched_model_has_every_word_tried():
    model, solver = stored("switched"), jm.solvers.Newton()
    for outer in (model, wrapped(model, "*")):
        assert [type(stage) for stage in solver._stages(outer, Goal())] == [EveryWord, Prefer]


def test_a_wrapper_that_allows_fewer_words_is_searched_within_its_own():
    model = stored("switched")
    first, *others = model.domain.controls
    fewer = replace(first, levels=first.levels[::2])
    outer = wrapped(model, "*", domain=jm.Domain(model.domain.band, [fewer, *others]))
    assert EveryWord not in map(type, jm.solvers.Newton()._stages(outer, Goal()))


@pytest.mark.parametrize("name", ["cabled", "network", "table", "switched"])
def test_flax_stores_every_kind(name):
    model = stored(name)
    blank = jax.tree.map(np.zeros_like, model)
    restored = serialization.from_bytes(blank, serialization.to_bytes(model))
    jax.tree.map(np.testing.assert_array_equal, restored, model)
    jax.tree.map(np.testing.assert_array_equal, restored.accuracy, model.accuracy)


def test_a_wrapper_with_an_s_of_its_own_is_not_searched_as_the_switched_model_inside():
    model = stored("switched")
    assert abilities(wrapped(model, "*")).switched is model
    assert abilities(wrapped(model, "switched", "accuracy")).switched is None
