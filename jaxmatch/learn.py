"""The calls that make a model from measurements."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxmatch.backend.mesh import Devices, device_mesh
from jaxmatch.domain import Domain, Model, describe_band, in_band
from jaxmatch.fitting.automatic import fit_automatically
from jaxmatch.fitting.coverage import common_band
from jaxmatch.fitting.datasets import random_sweep
from jaxmatch.fitting.neural.fit import fit_forward, fit_inverse_network
from jaxmatch.fitting.rational.fit import fit_rational
from jaxmatch.fitting.recipes import FORWARD_RECIPES, INVERSE_RECIPES, Recipe, check_steps
from jaxmatch.io.atomic import PathLike
from jaxmatch.io.monitor import FitMonitor
from jaxmatch.measurements import Sweep
from jaxmatch.models.inverse import attach_inverse
from jaxmatch.models.network import PRESETS, Architecture
from jaxmatch.models.neural import NeuralModel
from jaxmatch.models.rational import RationalModel

Levels = Mapping[str, int | Sequence[float]]

_DEFAULT_EPOCHS = 100
_FEWEST_DEFAULT_STEPS = 3000
_DEFAULT_INVERSE_STEPS = 20_000
_INVERSE_ROWS = 500_000


def fit(
    sweep: Sweep,
    kind: str | Architecture = "auto",
    *,
    levels: Levels | None = None,
    recipe: str | Recipe | None = None,
    steps: int | None = None,
    key: jax.Array | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    devices: Devices | None = None,
) -> RationalModel | NeuralModel:
    """A model of the tuner that was measured. Printing it shows its held-out error.

    Args:
        sweep: The measurements. The model's domain is the ranges that they span, and the band
            over which enough of the states were swept.
        kind: "auto" takes the rational model where that explains the data down to its noise,
            and otherwise a network regularised for the amount of data. "rational", "compact",
            "paper" or an `Architecture` asks for that model.
        levels: For each stepped control, by name: its levels, or how many are evenly spaced
            over the measured range.
        recipe: How a network is trained: "compact", "paper", "published" (the paper's own
            settings) or a `Recipe`. The default is the kind's, shortened to suit the data.
        steps: Stretches or shortens the recipe to this many steps.
        key: Seeds the split and the training; the default is `jax.random.key(0)`.
        checkpoint: A file that keeps a network's training state. If it exists, training resumes
            from it, to the same weights as an unbroken run.
        progress: Show progress on standard error. The default is a bar, in a terminal or a
            notebook.
        devices: JAX devices that share each training batch; the default is the first one.
    """
    if not isinstance(sweep, Sweep):
        raise ValueError(f"fit needs a Sweep, such as read_sweep gives; got {type(sweep).__name__}")
    if kind in ("auto", "rational") and (recipe is not None or checkpoint is not None):
        raise ValueError(f"recipe and checkpoint are for kind 'compact' or 'paper', not {kind!r}")
    check_steps(1 if steps is None else steps)
    sweep = _in_common_band(sweep)
    domain = _with_levels(sweep.domain, levels or {})
    key = jax.random.key(0) if key is None else key
    with FitMonitor(checkpoint, progress) as monitor:
        if kind == "rational":
            return fit_rational(sweep, domain, monitor.show).model
        if kind == "auto":
            return fit_automatically(sweep, domain, steps, key, _mesh(devices), monitor.show)
        architecture = _architecture(kind, "'auto', 'rational', ")
        usual = max(_FEWEST_DEFAULT_STEPS, _DEFAULT_EPOCHS * len(sweep) // 512)
        recipe = _recipe(FORWARD_RECIPES, architecture, recipe, steps, usual)
        if recipe.loss == "reflection":
            raise ValueError("the loss 'reflection' is for an inverse network")
        return fit_forward(sweep, domain, architecture, recipe, key, _mesh(devices), monitor)


def fit_inverse(
    model: Model,
    kind: str | Architecture | None = None,
    *,
    sweep: Sweep | None = None,
    recipe: str | Recipe | None = None,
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
        kind: "compact", "paper" or an `Architecture`. The default is "paper" for a paper-size
            model, and otherwise "compact".
        sweep: The predictions to learn from, such as `grid_sweep(model)`. The default is
            up to 500,000 random points.
        recipe: As in `fit`, like the remaining arguments. The default lasts 20,000 steps.
    """
    if kind is None:
        paper_size = isinstance(model, NeuralModel) and model.network.kind == "paper"
        kind = "paper" if paper_size else "compact"
    architecture = _architecture(kind)
    recipe = _recipe(INVERSE_RECIPES, architecture, recipe, steps, _DEFAULT_INVERSE_STEPS)
    if any(phase.recovery_weight for phase in recipe.phases):
        raise ValueError("recovery_weight is for the forward network; the inverse has no S11")
    key = jax.random.key(0) if key is None else key
    with FitMonitor(checkpoint, progress) as monitor:
        if sweep is None:
            rows = min(_INVERSE_ROWS, max(1000, recipe.steps * recipe.batch_size))
            sweep = random_sweep(model, rows, key=key)
        mesh = _mesh(devices)
        inverse = fit_inverse_network(model, sweep, architecture, recipe, key, mesh, monitor)
    return attach_inverse(model, inverse)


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


def _architecture(kind: str | Architecture, other_kinds: str = "") -> Architecture:
    if isinstance(kind, Architecture):
        return kind
    if kind not in PRESETS:
        raise ValueError(
            f"kind must be {other_kinds}'compact', 'paper' or an Architecture, got {kind!r}"
        )
    return PRESETS[kind]


def _recipe(
    named: Mapping[str, Recipe],
    architecture: Architecture,
    recipe: str | Recipe | None,
    steps: int | None,
    usual_steps: int,
) -> Recipe:
    if recipe is None:
        recipe = named["paper" if architecture == PRESETS["paper"] else "compact"]
        recipe = recipe.lasting(min(usual_steps, recipe.steps)) if steps is None else recipe
    elif not isinstance(recipe, Recipe):
        if recipe not in named:
            raise ValueError(f"recipe must be one of {list(named)} or a Recipe, got {recipe!r}")
        recipe = named[recipe]
    return recipe if steps is None else recipe.lasting(steps)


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
