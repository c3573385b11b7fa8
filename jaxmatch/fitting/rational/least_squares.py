"""Least squares for one form of the rational model, in float64 on the host."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from jaxmatch.domain import Domain
from jaxmatch.fitting.core.damping import Linearised, Schedule, levenberg_marquardt
from jaxmatch.fitting.core.noise import rms
from jaxmatch.fitting.datasets import state_grid
from jaxmatch.fitting.delays import Delays
from jaxmatch.fitting.rational.elimination import Eliminated, least_squares
from jaxmatch.fitting.rational.warps import WarpBasis
from jaxmatch.measurements import Sweep
from jaxmatch.models.series import to_unit

WIDEST_SPREAD = 10.0
_REWEIGHTINGS = 3
_DAMPING = Schedule(first=1e-7, down=30, up=100)
# Above this mean square error, the normal equations are precise enough.
_ROUGH = 1e-9
# The expected size of each Chebyshev term of a connector's reflection.
_CONNECTOR_PRIORS = np.array([0.03, 0.02, 0.01, 0.005])


class Form(NamedTuple):
    """Which rational model is fitted.

    Attributes:
        domain: The band and the controls.
        terms: Chebyshev terms in frequency.
        warps: One basis for each control, or none for lumped controls.
        spread: The prior size of the denominator's coefficients. Against noise, it keeps a
            factor that numerator and denominator share from becoming a pole.
        delays: Those that were taken out of the sweep. Their connectors are fitted too.
        pinned: Whether the denominator is one at every frequency for the middle setting, so
            that its S is a polynomial in frequency. If not, it is a ratio of two, which follows
            resonances with far fewer terms, but needs more frequencies than terms.
    """

    domain: Domain
    terms: int
    warps: tuple[WarpBasis, ...] = ()
    spread: float = WIDEST_SPREAD
    delays: Delays = Delays()
    pinned: bool = True

    @property
    def fixed(self) -> int:
        """How many of the denominator's first coefficients are not fitted."""
        return self.terms if self.pinned else 1

    def connector_priors(self) -> np.ndarray:
        """The expected size of each of `Solution.connectors`."""
        if self.delays.seconds is None:
            return np.zeros(0)
        # A ripple that is slow, or aliased so, would be put to use as more terms of the series.
        slow = 2 * np.abs(self.delays.seconds) * np.ptp(self.domain.band) < 1
        sizes = np.where(slow, 1e-4, 1 / 30 if self.delays.aliased else 1)
        return np.outer(_CONNECTOR_PRIORS, np.tile(sizes, 2)).ravel()

    def precisions(self) -> np.ndarray:
        """One over the prior variance of each unknown that the entries of S share."""
        denominator = np.full(self.terms * 2 ** len(self.domain.controls) - self.fixed, self.spread)
        warps = (warp.priors() for warp in self.warps)
        return np.concatenate([denominator, *warps, self.connector_priors()]) ** -2.0


class Solution(NamedTuple):
    """Complex coefficients.

    Attributes:
        numerators: `(B, 4)`, where B runs over products of elements, then terms in frequency.
        denominator: `(B,)`. The first is one.
        warps: For each warp, its basis's weights.
        connectors: As in `Cables`, but flat; empty without delays.
    """

    numerators: np.ndarray
    denominator: np.ndarray
    warps: tuple[np.ndarray, ...] = ()
    connectors: np.ndarray = np.zeros(0, complex)

    def shared(self, fixed: int) -> np.ndarray:
        """The unknowns that the entries of S share."""
        return np.concatenate([self.denominator[fixed:], *self.warps, self.connectors])

    def moved(self, fixed: int, numerators: np.ndarray, shared: np.ndarray) -> "Solution":
        """This solution after a step."""
        splits = np.cumsum([len(self.denominator) - fixed, *map(len, self.warps)])
        free, *warps, connectors = np.split(self.shared(fixed) + shared, splits)
        denominator = np.concatenate([self.denominator[:fixed], free])
        return Solution(self.numerators + numerators, denominator, tuple(warps), connectors)


class Design:
    """A form's basis functions at some points."""

    def __init__(self, form: Form, frequency: np.ndarray, controls: np.ndarray) -> None:
        f = to_unit(frequency, *form.domain.band)
        self.form = form
        self.series = chebvander(f, form.terms - 1)
        warps = form.warps or map(WarpBasis, form.domain.controls)
        self.scaled = [warp.curve(f, controls[:, k])[0] for k, warp in enumerate(warps)]
        self.features = [warp.features(f, controls[:, k]) for k, warp in enumerate(form.warps)]
        self.echoes = _echoes(form, frequency)

    def basis(self, warps: Sequence[np.ndarray], derivative: int | None = None) -> np.ndarray:
        """`(N, B)`: the basis, or its derivative by one element."""
        columns = self.series
        for index, element in enumerate(self.scaled):
            if warps:
                element = element + self.features[index] @ warps[index]
            parts = (
                [0 * columns, columns]
                if index == derivative
                else [columns, columns * element[:, None]]
            )
            columns = np.hstack(parts)
        return columns

    def predict(self, solution: Solution) -> np.ndarray:
        """`(N, 4)`: S11, S12, S21, S22."""
        basis = self.basis(solution.warps)
        inner = basis @ solution.numerators / (basis @ solution.denominator)[:, None]
        return _connected(inner, self.echoes, solution.connectors)


def on_lattice(
    form: Form, solution: Solution, frequency: np.ndarray, axes: Sequence[np.ndarray]
) -> np.ndarray:
    """S at each frequency and each combination of the axes' settings, `(F, M, 2, 2)`."""
    f, products = to_unit(frequency, *form.domain.band), np.ones((1, 1, 1))
    for k, (control, column) in enumerate(
        zip(form.domain.controls, state_grid(axes).T, strict=True)
    ):
        element = to_unit(column, control.lower, control.upper)[None]
        if form.warps:
            settings, place = np.unique(column, return_inverse=True)
            element = form.warps[k].on_lattice(solution.warps[k], f, settings)[:, place]
        products = np.concatenate(np.broadcast_arrays(products, products * element[..., None]), -1)
    series = np.tensordot(chebvander(f, form.terms - 1), coefficient_table(form, solution), 1)
    parts = products @ series
    echoes = _echoes(form, frequency[:, None])
    s = _connected(parts[..., :4] * (1 / parts[..., 4:]), echoes, solution.connectors)
    return s.reshape(*s.shape[:-1], 2, 2)


def coefficient_table(form: Form, solution: Solution) -> np.ndarray:
    """`(terms, 2**K, 5)`, as in the model."""
    table = np.column_stack([solution.numerators, solution.denominator])
    return table.reshape(-1, form.terms, 5).swapaxes(0, 1)


def _echoes(form: Form, frequency: np.ndarray) -> np.ndarray:
    """`(..., terms, 4)`: each connector coefficient's reflection, seen from the tuner."""
    count = len(form.connector_priors()) // 4
    if not count:
        return np.zeros((*frequency.shape, 0, 4))
    trips = form.delays.turns(frequency, form.domain.band) ** 2
    series = chebvander(to_unit(frequency, *form.domain.band), count - 1)
    return series[..., None] * np.concatenate([trips.conj(), trips], axis=-1)[..., None, :]


def _connected(s: np.ndarray, echoes: np.ndarray, connectors: np.ndarray) -> np.ndarray:
    """S `(..., 4)` with the connectors' reflections, as `Cables.around` adds them."""
    if not len(connectors):
        return s
    out1, out2, in1, in2 = np.moveaxis(np.sum(echoes * connectors.reshape(-1, 4), axis=-2), -1, 0)
    s11, s12, s21, s22 = np.moveaxis(s, -1, 0)
    determinant = s11 * s22 - s12 * s21
    n11, n22 = s11 - in2 * determinant, s22 - in1 * determinant
    scale = 1 / (1 - in1 * n11 - in2 * s22)
    return np.stack([n11 * scale + out1, s12 * scale, s21 * scale, n22 * scale + out2], axis=-1)


def residuals(form: Form, solution: Solution, sweep: Sweep) -> np.ndarray:
    """The model's S less the measured S, `(N, 2, 2)`."""
    predicted = Design(form, sweep.frequency, sweep.controls).predict(solution)
    return predicted.reshape(-1, 2, 2) - sweep.s


def unknowns(solution: Solution) -> int:
    """About how many complex numbers were fitted."""
    return solution.numerators.size + len(solution.shared(0))


def solve(form: Form, sweep: Sweep, like: Solution | None = None) -> Solution:
    """Solve N - S D = 0 by linear least squares, reweighted by 1 / D (Sanathanan and Koerner).

    Warps and connectors are not linear, and are taken from `like`. A few steps of `refine` then
    fit the connectors.
    """
    warps, connectors = like[2:] if like else ((), 0j * form.connector_priors())
    design = Design(form, sweep.frequency, sweep.controls)
    basis, s = design.basis(warps), sweep.s.reshape(-1, 4)
    # Taking out the two sides' reflections in turn undoes them.
    for side in np.repeat(np.eye(2), 2, axis=1):
        s = _connected(s, design.echoes, -connectors * np.resize(side, len(connectors)))
    denominator = np.eye(basis.shape[1], dtype=complex)[0]
    variance = 0.0
    for number in range(_REWEIGHTINGS):
        weighted = basis / abs(basis @ denominator).clip(1e-6)[:, None]
        shared = [-column[:, None] * weighted[:, form.fixed :] for column in s.T]
        ridge = np.full(basis.shape[1] - form.fixed, variance / form.spread**2)
        system = Eliminated(weighted, shared, s * weighted[:, :1], number == 0 or variance > _ROUGH)
        numerators, denominator[form.fixed :] = system.solve(ridge, 0 * ridge)
        variance = np.mean(abs(basis @ numerators / (basis @ denominator)[:, None] - s) ** 2)
    solution = Solution(numerators, denominator, warps, connectors)
    return refine(form, solution, sweep, 5) if len(solution.connectors) else solution


def refine(
    form: Form,
    start: Solution,
    sweep: Sweep,
    iterations: int,
    barred: Callable[[Form, Solution], bool] = lambda form, solution: False,
) -> Solution:
    """Minimise Σ|N / D − S|² and the priors' penalty, which removes the linear fit's bias.

    No step is taken to a solution that is `barred`.
    """
    design, s = Design(form, sweep.frequency, sweep.controls), sweep.s.reshape(-1, 4)
    precision = form.precisions()

    def linearise(at: Solution) -> Linearised[Solution]:
        own, shared, targets = linear_system(design, at, s)
        variance = rms(targets) ** 2
        system, ridge = Eliminated(own, shared, targets, variance > _ROUGH), variance * precision

        def loss(errors: np.ndarray, solution: Solution) -> float:
            return float(np.sum(abs(errors) ** 2) + ridge @ abs(solution.shared(form.fixed)) ** 2)

        def step(damping: float) -> tuple[Solution, float]:
            changes = system.solve(ridge + damping * system.scale, ridge * at.shared(form.fixed))
            trial = at.moved(form.fixed, *changes)
            if barred(form, trial):
                return trial, np.inf
            trial = _refit_numerators(design, trial, s)
            return trial, loss(design.predict(trial) - s, trial)

        before = loss(targets, at)
        return Linearised(at, before, step, least_gain=2e-3 * before)

    return levenberg_marquardt(linearise, start, iterations, _DAMPING)


def linear_system(
    design: Design, at: Solution, s: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """The Jacobian of S = B n / B d, and the measured `s` less S, as `Eliminated` takes them.

    ∂S/∂n = B / D and ∂S/∂d = −S B / D. A warp's weights act through its element x, with
    ∂S/∂x = (∂N/∂x − S ∂D/∂x) / D. The connectors reflect little, so the Jacobian is that at none.
    """
    basis = design.basis(at.warps)
    denominator = (basis @ at.denominator)[:, None]
    predicted = basis @ at.numerators / denominator
    weighted = basis / denominator
    shared = [[-column[:, None] * weighted[:, design.form.fixed :]] for column in predicted.T]
    for index, features in enumerate(design.features):
        derivative = design.basis(at.warps, derivative=index) / denominator
        by_element = derivative @ at.numerators - predicted * (derivative @ at.denominator)[:, None]
        for columns, effect in zip(shared, by_element.T, strict=True):
            columns.append(effect[:, None] * features)
    for entry, (row, column) in enumerate(np.ndindex(2, 2)):
        outwards = np.broadcast_to(np.eye(2)[row] * (row == column), (len(s), 2))
        inwards = predicted[:, 2 * row : 2 * row + 2] * predicted[:, column::2]
        by_connector = design.echoes * np.hstack([outwards, inwards])[:, None]
        shared[entry].append(by_connector.reshape(len(s), -1))
    targets = s - _connected(predicted, design.echoes, at.connectors)
    return weighted, list(map(np.hstack, shared)), targets


def _refit_numerators(design: Design, solution: Solution, s: np.ndarray) -> Solution:
    basis = design.basis(solution.warps)
    weighted = basis / (basis @ solution.denominator)[:, None]
    gram = weighted.conj().T @ weighted
    targets = s - _connected(weighted @ solution.numerators, design.echoes, solution.connectors)
    change = least_squares(gram, weighted.conj().T @ targets)
    return solution._replace(numerators=solution.numerators + change)
