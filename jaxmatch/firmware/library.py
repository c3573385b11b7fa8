"""What goes into an export: which of the C files, and the values of their tables."""

import math
from collections.abc import Callable
from numbers import Complex, Real
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmatch.backend.trees import is_traced
from jaxmatch.domain import EDGE_TOLERANCE, Domain, Model
from jaxmatch.firmware.error_map import map_tables, with_small_map
from jaxmatch.firmware.kinds import Kind, Tables, network_tables, neural, offsets, rational, series
from jaxmatch.firmware.search import search_plan
from jaxmatch.firmware.switched import switched
from jaxmatch.models.abilities import abilities
from jaxmatch.models.accuracy import Accuracy
from jaxmatch.models.fitted import FittedModel
from jaxmatch.models.neural import NeuralModel
from jaxmatch.models.rational import RationalModel
from jaxmatch.models.switched import SwitchedModel, WordAccuracy
from jaxmatch.models.table import TableModel
from jaxmatch.rows import FINITE, LARGEST_TARGET, POSITIVE

_KINDS: dict[type, Callable[[Any], Kind]] = {
    RationalModel: rational,
    NeuralModel: neural,
    SwitchedModel: switched,
}
_WITHOUT_C: dict[type, str] = {
    TableModel: "a table model, whose splines have no C: use match_load to list its settings, or "
    "fit the sweeps with kind='neural'"
}
_ALWAYS = ("numbers", "domain", "reflection", "model", "uncertainty", "search")
_SEARCHES = ("closed_form", "newton", "starts", "descent", "levels", "words")
OPTIONAL_PARTS = ("rational", "neural", "switched", "network", "tolerance", *_SEARCHES)
# A finite difference spans at most this share of a range, and turns a cable by this many cycles.
_LARGEST_NUDGE, _LARGEST_TURN = 5e-3, 0.02


class Library(NamedTuple):
    """An export, before it has a name.

    Attributes:
        model: The model, with the error map that the C has.
        options: The arguments of `match_batch` that are fixed in the C.
        parts: The C files that it needs, by the ends of their names.
        tables: The macros and arrays that those files read.
    """

    model: FittedModel
    options: dict[str, Any]
    parts: list[str]
    tables: Tables


def checked_library(
    model: Model, limit: float, tolerance: float | None, target: complex
) -> Library:
    """The library of a model, or an error that says why there is none."""
    options = _checked_options(limit, tolerance, target)
    fitted = with_small_map(_checked_model(model))
    domain, has_target = fitted.domain, options["target"] != 0
    kind = _KINDS[type(fitted)](fitted)
    plan = search_plan(fitted, kind.work, has_target)
    parts = {*_ALWAYS, fitted.kind, *plan.parts}
    tables = _domain_tables(domain) | _cable_tables(fitted) | kind.tables | plan.tables
    tables |= map_tables(fitted.accuracy, domain)
    tables |= {"TARGETED": has_target, "TARGET": np.array(options["target"], np.complex64)}
    lengths = [int(value) for key, value in tables.items() if key.endswith("_TERMS")]
    tables["TERMS"] = max(1, *lengths)

    forward, inverse = abilities(fitted).network, fitted.inverse if plan.uses_inverse else None
    if forward or inverse:
        parts.add("network")
        tables |= network_tables(forward, inverse)
    if options["tolerance"]:
        parts.add("tolerance")
        tables |= {"LUMPED": abilities(fitted).lumped, "LARGEST_NUDGES": _nudges(fitted)}
    for key, value in tables.items():
        if not isinstance(value, str) and not (abs(np.asarray(value)) <= FINITE).all():
            raise ValueError(f"cannot export this model: its {key} table is not finite in float32")
    switches: Tables = {f"{each.upper()}_NEEDED": each in parts for each in OPTIONAL_PARTS}
    return Library(fitted, options, sorted(parts), switches | tables)


def _checked_options(limit: Any, tolerance: Any, target: Any) -> dict[str, Any]:
    limit, target = _number("limit", limit, Real), _number("target", target, Complex)
    tolerance = 0 if tolerance is None else _number("tolerance", tolerance, Real)
    if not POSITIVE <= limit <= FINITE:
        raise ValueError(f"limit must be a finite |Gamma| above 0, got {limit:g}")
    if not 0 <= tolerance < 1:
        raise ValueError(f"tolerance is a share, such as 0.02 for 2%, got {tolerance:g}")
    if not abs(target) <= LARGEST_TARGET:
        raise ValueError(
            f"target must be a reflection of magnitude up to {LARGEST_TARGET} "
            f"(for Z ohm, give (Z - 50) / (Z + 50)), got {target}"
        )
    return {"limit": float(limit), "tolerance": float(tolerance) or None, "target": complex(target)}


def _number(name: str, value: Any, kind: type) -> Any:
    number = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(number, kind):
        raise ValueError(f"{name} is fixed in the C, and must be one number, got {value!r}")
    return number


def _checked_model(model: Any) -> FittedModel:
    # A subclass or a wrapper may change S, and the C would not.
    if type(model) not in _KINDS:
        usual = (
            f"this {type(model).__name__}: only the rational, neural and switched models from fit "
            "or load_model have C. For a circuit or a model of your own, export "
            "fit(simulate_sweep(tuner, suggest_states(tuner.domain)))"
        )
        raise ValueError(f"cannot export {_WITHOUT_C.get(type(model), usual)}")
    if type(model.accuracy) is not (WordAccuracy if model.kind == "switched" else Accuracy):
        raise ValueError(
            f"cannot export a model whose accuracy is a {type(model.accuracy).__name__}: the C "
            "could not give its status"
        )
    if any(map(is_traced, jax.tree.leaves(model))):
        raise ValueError("export_c writes the model's values, so it cannot run under jit or grad")
    return model


def _domain_tables(domain: Domain) -> Tables:
    (lowest, highest), controls = domain.band, domain.controls
    levels = [control.levels or () for control in controls]
    slack = np.array([control.slack for control in controls])
    return {
        "BAND": np.array([lowest * (1 - EDGE_TOLERANCE), highest * (1 + EDGE_TOLERANCE)]),
        "BAND_MIDDLE": (lowest + highest) / 2,
        "BAND_SCALE": 2 / (highest - lowest) if highest > lowest else 0.0,
        "LOWER": domain.lower,
        "UPPER": domain.upper,
        "LEAST": domain.lower - slack,
        "MOST": domain.upper + slack,
        "MIDDLE": (domain.lower + domain.upper) / 2,
        "SCALE": 2 / (domain.upper - domain.lower),
        "STEPPED": sum(map(bool, levels)),
        "FIRST_LEVEL": offsets(map(len, levels)),
        "LEVELS": np.concatenate(levels, dtype=float),
    }


def _cable_tables(model: FittedModel) -> Tables:
    cables = model.cables
    connectors = np.zeros((0, 2, 2, 2))
    if cables is not None and cables.connectors is not None:
        connectors = np.asarray(cables.connectors)
    return {
        "HAS_CABLES": cables is not None,
        "DELAYS": np.zeros(2) if cables is None else np.asarray(cables.delays),
        "CONNECTOR_TERMS": len(connectors),
        "CONNECTORS": series(connectors).swapaxes(0, 1),
    }


def _nudges(model: FittedModel) -> np.ndarray:
    """The longest steps of the finite differences: in frequency, and then along each control."""
    domain, delays = model.domain, abilities(model).delays
    round_trip = 0.0 if delays is None else 2 * float(np.abs(delays).max())
    longest = _LARGEST_TURN / round_trip if round_trip else math.inf
    in_frequency = min(_LARGEST_NUDGE * np.ptp(domain.band), longest)
    return np.r_[in_frequency, _LARGEST_NUDGE * (domain.upper - domain.lower)]
