"""The calls that make a model from measurements."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.backend.mesh import Devices, device_mesh
from jaxmatch.domain import Domain, Model, check_level_count, describe_band, in_band, level_count
from jaxmatch.fitting import kinds
from jaxmatch.fitting.assessment import measured_accuracy
from jaxmatch.fitting.core.bad_states import find_bad_states
from jaxmatch.fitting.core.sweeps import in_fixed_order
from jaxmatch.fitting.coverage import common_band
from jaxmatch.fitting.datasets import random_sweep
from jaxmatch.fitting.delays import checked_delay, find_delays
from jaxmatch.fitting.job import Fit, Job
from jaxmatch.fitting.neural.fit import Plan, fit_forward, fit_inverse_network
from jaxmatch.fitting.neural.optimizers import Optimizer, check_optimizer
from jaxmatch.fitting.recipes import FORWARD_RECIPES, INVERSE_RECIPES, Recipe, check_steps
from jaxmatch.fitting.switched.design import is_large_bank
from jaxmatch.fitting.switched.signs import level_cautions, looks_switched
from jaxmatch.fitting.threads import one_blas_thread
from jaxmatch.io.atomic import PathLike
from jaxmatch.io.monitor import AnotherRun, FitMonitor
from jaxmatch.match.checks import check_s_params, checked_model
from jaxmatch.measurements import Sweep
from jaxmatch.models.abilities import abilities
from jaxmatch.models.fitted import FittedModel, describe_setting
from jaxmatch.models.inverse import attach_accuracy, attach_inverse
from jaxmatch.models.modules import OwnModule, own_module
from jaxmatch.models.network import PRESETS, Architecture

Levels = Mapping[str, int | Sequence[float]]
# An instance of `flax.linen.Module` or of `flax.nnx.Module`.
FlaxModule = Any

MOST_LEVELS = 2**20

_DEFAULT_EPOCHS = 100
_FEWEST_DEFAULT_STEPS = 3000
_DEFAULT_INVERSE_STEPS = 20_000
_INVERSE_ROWS = 500_000


def fit(
    sweep: Sweep,
    kind: str | Architecture | FlaxModule = "auto",
    *,
    levels: Levels | None = None,
    delay: tuple[float, float] | None = None,
    recipe: str | Recipe | None = None,
    optimizer: Optimizer | None = None,
    steps: int | None = None,
    key: jax.Array | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    devices: Devices | None = None,
) -> FittedModel:
    """A model of the tuner that was measured. Printing it shows its held-out error.

    Cables are found and kept in the model. A state that contradicts the others is set aside,
    with a warning. The model knows where it is weak, and matches there are `UNCERTAIN`.

    Args:
        sweep: The measurements. The model's domain is the ranges that they span, and the band
            over which enough of the states were swept.
        kind: "auto" takes the rational model where that explains the data down to its noise,
            and otherwise the kind that predicts held-out states best. "rational", "switched"
            (for banks of relays or switches), "table", "neural" (a small network, regularised for
            the amount of data), "compact", "paper" or an `Architecture` asks for that model. So
            does a Flax module, linen or NNX, from `(N, 1 + K)` to `(N, 8)`: from the frequency and
            the controls, scaled to [-1, 1], to Re and Im of S11, S12, S21 and S22.
        levels: For each stepped control, by name: its levels, or how many are evenly spaced
            over the measured range. The limit is 1,048,576.
        delay: The one-way delays in seconds of the cables on port 1 and port 2, if you know them
            to about 20%. They are needed only if the frequency step is over about 40 MHz.
        recipe: How a network is trained: "compact", "paper", "thorough" (the bundled paper-size
            networks'), "published" (the paper's own settings) or a `Recipe`. The default is the
            kind's, shortened to suit the data.
        optimizer: Any of Optax, such as `optax.adam(1e-3)`. It replaces the recipe's optimiser and
            learning rates, and starts afresh in each of the recipe's phases.
        steps: Stretches or shortens the recipe to this many steps.
        key: Seeds the split and the training; the default is `jax.random.key(0)`.
        checkpoint: A file that keeps a network's training state. If it exists, training resumes
            from it, to the same weights as an unbroken run.
        progress: Show progress on standard error. The default is a bar, in a terminal or a
            notebook.
        devices: JAX devices that share each training batch; the default is the first one.

    Examples:
        >>> import jaxmatch as jm
        >>> tuner = jm.reference_tuner()
        >>> model = jm.fit(jm.simulate_sweep(tuner, jm.suggest_states(tuner.domain)))
        >>> bool(abs(model.s_params(1.8e9, [2, 7]) - tuner.s_params(1.8e9, [2, 7])).max() < 1e-5)
        True
    """
    if not isinstance(sweep, Sweep):
        raise ValueError(f"fit needs a Sweep, such as read_sweep gives; got {type(sweep).__name__}")
    named = {"auto": kinds.fit_automatically} | {name: k.fit for name, k in kinds.KINDS.items()}
    fitter = named.get(kind) if isinstance(kind, str) else None
    if fitter and any(each is not None for each in (recipe, optimizer, checkpoint)):
        raise ValueError(
            "recipe, optimizer and checkpoint are for kind 'compact' or 'paper', an Architecture "
            f"or a Flax module, not {kind!r}"
        )
    check_steps(1 if steps is None else steps)
    known = checked_delay(delay)
    given = _in_common_band(sweep)
    domain = _with_levels(given.domain, levels or {})
    for caution in level_cautions(domain, given.states):
        warnings.warn(caution, stacklevel=2)
    if not fitter:
        others = "".join(f"{name!r}, " for name in named)
        architecture = _architecture(kind, 1 + len(domain.controls), 8, others)
        usual = max(_FEWEST_DEFAULT_STEPS, _DEFAULT_EPOCHS * len(given) // 512)
        plan = _plan(FORWARD_RECIPES, architecture, recipe, optimizer, steps, usual)
        if plan.recipe.loss == "reflection":
            raise ValueError("the loss 'reflection' is for an inverse network")
    key = jax.random.key(0) if key is None else key

    with one_blas_thread(), FitMonitor(checkpoint, progress) as monitor:
        monitor.show("checking the states", 0, 1)
        sweep, set_aside = _without_bad_states(in_fixed_order(given), domain, kind)
        delays = find_delays(sweep, known)
        bare = delays.taken_out(sweep, domain.band)
        job = Job(sweep, bare, domain, delays, key, steps, _mesh(devices), monitor.show)
        fitted = fitter(job) if fitter else _train(job, given, plan, monitor)
    for caution in fitted.cautions:
        warnings.warn(caution, stacklevel=2)
    accuracy = fitted.model.accuracy
    if accuracy.set_aside is not None:
        _warn_of(domain, np.asarray(accuracy.set_aside), stacklevel=3)
    found = [each for each in (set_aside, accuracy.set_aside) if each is not None]
    return fitted.model.replace(
        accuracy=replace(accuracy, set_aside=jnp.vstack(found) if found else None)
    )


def fit_inverse(
    model: Model,
    kind: str | Architecture | FlaxModule | None = None,
    *,
    sweep: Sweep | None = None,
    recipe: str | Recipe | None = None,
    optimizer: Optimizer | None = None,
    steps: int | None = None,
    key: jax.Array | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    devices: Devices | None = None,
) -> Model:
    """The model with an inverse network (IMS-Net), trained on the model's own predictions.

    Where several settings match one load, as with three controls, the network learns a
    compromise between them: a start for "newton", but no answer by itself.

    Args:
        model: Any model.
        kind: "compact", "paper", an `Architecture`, or a Flax module from `(N, 3)` to `(N, K)`:
            from the frequency, Re ΓL and Im ΓL to the setting, all scaled to [-1, 1]. The default
            is "paper" for a paper-size model, and otherwise "compact".
        sweep: The predictions to learn from, such as `grid_sweep(model)`. The default is
            up to 500,000 random points.
        recipe: As in `fit`, like the remaining arguments. The default lasts 20,000 steps.

    Examples:
        >>> import jaxmatch as jm
        >>> model = jm.fit_inverse(jm.reference_tuner(), jm.Architecture((16,)), steps=20)
        >>> model.inverse
        custom network of 98 parameters
    """
    if kind is None:
        network = abilities(model).network
        kind = "paper" if network and network.kind == "paper" else "compact"
    architecture = _architecture(kind, 3, len(model.domain.controls))
    plan = _plan(INVERSE_RECIPES, architecture, recipe, optimizer, steps, _DEFAULT_INVERSE_STEPS)
    recipe = plan.recipe
    if any(phase.recovery_weight for phase in recipe.phases):
        raise ValueError("recovery_weight is for the forward network; the inverse has no S11")
    if recipe.relative_weight and recipe.loss != "reflection":
        raise ValueError("an inverse network takes relative_weight only with loss='reflection'")
    key = jax.random.key(0) if key is None else key
    with one_blas_thread(), FitMonitor(checkpoint, progress) as monitor:
        if sweep is None:
            rows = min(_INVERSE_ROWS, max(1000, recipe.steps * recipe.batch_size))
            sweep = random_sweep(model, rows, key=key)
        inverse = fit_inverse_network(model, sweep, plan, key, _mesh(devices), monitor)
    return attach_inverse(model, inverse)


def assess(model: Model, sweep: Sweep) -> Model:
    """The model with its accuracy measured afresh, so that the status of its matches is true.

    Use it after changing a model's weights, on a network from a training loop of your own, or to
    test a circuit against the tuner that was built. S stays as it is. A fitted model stays of its
    kind, and can be saved; any other is wrapped, and is then the result's `model`.

    What the sweep does not cover is not vouched for: no match is `OK` outside its band and ranges,
    or in a hole between its states or its frequencies.

    Args:
        model: Any model.
        sweep: Measurements of the true tuner, best at states that the model has not learnt from.
            Controls are paired by name if the names are the same, and otherwise in order. Points
            outside the model's domain are left out.

    Examples:
        >>> import jaxmatch as jm
        >>> measured = jm.random_sweep(jm.reference_tuner(), 2000)
        >>> schematic = jm.assess(jm.ideal_l_network(), measured)
        >>> bool(schematic.accuracy.held_out_mae > 0.1)
        True
    """
    check_s_params(checked_model(model))
    if not isinstance(sweep, Sweep):
        raise ValueError(
            f"assess needs a Sweep, such as read_sweep gives; got {type(sweep).__name__}"
        )
    with one_blas_thread():
        return attach_accuracy(model, measured_accuracy(model, sweep))


def _in_common_band(sweep: Sweep) -> Sweep:
    band = common_band(sweep)
    inside = in_band(replace(sweep.domain, band=band), sweep.frequency)
    if inside.all():
        return sweep
    warnings.warn(
        f"the sweeps span {describe_band(sweep.domain.band)}, but enough states were measured only "
        f"over {describe_band(band)}: the model is for that band",
        stacklevel=3,
    )
    return sweep[inside]


def _without_bad_states(
    sweep: Sweep, domain: Domain, kind: str | Architecture
) -> tuple[Sweep, jax.Array | None]:
    # To the screens a resonant word looks like a bad file. The switched fit finds its own.
    if kind == "switched" or (
        kind == "auto" and is_large_bank(domain) and looks_switched(sweep, domain)
    ):
        return sweep, None
    bad = find_bad_states(sweep, domain, kinds.screens())
    if not bad.any():
        return sweep, None
    _warn_of(domain, sweep[bad].states, stacklevel=4)
    return sweep[~bad], jnp.asarray(sweep[bad].states)


def _warn_of(domain: Domain, bad_states: np.ndarray, stacklevel: int) -> None:
    warnings.warn(
        f"set aside {' and '.join(describe_setting(domain, state) for state in bad_states)}, which "
        "the other states contradict: look for swapped ports, a wrong name or a loose connector",
        stacklevel=stacklevel,
    )


def _train(job: Job, given: Sweep, plan: Plan, monitor: FitMonitor) -> Fit:
    """Train a network. A checkpoint of version 0.1 is of the sweep just as it was `given`."""
    with suppress(AnotherRun):
        return fit_forward(job, plan, monitor)
    as_given = job._replace(sweep=given, bare=given, delays=job.delays._replace(seconds=None))
    return fit_forward(as_given, plan, monitor)


def _architecture(
    kind: object, inputs: int, outputs: int, other_kinds: str = ""
) -> Architecture | OwnModule:
    if isinstance(kind, Architecture):
        return kind
    if isinstance(kind, str) and kind in PRESETS:
        return PRESETS[kind]
    if (module := own_module(kind)) is None:
        raise ValueError(
            f"kind must be {other_kinds}'compact', 'paper', an Architecture or a Flax module, "
            f"got {kind!r}"
        )
    module.shapes(inputs, outputs)
    return module


def _plan(
    named: Mapping[str, Recipe],
    architecture: Architecture | OwnModule,
    recipe: str | Recipe | None,
    optimizer: Optimizer | None,
    steps: int | None,
    usual_steps: int,
) -> Plan:
    check_optimizer(optimizer)
    if recipe is None:
        # The paper's has several phases, in each of which a user's schedule would begin again.
        grows = architecture == PRESETS["paper"] and optimizer is None
        recipe = named["paper" if grows else "compact"]
        recipe = recipe.lasting(min(usual_steps, recipe.steps)) if steps is None else recipe
    elif not isinstance(recipe, Recipe):
        if recipe not in named:
            raise ValueError(f"recipe must be one of {list(named)} or a Recipe, got {recipe!r}")
        recipe = named[recipe]
    if isinstance(architecture, OwnModule) and any(phase.width for phase in recipe.phases):
        raise ValueError(
            f"this recipe widens an Architecture in phases, which it cannot do to {architecture}: "
            "take 'compact', or a Recipe whose phases have no width"
        )
    return Plan(architecture, recipe if steps is None else recipe.lasting(steps), optimizer)


def _mesh(devices: Devices | None) -> jax.sharding.Mesh:
    return device_mesh(jax.local_devices()[:1] if devices is None else devices)


def _with_levels(domain: Domain, levels: Levels) -> Domain:
    controls = {control.name.casefold(): control for control in domain.controls}
    stepped = {}
    for name, values in levels.items():
        exact = dict(zip(domain.names, domain.controls, strict=True)).get(name)
        control = exact or controls.get(name.casefold())
        if control is None:
            raise ValueError(f"levels names {name!r}, but the controls are {list(domain.names)}")
        count = values if isinstance(values, int | np.integer) else level_count(values)
        check_level_count(name, count, MOST_LEVELS)
        if isinstance(values, int | np.integer):
            if values < 2:
                raise ValueError(f"control {name!r} needs at least 2 levels, got {values}")
            values = np.linspace(control.lower, control.upper, values).tolist()
        if np.size(values) < 2:
            raise ValueError(
                f"the levels of {name!r} must be a whole number or two or more values, got {values}"
            )
        try:
            stepped[control.name] = replace(control, levels=values)
        except ValueError as error:
            raise ValueError(f"{error}: measure the lowest and the highest level too") from None
    return Domain(domain.band, [stepped.get(each.name, each) for each in domain.controls])
