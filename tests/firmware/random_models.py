"""Seeded random models of each kind, with random cables and error maps. None needs a fit."""

import itertools

import jax.numpy as jnp
import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

import jaxmatch as jm
from jaxmatch.models.accuracy import Accuracy, ErrorMap
from jaxmatch.models.cables import Cables
from jaxmatch.models.network import layer_name
from jaxmatch.models.neural import Scaling, TrainedNetwork
from jaxmatch.models.rational import Warp
from jaxmatch.models.series import real_pairs
from jaxmatch.models.switched import Multiport, WordAccuracy

BAND = (0.8e9, 1.3e9)
_COIL = 0.1 + 1.1j


def circular(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def with_frequency(rng, constant, terms, size=0.02):
    """A short Chebyshev series around a constant."""
    return real_pairs(np.stack([constant, *(size * circular(rng, terms - 1, *np.shape(constant)))]))


def domain_of(levels, band=BAND):
    """A control for each entry: continuous and in farads for None, or else with those levels."""
    controls = [
        jm.Control(f"c{k}", 1e-12, 9e-12, "F")
        if each is None
        else jm.Control(f"c{k}", min(each), max(each), levels=each)
        for k, each in enumerate(levels)
    ]
    return jm.Domain(band, controls)


def accuracy_fields(rng, domain, side=3):
    """A map whose cells differ a hundredfold, and whose last stretch vouches for less."""
    count, spans = len(domain.controls), domain.upper - domain.lower
    boxes = np.tile([domain.lower - 0.013 * spans, domain.upper + 0.017 * spans], (5, 1, 1))
    boxes[-1, 1, 0] -= 0.3 * spans[0]
    edges = np.linspace(0.99 * domain.band[0], 1.01 * domain.band[1], 6)
    excess = 10 ** rng.uniform(-4.3, -2.3, (5, *[side] * count))
    chart = ErrorMap(*(jnp.float32(each) for each in (edges, np.ones(5), boxes, excess)))
    return {"held_out_mae": jnp.float32(1e-4), "sigma": jnp.float32(1e-4), "map": chart}


def cables_of(rng, connectors):
    reflections = real_pairs(0.02 * circular(rng, 3, 2, 2)) if connectors else None
    return Cables(jnp.float32(rng.uniform(1e-9, 5e-9, 2)), reflections)


def rational(seed, levels, warped=False, cables=False, band=BAND):
    """A ladder of tunable shunt elements and fixed series coils, all with loss."""
    rng, domain, count = np.random.default_rng(seed), domain_of(levels, band), len(levels)
    middles, slopes = rng.uniform(-0.5, 0.5, count), rng.uniform(1.2, 2, count)
    corners = np.array(list(itertools.product([-1, 1], repeat=count)))[:, ::-1]
    tones = chebpts1(count + 1)

    def fraction(tone, corner):
        chain = np.eye(2)
        for value in 0.03 + 1j * (middles + slopes * corner) * (1 + 0.2 * tone):
            chain = chain @ np.array([[1, 0], [value, 1]]) @ np.array([[1, _COIL], [0, 1]])
        (a, b), (c, d) = chain
        # S12 and S21 differ, so that a mix-up of the two shows.
        return [a + b - c - d, 2.2, 4 / 2.2, b + d - a - c, a + b + c + d]

    products = np.where(corners[None] > 0, corners[:, None], 1).prod(axis=-1)
    values = np.linalg.solve(products, [[fraction(t, each) for each in corners] for t in tones])
    coefficients = real_pairs(np.tensordot(np.linalg.inv(chebvander(tones, count)), values, 1))
    warps = [
        Warp(
            with_frequency(rng, np.r_[0, 1, 0.05 * rng.normal(size=k + 1)], 2, 0.003),
            with_frequency(rng, 0.03 * rng.normal(size=len(each or ())), 2, 0.003),
        )
        for k, each in enumerate(levels if warped else ())
    ]
    accuracy = Accuracy(**accuracy_fields(rng, domain))
    return jm.RationalModel(
        coefficients,
        tuple(warps),
        accuracy,
        domain,
        cables=cables_of(rng, True) if cables else None,
    )


def network(rng, architecture, inputs, outputs):
    """Random weights between two scalings."""
    widths = [len(inputs.center), *architecture.widths, len(outputs.center)]
    params = {
        layer_name(number): {
            "kernel": jnp.float32(rng.normal(size=shape) / np.sqrt(shape[0])),
            "bias": jnp.float32(0.2 * rng.normal(size=shape[1])),
        }
        for number, shape in enumerate(itertools.pairwise(widths), start=1)
    }
    return TrainedNetwork(params, inputs, outputs, jnp.zeros((100, 3)), architecture)


def inverse_for(rng, domain, architecture):
    inputs = Scaling.between([domain.band[0], -1, -1], [domain.band[1], 1, 1])
    return network(rng, architecture, inputs, Scaling.between(domain.lower, domain.upper))


def neural(seed, levels, architecture, inverse=None, cables=False):
    """A through line, whose reflections and transmissions a network moves about."""
    rng, domain = np.random.default_rng(seed), domain_of(levels)
    inputs = Scaling.between(np.r_[BAND[0], domain.lower], np.r_[BAND[1], domain.upper])
    line, swings = [0, 0, 0.6, 0, 0.6, 0, 0, 0], [0.6, 0.6, *[0.1] * 6]
    return jm.NeuralModel(
        network(rng, architecture, inputs, Scaling(jnp.float32(line), jnp.float32(swings))),
        Accuracy(**accuracy_fields(rng, domain)),
        domain,
        inverse and inverse_for(rng, domain, inverse),
        cables_of(rng, False) if cables else None,
    )


def switched(seed, controls, cables=False):
    """`controls` has each one's levels, its ports, and the values of each port."""
    rng, domain = np.random.default_rng(seed), domain_of([each[0] for each in controls])
    branches = int(np.prod([len(levels) for levels, ports, _ in controls if not ports]))
    size = 2 + sum(ports for _, ports, _ in controls)
    half = circular(rng, 3, branches, size, size) * np.array([1, 0.1, 0.03])[:, None, None, None]
    matrix = (half + half.swapaxes(-1, -2)) / (4 * size)
    matrix[0, :, 0, 1] = matrix[0, :, 1, 0] = 0.8
    matrix[0, :, :2, 2:] *= 3
    matrix[0, :, 2:, :2] *= 3
    elements = [
        with_frequency(rng, circular(rng, branches, ports, count) / np.sqrt(count), 4)
        for _, ports, count in controls
    ]
    entries = size * (size + 1) // 2 + sum(ports * count for _, ports, count in controls)
    deviations = real_pairs(2e-4 * circular(rng, 4, branches, 3, entries))
    return jm.SwitchedModel(
        Multiport(real_pairs(matrix.reshape(3, branches, -1)), tuple(elements)),
        WordAccuracy(**accuracy_fields(rng, domain, side=2), deviations=deviations),
        domain,
        cables=cables_of(rng, False) if cables else None,
    )
