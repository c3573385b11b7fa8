"""Run the report's sections, and write them out."""

import io
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxmatch.circuits.reference import reference_tuner
from jaxmatch.domain import Domain
from jaxmatch.io.atomic import PathLike, write_atomically
from jaxmatch.io.model_file import load_model
from jaxmatch.report import accuracy, cost, matching, measurements
from jaxmatch.report.experiment import PAPER_SCENARIOS, Experiment, Run, Section
from jaxmatch.report.progress import KeptResults
from jaxmatch.study.timing import describe_machine

_PREFACE = (
    "Our results beside those of Cheng, Chen and Wang, arXiv:2504.14951. Ours are for this "
    "project's reference tuner, which has the make-up of the authors' circuit but other values. "
    "Every match is scored on the true circuit with the true load, and complies under |Γ| = 0.2."
)


def reproduce(
    out: PathLike,
    model: PathLike = "compact",
    *,
    full: bool = False,
    scenarios: int = PAPER_SCENARIOS,
    minutes: float = 60,
    announce: Callable[[str], None] = lambda activity: None,
) -> Path:
    """Make every table and figure of the paper's results, and return the path of `report.md`.

    Until it ends, it keeps its results in the folder. The same call then resumes from them.

    Args:
        out: The folder for `report.md`, `report.json` and the pictures. It is made if need be.
        model: "compact", "paper", or a model file of the reference tuner.
        full: Use the paper's sizes, as far as `minutes` allows. By default slow solvers get a
            stated subset.
        scenarios: Fewer than 9000 shrink everything else in proportion.
        minutes: With `full`, about how long the grid and SAPSO's 30 runs may each take on two
            cores. It sets their sizes, whatever the machine.
        announce: Called with the name of each part as it starts.
    """
    if scenarios < 1:
        raise ValueError(f"scenarios must be at least 1, got {scenarios}")
    if not 0 < minutes < np.inf:
        raise ValueError(f"minutes must be positive and finite, got {minutes}")
    folder = Path(out)
    progress = KeptResults(folder / "unfinished")
    experiment = Experiment(
        reference_tuner(), load_model(model), scenarios, full, minutes, progress
    )
    if not _same_extent(experiment.model.domain, experiment.tuner.domain):
        raise ValueError(
            f"the report needs a model of the reference tuner ({experiment.tuner.domain}), "
            f"but {model} has {experiment.model.domain}"
        )
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; the report needs a folder")
    folder.mkdir(parents=True, exist_ok=True)
    runs: dict[str, Run] = {}

    def solvers(experiment: Experiment) -> Section:
        runs.update(matching.run_solvers(experiment))
        return matching.solver_comparison(experiment, runs)

    parts: dict[str, Callable[[Experiment], Section | None]] = {
        "model accuracy": accuracy.model_accuracy,
        "load recovery": accuracy.load_recovery,
        "IMS-Net": accuracy.inverse_accuracy,
        "solvers": solvers,
        "SAPSO's repeats": matching.sapso_repeats,
        "noisy readings": matching.reading_noise,
        "fewer measurements": measurements.measured_states,
        "cost": lambda experiment: cost.cost(experiment, runs),
    }
    about = {"model": repr(experiment.model), "machine": describe_machine()}
    sections = []
    for number, (activity, part) in enumerate(parts.items(), start=1):
        announce(f"{number}/{len(parts)} {activity}")
        if section := part(experiment):
            sections.append(section)
            _write_figures(folder, section)
        # Written as it grows, so that an interrupted run keeps what it finished.
        _write_text(folder, about, sections, complete=number == len(parts))
    progress.clear()
    return folder / "report.md"


def _same_extent(first: Domain, second: Domain) -> bool:
    one, other = ([*each.band, *each.lower, *each.upper] for each in (first, second))
    return len(one) == len(other) and np.allclose(one, other, rtol=1e-3, atol=1e-2)


def _write_figures(folder: Path, section: Section) -> None:
    for stem, figure in section.figures.items():
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=110)
        write_atomically(folder / f"{stem}.png", picture.getvalue())


def _write_text(
    folder: Path, about: dict[str, str], sections: list[Section], complete: bool
) -> None:
    lines = ["# The paper's results, reproduced", _PREFACE]
    lines += [f"Model: `{about['model']}`", f"Ran on {about['machine']}."]
    for section in sections:
        lines.append(f"## {section.title}")
        lines += [f"### {table.title}\n\n{table.markdown()}".strip() for table in section.tables]
        lines += [f"![{stem.replace('_', ' ')}]({stem}.png)" for stem in section.figures]
    lines += [] if complete else ["**This run has not finished.**"]
    write_atomically(folder / "report.md", ("\n\n".join(lines) + "\n").encode())
    contents = [
        {
            "title": section.title,
            "tables": [table.to_json() for table in section.tables],
            "figures": [f"{stem}.png" for stem in section.figures],
        }
        for section in sections
    ]
    text = json.dumps({**about, "complete": complete, "sections": contents}, indent=1)
    write_atomically(folder / "report.json", text.encode())
