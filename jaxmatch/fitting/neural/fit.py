"""Fit RECBM-Net to a sweep, and IMS-Net to a model."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxmatch.domain import Domain, Model
from jaxmatch.fitting import datasets
from jaxmatch.fitting.coverage import PROBES_PER_GAP, gap_errors
from jaxmatch.fitting.holdout import accuracy_of, held_out_rows, noise_level, own_error
from jaxmatch.fitting.neural.training import Monitor, train
from jaxmatch.fitting.recipes import Recipe
from jaxmatch.measurements import Sweep
from jaxmatch.models.accuracy import Accuracy
from jaxmatch.models.network import Architecture
from jaxmatch.models.neural import NeuralModel, Scaling, TrainedNetwork

_MOST_SCORED_ROWS = 100_000


def fit_forward(
    sweep: Sweep,
    domain: Domain,
    architecture: Architecture,
    recipe: Recipe,
    key: jax.Array,
    mesh: Mesh,
    monitor: Monitor,
) -> NeuralModel:
    """Train on most of the sweep's states, and score on the others."""
    held = held_out_rows(sweep, recipe.validation_share, key)
    table = datasets.forward_table(sweep, recipe.opaque_emphasis)
    scalings = forward_scalings(domain)
    network = train(
        table.rows(~held), table.rows(held), scalings, architecture, recipe, key, mesh, monitor
    )
    return with_gaps(scored_model(network, domain, sweep[held]), sweep)


def with_gaps(model: NeuralModel, sweep: Sweep) -> NeuralModel:
    """The model, doubting itself in a gap by as much as S changes across a quarter of it."""

    def change(frequency: np.ndarray, controls: np.ndarray) -> np.ndarray:
        s = datasets.predict(model, frequency, controls)
        return np.asarray(np.gradient(s.reshape(PROBES_PER_GAP, -1), axis=0))

    return replace(model, accuracy=replace(model.accuracy, gaps=gap_errors(sweep, lambda: change)))


def scored_model(network: TrainedNetwork, domain: Domain, held_out: Sweep) -> NeuralModel:
    """The network as a model that knows its error on the held-out states."""
    if len(held_out) > _MOST_SCORED_ROWS:
        # Whole states, so that the noise along their sweeps can be seen.
        share = _MOST_SCORED_ROWS / len(held_out)
        held_out = held_out[held_out_rows(held_out, share, jax.random.key(0))]
    unscored = NeuralModel(network, Accuracy(jnp.zeros(()), jnp.zeros(())), domain)
    errors = datasets.predict(unscored, held_out.frequency, held_out.controls) - held_out.s
    sigma = own_error(errors, noise_level(held_out, errors))
    return NeuralModel(network, accuracy_of(errors, sigma), domain)


def fit_inverse_network(
    model: Model,
    predicted: Sweep,
    architecture: Architecture,
    recipe: Recipe,
    key: jax.Array,
    mesh: Mesh,
    monitor: Monitor,
) -> TrainedNetwork:
    """Train on the loads that the settings of `predicted`, the model's own sweep, match."""
    slopes_of = model if recipe.loss == "reflection" else None
    table = datasets.inverse_table(predicted, recipe.opaque_emphasis, slopes_of)
    count = len(table.inputs)
    order = np.random.default_rng(jax.random.key_data(key).tolist()).permutation(count)
    held = order < max(1, recipe.validation_share * count)
    scalings = (
        Scaling.between(table.inputs.min(axis=0), table.inputs.max(axis=0)),
        Scaling.between(model.domain.lower, model.domain.upper),
    )
    return train(
        table.rows(~held), table.rows(held), scalings, architecture, recipe, key, mesh, monitor
    )


def forward_scalings(domain: Domain) -> tuple[Scaling, Scaling]:
    """The min-max scalings of (frequency, controls), and of S, which needs none."""
    states = Scaling.between([domain.band[0], *domain.lower], [domain.band[1], *domain.upper])
    return states, Scaling.between(-np.ones(8), np.ones(8))
