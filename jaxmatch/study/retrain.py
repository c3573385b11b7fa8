"""How the bundled networks are made."""

from pathlib import Path

import jax

from jaxmatch.circuits.reference import reference_tuner
from jaxmatch.domain import Model
from jaxmatch.fitting.datasets import grid_sweep
from jaxmatch.io.atomic import check_writable
from jaxmatch.io.model_file import load_model, save_model
from jaxmatch.learn import fit, fit_inverse


def retrain(
    kind: str,
    network: str,
    out: Path,
    recipe: str | None = None,
    steps: int | None = None,
    points: int = 501,
    forward: str | None = None,
) -> Model:
    """Train networks for the reference tuner on all of JAX's devices.

    Checkpoints lie beside `out`, so the same call resumes an interrupted run.

    Args:
        kind: "compact" or "paper".
        network: "forward", "inverse" or "both".
        out: The model file to write.
        recipe: A named recipe; the default is the kind's.
        steps: Stretches or shortens the recipe.
        points: Points along each control of the training grid.
        forward: With "inverse": the model to invert; the default is the bundled one.
    """
    check_writable(out)

    def settings(name: str) -> dict:
        return {
            "recipe": recipe or kind,
            "steps": steps,
            "checkpoint": out.with_name(f"{out.stem}.{name}.checkpoint"),
            "progress": True,
            "devices": jax.devices(),
        }

    model: Model
    if network == "inverse":
        model = load_model(forward or kind)
    else:
        model = fit(grid_sweep(reference_tuner(), points=points), kind, **settings("forward"))
        save_model(model, out)
    if network != "forward":
        # The paper's grid for its own recipe. Ours needs three predictions a row, and fewer rows.
        predictions = grid_sweep(model, points=points) if recipe == "published" else None
        model = fit_inverse(model, kind, sweep=predictions, **settings("inverse"))
        save_model(model, out)
    return model
