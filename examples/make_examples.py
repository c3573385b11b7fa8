"""Simulate the example files again: `python examples/make_examples.py`."""

from pathlib import Path

import jax
import numpy as np

import jaxmatch as jm

HERE = Path(__file__).parent


def write_touchstone(path: Path, frequency: np.ndarray, s: np.ndarray, comment: str) -> None:
    # Touchstone lists a two-port by columns: S11, S21, S12, S22.
    parts = np.ascontiguousarray(s.swapaxes(1, 2), complex).view(float).reshape(len(s), -1)
    header = f"! {comment}\n# MHz S RI R 50"
    np.savetxt(path, np.column_stack([frequency / 1e6, parts]), "%.6g", header=header, comments="")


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


if __name__ == "__main__":
    main()
