"""Simulate the example files again: `python -m examples.make_examples`."""

from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxmatch as jm
from benchmarks.simulated.bench import even_states, measure
from benchmarks.simulated.field_tuners import CABLED_L, RELAY_L, cabled_l, relay_l
from benchmarks.simulated.jobs import handset, phone_model, slide_screw, write_bands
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


def phone() -> None:
    """A handset's antenna in three use cases, its bands, and a model of its tuner."""
    folder, frequency = HERE / "phone", np.linspace(0.7e9, 2.7e9, 201)
    folder.mkdir(exist_ok=True)
    for name, (antenna, _) in handset(seed=0).items():
        gamma = antenna(frequency).round(4)[:, None, None]
        write_touchstone(folder / f"{name}.s1p", frequency, gamma, "A simulated handset antenna")
    megahertz = np.arange(700, 2701, 500)
    decibels = 10 * np.log10(handset(seed=0)["hand"].efficiency(1e6 * megahertz))
    header = {"header": "frequency (MHz),efficiency (dB)", "comments": ""}
    np.savetxt(folder / "hand.csv", np.column_stack([megahertz, decibels]), "%d,%.1f", **header)
    write_bands(folder / "bands.csv")
    jm.save_model(phone_model(seed=0, kind="switched"), folder / "tuner.safetensors")


def load_pull() -> None:
    """A slide-screw tuner's calibration as a Maury file, and targets around a device's optimum."""
    folder, rng = HERE / "load_pull", np.random.default_rng(0)
    folder.mkdir(exist_ok=True)
    heights = [*range(0, 3001, 250), 3500, 4000, 5000]
    states = np.array([(carriage, probe) for probe in heights for carriage in range(0, 7001, 400)])
    lines = ["Tuner file Adaptive Modeling", "Simulated, with noise 2e-4", "Embedding: none"]
    lines.append(f"Freq 2.45000 GHz, {len(states)} positions")
    for state, s in zip(states, slide_screw(2.45e9, states), strict=True):
        parts = s.T.ravel().view(float) + 2e-4 / np.sqrt(2) * rng.normal(size=8)
        lines += ["Position {} {}".format(*state), " ".join(f"{part:.4f}" for part in parts)]
    (folder / "tuner.tun").write_text("\n".join(lines) + "\n", encoding="utf-8")
    rows = [f"2.45,{size},{angle}" for size in (0.4, 0.6, 0.8) for angle in range(90, 181, 30)]
    rows.insert(0, "frequency (GHz),magnitude,angle (deg)")
    (folder / "targets.csv").write_text("\n".join(rows) + "\n", encoding="utf-8")


def main() -> None:
    tuner = jm.reference_tuner()
    states = even_states(tuner.domain, 3)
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
    phone()
    load_pull()


if __name__ == "__main__":
    main()
