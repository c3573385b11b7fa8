"""The errors that differ from file to file, as from drift or from connecting the cables again.

They are the random effects of a linear mixed model. With J the model's Jacobian, the residuals are

    r = J δ + Z u + noise,   u ~ N(0, Λ)

where each state has its own weights u for a few patterns Z, and Λ has one variance for each
pattern. Λ maximises the evidence, by the fixed point of MacKay's "Bayesian interpolation" (1992).
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmatch.fitting.core.noise import rms, unit_noise
from jaxmatch.fitting.core.sweeps import state_numbers
from jaxmatch.fitting.coverage import FEWEST_TO_VALIDATE
from jaxmatch.fitting.rational.elimination import Eliminated
from jaxmatch.fitting.rational.least_squares import Design, Form, Solution, linear_system, refine
from jaxmatch.measurements import Sweep

# Gains on S11, S12, S21, S22: of both ports, of one against the other, and of each direction.
_GAINS = np.array([[1, 1, 1, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, 1, -1, 0]])
_GAIN_PATTERNS = 2 * len(_GAINS)
# A larger error is no drift or reconnection, but a model that does not fit.
_LARGEST = 0.05
# Among more states, the errors of single files average out.
_MOST_STATES = 400
# Quieter sweeps are taken to have this noise, which keeps the equations well conditioned.
_LEAST_NOISE = 1e-4
_FIRST_SIZE, _LEAST_SIZE = 3e-3, 1e-7
_LINEARISATIONS, _UPDATES = 4, 3


class FileErrors(NamedTuple):
    """What was found of the files' errors.

    Attributes:
        cleaned: The sweep without them.
        size: Their RMS in S.
        variances: Λ, in units of the noise's variance.
    """

    cleaned: Sweep
    size: float
    variances: np.ndarray


def find_file_errors(
    form: Form, solution: Solution, sweep: Sweep
) -> tuple[FileErrors, Solution] | None:
    """The errors of the files, fitted together with the model; None if they cannot be that.

    The sweep's rows are in order of their states.
    """
    numbers = state_numbers(sweep)
    if numbers.max() >= _MOST_STATES or np.bincount(numbers).min() < FEWEST_TO_VALIDATE:
        return None
    cleaned, squares, weights = sweep, np.array(_FIRST_SIZE**2), np.zeros((1, 1))
    for _ in range(_LINEARISATIONS):
        solution = refine(form, solution, cleaned, 3)
        coupling = Coupling(form, solution, cleaned)
        weights, squares, noise = coupling.estimate(weights, squares)
        each = coupling.patterns * weights[numbers][:, None]
        gain, offset = (part.sum(axis=-1) for part in np.split(each, [_GAIN_PATTERNS], axis=-1))
        # A gain multiplies, which its pattern follows only to first order.
        ratio = np.divide(gain, coupling.s, out=0 * gain, where=coupling.s != 0)
        errors = offset + coupling.s * np.expm1(ratio)
        if not rms(errors) < 2 * _LARGEST:
            return None
        cleaned = replace(sweep, s=sweep.s - errors.reshape(-1, 2, 2))
    found = FileErrors(cleaned, rms(errors), squares / noise**2)
    return (found, refine(form, solution, cleaned, 3)) if found.size < _LARGEST else None


class Coupling:
    """How far the model can imitate the errors of the files, near one solution.

    With RᴴR = JᴴJ plus the priors, W = R⁻ᴴ Jᴴ Z is the part of Z that the model could follow.

    Attributes:
        s: `(N, 4)`: the model's S.
        patterns: `(N, 4, Q)`: Z.
    """

    def __init__(
        self, form: Form, solution: Solution, sweep: Sweep, ridge: np.ndarray | None = None
    ) -> None:
        measured = sweep.s.reshape(-1, 4)
        design = Design(form, sweep.frequency, sweep.controls)
        own, shared, self._residuals = linear_system(design, solution, measured)
        self.s = measured - self._residuals
        self.patterns = _patterns(form, sweep.frequency, self.s)
        self._ridge = rms(self._residuals) ** 2 * form.precisions() if ridge is None else ridge
        self._system = Eliminated(own, shared, self._residuals, quickly=False)

        starts = np.unique(state_numbers(sweep), return_index=True)[1]
        by_own, by_shared, grams, products = [], [], [], []
        for rows in map(slice, starts, [*starts[1:], None]):
            z = self.patterns[rows].swapaxes(0, 1)
            by_own.append(own[rows].conj().T @ z)
            by_shared.append(sum(shared[j][rows].conj().T @ z[j] for j in range(4)))
            flat = z.reshape(-1, z.shape[-1])
            grams.append(flat.conj().T @ flat)
            products.append(flat.conj().T @ self._residuals[rows].T.ravel())
        self._w = self._system.whitened(
            self._ridge, np.concatenate(by_own, axis=-1), np.hstack(by_shared)
        )
        # What a further step of the model would take of the residuals is not the files'.
        gradient = sum(shared[j].conj().T @ self._residuals[:, j] for j in range(4))
        gradient -= self._ridge * solution.shared(form.fixed)
        step = self._system.whitened(
            self._ridge, (own.conj().T @ self._residuals).T[..., None], gradient[:, None]
        )
        self._grams = np.array(grams)
        self._products = products - (self._w.conj().T @ step).reshape(len(starts), -1)
        self._total = np.sum(abs(self._residuals) ** 2) - np.sum(abs(step) ** 2)

    def estimate(
        self, removed: np.ndarray, squares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The weights u `(M, Q)`, Λ and σ of the noise; from weights that were already `removed`.

        The covariance of u is σ² (ZᴴZ − WᴴW + σ² Λ⁻¹)⁻¹, which Woodbury's identity gives through
        one small block for each state.
        """
        shape, count = self._products.shape, self._residuals.size
        removed, squares = np.broadcast_to(removed, shape), np.broadcast_to(squares, shape[1])

        def beyond_model(u: np.ndarray) -> np.ndarray:
            followed = self._w.conj().T @ (self._w @ u.ravel())
            return np.einsum("mpq,mq->mp", self._grams, u) - followed.reshape(shape)

        right = self._products + beyond_model(removed)
        noise = max(rms(self._residuals), _LEAST_NOISE)
        for _ in range(_UPDATES):
            blocks, spread, root = self._factors(squares / noise**2)
            part = np.linalg.solve(root, spread)
            weights = np.einsum("mpq,mq->mp", blocks, right)
            weights += (part.conj().T @ (part @ right.ravel())).reshape(shape)
            variance = np.einsum("mqq->mq", blocks).real + np.sum(abs(part) ** 2, 0).reshape(shape)
            # How many of each pattern's weights the data determine.
            known = np.sum(1 - noise**2 * variance / squares, axis=0).clip(1e-3)
            squares = (np.sum(abs(weights) ** 2, axis=0) / known).clip(_LEAST_SIZE**2, _LARGEST**2)
            step = weights - removed
            left = self._total - np.vdot(step, 2 * self._products - beyond_model(step)).real
            free = max(count - len(self._w) - known.sum(), count / 10)
            noise = max(np.sqrt(max(left, 0) / free), _LEAST_NOISE)
        return weights, squares, noise

    def draws(
        self, files: FileErrors, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """As `Eliminated.draws`, with the files' errors too: R⁻¹ (I − W G⁻¹ Wᴴ)^(−1/2) of noise."""
        root = self._factors(files.variances)[2]
        white = np.linalg.solve(root.conj().T, unit_noise(rng, len(root), count))
        return self._system.steps(self._ridge, white)

    def _factors(self, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """G⁻¹ `(M, Q, Q)`, where G = ZᴴZ + σ² Λ⁻¹; W G⁻¹; and a root of I − W G⁻¹ Wᴴ."""
        blocks = np.linalg.inv(self._grams + np.diag(1 / variances))
        by_state = self._w.reshape(len(self._w), *self._products.shape).swapaxes(0, 1)
        spread = (by_state @ blocks).swapaxes(0, 1).reshape(self._w.shape)
        values, vectors = np.linalg.eigh(np.eye(len(spread)) - spread @ self._w.conj().T)
        return blocks, spread, vectors * np.sqrt(values.clip(1e-12))


def _patterns(form: Form, frequency: np.ndarray, s: np.ndarray) -> np.ndarray:
    """`(N, 4, Q)`: what a gain or a small reflection at a port does to S `(N, 4)`.

    Each is constant or grows with frequency. A reflection is at either end of a cable.
    """
    rise = (frequency / form.domain.band[1])[:, None, None]
    gains = s[..., None] * _GAINS.T
    patterns = [gains, gains * rise]
    trips = form.delays.turns(frequency, form.domain.band)[:, None] ** 2
    outwards = np.array([[1, 0], [0, 0], [0, 0], [0, 1]])
    inwards = s[:, [[0, 1], [0, 1], [2, 3], [2, 3]]] * s[:, [[0, 2], [1, 3], [0, 2], [1, 3]]]
    for trip in [trips] + [trips**0] * (form.delays.seconds is not None):
        patterns += [outwards / trip, outwards / trip * rise, inwards * trip * rise]
    return np.concatenate(patterns, axis=-1)
