"""The training loop. It touches no file or screen: a `Monitor` does that."""

import dataclasses
import json
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, PartitionSpec

from jaxmatch.backend.mesh import AXIS, replicate
from jaxmatch.fitting.datasets import Examples
from jaxmatch.fitting.neural.growth import Layers, initial_layers, narrowed, to_params, widen
from jaxmatch.fitting.neural.losses import row_losses
from jaxmatch.fitting.neural.optimizers import Optimizer, make_optimizer
from jaxmatch.fitting.recipes import Phase, Recipe
from jaxmatch.models.modules import OwnModule
from jaxmatch.models.network import Architecture, Network, Params
from jaxmatch.models.neural import HISTORY_ROWS, Scaling, TrainedNetwork

_MOST_STEPS_PER_ROUND = 2000
_PROBE_ROWS = 4096
# What a checkpoint knows a user's module and optimiser by.
_TELLING_ROWS, _TELLING_STEPS = 8, 10


class TrainState(NamedTuple):
    """All that a run needs to go on. Batches follow from the step, so no key is kept.

    Attributes:
        layers: An architecture's `Layers`, or the parameters of a user's module.
        module_state: That module's other variables, if any.
    """

    step: jax.Array
    layers: Any
    optimizer: Any
    history: jax.Array
    module_state: Params | None = None


class Identity(NamedTuple):
    """Tells runs apart, so that a checkpoint never resumes another one.

    Attributes:
        settings: The network, recipe, key and the data's shape, as text.
        sample: Numbers from the data. Not a hash: another device simulates it a little differently.
        behaviour: A user's code is never stored, so it is known by what it does: the module by its
            first outputs, and the optimiser by the length of its first steps.
    """

    settings: str
    sample: list[float]
    behaviour: list[float]


class Monitor(Protocol):
    """Watches a run, and may remember it."""

    def resume(self, identity: Identity, blank: Callable[[int], TrainState]) -> TrainState | None:
        """The state kept of this run, if any. `blank(step)` has the shapes at that step."""

    def record(self, identity: Identity, state: TrainState, total_steps: int, loss: float) -> None:
        """Called after every round of steps, with the validation MSE."""


def train(
    training: Examples,
    validation: Examples,
    scalings: tuple[Scaling, Scaling],
    architecture: Architecture | OwnModule,
    recipe: Recipe,
    key: jax.Array,
    mesh: Mesh,
    monitor: Monitor,
    start: Layers | None = None,
    optimizer: Optimizer | None = None,
) -> TrainedNetwork:
    """Train a network. The same arguments give the same weights, however often it resumed.

    It sets out from the weights `start`, or else from the network's own first ones. An `optimizer`
    takes the place of the recipe's.
    """
    start_key, batch_key = jax.random.split(key)
    training, validation = (_scaled(examples, *scalings) for examples in (training, validation))
    probes = [_probe(training), _probe(validation)]
    ends = np.cumsum([phase.steps for phase in recipe.phases]).tolist()
    shapes: list[Any] = [
        narrowed(architecture, phase.width)
        if isinstance(architecture, Architecture)
        else architecture
        for phase in recipe.phases
    ]
    samples = jnp.asarray(probes[0].inputs)
    data, batch_seed = replicate((training, jax.random.key_data(batch_key)), mesh)

    def blank(step: int) -> TrainState:
        index = int(np.searchsorted(ends, step))
        layers: Any
        if isinstance(architecture, OwnModule):
            layers, others = architecture.initial(samples, start_key)
        else:
            outputs, others = training.targets.shape[1], None
            layers = start or initial_layers(shapes[index], samples, outputs, start_key)
        moments = make_optimizer(recipe, recipe.phases[index], optimizer).init(layers)
        history = jnp.zeros((HISTORY_ROWS, 3), "float32")
        return TrainState(jnp.int32(0), layers, moments, history, others)

    def advanced(state: TrainState, index: int, stop: int) -> TrainState:
        settings = shapes[index], recipe, recipe.phases[index], mesh, optimizer
        return jax.device_get(
            train_until(replicate(state, mesh), data, batch_seed, stop, *settings)
        )

    first, behaviour = blank(0), []
    if isinstance(architecture, OwnModule):
        outputs = _infer(first.layers, first.module_state, probes[0], architecture)
        behaviour = np.linalg.norm(np.asarray(outputs)[:_TELLING_ROWS], axis=1).tolist()
    if optimizer is not None:
        behaviour.append(_distance(first.layers, advanced(first, 0, _TELLING_STEPS).layers))
    identity = _identity(training, architecture, recipe, key, behaviour)
    state = monitor.resume(identity, blank) or first
    round_steps = min(-(-recipe.steps // HISTORY_ROWS), _MOST_STEPS_PER_ROUND)
    for index, (phase, end) in enumerate(zip(recipe.phases, ends, strict=True)):
        if index and int(state.step) == ends[index - 1]:
            layers = state.layers
            if isinstance(architecture, Architecture):
                layers = widen(layers, shapes[index - 1], shapes[index], samples)
            moments = make_optimizer(recipe, phase, optimizer).init(layers)
            state = state._replace(layers=layers, optimizer=moments)
        while (step := int(state.step)) < end:
            stop = min((step // round_steps + 1) * round_steps, end)
            state = advanced(state, index, stop)
            weights = state.layers, state.module_state
            losses = [float(_mse(*weights, each, shapes[index], scalings[1])) for each in probes]
            if not np.isfinite(losses[0]):
                raise ValueError(f"training diverged by step {stop}: lower the learning rate")
            history: Any = np.array(state.history)
            history[step * HISTORY_ROWS // recipe.steps :] = stop, *losses
            state = state._replace(history=history)
            monitor.record(identity, state, recipe.steps, losses[1])
    params = to_params(state.layers) if isinstance(architecture, Architecture) else state.layers
    params, history, others = jax.tree.map(jnp.asarray, (params, state.history, state.module_state))
    return TrainedNetwork(params, *scalings, history, architecture, others)


@partial(jax.jit, static_argnames=("architecture", "recipe", "phase", "mesh", "optimizer"))
def train_until(
    state: TrainState,
    data: Examples,
    batch_seed: jax.Array,
    stop: int,
    architecture: Architecture | OwnModule,
    recipe: Recipe,
    phase: Phase,
    mesh: Mesh,
    optimizer: Optimizer | None = None,
) -> TrainState:
    """Step until `stop`, on all of the mesh's devices."""

    def run(
        state: TrainState, data: Examples, batch_seed: jax.Array, stop: jax.Array
    ) -> TrainState:
        return jax.lax.while_loop(
            lambda state: state.step < stop,
            lambda state: train_step(
                state, data, batch_seed, architecture, recipe, phase, optimizer
            ),
            state,
        )

    whole = PartitionSpec()
    spread = jax.shard_map(run, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return spread(state, data, batch_seed, jnp.asarray(stop))


def train_step(
    state: TrainState,
    data: Examples,
    batch_seed: jax.Array,
    architecture: Architecture | OwnModule,
    recipe: Recipe,
    phase: Phase,
    optimizer: Optimizer | None = None,
) -> TrainState:
    """One update. Each device along `AXIS` takes a share of the batch, and the gradients add up."""
    key = jax.random.fold_in(jax.random.wrap_key_data(batch_seed), state.step)
    rows = jax.random.randint(key, (recipe.batch_size,), 0, len(data.inputs), jnp.int32)
    if len(data.inputs) == recipe.batch_size:
        rows = jnp.arange(recipe.batch_size)

    def loss(layers: Any, part: Any, parts: int) -> tuple[jax.Array, Params | None]:
        share = -(-recipe.batch_size // parts)
        mine = part * share + jnp.arange(share)
        batch = data.rows(rows[jnp.minimum(mine, recipe.batch_size - 1)])
        if isinstance(architecture, OwnModule):
            variables, own_key = (layers, state.module_state), jax.random.fold_in(key, part)
            outputs, others = architecture.train(variables, jnp.asarray(batch.inputs), own_key)
        else:
            outputs, others = _infer(layers, None, batch, architecture), None
        losses = row_losses(outputs - batch.targets, batch, recipe, phase)
        return jnp.sum(jnp.where(mine < recipe.batch_size, losses, 0)) / recipe.batch_size, others

    (value, others), gradients = jax.value_and_grad(loss, has_aux=True)(
        state.layers, jax.lax.axis_index(AXIS), jax.lax.axis_size(AXIS)
    )
    value, gradients = jax.lax.psum((value, gradients), AXIS)
    # Optax's Adam raises a float to the power of its integer count.
    with jax.numpy_dtype_promotion("standard"):
        # In a line search each device takes the whole batch, so that all of them stay in step.
        updates, moments = make_optimizer(recipe, phase, optimizer).update(
            gradients,
            state.optimizer,
            state.layers,
            value=value,
            value_fn=lambda layers: loss(layers, 0, 1)[0],
        )
    layers = optax.apply_updates(state.layers, updates)
    return TrainState(state.step + 1, layers, moments, state.history, jax.tree.map(_agreed, others))


def _agreed(statistic: jax.Array) -> jax.Array:
    """The devices' mean. A count is the same on all."""
    is_float = jnp.issubdtype(statistic.dtype, jnp.inexact)
    return jax.lax.pmean(statistic, AXIS) if is_float else statistic


@partial(jax.jit, static_argnames="architecture")
def _infer(
    layers: Any, others: Params | None, batch: Examples, architecture: Architecture | OwnModule
) -> Any:
    if isinstance(architecture, OwnModule):
        return architecture.infer((layers, others), jnp.asarray(batch.inputs))
    network = Network(architecture, batch.targets.shape[1])
    return network.apply({"params": to_params(layers)}, batch.inputs)


@partial(jax.jit, static_argnames="architecture")
def _mse(
    layers: Any,
    others: Params | None,
    probe: Examples,
    architecture: Architecture | OwnModule,
    scaling: Scaling,
) -> jax.Array:
    errors = _infer(layers, others, probe, architecture) - probe.targets
    return jnp.mean((errors * scaling.half_range[None]) ** 2)


def _distance(one: Any, other: Any) -> float:
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return float(np.sqrt(sum(np.sum((np.asarray(a, float) - b) ** 2) for a, b in pairs)))


def _scaled(examples: Examples, inputs: Scaling, outputs: Scaling) -> Examples:
    return examples._replace(
        inputs=np.asarray(inputs.to_unit(jnp.asarray(examples.inputs))),
        targets=np.asarray(outputs.to_unit(jnp.asarray(examples.targets))),
    )


def _probe(examples: Examples) -> Examples:
    """A fixed sample, on which the loss is followed."""
    return examples.rows(np.random.default_rng(0).permutation(len(examples.inputs))[:_PROBE_ROWS])


def _identity(
    training: Examples,
    architecture: Architecture | OwnModule,
    recipe: Recipe,
    key: jax.Array,
    behaviour: list[float],
) -> Identity:
    # Only settings off their defaults, so that a new setting does not orphan old checkpoints.
    def chosen(settings: Any) -> dict[str, Any]:
        values = ((field, getattr(settings, field.name)) for field in dataclasses.fields(settings))
        return {field.name: value for field, value in values if value != field.default}

    shapes = [column.shape for column in training]
    network = "module" if isinstance(architecture, OwnModule) else architecture
    described = [network, recipe, jax.random.key_data(key).tolist(), shapes]
    inputs, targets, _ = _probe(training)
    sample = np.column_stack([inputs, targets])[:16].ravel()
    numbers = [*sample.tolist(), *targets.mean(axis=0).tolist()]
    return Identity(json.dumps(described, default=chosen), numbers, behaviour)
