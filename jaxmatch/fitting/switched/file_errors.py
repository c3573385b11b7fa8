"""The errors that differ from one file to the next, as from drift or from remade connections.

They are what is left of an analyser's error terms after its calibration. To first order, each adds
a known shape to S. A file's residuals are thus r = Φ θ + noise. Its numbers θ have Gaussian priors,
whose widths λ all files share and the data decide. A shape whose width is zero is not used.

Sizes: F frequencies, M files, Q shapes of which q are used, and n unknowns of the network.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import zherk

from jaxmatch.fitting.core.noise import power

# Each error term is a polynomial of so many terms in the frequency.
_TERMS = 3
# At first, each shape is this many times as strong in a file as noise would make it seem.
_FIRST_STRENGTH = 10.0
# No analyser that is in order is further off.
_WIDEST = 0.05
# A shape is given up if the data determine less than this share of it.
_LEAST_DETERMINED = 0.2
# No shape is given up during the first updates of the widths.
_UPDATES, _FIRST_UPDATES = 36, 14


def error_shapes(
    s: np.ndarray, frequency: np.ndarray, turns: np.ndarray | None, widths: np.ndarray | float = 1.0
) -> np.ndarray:
    """Φ λ, `(M, F, 3, q)`.

    Args:
        s: `(F, M, 3)`: S11, √2 S21 and S22 of the model. With measured ones, a fit could shrink
            the noise by a gain common to all files.
        frequency: `(F,)`, as a share of the highest.
        turns: `(F, 2)`: the delays that were taken out, if any.
        widths: λ, `(Q,)`.
    """
    s11, through, s22 = s.transpose(2, 1, 0)
    zero, back = 0 * s11, through**2 / 2
    # The gain of the whole analyser, and the tracking of each port.
    terms = [(s11, through, s22), (s11, through / 2, zero), (zero, through / 2, s22)]
    # A cable may be undone at the tuner's end or at the analyser's.
    for one, two in [np.ones(2)] + ([] if turns is None else [turns.T**2]):
        # Each port's directivity, and its match.
        terms += [(zero + 1 / one, zero, zero), (zero, zero, zero + 1 / two)]
        terms += [(one * s11**2, one * s11 * through, one * back)]
        terms += [(two * back, two * s22 * through, two * s22**2)]
    widths = np.broadcast_to(widths, len(terms) * _TERMS)
    term, order = np.divmod(np.flatnonzero(widths), _TERMS)
    series = frequency[:, None] ** order * widths[widths > 0]
    return np.transpose([terms[n] for n in term], (2, 3, 1, 0)) * series[:, None]


def first_widths(shapes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Widths from which to learn the true ones, for all the shapes Φ and `weights` `(F, M)`."""
    sizes = np.einsum("fm,mfoq->q", weights, abs(shapes) ** 2) / len(shapes)
    return 1 / np.sqrt(sizes / _FIRST_STRENGTH + 1 / _WIDEST**2)


def without_quadratics(widths: np.ndarray | None) -> np.ndarray | None:
    """The widths less those of shapes in f², which a misfit of the strays imitates.

    None unless shapes of both sorts are used.
    """
    if widths is None:
        return None
    is_quadratic = np.arange(len(widths)) % _TERMS == 2
    has_both = widths[is_quadratic].any() and widths[~is_quadratic].any()
    return np.where(is_quadratic, 0, widths) if has_both else None


def without_errors(
    shapes: np.ndarray, residuals: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Residuals `(F, M, 3, ...)` less Φ θ for the likeliest θ; and θ / λ, `(M, q, ...)`."""
    shapes, by_file = shapes.reshape(len(shapes), -1, shapes.shape[-1]), residuals.swapaxes(0, 1)
    adjoint = _adjoint(shapes) * weights.T.repeat(3, axis=1)[:, None]
    projections = adjoint @ by_file.reshape(*shapes.shape[:2], -1)
    sizes = np.linalg.solve(adjoint @ shapes + np.eye(shapes.shape[-1]), projections)
    errors = (shapes @ sizes).reshape(by_file.shape).swapaxes(0, 1)
    return residuals - errors, sizes


class FileEquations(NamedTuple):
    """Each file's part in the normal equations, weighted, for θ in units of the `widths`.

    Attributes:
        matrix: ΦᴴΦ, `(M, q, q)`.
        vector: Φᴴr, `(M, q, 1)`.
        cross: ΦᴴJ, `(M, q, n)`.
        widths: λ, `(Q,)`.
    """

    matrix: np.ndarray
    vector: np.ndarray
    cross: np.ndarray
    widths: np.ndarray

    def absorbed(self) -> tuple[np.ndarray, np.ndarray]:
        """What eliminating θ takes from JᴴJ and Jᴴr: JᴴΦ (ΦᴴΦ + I)⁻¹ times ΦᴴJ and Φᴴr."""
        root = np.linalg.inv(np.linalg.cholesky(self.matrix + np.eye(self.matrix.shape[-1])))
        adjoint = _adjoint((root @ self.cross).reshape(-1, self.cross.shape[-1]))
        upper = zherk(1.0, adjoint)
        return upper + _adjoint(np.triu(upper, 1)), adjoint @ (root @ self.vector).ravel()

    def learnt(self, step: np.ndarray, draws: np.ndarray) -> "FileEquations | None":
        """The same for better widths, by MacKay's rule; None once no shape is left.

        The network will take a `step` `(n,)`, and `draws` `(n, draws)` are its posterior's.
        """
        expected = self._replace(
            vector=self.vector + self.cross @ step[:, None], cross=self.cross @ draws
        )
        for number in range(_UPDATES):
            covariance = np.linalg.inv(expected.matrix + np.eye(expected.matrix.shape[-1]))
            # What the network could take on itself is not determined either.
            variances = np.einsum("mqq->mq", covariance).real + power(
                covariance @ expected.cross, -1
            )
            determined = (1 - variances.mean(axis=0)).clip(1e-3)
            # What all files have in common belongs to the tuner.
            scatter = np.var(covariance @ expected.vector, axis=(0, 2))
            gains = np.sqrt(scatter / determined).clip(0.5, 2)
            # One at a time, since shapes that are alike share what is determined.
            if number >= _FIRST_UPDATES and determined.min() < _LEAST_DETERMINED:
                gains[determined.argmin()] = 0
            if not gains.any():
                return None
            widths = expected.widths.copy()
            widths[widths > 0] *= gains
            expected = expected._for(widths.clip(max=_WIDEST))
        return self._for(expected.widths)

    def _for(self, widths: np.ndarray) -> "FileEquations":
        gains = widths[self.widths > 0] / self.widths[self.widths > 0]
        kept, column = gains > 0, gains[gains > 0, None]
        matrix, vector, cross = (each[:, kept] * column for each in self[:3])
        return FileEquations(matrix[..., kept] * column.T, vector, cross, widths)


def file_equations(
    shapes: np.ndarray, residuals: np.ndarray, cross: np.ndarray, widths: np.ndarray
) -> FileEquations:
    """From `error_shapes` and residuals `(F, M, 3)`, both times the roots of the weights."""
    shapes = shapes.reshape(len(shapes), -1, shapes.shape[-1])
    by_file = residuals.swapaxes(0, 1).reshape(len(shapes), -1, 1)
    return FileEquations(_adjoint(shapes) @ shapes, _adjoint(shapes) @ by_file, cross, widths)


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)
