"""A sweep in each format and dialect, written without the help of the readers."""

import numpy as np

from jaxmatch.measurements import Sweep

ENTRIES = ("11", "21", "12", "22")
SCALES = {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}


def random_sweep(rng):
    """A sorted grid of two controls, with values that every dialect can spell exactly."""
    first, second, frequency = (
        np.sort(rng.choice(np.arange(1, 4000), rng.integers(2, 4), replace=False)) for _ in range(3)
    )
    grid = np.stack(np.meshgrid(first, second, frequency, indexing="ij"), -1).reshape(-1, 3)
    s = rng.uniform(0.05, 0.45, (len(grid), 2, 2)) * np.exp(
        2j * np.pi * rng.random((len(grid), 2, 2))
    )
    return Sweep(grid[:, 2] * 1e6, grid[:, :2], s, ("carriage", "probe"))


class Dialect:
    """The choices that a program or a person makes in saving a file."""

    def __init__(self, rng):
        self.pick = lambda *options: options[rng.integers(len(options))]
        self.unit, self.form = self.pick(*SCALES), self.pick("RI", "MA", "DB")
        self.mark, self.digits = self.pick(".", ".", ","), self.pick(".12e", ".13f", ".17g")
        self.ending, self.ohms = self.pick("\n", "\r\n", "\r"), self.pick(50, 50, 75)
        self.wrap = self.pick(" ", "\n ")
        self.encoding = self.pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "utf-32")

    def number(self, value):
        return format(value, self.digits).replace(".", self.mark)

    def frequency(self, hertz):
        return self.number(hertz / SCALES[self.unit])

    def pairs(self, s, form=None):
        """The eight numbers of a matrix, in Touchstone's order."""
        step = (self.ohms - 50) / (self.ohms + 50)
        s = ((s - step * np.eye(2)) @ np.linalg.inv(np.eye(2) - step * s)).T.ravel()
        degrees = np.angle(s, deg=True)
        forms = {"RI": (s.real, s.imag), "MA": (abs(s), degrees)}
        forms["DB"] = (20 * np.log10(abs(s)), degrees)
        return [self.number(x) for x in np.ravel(forms[form or self.form], "F")]

    def rows(self, state):
        gap, wrap = self.pick(" ", "\t", "   "), self.wrap
        for hertz, s in zip(state.frequency, state.s, strict=True):
            pairs = self.pairs(s)
            yield gap.join([self.frequency(hertz), *pairs[:4]]) + wrap + gap.join(pairs[4:])

    def save(self, path, lines):
        text = "\n".join(lines) + self.pick("", "\n", "\n\n")
        path.write_bytes(text.replace("\n", self.ending).encode(self.encoding))
        return path


def states(sweep):
    for setting in sweep.states:
        yield *map(int, setting), sweep[(sweep.controls == setting).all(1)]


def touchstone(folder, sweep, d):
    naming, listing = d.pick("name", "manifest", "comment"), ["file;carriage;probe"]
    for index, (a, b, state) in enumerate(states(sweep)):
        lines = [f"! 25 °C\n# {d.unit} S {d.form} R {d.ohms}", *d.rows(state)]
        if d.pick(1, 2) == 2:
            lines[0] = f"[Version] 2.0\n{lines[0]}\n[Number of Ports] 2\n"
            lines[0] += "[Two-Port Data Order] 21_12\n[Network Data]"
            lines.append("[End]")
        if naming == "comment":
            lines.insert(0, f"! Parameters = {{carriage={a}; w=2; probe={b}}}")
        name = f"carriage={a}_probe={b}.s2p" if naming == "name" else f"run_{index}.s2p"
        listing.append(f"{d.save(folder / name, lines).name};{a};{b}")
    if naming == "manifest":
        d.save(folder / "list.csv", listing)
    return folder


def mdif(folder, sweep, d):
    lines = []
    for a, b, state in states(sweep):
        lines += [f"VAR carriage = {a}", f"VAR probe(real) = {b}", "BEGIN ACDATA"]
        lines += [f"# {d.unit} S {d.form} R {d.ohms}", d.pick("! a remark", "# Temp = 23")]
        lines += ["% F " + " ".join(f"n{e}x n{e}y" for e in ENTRIES), *d.rows(state), "END"]
    return d.save(folder / "sweep.mdf", lines)


def citi(folder, sweep, d):
    axes = dict(zip(sweep.names, sweep.controls.T, strict=True)) | {"FREQ": sweep.frequency}
    form = {"RI": "RI", "MA": "MAGANGLE", "DB": "DBANGLE"}[d.form]
    lines = ["CITIFILE A.01.00", f"CONSTANT Z0 {d.ohms}"]
    lines += [f"VAR {name} MAG {len(set(values))}" for name, values in axes.items()]
    lines += [f"DATA S[{e[0]},{e[1]}] {form}" for e in ENTRIES]
    for values in axes.values():
        lines += ["VAR_LIST_BEGIN", *map(d.number, np.unique(values)), "VAR_LIST_END"]
    gap, rows = ";" if d.mark == "," else d.pick(",", ", "), list(map(d.pairs, sweep.s))
    for at in range(0, 8, 2):
        lines += ["BEGIN", *(gap.join(row[at : at + 2]) for row in rows), "END"]
    return d.save(folder / "sweep.cti", lines)


def _table(folder, d, rows):
    gap, quote = d.pick(",", ";", "\t", "|"), d.pick("", '"')
    quote = '"' if gap == d.mark else quote
    lines = [gap.join(f"{quote}{cell}{quote}" for cell in row) for row in rows]
    return d.save(folder / "sweep.csv", [f"Z0 = {d.ohms} ohm", *lines])


def _labels(d):
    parts = {"RI": ("re", "im"), "MA": ("mag", "ang_deg"), "DB": ("dB", "ang_deg")}[d.form]
    style = d.pick("s{0}{1}_{2}", "{2}(S({0},{1})) []", "{2}:Trc1_S{0}{1}", "S{0}{1} ({2})")
    return [style.format(*entry, part) for entry in ENTRIES for part in parts]


def table(folder, sweep, d):
    note = d.pick([], ["fine"])
    rows = [[*sweep.names, f"Freq ({d.unit})", *_labels(d), *["note"] * len(note)]]
    for hertz, setting, s in zip(sweep.frequency, sweep.controls, sweep.s, strict=True):
        rows.append([*map(d.number, setting), d.frequency(hertz), *d.pairs(s), *note])
    return _table(folder, d, rows)


def family(folder, sweep, d):
    rows = [[f"Freq [{d.unit}]"], *([d.frequency(hertz)] for hertz in np.unique(sweep.frequency))]
    for a, b, state in states(sweep):
        rows[0] += [f"{label} - carriage='{a}' probe='{b}'" for label in _labels(d)]
        for row, s in zip(rows[1:], state.s, strict=True):
            row += d.pairs(s)
    return _table(folder, d, rows)


def tun(folder, sweep, d):
    d.ohms, lines = 50, ["Tuner file Adaptive Modeling", "20250101_bench", "Embedding: none", ""]
    for hertz in np.unique(sweep.frequency):
        own = sweep[sweep.frequency == hertz]
        lines += [f"Freq  {d.number(hertz / 1e9)} GHz,  {len(own)} positions, Gamma = 0.0 0.0"]
        lines += ["Range L P1, Cal Time = 26.1 Sec"]
        for setting, s in zip(own.controls, own.s, strict=True):
            lines += ["Position " + " ".join(f"{x:5.0f}" for x in setting)]
            lines += [" " + " ".join(d.pairs(s, "RI"))]
    return d.save(folder / "tuner.tun", lines)


def tunx(folder, sweep, d):
    d.ohms, d.unit, count = 50, "GHz", len(sweep.states)
    lines = ["Maury Swept Tuner file Adaptive v1.0", "1 carriage, num_axis = 2", ""]
    lines += ["Carriage 1, 1 band, Cal Time = 84.2 sec"]
    lines += [f"Band 1, 1.0 to 2.0 GHz, {len(sweep) // count} freqs, {count} positions"]
    for index, (*setting, state) in enumerate(states(sweep), 1):
        lines += ["", f"Band 1, Posn {index}: {' '.join(map(str, setting))}"]
        for hertz, s in zip(state.frequency, state.s, strict=True):
            lines.append(" ".join([d.frequency(hertz), *d.pairs(s, "MA")]))
    return d.save(folder / "tuner.tunx", lines)


WRITERS = [touchstone, mdif, citi, table, family, tun, tunx]
