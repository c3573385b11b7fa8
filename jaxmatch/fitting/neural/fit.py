"""Fit RECBM-Net to a sweep, and IMS-Net to a model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmatch.domain import Domain, Model
from jaxmatch.fitting import datasets
from jaxmatch.fitting.core.folds import held_out_rows
from jaxmatch.fitting.core.noise import noise_level
from jaxmatch.fitting.error_map import Evidence, assess, disagreement
from jaxmatch.fitting.interpolation import between_samples
from jaxmatch.fitting.job import Fit, Job
from jaxmatch.fitting.neural.optimizers import Optimizer
from jaxmatch.fitting.neural.training import Monitor, train
from jaxmatch.fitting.recipes import Recipe
from jaxmatch.measurements import Sweep
from jaxmatch.models.accuracy import unassessed
from jaxmatch.models.modules import OwnModule
from jaxmatch.models.network import Architecture
from jaxmatch.models.neural import NeuralModel, Scaling, TrainedNetwork

_MOST_SCORED_ROWS = 100_000


class Plan(NamedTuple):
    """What to train, and how. An `optimizer` takes the place of the recipe's."""

    architecture: Architecture | OwnModule
    recipe: Recipe
    optimizer: Optimizer | None


def fit_forward(job: Job, plan: Plan, monitor: Monitor) -> Fit:
    """Train on most of the sweep's states, and score on the others."""
    architecture, recipe, optimizer = plan
    held = held_out_rows(job.bare, recipe.validation_share, job.key)
    examples = datasets.forward_examples(job.bare, recipe.opaque_emphasis)
    rows, scalings = (examples.rows(~held), examples.rows(held)), forward_scalings(job.domain)
    network = train(
        *rows, scalings, architecture, recipe, job.key, job.mesh, monitor, optimizer=optimizer
    )
    return assessed(job, network, errors_of(network, job.domain, job.bare[held]))


def errors_of(network: TrainedNetwork, domain: Domain, sweep: Sweep) -> Sweep:
    """The network's errors on a sweep, or on some of its states if it is very large."""
    if len(sweep) > _MOST_SCORED_ROWS:
        # Whole states, so that the noise along their sweeps can be seen.
        sweep = sweep[held_out_rows(sweep, _MOST_SCORED_ROWS / len(sweep), jax.random.key(0))]
    model = NeuralModel(network, unassessed(), domain)
    return replace(sweep, s=datasets.predict(model, sweep.frequency, sweep.controls) - sweep.s)


def assessed(
    job: Job, network: TrainedNetwork, held_out: Sweep, rivals: Sequence[TrainedNetwork] = ()
) -> Fit:
    """A network of the bare sweep, as a model of the whole that knows its error."""
    lattice, *others = (
        partial(datasets.predict_lattice, NeuralModel(each, unassessed(), job.domain))
        for each in (network, *rivals)
    )
    variances = [between_samples(lattice, job.bare, job.domain)]
    variances += [disagreement(lattice, others)] if others else []
    misfits = held_out, errors_of(network, job.domain, job.bare)
    evidence = Evidence(held_out, noise_level(held_out), misfits, variances)
    # A rival shows much of what the distance from the measured states does.
    accuracy = assess(job, evidence._replace(growth=1.5) if others else evidence)
    model = NeuralModel(network, accuracy, job.domain, cables=job.delays.cables())
    return Fit(model, cautions=job.delays.cautions)


def fit_inverse_network(
    model: Model, predicted: Sweep, plan: Plan, key: jax.Array, mesh: Mesh, monitor: Monitor
) -> TrainedNetwork:
    """Train on the loads that the settings of `predicted`, the model's own sweep, match."""
    architecture, recipe, optimizer = plan
    jacobian_of = model if recipe.loss == "reflection" else None
    examples = datasets.inverse_examples(predicted, recipe.opaque_emphasis, jacobian_of)
    count = len(examples.inputs)
    order = np.random.default_rng(jax.random.key_data(key).tolist()).permutation(count)
    held = order < max(1, recipe.validation_share * count)
    scalings = (
        Scaling.between(examples.inputs.min(axis=0), examples.inputs.max(axis=0)),
        Scaling.between(model.domain.lower, model.domain.upper),
    )
    rows = examples.rows(~held), examples.rows(held)
    return train(*rows, scalings, architecture, recipe, key, mesh, monitor, optimizer=optimizer)


def forward_scalings(domain: Domain) -> tuple[Scaling, Scaling]:
    """The min-max scalings of (frequency, controls), and of S, which needs none."""
    states = Scaling.between([domain.band[0], *domain.lower], [domain.band[1], *domain.upper])
    return states, Scaling.between(-np.ones(8), np.ones(8))
