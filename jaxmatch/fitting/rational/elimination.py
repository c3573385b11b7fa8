"""Linear least squares for four outputs that share some unknowns, and have others to themselves."""

from collections.abc import Iterator

import numpy as np

from jaxmatch.fitting.core.noise import unit_noise

# Holds the denominator at one where the data leave it open, as those of on/off switches do.
_LEAST_RIDGE = 1e-22
# Keeps the normal equations positive definite against rounding.
_JITTER = 1e-12

# The triangle of the own columns; each output's block in their span; the triangle of the rest.
_Factors = tuple[np.ndarray, list[np.ndarray], np.ndarray]


class Eliminated:
    """`own @ n[j] + shared[j] @ p = targets[j]` for four outputs j, with n projected out."""

    def __init__(
        self, own: np.ndarray, shared: list[np.ndarray], targets: np.ndarray, quickly: bool
    ) -> None:
        """`quickly` takes a quarter of the time, and keeps half of the digits."""
        blocks = [np.column_stack(pair) for pair in zip(shared, targets.T, strict=True)]
        try:
            factors = (_by_normal_equations if quickly else _by_reflections)(own, blocks)
        except np.linalg.LinAlgError:
            factors = _by_reflections(own, blocks)
        self._triangle, self._inside, self._reduced = factors
        self.scale = float(np.mean(abs(self._reduced[:, :-1]) ** 2) * len(self._reduced))

    def solve(self, ridge: np.ndarray, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """n and p, with `ridge |p|² + 2 Re(pull* p)` added to the squared error."""
        root = np.sqrt(ridge + _LEAST_RIDGE)
        matrix = np.vstack([self._reduced[:, :-1], np.diag(root)])
        p = least_squares(matrix, np.concatenate([self._reduced[:, -1], -pull / root]))
        rest = np.column_stack([inside[:, -1] - inside[:, :-1] @ p for inside in self._inside])
        return least_squares(self._triangle, rest), p

    def draws(
        self, ridge: np.ndarray, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """What noise of unit variance on the targets does to n and p, `count` times."""
        return self.steps(ridge, unit_noise(rng, 4 * len(self._triangle) + len(ridge), count))

    def steps(
        self, ridge: np.ndarray, white: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """R⁻¹ of each column of `white`, as n and p, where RᴴR is JᴴJ plus the ridge."""
        own, shared = np.split(white, [4 * len(self._triangle)])
        for k, p in enumerate(np.linalg.solve(self._root(ridge), shared).T):
            rest = np.column_stack([inside[:, :-1] @ p for inside in self._inside])
            yield np.linalg.solve(_regular(self._triangle), own[:, k].reshape(4, -1).T - rest), p

    def whitened(self, ridge: np.ndarray, own: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """R⁻ᴴ Jᴴ Z, from Jᴴ Z for the `own` unknowns `(4, B, columns)` and the `shared` ones."""
        own = np.linalg.solve(_regular(self._triangle).conj().T, own)
        for inside, each in zip(self._inside, own, strict=True):
            shared = shared - inside[:, :-1].conj().T @ each
        return np.vstack([*own, np.linalg.solve(self._root(ridge).conj().T, shared)])

    def _root(self, ridge: np.ndarray) -> np.ndarray:
        matrix = np.vstack([self._reduced[:, :-1], np.diag(np.sqrt(ridge + _LEAST_RIDGE))])
        triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
        # Rounding can flip the sign of a row, which would give other draws from the same noise.
        return _regular(triangle * np.copysign(1, triangle.diagonal().real)[:, None])


def _regular(triangle: np.ndarray) -> np.ndarray:
    """What the data leave wholly open then gets a huge error, where `solve` gives it zero."""
    return triangle + 1e-14 * abs(triangle).max() * np.eye(len(triangle))


def least_squares(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """By NumPy alone, like all here: SciPy has a second pool of threads, and the two fight."""
    size = matrix.shape[1]
    triangle = np.asarray(np.linalg.qr(np.column_stack([matrix, right]), mode="r"))[:size]
    pivots = abs(triangle.diagonal())
    if len(pivots) < size or pivots.min() <= 1e-7 * pivots.max():
        return np.linalg.lstsq(matrix, right, rcond=1e-13)[0]
    return np.linalg.solve(triangle[:, :size], triangle[:, size:]).reshape(size, *right.shape[1:])


def _by_reflections(own: np.ndarray, blocks: list[np.ndarray]) -> _Factors:
    orthonormal, triangle = np.linalg.qr(own)
    insides = [orthonormal.conj().T @ block for block in blocks]
    outside = [block - orthonormal @ inside for block, inside in zip(blocks, insides, strict=True)]
    return triangle, insides, np.asarray(np.linalg.qr(np.vstack(outside), mode="r"))


def _by_normal_equations(own: np.ndarray, blocks: list[np.ndarray]) -> _Factors:
    def gram(matrix: np.ndarray) -> np.ndarray:
        """Through real numbers, for which NumPy knows to work out only half of it."""
        parts = np.ascontiguousarray(matrix, complex).view(float)
        real = parts.T @ parts
        return real[::2, ::2] + real[1::2, 1::2] + 1j * (real[::2, 1::2] - real[1::2, ::2])

    def root(square: np.ndarray, scale: np.ndarray) -> np.ndarray:
        jitter = np.diag(_JITTER * (scale.diagonal().real + 1e-6))
        return np.linalg.cholesky(square + jitter, upper=True)

    square, adjoint = gram(own), own.conj().T
    triangle = root(square, square)
    products = np.hstack([adjoint @ block for block in blocks])
    insides = np.hsplit(np.linalg.solve(triangle.conj().T, products), len(blocks))
    whole = np.sum([gram(block) for block in blocks], axis=0)
    return triangle, insides, root(whole - gram(np.vstack(insides)), whole)
