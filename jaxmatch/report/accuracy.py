"""The report's sections on how accurate the networks are."""

from functools import partial

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxmatch import plot
from jaxmatch.fitting.datasets import predict, random_sweep, real_parts
from jaxmatch.match import match_load
from jaxmatch.models.abilities import abilities
from jaxmatch.models.neural import TrainedNetwork
from jaxmatch.reflection import recover_load
from jaxmatch.report.experiment import Experiment, Section, mean_interval, panels, share_interval
from jaxmatch.study import published
from jaxmatch.study.demo import REPORTED_SEED
from jaxmatch.study.scenarios import make_scenarios
from jaxmatch.study.tables import Table

_TEST_POINTS = 100_000
_SCATTERED = 50
_LOSS_UNITS = {"RECBM-Net": "", "IMS-Net": "pF²"}
_ENTRIES = ("S11", "S12", "S21", "S22")
_PARTS = [f"{part} {entry}" for entry in _ENTRIES for part in ("Re", "Im")]


def model_accuracy(experiment: Experiment) -> Section:
    """The error in S at random points, which lie off the training grid."""
    model, count = experiment.model, _test_points(experiment)
    truth = random_sweep(experiment.tuner, count, key=jax.random.key(REPORTED_SEED + 1))
    predicted = predict(model, truth.frequency, truth.controls)
    absolute, relative = _errors(real_parts(predicted), real_parts(truth.s))
    maes, mres = ([*errors.mean(axis=0), errors.mean()] for errors in (absolute, relative))
    tables = [
        Table(
            "Error of the predicted S-parameters",
            {"component": "", "MAE": ".2e", "paper MAE": ".2e", "MRE": ".4%", "paper MRE": ".3%"},
            list(zip([*_PARTS, "overall"], maes, published.MAE, mres, published.MRE, strict=True)),
            f"{count:,} uniformly random points (paper: 100,000). The mean relative error is "
            "dominated by the few points where a component passes through zero.",
        ),
        Table(
            "95% intervals of the overall errors",
            {"MAE": ".2e", "MRE": ".4%"},
            [[mean_interval(errors.mean(axis=1)) for errors in (absolute, relative)]],
            "From the points' spread. The MRE has a heavy tail, so its interval is only a guide.",
        ),
    ]
    pairs = zip(_ENTRIES, predicted.reshape(-1, 4).T, truth.s.reshape(-1, 4).T, strict=True)
    scatters = [
        (name, partial(plot.predicted_against_true, guess[:_SCATTERED], true[:_SCATTERED]))
        for name, guess, true in pairs
    ]
    figures = {
        "s_error": _error_ecdfs("S", _PARTS, absolute, relative),
        "s_predicted": panels(*scatters, width=3.8),
    }
    networks = {"RECBM-Net": abilities(model).network, "IMS-Net": model.inverse}
    if trained := {name: network for name, network in networks.items() if network}:
        curves = (
            (name, partial(plot.loss_curves, network, unit=_LOSS_UNITS[name]))
            for name, network in trained.items()
        )
        figures["loss"] = panels(*curves)
        tables.append(_loss_table(trained))
    return Section("Model accuracy", tables, figures)


def load_recovery(experiment: Experiment) -> Section:
    """The scenarios' loads, and how well one reading gives them."""
    cases = experiment.cases()
    s = predict(experiment.model, cases.frequency, cases.controls)
    recovered = np.asarray(recover_load(s, cases.gamma_in))
    absolute, relative = _errors(_parts(recovered), _parts(cases.gamma_load))
    names = ["Re ΓL", "Im ΓL"]
    rows = [
        ["absolute error under 0.006", *_shares(absolute < 0.006), "over 95%"],
        ["relative error under 1%", *_shares(relative < 0.01), "over 90%"],
    ]
    size = abs(cases.gamma_load)
    note = (
        f"{len(size)} scenarios. The tuner is lossy, so the paper's recipe puts "
        f"{np.mean(size > 1):.1%} of the loads outside the unit circle, up to {size.max():.3f}. "
        "They are kept."
    )
    shares = [*names, *(f"{name}, 95% interval" for name in names)]
    columns = {"share with": "", **dict.fromkeys(shares, ".2%"), "paper": ""}
    smith = partial(plot.smith, {"true load": cases.gamma_load})
    figures = {
        "loads": panels((f"The loads of {len(size)} scenarios", smith), width=4.2),
        "load_error": _error_ecdfs("the recovered load", names, absolute, relative),
    }
    return Section(
        "Load recovery", [Table("Error of the recovered load", columns, rows, note)], figures
    )


def inverse_accuracy(experiment: Experiment) -> Section | None:
    """IMS-Net's settings against those that match the forward model perfectly."""
    model, count = experiment.model, _test_points(experiment)
    if model.inverse is None:
        return None
    cases = jax.device_get(make_scenarios(model, count, key=jax.random.key(REPORTED_SEED + 2)))
    found = np.asarray(match_load(model, cases.frequency, cases.gamma_load, solver="ims").controls)
    absolute, relative = _errors(found, cases.best_controls)
    names = list(model.domain.names)
    close = (relative < 0.006).mean(axis=0)
    intervals = [share_interval(share, count) for share in close]
    figures = absolute.mean(axis=0), np.median(relative, axis=0), close, intervals
    table = Table(
        "Error of IMS-Net's settings",
        {
            "control": "",
            "MAE (pF)": ".2e",
            "median relative": ".3%",
            "under 0.6%": ".2%",
            "95% interval": ".2%",
            "paper": "",
        },
        [[*row, "nearly 95% under 0.6%"] for row in zip(names, *figures, strict=True)],
        f"{count:,} random settings (paper: 100,000), with the loads that the model matches.",
    )
    guess, true = (each[:_SCATTERED] @ np.array([1, 1j]) for each in (found, cases.best_controls))
    labels = f"{names[0]} (pF)", f"{names[1]} (pF)"
    errors = dict(zip(names, relative.T, strict=True))
    figure = panels(
        ("IMS-Net's settings", partial(plot.predicted_against_true, guess, true, labels=labels)),
        ("Their error", partial(plot.ecdf, errors, xlabel="relative error")),
    )
    return Section("IMS-Net", [table], {"ims_error": figure})


def _loss_table(networks: dict[str, TrainedNetwork]) -> Table:
    rows = [
        [name, *np.asarray(network.history[-1]), *published.LOSSES[name]]
        for name, network in networks.items()
    ]
    losses = ("training", "validation", "paper training", "paper validation")
    note = "On 4096 rows of each set. IMS-Net's is in pF², and dominated by rows with Cs near 0."
    return Table(
        "Final MSE", {"network": "", "steps": ",.0f"} | dict.fromkeys(losses, ".1e"), rows, note
    )


def _error_ecdfs(of: str, names: list[str], absolute: np.ndarray, relative: np.ndarray) -> Figure:
    return panels(
        *(
            (
                f"{kind.capitalize()} error of {of}",
                partial(plot.ecdf, dict(zip(names, errors.T, strict=True)), xlabel=f"{kind} error"),
            )
            for kind, errors in (("absolute", absolute), ("relative", relative))
        )
    )


def _errors(predicted: np.ndarray, true: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    absolute = abs(predicted - true)
    return absolute, absolute / np.maximum(abs(true), np.finfo(np.float32).eps)


def _shares(hits: np.ndarray) -> list[object]:
    """Each column's share of true values, and then each one's interval."""
    shares = hits.mean(axis=0)
    return [*shares, *(share_interval(share, len(hits)) for share in shares)]


def _parts(values: np.ndarray | jax.Array) -> np.ndarray:
    return np.column_stack([values.real, values.imag])


def _test_points(experiment: Experiment) -> int:
    return round(_TEST_POINTS * experiment.scale)
