"""A change of the controls' unit changes neither a fit nor a match."""

from dataclasses import replace

import numpy as np
import pytest

import jaxmatch as jm
from benchmarks.simulated.bench import even_states, measure
from benchmarks.simulated.field_tuners import PHONE_HENRIES, cabled_l, phone_pi
from jaxmatch.fitting.datasets import predict
from jaxmatch.fitting.switched.advice import numbering_cautions
from jaxmatch.fitting.switched.elements import Element, Role
from jaxmatch.fitting.switched.network import Form
from tests.fitting.benches import sigma_at
from tests.helpers import numpy_gamma, random_loads

BAND = (1.8e9, 2e9)
COILS = np.multiply(PHONE_HENRIES, 1e9)
CS = jm.Control("Cs", 0.5, 10)


def stepped(name, levels):
    return jm.Control(name, min(levels), max(levels), levels=levels)


def in_units(domain, units):
    controls = (
        jm.Control(c.name, c.lower * u, c.upper * u, levels=c.levels and np.multiply(c.levels, u))
        for c, u in zip(domain.controls, units, strict=True)
    )
    return replace(domain, controls=controls)


def uneven_bank(frequency, controls):
    return cabled_l(frequency, controls + [0.4, 0] * (np.rint(controls[..., :1]) % 2))


def phone(frequency, controls):
    coil, code = np.interp(controls[..., 0], COILS, range(4)), controls[..., 1]
    return phone_pi(frequency, np.stack([code, 0 * code + 2, coil], axis=-1))


# Of each kind: the tuner, its controls, the settings along each, and the arguments of `fit`.
CASES = {
    "rational": (uneven_bank, [stepped("Cp", range(1, 9)), CS], 8, {"kind": "rational"}),
    "switched": (phone, [stepped("L", COILS), stepped("C", range(8))], 8, {"kind": "switched"}),
    "table": (cabled_l, [replace(CS, name="Cp"), CS], 7, {"kind": "table"}),
    "neural": (
        cabled_l,
        [replace(CS, name="Cp"), CS],
        7,
        {"kind": jm.Architecture((12,)), "recipe": jm.Recipe([jm.Phase(100, 1e-2)], "adam")},
    ),
}
# Each case takes two at once: as from fF to F or from nH to H, and to a large scale.
UNITS = {
    "rational": (1e-15, 1e9),
    "switched": (1e-9, 1e12),
    "table": (1e-12, 1e9),
    "neural": (1e9, 1e-12),
}


@pytest.mark.parametrize("kind", CASES)
def test_a_fit_and_its_matches_are_the_same_in_any_unit(kind):
    tuner, controls, points, options = CASES[kind]
    domain = jm.Domain(BAND, controls)
    sweep = measure(tuner, domain, even_states(domain, points), 1 if kind == "table" else 11)
    rng, load = np.random.default_rng(0), random_loads(40, radius=0.6)
    frequency = rng.choice(sweep.frequency, 40)
    settings = rng.uniform(domain.lower, domain.upper, (40, 2))

    # The other two kinds take `auto` through all its stages, which are slow to compile.
    solver = "grid" if kind in ("table", "neural") else "auto"

    def results(units):
        levels = {c.name: c.levels for c in in_units(domain, units).controls if c.levels}
        model = jm.fit(replace(sweep, controls=sweep.controls * units), levels=levels, **options)
        match = jm.match_load(model, frequency, load, solver=solver)
        place = frequency, settings * units
        true = numpy_gamma(tuner(frequency, np.asarray(match.controls, float) / units), load)
        return predict(model, *place), sigma_at(model, *place), abs(true), match.status

    (s, sigma, gamma, status), scaled = results(np.ones(2)), results(np.array(UNITS[kind]))
    np.testing.assert_allclose(scaled[0], s, atol=1e-4)
    np.testing.assert_allclose(scaled[1], sigma, rtol=0.02)
    np.testing.assert_allclose(scaled[2], gamma, atol=2e-3)
    np.testing.assert_array_equal(scaled[3], status)


@pytest.mark.parametrize("unit", [1e-15, 1e-12, 1e-9, 1e9])
@pytest.mark.parametrize("count", [20, 40])
def test_the_same_states_are_suggested_in_any_unit(unit, count):
    banks = [stepped("L", COILS), stepped("C", 1.9 + 0.4 * np.arange(32))]
    for controls in ([jm.Control("a", 0, 10), jm.Control("b", 0.1234, 7)], [*banks, CS]):
        domain = jm.Domain(BAND, controls)
        scaled = jm.suggest_states(in_units(domain, [unit] * len(controls)), count)
        np.testing.assert_allclose(scaled / unit, jm.suggest_states(domain, count), rtol=1e-12)


@pytest.mark.parametrize(
    ("levels", "named"),
    [
        (np.arange(1, 16) * 1e-12, True),
        (np.arange(1, 16), False),
        (np.arange(15) * 1e-12, False),
        (np.arange(1, 17) * 1e-12, False),
        (1.88 + 0.391 * np.arange(15), False),
    ],
)
def test_a_word_whose_codes_are_lost_in_its_unit_is_named(levels, named):
    cautions = numbering_cautions(Form((Element(stepped("C", levels), Role.WORD),), BAND))
    assert ["relay codes 1 to 15" in each for each in cautions] == [True] * named
