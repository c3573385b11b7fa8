"""Tuners as people build and measure them, in float64 NumPy: truth that owes nothing to JAX.

Each is `tuner(frequency_hz, controls) -> (..., 2, 2)` at 50 ohm. Part values follow the ATU-100,
the PE64102 and the SMV1231; tolerances and most parasitics are our estimates. `parts` are four
factors on a tuner's fixed parts, which make another unit of the same design.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jaxmatch.domain import Control, Domain

Tuner = Callable[[np.ndarray, np.ndarray], np.ndarray]
# A chain matrix (A, B, C, D), normalised to 50 ohm.
_Link = tuple[np.ndarray | float, np.ndarray | float, np.ndarray | float, np.ndarray | float]

RELAY_HENRIES = (53e-9, 95e-9, 226.6e-9, 441e-9, 1040e-9, 2134e-9, 4488e-9)
RELAY_FARADS = (10.3e-12, 21.56e-12, 47.94e-12, 97e-12, 222.2e-12, 488.8e-12, 980e-12)
PHONE_HENRIES = (1.5e-9, 3.3e-9, 6.8e-9, 12e-9)
# Of the coax: a velocity factor of 0.7.
METRES_PER_SECOND = 2.1e8
NOMINAL = (1.0, 1.0, 1.0, 1.0)


def _codes(name: str, count: int) -> Control:
    return Control(name, 0, count - 1, "", range(count))


RELAY_L = Domain((1.8e6, 54e6), [_codes("L", 128), _codes("C", 128), _codes("side", 2)])
PHONE_PI = Domain((0.7e9, 2.7e9), [_codes("C1", 32), _codes("C2", 32), _codes("coil", 4)])
VARACTOR_PI = Domain((1.5e9, 2.5e9), [Control(f"V{n}", 0, 15, "V") for n in (1, 2, 3)])
CABLED_L = Domain((0.7e9, 2.7e9), [Control(name, 0.5, 10, "pF") for name in ("Cp", "Cs")])
ROLLER_T = Domain(
    (3.5e6, 30e6),
    [Control("C1", 20, 400, "pF"), Control("L", 0.2, 25, "uH"), Control("C2", 20, 400, "pF")],
)
DOUBLE_STUB = Domain((1.5e9, 2.5e9), [Control(name, 5, 95, "mm") for name in ("a", "b")])
PLASMA_L = Domain((13e6, 14e6), [Control("Cp", 300, 2000, "pF"), Control("Cs", 80, 300, "pF")])


def relay_l(
    frequency: np.ndarray,
    controls: np.ndarray,
    henries: Sequence[float | np.ndarray] = RELAY_HENRIES,
    farads: Sequence[float] = RELAY_FARADS,
    stray: float = 1.0,
) -> np.ndarray:
    """An HF tuner on RELAY_L: an L word, a C word, and the C bank's side (1: the antenna's)."""
    s, (coils, capacitors, side) = _split(frequency, controls)
    bank = 0 * s
    for index, farad in enumerate(farads):
        z = 1 / (s * farad) + 0.08 + stray * s * 8e-9
        bank = bank + np.where(_bit(capacitors, index), 1 / z, stray / (z + 1 / (s * 1e-12)))
    bank = 1 / (1 / (bank + 1e-12) + stray * s * 10e-9)
    contact = stray * s * 1e-12
    links = [_shunt(np.where(side < 0.5, bank, contact))]
    for index, henry in enumerate(henries):
        y = 1 / _coil(s, henry, 150, stray * 2e-12)
        y = y + np.where(_bit(coils, index), 0, 1 / (0.03 + stray * s * 12e-9))
        links += [_series(1 / y), _shunt(stray * s * 1.5e-12)]
    return _to_s(*links, _shunt(np.where(side < 0.5, contact, bank)))


def coupled_relay_l(
    frequency: np.ndarray,
    controls: np.ndarray,
    coupling: float = 0.08,
    henries: Sequence[float] = RELAY_HENRIES,
    farads: Sequence[float] = RELAY_FARADS,
    stray: float = 1.0,
) -> np.ndarray:
    """`relay_l`, whose neighbouring coils couple when both are in circuit."""
    coils = np.asarray(controls, float)[..., 0]

    def mutual(i: int, j: int) -> np.ndarray | float:
        if not 0 <= j < len(henries):
            return 0.0
        return coupling * np.sqrt(henries[i] * henries[j]) * _bit(coils, j)

    coupled = [henry + mutual(i, i - 1) + mutual(i, i + 1) for i, henry in enumerate(henries)]
    return relay_l(frequency, controls, coupled, farads, stray)


def phone_pi(
    frequency: np.ndarray, controls: np.ndarray, henries: Sequence[float] = PHONE_HENRIES
) -> np.ndarray:
    """On PHONE_PI: two shunt capacitors set by codes, and a switch among series coils."""
    s, (first, second, switch) = _split(frequency, controls)

    def capacitor(code: np.ndarray) -> _Link:
        resistance = 20 / (code + 20 / (code + 0.7)) + 0.7
        return _shunt(1 / (1 / (s * (1.88 + 0.391 * code) * 1e-12) + resistance + s * 0.5e-9))

    y = 0 * s
    for index, henry in enumerate(henries):
        contact = np.where(np.rint(switch) == index, 1.2, 1 / (s * 0.15e-12))
        y = y + 1 / (_coil(s, henry, 50, 0.06e-12) + contact)
    track, stray = _line(s, 0.003), _shunt(s * 0.2e-12)
    return _to_s(track, capacitor(first), stray, _series(1 / y), capacitor(second), track)


def varactor_pi(
    frequency: np.ndarray, controls: np.ndarray, parts: Sequence[float] = NOMINAL
) -> np.ndarray:
    """On VARACTOR_PI: the biases of a shunt, a series and a shunt pair of diodes."""
    s, biases = _split(frequency, controls)
    junctions = (
        part * 1.88e-12 / (1 + volts / 10.13) ** 4.999
        for part, volts in zip(parts[:3], biases, strict=True)
    )
    a, b, c = ((1 / (1 / (2.5 + 1 / (s * cj)) + s * 0.44e-12) + s * 0.7e-9) / 2 for cj in junctions)
    choke, track = 1 / (s * 22e-9 + 5), _line(s, 0.005)
    middle = _series(b + _coil(s, parts[3] * 6.8e-9, 60, 0))
    return _to_s(track, _shunt(1 / a + choke), middle, _shunt(1 / c + choke), track)


def cabled_l(
    frequency: np.ndarray,
    controls: np.ndarray,
    metres: Sequence[float] = (0.0, 0.0),
    parts: Sequence[float] = NOMINAL,
) -> np.ndarray:
    """On CABLED_L: a shunt and a series capacitor, with 51 ohm coax on each port."""
    s, settings = _split(frequency, controls)
    cp, cs = (1 / (s * pf * 1e-12) + 0.4 + s * parts[0] * 0.3e-9 for pf in settings)
    return _to_s(
        _line(s, metres[0], 51),
        _shunt(1 / cp + 1 / _coil(s, parts[1] * 2.2e-9, 60, 0.08e-12)),
        _series(cs + _coil(s, parts[2] * 5.6e-9, 60, 0.08e-12)),
        _shunt(s * parts[3] * 0.25e-12),
        _line(s, metres[1], 51),
    )


def roller_t(
    frequency: np.ndarray, controls: np.ndarray, parts: Sequence[float] = NOMINAL
) -> np.ndarray:
    """On ROLLER_T: a series capacitor, a shunt roller coil, and a series capacitor."""
    s, (first, coil, second) = _split(frequency, controls)
    a, b = (_series(1 / (s * pf * 1e-12) + 0.05 + s * parts[0] * 20e-9) for pf in (first, second))
    stray = _shunt(s * parts[1] * 5e-12)
    roller = _coil(s, coil * 1e-6, parts[2] * 250, parts[3] * 18e-12)
    return _to_s(stray, a, _shunt(1 / roller), b, stray)


def double_stub(
    frequency: np.ndarray, controls: np.ndarray, parts: Sequence[float] = NOMINAL
) -> np.ndarray:
    """On DOUBLE_STUB: the lengths of two shorted air stubs, 56 mm apart."""
    s, lengths = _split(frequency, controls)
    a, b, gap = (mm * 1e-3 * (parts[0] * 0.03 + s / 3e8) for mm in (*lengths, parts[1] * 56.0))
    line = np.cosh(gap), np.sinh(gap), np.sinh(gap), np.cosh(gap)
    first, second = (
        _shunt(1 / (50 * part * np.tanh(g))) for part, g in ((parts[2], a), (parts[3], b))
    )
    return _to_s(first, line, second)


def plasma_l(
    frequency: np.ndarray, controls: np.ndarray, parts: Sequence[float] = NOMINAL
) -> np.ndarray:
    """On PLASMA_L, for loads of 1 to 3 ohm: a shunt capacitor, and a series one with a coil."""
    s, (shunt, series) = _split(frequency, controls)
    y = 1 / (1 / (s * shunt * 1e-12) + 0.02 + s * parts[0] * 15e-9)
    z = 1 / (s * series * 1e-12) + _coil(s, parts[1] * 1.5e-6, parts[2] * 300, 3e-12)
    return _to_s(_shunt(y), _series(z), _shunt(s * parts[3] * 15e-12))


def reconnected(
    s: np.ndarray,
    frequency: np.ndarray,
    state: np.ndarray,
    rng: np.random.Generator,
    size: float = 0.003,
) -> np.ndarray:
    """A sweep's rows as if the cables were connected again for each `state`, its file's number."""
    count = state.max() + 1
    reflection = size * (rng.normal(size=(count, 2, 2)) @ [1, 1j] / 2**0.5)[state]
    angle = size * rng.normal(size=(count, 2))[state] * (frequency / frequency.max())[:, None]
    turn = np.exp(1j * angle)
    return s * turn[:, :, None] * turn[:, None, :] + reflection[:, :, None] * np.eye(2)


def drifted(
    s: np.ndarray, frequency: np.ndarray, state: np.ndarray, degrees: float = 3.0
) -> np.ndarray:
    """A sweep's rows as if the analyser drifted by so much from the first file to the last."""
    time = state / state.max() - 0.5
    turn = np.exp(1j * np.radians(degrees) * time * frequency / frequency.max())
    return s * (turn * (1 + 0.004 * degrees * time))[:, None, None]


def behind_cables(tuner: Tuner, metres: Sequence[float], ohms: float = 51.0) -> Tuner:
    """Any tuner that is not wholly opaque, with the coax of `cabled_l` on each port."""

    def cabled(frequency: np.ndarray, controls: np.ndarray) -> np.ndarray:
        s, inner = _split(frequency, controls)[0], np.asarray(tuner(frequency, controls), complex)
        (s11, s12), (s21, s22) = np.moveaxis(inner, (-2, -1), (0, 1))
        a, b, c, d = (
            ((1 + p * s11) * (1 - q * s22) + p * q * s12 * s21) / (2 * s21)
            for p, q in ((1, 1), (1, -1), (-1, 1), (-1, -1))
        )
        return _to_s(_line(s, metres[0], ohms), (a, b, c, d), _line(s, metres[1], ohms))

    return cabled


def _split(frequency: np.ndarray, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    settings = np.moveaxis(np.asarray(controls, float), -1, 0)
    return 2j * np.pi * np.asarray(frequency, float), settings


def _bit(word: np.ndarray, index: int) -> np.ndarray:
    return np.rint(word).astype(int) >> index & 1


def _coil(s: np.ndarray, henry: float | np.ndarray, q: float, farad: float) -> np.ndarray:
    return 1 / (1 / (s * henry + abs(s) * henry / q) + s * farad)


def _series(z: np.ndarray) -> _Link:
    return 1, z / 50, 0, 1


def _shunt(y: np.ndarray) -> _Link:
    return 1, 0, y * 50, 1


def _line(s: np.ndarray, metres: float, ohms: float = 50.0) -> _Link:
    """With a loss of 1 dB per metre at 1 GHz."""
    g = metres * (np.sqrt(abs(s) / (2e9 * np.pi)) / 8.686 + s / METRES_PER_SECOND)
    return np.cosh(g), ohms / 50 * np.sinh(g), 50 / ohms * np.sinh(g), np.cosh(g)


def _to_s(*links: _Link) -> np.ndarray:
    a, b, c, d = links[0]
    for p, q, r, t in links[1:]:
        a, b, c, d = a * p + b * r, a * q + b * t, c * p + d * r, c * q + d * t
    entries = np.broadcast_arrays(a + b - c - d, 2, 2, -a + b - c + d)
    s = np.stack(entries, -1) / np.asarray(a + b + c + d)[..., None]
    return s.reshape(*s.shape[:-1], 2, 2)
