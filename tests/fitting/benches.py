"""Simulated benches, and a check of a model's stated error against the truth."""

from functools import partial

import jax
import numpy as np

import jaxmatch as jm
from benchmarks.simulated.bench import even_states, measure
from benchmarks.simulated.field_tuners import CABLED_L, cabled_l
from jaxmatch.fitting.datasets import predict
from jaxmatch.fitting.delays import Delays
from jaxmatch.fitting.job import Job

SLIDE = jm.Domain((1.8e9, 2.2e9), [jm.Control("x", 0, 80, "mm"), jm.Control("depth", 0, 1, "mm")])
_sigma_at = jax.jit(lambda accuracy, *place: accuracy.sigma_at(*place))


def sigma_at(model, frequency, controls):
    return np.asarray(_sigma_at(model.accuracy, frequency, controls))


def cabled(first, second):
    return partial(cabled_l, metres=(first, second))


def l_sweep(metres=(0, 0), side=5, frequencies=41, noise=1e-3, seed=0):
    states = even_states(CABLED_L, side)
    return measure(cabled(*metres), CABLED_L, states, frequencies, noise, seed)


def slide_screw(frequency, controls):
    """A probe that moves along a line of 100 mm."""
    size, turn = 0.9 * controls[..., 1] ** 2, -2j * np.pi * frequency / 3e11
    through, x = 1j * np.sqrt(1 - size**2) * np.exp(100 * turn), controls[..., 0]
    entries = size * np.exp(2 * x * turn), through, through, size * np.exp(2 * (100 - x) * turn)
    return np.stack(entries, axis=-1).reshape(*through.shape, 2, 2)


def job_of(sweep, delays=None):
    return Job(sweep, sweep, sweep.domain, delays or Delays(), None, None, None, lambda *_: None)


def errors_and_sigmas(model, tuner, among=None, count=2048):
    """The true and the stated RMS error of S, at random places."""
    rng, domain = np.random.default_rng(1), model.domain
    frequency = rng.uniform(*domain.band, count) if among is None else rng.choice(among, count)
    controls = rng.uniform(domain.lower, domain.upper, (count, len(domain.controls)))
    errors = predict(model, frequency, controls) - tuner(frequency, controls)
    sigmas = sigma_at(model, frequency, controls)
    return np.sqrt(np.mean(abs(errors) ** 2, axis=(1, 2))), sigmas


def assert_honest(model, tuner, among=None, within=None):
    """The stated error covers the true one; and is usually `within` a size."""
    errors, sigmas = errors_and_sigmas(model, tuner, among)
    assert np.mean(errors > 2 * sigmas) <= 0.005
    assert within is None or np.median(sigmas) < within
