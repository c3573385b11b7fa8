"""Sweeps simulated from a model, and the training examples made from sweeps."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmatch.backend.programs import model_jit
from jaxmatch.domain import AnyArray, ArrayLike, Control, Domain, Model, nearest_setting, real_array
from jaxmatch.measurements import Sweep
from jaxmatch.reflection import input_reflection

# Rows at a time: in a short call, and in a long one, where the widest network takes 130 MB a layer.
_FEW_ROWS, _MANY_ROWS = 2048, 32_768
_MOST_FREQUENCIES = 1_000_000
# A sweep of so many takes about 10 GB.
_MOST_ROWS = 100_000_000
_NUDGE = 0.004
OPAQUE_FLOOR = 0.01


class Examples(NamedTuple):
    """Rows to learn from: `inputs` `(N, I)`, `targets` `(N, O)` and `weights` `(N,)`.

    For the "reflection" loss the weights are `(N, 2, O)`: a matrix that acts on a row's error.
    """

    inputs: np.ndarray | jax.Array
    targets: np.ndarray | jax.Array
    weights: np.ndarray | jax.Array

    def rows(self, index: np.ndarray | jax.Array | slice) -> "Examples":
        return Examples(*(column[index] for column in self))


def simulate_sweep(
    model: Model,
    states: ArrayLike,
    frequencies: ArrayLike = 26,
    *,
    noise: float = 0.0,
    key: jax.Array | None = None,
) -> Sweep:
    """What a network analyser would measure on a model: each state at each frequency.

    Args:
        model: The tuner.
        states: The settings, `(M, K)`.
        frequencies: `(F,)` in Hz; or an integer, for so many spread evenly over the band.
        noise: σ of the circular complex Gaussian noise on each entry of S.
        key: Seeds the noise.

    Examples:
        >>> import jaxmatch as jm
        >>> jm.simulate_sweep(jm.reference_tuner(), [[1, 2], [5, 5]], 11, noise=1e-3)
        Sweep(22 points, 2 states of Cp, Cs)
    """
    if isinstance(frequencies, int | np.integer):
        if not 1 <= frequencies <= _MOST_FREQUENCIES:
            raise ValueError(
                f"frequencies={frequencies} is taken as a count, from 1 to {_MOST_FREQUENCIES:,}; "
                "put one frequency in Hz into a list"
            )
        frequencies = np.unique(np.linspace(*model.domain.band, frequencies))
    frequency = np.atleast_1d(np.asarray(frequencies, float))
    states = np.asarray(states, float)
    states = states.reshape(len(states), -1)
    check_rows(len(states) * len(frequency), "the sweep")
    rows = np.tile(frequency, len(states)), np.repeat(states, len(frequency), axis=0)
    return _measure(model, *rows, noise, key)


def grid_sweep(
    model: Model,
    frequencies: int = 26,
    points: int | Sequence[int] = 501,
    *,
    noise: float = 0.0,
    key: jax.Array | None = None,
) -> Sweep:
    """A model's S on an even grid. The defaults are the paper's 26 x 501 x 501.

    Args:
        model: The tuner.
        frequencies: Points across the band.
        points: Points along each control; a stepped control takes the nearest levels.
        noise: σ of the circular complex Gaussian noise on each entry of S.
        key: Seeds the noise.

    Examples:
        >>> import jaxmatch as jm
        >>> jm.grid_sweep(jm.reference_tuner(), frequencies=11, points=3)
        Sweep(99 points, 9 states of Cp, Cs)
    """
    controls = model.domain.controls
    counts = np.broadcast_to(points, len(controls))
    sizes = (min(n, len(c.levels or ()) or n) for c, n in zip(controls, counts, strict=True))
    tones = frequencies if isinstance(frequencies, int | np.integer) else np.size(frequencies)
    check_rows(math.prod(map(int, (tones, *sizes))), "the grid")
    states = state_grid([even_settings(*pair) for pair in zip(controls, counts, strict=True)])
    return simulate_sweep(model, states, frequencies, noise=noise, key=key)


def random_sweep(
    model: Model, count: int, *, key: jax.Array | None = None, noise: float = 0.0
) -> Sweep:
    """A model's S at `count` points drawn uniformly from its band and ranges.

    Args:
        model: The tuner.
        count: The number of points; each has its own frequency and setting.
        key: Seeds the points and the noise; the default is `jax.random.key(0)`.
        noise: σ of the circular complex Gaussian noise on each entry of S.

    Examples:
        >>> import jaxmatch as jm
        >>> jm.random_sweep(jm.reference_tuner(), 50)
        Sweep(50 points, 50 states of Cp, Cs)
    """
    check_rows(count, "the sweep")
    key = jax.random.key(0) if key is None else key
    frequency_key, setting_key, noise_key = jax.random.split(key, 3)
    frequency = random_frequencies(model.domain, count, frequency_key)
    controls = random_settings(model.domain, count, setting_key)
    return _measure(model, np.asarray(frequency), np.asarray(controls), noise, noise_key)


def check_rows(count: int, what: str) -> None:
    """Refuse at once a size that would only end in a lack of memory."""
    if count > _MOST_ROWS:
        raise ValueError(f"{what} would have {count:,} rows, and the limit is {_MOST_ROWS:,}")


def random_frequencies(domain: Domain, count: int, key: jax.Array) -> jax.Array:
    """Uniform frequencies in the band, `(count,)`."""
    return jax.random.uniform(key, (count,), float, *domain.band)


def random_settings(domain: Domain, count: int, key: jax.Array) -> jax.Array:
    """Uniform settings that the tuner can take, `(count, K)`."""
    shape = (count, len(domain.controls))
    lower, upper = real_array(domain.lower[None]), real_array(domain.upper[None])
    return nearest_setting(domain, jax.random.uniform(key, shape, float, lower, upper))


def even_settings(control: Control, count: int) -> np.ndarray:
    """Up to `count` settings spread evenly over a control's range or levels."""
    if control.levels is None:
        return np.linspace(control.lower, control.upper, count)
    count = min(count, len(control.levels))
    picked = np.linspace(0, len(control.levels) - 1, count).round().astype(int)
    return np.array(control.levels)[np.unique(picked)]


def setting_at(control: Control, share: float) -> float:
    """The setting that lies this share of the way along a control's levels, or its range."""
    if control.levels is not None:
        return control.levels[int(np.clip(share * len(control.levels), 0, len(control.levels) - 1))]
    # To a thousandth of the span or finer, and alike in any decimal unit, ties included.
    digits = 3 - math.floor(math.log10(control.span) + 1e-9)
    value = round(float(control.lower + (share + 1e-9) * control.span), digits)
    return min(max(value, control.lower), control.upper)


def state_grid(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Every combination of the axes' values, `(M, K)`."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def predict(model: Model, frequency: AnyArray, controls: AnyArray) -> np.ndarray:
    """A model's S for any number of rows, in bounded memory, as a NumPy array."""
    blocks = [np.zeros((0, 2, 2), np.complex64)]
    size = _MANY_ROWS if len(frequency) > 4 * _MANY_ROWS else _FEW_ROWS
    # On the host, unlike `map_blocks`, and with the last block padded: no new length compiles.
    for start in range(0, len(frequency), size):
        rows = np.minimum(np.arange(start, start + size), len(frequency) - 1)
        blocks.append(np.asarray(_s_params(model, frequency[rows], controls[rows])))
    return np.concatenate(blocks)[: len(frequency)]


def predict_lattice(model: Model, frequency: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
    """S at each frequency and each combination of the axes' settings, `(F, M, 2, 2)`."""
    points = state_grid([frequency, *axes])
    return predict(model, points[:, 0], points[:, 1:]).reshape(len(frequency), -1, 2, 2)


def forward_examples(sweep: Sweep, opaque_emphasis: float) -> Examples:
    """RECBM-Net's rows: frequency and setting to the eight real parts of S."""
    inputs = np.column_stack([sweep.frequency, sweep.controls])
    return _examples(inputs, real_parts(sweep.s), sweep, opaque_emphasis)


def inverse_examples(sweep: Sweep, opaque_emphasis: float, jacobian_of: Model | None) -> Examples:
    """IMS-Net's rows: frequency and the load that a setting matches, to that setting.

    With a model as `jacobian_of`, each row's weights are ∂Γ/∂(scaled controls).
    """
    s11, s12, s21, s22 = sweep.s.reshape(-1, 4).T
    with np.errstate(divide="ignore", invalid="ignore"):
        load = s11 / (s11 * s22 - s12 * s21)
    inputs = np.column_stack([sweep.frequency, load.real, load.imag])
    # A very lossy state matches only loads far outside the Smith chart, which no antenna has.
    plausible = abs(load) < 1.5
    if not plausible.any():
        raise ValueError("this model matches no passive load, so there is no inverse to learn")
    examples = _examples(inputs, sweep.controls, sweep, opaque_emphasis).rows(plausible)
    if jacobian_of is None:
        return examples
    jacobian = _reflection_jacobian(jacobian_of, sweep[plausible], load[plausible])
    return examples._replace(weights=jacobian)


def _reflection_jacobian(model: Model, sweep: Sweep, load: np.ndarray) -> np.ndarray:
    # A finite step, which saturates where a match is sharper than any network could hit.
    columns = []
    for index, control in enumerate(model.domain.controls):
        step = np.where(sweep.controls[:, index] < control.middle, _NUDGE, -_NUDGE)
        moved = sweep.controls.copy()
        moved[:, index] += step * control.span / 2
        gamma = np.asarray(input_reflection(predict(model, sweep.frequency, moved), load))
        columns.append(np.stack([gamma.real, gamma.imag], axis=-1) / step[:, None])
    return np.stack(columns, axis=-1).astype(np.float32)


def real_parts(s: np.ndarray) -> np.ndarray:
    """`(N, 2, 2)` complex as `(N, 8)`: S11, S12, S21, S22, each real then imaginary."""
    return np.ascontiguousarray(s, complex).view(float).reshape(-1, 8)


def _examples(inputs: np.ndarray, targets: np.ndarray, sweep: Sweep, emphasis: float) -> Examples:
    weights = (abs(sweep.s[:, 0, 1] * sweep.s[:, 1, 0]) + OPAQUE_FLOOR) ** -emphasis
    columns = inputs, targets, weights / weights.mean()
    return Examples(*(column.astype(np.float32) for column in columns))


def _measure(
    model: Model, frequency: np.ndarray, controls: np.ndarray, noise: float, key: jax.Array | None
) -> Sweep:
    s = predict(model, frequency, controls)
    if noise:
        key = jax.random.key(0) if key is None else key
        s = s + noise * np.asarray(jax.random.normal(key, s.shape, complex))
    units = [control.unit for control in model.domain.controls]
    return Sweep(frequency, controls, s, model.domain.names, units)


@model_jit
def _s_params(model: Model, frequency: ArrayLike, controls: ArrayLike) -> jax.Array:
    # As in the matcher, this covers the matmuls of a user's own model.
    with jax.default_matmul_precision("highest"):
        return model.s_params(frequency, controls)
