"""Stepped, non-lumped and measured tuners: `python -m benchmarks.real_tuners [MEASURED_FOLDER]`.

The folder holds other people's data, which docs/your-tuner.md lists.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.interpolate import RBFInterpolator

import jaxmatch as jm
from benchmarks.common import TUNER, show, true_magnitudes
from benchmarks.simulated.boards import bank_tuner, varactor_tuner
from jaxmatch.circuits import Capacitor, Inductor, Resistor, ladder, series, shunt
from jaxmatch.fitting.core.noise import mean_absolute_error
from jaxmatch.study.demo import REPORTED_SEED, nine_sweep_model
from jaxmatch.study.scoring import model_error
from jaxmatch.study.tables import Table

KEY = jax.random.key(REPORTED_SEED)
CLOSE = 0.005


def stepped() -> list[list]:
    """`auto` against trying every level, on loads that lie between the levels."""
    c1, c2, c3 = (Capacitor(jm.Control(f"C{n}", 0.3, 10, "pF")) for n in (1, 2, 3))
    arms = [shunt(c1), series(Resistor(0.5), Inductor(5e-9), c2), shunt(c3)]
    rows = []
    for circuit, count in ((TUNER, 32), (TUNER, 128), (ladder(arms, TUNER.domain.band), 32)):
        cases = jm.make_scenarios(circuit, 1000, key=KEY)
        controls = [
            replace(each, levels=np.linspace(each.lower, each.upper, count))
            for each in circuit.domain.controls
        ]
        tuner = replace(nine_sweep_model(circuit), domain=jm.Domain(circuit.domain.band, controls))
        auto, brute = (_tuned(circuit, tuner, cases, solver) for solver in ("auto", "grid"))
        what = f"{len(controls)} controls of {count} levels: within {CLOSE} of brute force"
        rows.append([what, f"{np.mean(auto < brute + CLOSE):.1%} of 1000"])
    return rows


def not_lumped() -> list[list]:
    """Fit 100 noisy sweeps, then match known loads."""
    rows = []
    for name, tuner in (("varactors", varactor_tuner()), ("uneven 5-bit banks", bank_tuner())):
        sweep = jm.simulate_sweep(
            tuner, jm.suggest_states(tuner.domain, 100), 101, noise=1e-3, key=KEY
        )
        levels = {each.name: each.levels for each in tuner.domain.controls if each.levels}
        cases = jm.make_scenarios(tuner, key=KEY)
        fitted = np.mean(_tuned(tuner, jm.fit(sweep, levels=levels), cases) < 0.2)
        # Each load is the one that some setting matches, so the true circuit allows them all.
        allowed = true_magnitudes(tuner, cases.frequency, cases.best_controls, cases.gamma_load)
        result = f"{fitted:.2%}, where the true circuit allows {np.mean(allowed < 0.2):.2%}"
        rows.append([f"{name}, 100 sweeps with noise 1e-3: comply", result])
    return rows


def slide_screw(path: Path) -> list[list]:
    """Hold out every fifth row of the file, five ways."""
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    s = _two_ports(table[:, 3::2] + 1j * table[:, 4::2])
    sweep, rows = jm.Sweep(table[:, 0], table[:, 1:3], s), []
    scaled = (sweep.controls - sweep.controls.min(axis=0)) / np.ptp(sweep.controls, axis=0)
    for split in range(5):
        held = np.arange(len(sweep)) % 5 == split
        start = time.perf_counter()
        fitted = jm.fit(sweep[~held])
        seconds, test = time.perf_counter() - start, sweep[held]
        ours = model_error(fitted, test)
        rbf = RBFInterpolator(scaled[~held], s[~held], kernel="quintic")(scaled[held])
        theirs = mean_absolute_error(rbf - test.s)
        result = jm.match_load(fitted, test.frequency, np.asarray(jm.recover_load(test.s, 0)))
        moved = np.median(abs(np.asarray(result.controls) - test.controls), axis=0)
        rows.append([
            f"slide-screw tuner, rows {split} modulo 5 held out",
            f"MAE {ours:.1e} (quintic RBF {theirs:.1e}) in {seconds:.0f} s; "
            f"{np.mean(result.status == jm.Status.OK):.0%} of their loads OK, a median of "
            f"{moved[0]:.0f} and {moved[1]:.0f} steps from the measured state",
        ])  # fmt: skip
    return rows


def wideband(path: Path) -> list[list]:
    """Hold out every fifth state of a Maury .tunx file, five ways."""
    sweep, rows = jm.read_sweep(path), []
    state = np.unique(sweep.controls, axis=0, return_inverse=True)[1]
    for split in range(5):
        held = state % 5 == split
        rows.append([f"8 to 12 GHz, states {split} modulo 5 held out", _calibrated(sweep, held)])
    return rows


def two_frequencies(path: Path) -> list[list]:
    """Hold out every fifth row of a Maury .tun file, whose frequencies use different probes."""
    sweep = jm.read_sweep(path)
    held = np.arange(len(sweep)) % 5 == 3
    return [["2.01 and 6.01 GHz, rows 3 modulo 5 held out", _calibrated(sweep, held)]]


def _two_ports(columns: np.ndarray) -> np.ndarray:
    """From S11, S21, S12, S22 on a last axis."""
    return columns[..., [0, 2, 1, 3]].reshape(*columns.shape[:-1], 2, 2)


def _calibrated(sweep: jm.Sweep, held: np.ndarray) -> str:
    """A fit against a quintic RBF at each frequency, and its status at and between them."""
    start = time.perf_counter()
    fitted = jm.fit(sweep[~held])
    seconds, test, errors = time.perf_counter() - start, sweep[held], []
    for frequency in np.unique(sweep.frequency):
        here = sweep[sweep.frequency == frequency]
        out, spans = held[sweep.frequency == frequency], np.ptp(here.controls, axis=0)
        scaled = here.controls[:, spans > 0] / spans[spans > 0]
        rbf = RBFInterpolator(scaled[~out], here.s[~out], kernel="quintic")
        errors.append(rbf(scaled[out]) - here.s[out])
    loads, (low, high) = np.asarray(jm.recover_load(test.s, 0)), fitted.domain.band
    between = low + (high - low) * np.linspace(0.001, 0.999, 200)
    at, off = (
        jm.match_load(fitted, test.frequency, loads),
        jm.match_load(fitted, between, loads[:200]),
    )
    return (
        f"MAE {model_error(fitted, test):.1e} (quintic RBF "
        f"{mean_absolute_error(np.concatenate(errors)):.1e}) in {seconds:.0f} s; "
        f"{np.mean(abs(at.gamma) < 0.02):.1%} of their loads end under 0.02 on the model; "
        f"{np.mean(at.status == jm.Status.OK):.0%} are OK, and "
        f"{np.mean(off.status == jm.Status.OK):.0%} between the frequencies"
    )


def phase_shifter(folder: Path) -> list[list]:
    """Hold out every fourth inner position."""
    sweep = jm.read_sweep(folder)
    held = np.isin(sweep.controls[:, 0], sweep.states[2:-1:4, 0])
    fitted, test = jm.fit(sweep[~held]), sweep[held]
    error = model_error(fitted, test)
    what = f"phase shifter, {len(test.states)} of {len(sweep.states)} positions held out"
    return [[what, f"MAE {error:.1e}, with a {type(fitted).__name__}"]]


def antenna(path: Path) -> list[list]:
    """Through the reference tuner, against a 0.02 pF grid."""
    load = jm.read_load(path)
    inside = (load.frequency >= 1.5e9) & (load.frequency <= 2e9)
    frequency, gamma = load.frequency[inside], load.gamma[inside]

    def tuned(model: Any, solver: Any = "auto") -> tuple[np.ndarray, np.ndarray]:
        result = jm.match_load(model, frequency, gamma, solver=solver)
        return true_magnitudes(TUNER, frequency, result.controls, gamma), np.asarray(result.status)

    rows, (brute, _) = [], tuned(nine_sweep_model(TUNER), jm.solvers.Grid(501))
    for name, model in (("exact circuit", TUNER), ("compact", jm.load_model("compact"))):
        found, status = tuned(model)
        agree = np.sum((status == jm.Status.NO_MATCH) == (np.minimum(brute, found) >= 0.2))
        result = f"at most {np.max(found - brute):.1e} over brute force; NO_MATCH right at {agree}"
        rows.append([f"antenna, {len(found)} points, {name}", result])
    return rows


def _tuned(truth: Any, model: Any, cases: jm.Scenarios, solver: str = "auto") -> np.ndarray:
    result = jm.match_load(model, cases.frequency, cases.gamma_load, solver=solver)
    return jm.evaluate(truth, cases, result).magnitudes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measured", type=Path, nargs="?")
    folder, columns = parser.parse_args().measured, {"case": "", "result": ""}
    show(Table("Simulated tuners", columns, stepped() + not_lumped()))
    if folder:
        rows = slide_screw(folder / "slide_screw_tuner" / "sweep_2010mhz.csv")
        rows += wideband(folder / "slide_screw_tuner" / "sweep_8_to_12ghz.tunx")
        rows += two_frequencies(folder / "slide_screw_tuner" / "two_frequencies.tun")
        rows += phase_shifter(folder / "phase_shifter") + antenna(
            folder / "antenna" / "gnss_patch.s1p"
        )
        show(Table("Measured data", columns, rows))


if __name__ == "__main__":
    main()
