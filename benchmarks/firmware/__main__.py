"""The exported C on an emulated Cortex-M4, against Python: `python -m benchmarks.firmware`.

Both are scored on the true tuner with the true loads. It fails if they disagree.
"""

import argparse
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxmatch as jm
from benchmarks import relay
from benchmarks.common import TUNER, scenarios, show
from benchmarks.firmware.runner import HERE, TOOLS, answers, build_for_the_chip, run
from jaxmatch.firmware import export_c
from jaxmatch.firmware.sizes import compiled_sizes
from jaxmatch.firmware.vectors import VECTOR_COUNT, random_settings
from jaxmatch.match import LIMIT
from jaxmatch.study.demo import REPORTED_SEED
from jaxmatch.study.tables import Table

RELAY_READINGS, RELAY_NOISE = 1000, 1e-3
# What counts as agreement: the compliances differ by no more, and so many statuses are the same.
COMPLIANCE_WITHIN, SAME_STATUSES = 0.002, 0.98
COSTS = {
    "model": "",
    "flash (kB)": ".1f",
    "RAM (kB)": ".1f",
    "median instructions": ",.0f",
    "worst": ",d",
}
AGREEMENT = {
    "model": "",
    "readings": "d",
    "comply in C": ".2%",
    "in Python": ".2%",
    "same status": ".2%",
    "OK in C": ".2%",
    "wrongly OK in C": "d",
    "wrongly OK in Python": "d",
}


class Case(NamedTuple):
    """A model, its readings with their noise, and the true |Γ| of a setting for each."""

    model: jm.Model
    readings: tuple[np.ndarray, np.ndarray, np.ndarray]
    noise: float
    truth: Callable[[np.ndarray], np.ndarray]


def on_the_reference_tuner(model: jm.Model) -> Case:
    cases = scenarios()

    def truth(controls: np.ndarray) -> np.ndarray:
        s = np.asarray(jax.jit(TUNER.s_params)(cases.frequency, controls), complex)
        return relay.reflection(s, cases.gamma_load)

    return Case(model, cases[:3], 0.0, truth)


def relay_l() -> Case:
    """Half of the loads are read with every relay off. A random word is often nearly opaque."""
    (tuner, domain), rng = relay.TUNERS["relay_l"], np.random.default_rng(REPORTED_SEED + 1)
    frequency, load = relay.loads(domain, RELAY_READINGS)
    present = random_settings(domain, RELAY_READINGS, rng)
    present[::2] = 0
    (s11, s12), (s21, s22) = np.moveaxis(tuner(frequency, present), 0, -1)
    noise = RELAY_NOISE * rng.normal(size=(RELAY_READINGS, 2)) @ [1, 1j] / np.sqrt(2)
    gamma_in = s11 + s12 * s21 * load / (1 - s22 * load) + noise
    readings = frequency.astype(np.float32), gamma_in.astype(np.complex64), present

    def truth(controls: np.ndarray) -> np.ndarray:
        return relay.reflection(tuner(frequency, controls), load)

    return Case(relay.fitted("relay_l", 200, "steady")[0], readings, RELAY_NOISE, truth)


CASES = {
    "nine sweeps": lambda: on_the_reference_tuner(jm.fit(jm.grid_sweep(TUNER, points=3))),
    "compact": lambda: on_the_reference_tuner(jm.load_model("compact")),
    "relay_l": relay_l,
}


def in_python(case: Case) -> jm.MatchResult:
    """In batches as long as the self-test's, for which the export has compiled the matcher."""
    count = len(case.readings[0])
    blocks = np.resize(np.arange(count), (-(-count // VECTOR_COUNT), VECTOR_COUNT))
    results = [
        jm.match_batch(case.model, *(each[rows] for each in case.readings), noise=case.noise)
        for rows in blocks
    ]
    return jm.MatchResult(*(np.concatenate(each)[:count] for each in zip(*results, strict=True)))


def measure(name: str, folder: Path) -> tuple[list, list, bool]:
    """The model's row of each table, and whether the C agrees with Python."""
    case = CASES[name]()
    export_c(case.model, folder)
    run(*build_for_the_chip(folder, folder / "examples" / "tuner_self_test.c"), folder=folder)
    command, count = build_for_the_chip(folder, HERE / "harness.c"), len(case.model.domain.controls)
    chip, python = answers(command, folder, count, *case.readings, case.noise), in_python(case)

    sizes = compiled_sizes(folder / "tuner.c")
    memory = sizes.flash / 1e3, (sizes.variables + chip.stack.max()) / 1e3
    costs = [name, *memory, np.median(chip.instructions), chip.instructions.max()]
    complies = np.array([case.truth(each.controls) < LIMIT for each in (chip, python)])
    ok = np.array([each.status == jm.Status.OK for each in (chip, python)])
    same, wrong = np.mean(chip.status == python.status), np.sum(ok & ~complies, axis=1)
    close = np.ptp(complies.sum(axis=1)) <= COMPLIANCE_WITHIN * len(chip)
    agreement = [name, len(chip), *complies.mean(axis=1), same, ok[0].mean(), *wrong]
    return costs, agreement, close and same >= SAME_STATUSES and wrong[0] <= wrong[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=CASES, action="append", help="run just this model")
    names = parser.parse_args().only or list(CASES)
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        sys.exit(
            f"cannot find {', '.join(missing)}. On Debian: apt-get install gcc-arm-none-eabi "
            "libnewlib-arm-none-eabi qemu-system-arm"
        )
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as folder:
        rows = [measure(name, Path(folder, str(n))) for n, name in enumerate(names)]
    costs, agreement, agrees = zip(*rows, strict=True)
    note = (
        "With -O2, under QEMU. Flash is without libm. RAM is the deepest stack of any call, with "
        "libm's. Instructions are of one call of tuner_match, with libm's, to the nearest 40."
    )
    show(Table("On a Cortex-M4", COSTS, costs, note))
    show(Table("Against Python, on the true tuner", AGREEMENT, agreement))
    if differing := [name for name, agreed in zip(names, agrees, strict=True) if not agreed]:
        sys.exit(f"the C disagrees with Python on {', '.join(differing)}")


if __name__ == "__main__":
    main()
