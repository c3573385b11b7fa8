"""Relay and switch tuners: `python -m benchmarks.relay [--only PART]`.

The sweeps have 101 points and noise of 1e-3, at the suggested states. The loads are uniform within
|Γ| 0.8, at frequencies that were not measured. Brute force on the true tuner is the judge. The
parts and strays are drawn afresh, and differ from the defaults in `study.field_tuners`.
"""

import argparse
import resource
import sys
import time
import warnings
from dataclasses import replace
from functools import cache, partial

import jax
import numpy as np

import jaxmatch as jm
from benchmarks.common import show
from benchmarks.simulated import field_tuners as field
from benchmarks.simulated.bench import even_states, measure
from jaxmatch.match import LIMIT
from jaxmatch.study.demo import REPORTED_SEED
from jaxmatch.study.tables import Table

LOADS, TIMED_LOADS, BRUTE_FORCE_LOADS = 1000, 9000, 100
COLUMNS = {
    "tuner": "",
    "sweeps": "d",
    "bench": "",
    "model": "",
    "fit (CPU s)": ".0f",
    "matchable": "d",
    "comply": ".1%",
    "marked OK": ".1%",
    "within 0.02 of the best": ".1%",
    "wrongly OK": "d",
    "beyond the stated error": ".1%",
}


def _varied(values, rng):
    return np.array(values) * rng.uniform(0.85, 1.15, len(values))


_rng = np.random.default_rng(REPORTED_SEED)
TUNERS = {
    "relay_l": (
        partial(
            field.relay_l,
            henries=_varied(field.RELAY_HENRIES, _rng),
            farads=_varied(field.RELAY_FARADS, _rng),
            stray=1.4,
        ),
        field.RELAY_L,
    ),
    "phone_pi": (
        partial(field.phone_pi, henries=_varied(field.PHONE_HENRIES, _rng)),
        field.PHONE_PI,
    ),
    "varactor_pi": (field.varactor_pi, field.VARACTOR_PI),
}
TUNERS["coupled_relay_l"] = (
    partial(field.coupled_relay_l, **TUNERS["relay_l"][0].keywords),
    field.RELAY_L,
)


def loads(domain: jm.Domain, count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(REPORTED_SEED)
    size, turn = np.sqrt(rng.random(count)), rng.random(count)
    return rng.uniform(*domain.band, count), 0.8 * size * np.exp(2j * np.pi * turn)


def reflection(s: np.ndarray, load: np.ndarray) -> np.ndarray:
    return abs(s[..., 0, 0] + s[..., 0, 1] * s[..., 1, 0] * load / (1 - s[..., 1, 1] * load))


def brute_force(name: str, frequency: np.ndarray, load: np.ndarray) -> np.ndarray:
    """The least |Γ| over every word; for continuous controls, over 32 settings of each."""
    tuner, domain = TUNERS[name]
    words = even_states(domain, 128 if domain.controls[0].levels else 32)
    pairs = zip(frequency, load, strict=True)
    return np.array([reflection(tuner(f, words), each).min() for f, each in pairs])


@cache
def best(name: str) -> np.ndarray:
    return brute_force(name, *loads(TUNERS[name][1], LOADS))


@cache
def fitted(name: str, sweeps: int, fault: str):
    """The model, and the CPU seconds that its fit took."""
    tuner, domain = TUNERS[name]
    sweep = measure(tuner, domain, jm.suggest_states(domain, sweeps), 101, seed=REPORTED_SEED)
    rows = sweep.s, sweep.frequency, np.repeat(np.arange(sweeps), 101)
    if fault == "drifted":
        sweep = replace(sweep, s=field.drifted(*rows))
    elif fault == "reconnected":
        sweep = replace(sweep, s=field.reconnected(*rows, np.random.default_rng(REPORTED_SEED + 1)))
    start = time.process_time()
    model = jm.fit(
        sweep, levels={each.name: each.levels for each in domain.controls if each.levels}
    )
    return model, time.process_time() - start


def score(name: str, sweeps: int, fault: str = "steady") -> list:
    (tuner, domain), (model, seconds) = TUNERS[name], fitted(name, sweeps, fault)
    frequency, load = loads(domain, LOADS)
    result = jm.match_load(model, frequency, load)
    true = reflection(tuner(frequency, np.asarray(result.controls, float)), load)
    ok, can = np.asarray(result.status) == jm.Status.OK, np.minimum(best(name), true) < LIMIT
    shares = np.mean(true[can] < LIMIT), ok[can].mean(), np.mean(true < best(name) + 0.02)
    beyond = np.mean(true > np.abs(result.gamma) + np.asarray(result.gamma_error))
    faults = np.sum(ok & (true >= LIMIT)), beyond
    return [name, sweeps, fault, model.kind, seconds, can.sum(), *shares, *faults]


def tuners() -> Table:
    rows = [score("relay_l", 200), score("phone_pi", 100), score("varactor_pi", 125)]
    return Table(f"Three tuners, {LOADS} loads each", COLUMNS, rows)


def sweeps() -> Table:
    rows = [score("relay_l", count) for count in (30, 50, 100, 200)]
    return Table(f"Against the number of sweeps, {LOADS} loads", COLUMNS, rows)


def faults() -> Table:
    rows = [score("relay_l", 100, fault) for fault in ("drifted", "reconnected")]
    rows += [score("coupled_relay_l", 100), score("phone_pi", 100, "reconnected")]
    return Table(f"Coupled coils and unsteady benches, {LOADS} loads each", COLUMNS, rows)


def speed() -> Table:
    """Brute force is timed on a few loads: it takes as long for each."""
    model, (frequency, load) = (
        fitted("relay_l", 200, "steady")[0],
        loads(field.RELAY_L, TIMED_LOADS),
    )
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        jax.block_until_ready(jm.match_load(model, frequency, load))
        seconds.append(time.perf_counter() - start)
    start = time.perf_counter()
    brute_force("relay_l", frequency[:BRUTE_FORCE_LOADS], load[:BRUTE_FORCE_LOADS])
    numpy = (time.perf_counter() - start) * TIMED_LOADS / BRUTE_FORCE_LOADS
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    rows = [
        ["jaxmatch", f"{min(seconds):.2f} s; the first call {seconds[0]:.1f} s"],
        ["NumPy brute force", f"{numpy:.0f} s, {numpy / min(seconds):.0f} times as long"],
        ["peak memory of the process", f"{peak / 1e9:.2f} GB"],
    ]
    return Table(f"{TIMED_LOADS} loads on relay_l", {"what": "", "result": ""}, rows)


# Speed goes first, because a process's peak memory never falls.
PARTS = {"speed": speed, "tuners": tuners, "sweeps": sweeps, "faults": faults}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="run just this part")
    warnings.simplefilter("ignore", UserWarning)
    for name in parser.parse_args().only or PARTS:
        show(PARTS[name]())


if __name__ == "__main__":
    main()
