"""Targets other than 50 ohm, at either port, judged on the true reference tuner."""

import argparse

import jax
import numpy as np

import jaxmatch as jm
from benchmarks.common import REPORTED_SEED, SCENARIOS, TUNER, show
from jaxmatch.study.tables import Table

LARGEST_TARGET, LARGEST_LOAD, CLOSE = 0.9, 0.8, 0.01


def reachable(tuner: jm.Model, largest_load: float, seed: int) -> tuple[np.ndarray, ...]:
    """Frequencies, loads, and the targets that random settings present with them."""
    rng, count, domain = np.random.default_rng(seed), 20 * SCENARIOS, tuner.domain
    frequency = rng.uniform(*domain.band, count)
    load = largest_load * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    hidden = rng.uniform(domain.lower, domain.upper, (count, len(domain.controls)))
    target = np.asarray(jm.input_reflection(tuner.s_params(frequency, hidden), load))
    kept = np.flatnonzero(abs(target) <= LARGEST_TARGET)[:SCENARIOS]
    return frequency[kept], load[kept], target[kept]


def measure(seed: int) -> Table:
    """Port 1 has an antenna behind it. Port 2 has 50 ohm, as in load-pull."""
    states, key = jm.suggest_states(TUNER.domain), jax.random.key(seed)
    models = {
        "nine sweeps, noise 1e-4": jm.fit(
            jm.simulate_sweep(TUNER, states, 51, noise=1e-4, key=key)
        ),
        "nine sweeps, noise 1e-3": jm.fit(
            jm.simulate_sweep(TUNER, states, 51, noise=1e-3, key=key)
        ),
        "compact": jm.load_model("compact"),
    }
    rows = []
    for name, model in models.items():
        ports = (TUNER, model, LARGEST_LOAD), (jm.reverse(TUNER), jm.reverse(model), 0)
        for port, (tuner, seen, largest_load) in enumerate(ports, start=1):
            frequency, load, target = reachable(tuner, largest_load, seed)
            result = jm.match_load(seen, frequency, load, target=target, limit=CLOSE)
            true = np.asarray(jm.input_reflection(tuner.s_params(frequency, result.controls), load))
            missed = abs((true - target) / (1 - target.conj() * true)) >= CLOSE
            ok = np.asarray(result.status) == jm.Status.OK
            shares = (abs(true - target) < CLOSE).mean(), 1 - missed.mean(), ok.mean()
            rows.append([name, port, *shares, int((ok & missed).sum())])
    columns = {"model": "", "port": "d", "within 0.01": ".2%", "mismatch under 0.01": ".2%"}
    columns |= {"OK at a limit of 0.01": ".2%", "wrongly OK": "d"}
    return Table(f"{SCENARIOS} reachable targets within {LARGEST_TARGET}", columns, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.targets", description=__doc__)
    parser.add_argument("--seed", type=int, default=REPORTED_SEED)
    show(measure(parser.parse_args().seed))
