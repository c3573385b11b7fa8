"""A handset's tuning plan and a load-pull, each as one command, against the truth."""

import argparse
import contextlib
import csv
import io
import tempfile
from pathlib import Path

import numpy as np

import jaxmatch as jm
from benchmarks.common import show
from benchmarks.simulated.bench import even_states
from benchmarks.simulated.field_tuners import PHONE_PI, phone_pi
from benchmarks.simulated.jobs import BANDS, handset, phone_model, true_efficiency, write_bands
from jaxmatch.cli.main import main as jaxmatch
from jaxmatch.study.demo import REPORTED_SEED
from jaxmatch.study.tables import Table

_ANTENNA_NOISE = 1e-3
_JUDGED_POINTS = 41


def command(folder: Path, *arguments: object) -> list[dict[str, str]]:
    """The table that a command writes."""
    with contextlib.redirect_stdout(io.StringIO()):
        if jaxmatch([*map(str, arguments), "-o", str(folder / "out.csv")]):
            raise RuntimeError(f"jaxmatch {arguments[0]} failed")
    with (folder / "out.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def write_table(path: Path, header: str, *columns: np.ndarray) -> Path:
    np.savetxt(path, np.column_stack(columns), delimiter=",", header=header, comments="")
    return path


def phone(folder: Path, seed: int) -> list[str]:
    """Six bands and three use cases, against every code of the true tuner."""
    jm.save_model(phone_model(seed), folder / "phone.safetensors")
    write_bands(folder / "bands.csv")
    cases, rng, arguments = (
        handset(seed),
        np.random.default_rng(seed),
        ["--bands", folder / "bands.csv"],
    )
    frequency = np.linspace(*PHONE_PI.band, 201)
    for name, case in cases.items():
        noise = _ANTENNA_NOISE / np.sqrt(2) * rng.normal(size=(len(frequency), 2)) @ [1, 1j]
        gamma, shares = case.antenna(frequency) + noise, case.efficiency(frequency)
        antenna = write_table(
            folder / f"{name}.csv", "freq,re,im", frequency, gamma.real, gamma.imag
        )
        radiated = write_table(folder / f"{name}_eff.csv", "freq,efficiency", frequency, shares)
        arguments = [antenna, *arguments, "--efficiency", f"{name}={radiated}"]

    rows, gaps, errors = command(folder, "plan", folder / "phone.safetensors", *arguments), [], []
    for row in rows:
        own = list(cases.values()) if row["case"] == "all" else [cases[row["case"]]]
        judged = 1e6 * np.linspace(*np.transpose(BANDS[row["band"]]), _JUDGED_POINTS).ravel()
        codes = np.vstack(
            [[float(row[name]) for name in PHONE_PI.names], even_states(PHONE_PI, 32)]
        )
        worst = 10 * np.log10(true_efficiency(phone_pi, codes, own, judged).min(axis=(0, 2)))
        gaps.append(worst.max() - worst[0])
        errors.append(abs(float(row["worst efficiency (dB)"]) - worst[0]))
    return [
        f"`phone_pi`, {len(BANDS)} bands and {len(cases)} use cases",
        f"{np.sum(np.array(gaps) <= 0.05)} of {len(rows)} codes within 0.05 dB of brute force, and "
        f"at most {max(gaps):.3f} dB short; the stated efficiency is off by at most "
        f"{max(errors):.3f} dB",
    ]


def load_pull(folder: Path, path: Path, seed: int) -> list[str]:
    """A random fifth of a calibration is held out, and its S11 are the targets."""
    sweep = jm.read_sweep(path)
    held = np.random.default_rng(seed).permutation(len(sweep)) % 5 == 0
    model, test = jm.fit(sweep[~held]), sweep[held]
    jm.save_model(model, folder / "tuner.safetensors")
    targets = test.s[:, 0, 0]
    table = write_table(folder / "t.csv", "freq,re,im", test.frequency, targets.real, targets.imag)
    rows = command(folder, "match", folder / "tuner.safetensors", "--targets", table)
    steps = np.array([[float(row[f"{name} (steps)"]) for name in sweep.names] for row in rows])
    off = abs(np.asarray(model.s_params(test.frequency, steps))[:, 0, 0] - targets)
    moved, ok = abs(steps - test.controls), np.mean([row["status"] == "OK" for row in rows])
    # A probe that is parked at a frequency moves by nothing, so the two count as one.
    moved = np.column_stack([moved[:, 0], moved[:, 1:].max(axis=1)])
    median, most = (np.quantile(moved, share, axis=0) for share in (0.5, 0.9))
    return [
        f"`{path.name}`, {len(rows)} held-out states as targets",
        f"{np.mean(off < 0.01):.1%} within 0.01 on the model, at most {off.max():.4f}; "
        f"{ok:.1%} OK; {np.mean(steps % 1 == 0):.0%} whole steps; carriage and probe a median of "
        f"{median[0]:.0f} and {median[1]:.0f} steps from the measured state, and 90% within "
        f"{most[0]:.0f} and {most[1]:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measured", type=Path, nargs="?", help="as for benchmarks.real_tuners")
    parser.add_argument("--seed", type=int, default=REPORTED_SEED)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        rows = [phone(Path(name), options.seed)]
        if options.measured:
            path = options.measured / "slide_screw_tuner" / "two_frequencies.tun"
            rows.append(load_pull(Path(name), path, options.seed))
    show(Table(f"Two jobs, with seed {options.seed}", {"case": "", "result": ""}, rows))


if __name__ == "__main__":
    main()
