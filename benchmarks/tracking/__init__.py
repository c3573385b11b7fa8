"""The closed loop on simulated units: the tuners, their models, and the seeds."""

from functools import cache
from typing import Any

import jax

import jaxmatch as jm
from benchmarks.simulated.bench import measure
from benchmarks.simulated.field_tuners import RELAY_L, relay_l
from jaxmatch.study.demo import REPORTED_SEED, nine_sweep_model
from jaxmatch.study.loop.relays import RelayCircuit
from jaxmatch.study.tuners import random_ladder

TUNERS = {
    "reference": jm.reference_tuner,
    "Pi": lambda: random_ladder("Pi", REPORTED_SEED),
    "T": lambda: random_ladder("T", REPORTED_SEED),
    "relay": RelayCircuit,
}
# Nothing was tuned on the units of this seed.
SEED = 2604
UNITS, READINGS, MOVES = (jax.random.fold_in(jax.random.key(SEED), n) for n in range(3))
# An SWR of 10.
LARGEST_LOAD = 0.82


@cache
def fitted(name: str) -> Any:
    """The model of the nominal tuner: from nine sweeps, or from a relay tuner's suggested words."""
    if name != "relay":
        return nine_sweep_model(TUNERS[name]())
    sweep = measure(relay_l, RELAY_L, jm.suggest_states(RELAY_L), 101)
    levels = {control.name: control.levels for control in RELAY_L.controls}
    return jm.fit(sweep, "switched", levels=levels, progress=False)
