"""Compiled programs go with their models, but not before."""

import gc
import itertools
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.backend import programs
from jaxmatch.circuits import Inductor, ladder, series
from tests.helpers import compilations, wrapped

_BANDS = ((1e9, 2e9 + hertz) for hertz in itertools.count())


def coil(band=None):
    return ladder([series(Inductor(jm.Control("L", 0, 20, "nH")))], band or next(_BANDS))


@pytest.fixture(autouse=True)
def own_programs(monkeypatch):
    """Other tests' programs are left alone."""
    monkeypatch.setattr(programs, "_BY_DOMAIN", {})
    monkeypatch.setattr(programs, "SPARE_DOMAINS", 2)


@programs.model_jit
def highest(model):
    return jnp.float32(model.domain.band[1])


def use_other_models(count):
    for _ in range(count):
        highest(coil())


def live_programs():
    gc.collect()
    return len(jax.devices()[0].client.live_executables())


def test_the_number_of_programs_stops_growing():
    use_other_models(4)
    before = live_programs()
    use_other_models(8)
    assert live_programs() <= before


def test_a_live_model_never_compiles_again():
    tuple_with_an_array = wrapped(coil().replace(arms=(series(Inductor(np.ones(()))),)))
    models = [coil() for _ in range(4)] + [tuple_with_an_array]
    list(map(highest, models))
    use_other_models(4)
    with compilations() as found:
        list(map(highest, models))
    assert not found


def test_an_equal_model_compiles_again_only_after_many_others():
    band = next(_BANDS)
    highest(coil(band))
    for others, expected in ((2, 0), (2, 0), (3, 1)):
        use_other_models(others)
        with compilations() as found:
            highest(coil(band))
        assert len(found) == expected


def test_no_public_call_holds_on_to_a_dead_models_programs():
    def use(model):
        cases, units = jm.make_scenarios(model, 2), jm.make_units(model, 2)
        jm.simulate_sweep(model, [[1.0], [2.0]])
        jm.evaluate(model, cases, jm.match_batch(model, *cases[:3], solver="grid"))
        tracker = jm.Tracker(model)
        # Traced, which is enough to fill JAX's caches.
        jax.eval_shape(tracker.update, tracker.init(1e9), 0.1j, units.controls[0])
        jax.eval_shape(jax.grad(lambda f: jm.match_load(model, f, 0.1j, solver="grid").gain), 1e9)
        return [weakref.ref(each) for each in programs._BY_DOMAIN[model.domain].functions.values()]

    functions = use(coil())
    gc.collect()
    use_other_models(3)
    gc.collect()
    assert functions and not any(each() for each in functions)
