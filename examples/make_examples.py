"""Simulate the example files again: `python -m examples.make_examples`."""

from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxmatch as jm
from benchmarks.simulated.bench import even_states, measure
from benchmarks.simulated.field_tuners import CABLED_L, RELAY_L, cabled_l, relay_l
from jaxmatch.cli.main import main as command

HERE = Path(__file__).parent


def write_touchstone(path: Path, frequency: np.ndarray, s: np.ndarray, comment: str) -> None:
    # Touchstone lists a two-port by columns: S11, S21, S12, S22.
    parts = np.ascontiguousarray(s.swapaxes(1, 2), complex).view(float).reshape(len(s), -1)
    header = f"! {comment}\n# MHz S RI R 50"
    np.savetxt(path, np.column_stack([frequency / 1e6, parts]), "%.6g", header=header, comments="")


def cabled_bench() -> None:
    """An L network behind cables of 0.9 and 1.1 m. One file has its ports swapped."""
    states = even_states(CABLED_L, 4).round(1)
    sweep = measure(partial(cabled_l, metres=(0.9, 1.1)), CABLED_L, states, 81)
    (HERE / "cabled").mkdir(exist_ok=True)
    for cp, cs in states:
        one = sweep[(sweep.controls == (cp, cs)).all(axis=1)]
        s = one.s[:, ::-1, ::-1] if (cp, cs) == (3.7, 6.8) else one.s
        path = HERE / "cabled" / f"Cp={cp:g}pF_Cs={cs:g}pF.s2p"
        write_touchstone(path, one.frequency, s.round(5), "Simulated, with cables and noise 1e-3")


def relay_bench() -> None:
    """An HF tuner of 15 relays, at the states that the command lists, and a wire for it."""
    folder = HERE / "relay"
    folder.mkdir(exist_ok=True)
    command(["states", "L=128", "C=128", "side=2", "--count", "80", "-o", f"{folder}/states.csv"])
    for seed, state in enumerate(jm.suggest_states(RELAY_L, 80)):
        one = measure(relay_l, RELAY_L, state[None], 16, seed=seed)
        path = folder / "L={:g}_C={:g}_side={:g}.s2p".format(*state)
        write_touchstone(path, one.frequency, one.s.round(4), "Simulated, with noise 1e-3")
    # A mismatch at the end of 16 m of line, in each amateur band.
    frequency = np.array([3.6, 7.1, 10.12, 14.2, 18.1, 21.2, 24.94, 28.5, 50.2]) * 1e6
    gamma = 0.7 * np.exp(-4j * np.pi * frequency * 16 / 3e8)
    write_touchstone(HERE / "wire.s1p", frequency, gamma[:, None, None], "A simulated HF wire")


def main() -> None:
    tuner = jm.reference_tuner()
    states = jm.suggest_states(tuner.domain)
    sweep = jm.simulate_sweep(tuner, states, 51, noise=1e-4, key=jax.random.key(0))
    (HERE / "sweeps").mkdir(exist_ok=True)
    for cp, cs in states:
        one = sweep[(sweep.controls == (cp, cs)).all(axis=1)]
        path = HERE / "sweeps" / f"Cp={cp:g}pF_Cs={cs:g}pF.s2p"
        write_touchstone(path, one.frequency, one.s, "The reference tuner, simulated, noise 1e-4")

    # A lossy series resonator, swept a little past the tuner's band.
    frequency = np.linspace(1.45e9, 2.05e9, 121)
    omega = 2 * np.pi * frequency
    impedance = 14 + 1j * (omega * 4e-9 - 1 / (omega * 1.3e-12))
    gamma = (impedance - 50) / (impedance + 50)
    write_touchstone(HERE / "antenna.s1p", frequency, gamma[:, None, None], "A simulated antenna")
    cabled_bench()
    relay_bench()


if __name__ == "__main__":
    main()
