"""`jaxmatch info`, and what `jaxmatch fit` says and draws of a model."""

import io
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from jaxmatch.cli.display import check_outputs, print_model
from jaxmatch.io.atomic import write_atomically
from jaxmatch.io.model_file import load_model
from jaxmatch.models.fitted import FittedModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURES = (".png", ".pdf", ".svg")


def run(options: Namespace) -> None:
    check_outputs([options.plot, options.coverage], [Path(options.model)])
    check_picture(options.plot)
    check_picture(options.coverage, "--coverage")
    if options.frequency and not options.coverage:
        raise ValueError("--frequency is for --coverage")
    model = load_model(options.model)
    print_model(model)
    draw_error(model, options.plot)
    if options.coverage:
        # Imported late, as Matplotlib is slow to load.
        from jaxmatch.cli.pictures import draw_coverage

        draw_coverage(model, options)


def check_picture(path: Path | None, flag: str = "--plot") -> None:
    """Refuse, before any work, a picture that cannot be drawn."""
    if path and path.suffix.lower() not in PICTURES:
        raise ValueError(f"{flag} {path}: the name must end in {', '.join(PICTURES)}")


def write_picture(figure: "Figure", path: Path) -> None:
    """Write a figure atomically, in the format that its name ends in."""
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=120)
    write_atomically(path, picture.getvalue())


def draw_error(model: FittedModel, path: Path | None) -> None:
    """Write the error over frequency and each control, if a picture was asked for."""
    if path is None:
        return
    # Imported late: Matplotlib takes longer to load than the rest of the command does to run.
    from matplotlib.figure import Figure

    from jaxmatch import plot

    count = len(model.domain.controls)
    figure = Figure(figsize=(8, 1 + 2.4 * count), layout="constrained")
    for index, ax in enumerate(figure.subplots(count, squeeze=False)[:, 0]):
        plot.model_error(model, index, ax)
    write_picture(figure, path)
    print(f"wrote {path}")
