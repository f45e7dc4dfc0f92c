"""The density of two scalars on a grid."""

from __future__ import annotations

import contextlib

import numpy as np
import xarray as xr
from scipy import integrate, special
from scipy.interpolate import RegularGridInterpolator

from .._core.budget import POINT_SECONDS, STEP_SECONDS
from .._core.fit.estimate import Estimate
from .._core.formulas.bivariate import pair_log_density
from .._core.formulas.deep_profile import step_cost
from .._core.marginals.curve import Curve
from .._core.marginals.quantiles import SCORES, interpolate_increasing
from .._core.problem.errors import LaplaceError, NoAnswerError
from .._core.problem.findings import QuestionKind, method_failure, note, posterior_failure
from .._core.problem.target import Array
from .cache import GRAIN, Answer, QueryCache, admits_expansion
from .marginal import best_curve
from .quantities import Quantity

NODES = 101
REACH = 4.0  # In normal scores: each axis leaves out 6e-5 of the mass.
BANDWIDTHS = (1.3, 0.7, 0.4)  # Of a kernel estimate, over n^(-1/6). The widest that fits is used.
MOST_SCORE = 7  # Scores are cut here, where a normal tail holds 1e-12.
# The rest are empirical; the tests hold the answers to closed forms.
MOST_CELL_MASS = 0.15  # Of a margin, between two nodes of an even axis.
FEWEST_KNOTS = 9  # On each side of the coarse grid, however small the budget.
NEWTON_STEPS = 5  # Assumed for each conditional maximum, to predict its cost.
KERNEL_KNOTS = 225  # A sixteenth of a score apart.
# Along a curve, neighbours in one scalar are neighbours in the other. With a joint density, the
# median gap between their ranks grows with the number of draws.
MOST_RANK_GAP_ON_CURVE = 3


def _quantiles(curve: Curve, scores: Array) -> tuple[Array, Array]:
    return interpolate_increasing(scores, curve.scores, curve.x, curve.slope)


def _axis(curve: Curve) -> Array:
    """Evenly spaced, unless tails so long would leave the bulk between a few nodes."""
    quantiles = _quantiles(curve, np.linspace(-REACH, REACH, NODES))[0]
    even = np.linspace(quantiles[0], quantiles[-1], NODES)
    return (
        even
        if np.diff(special.ndtr(curve.score_at(even))).max() < MOST_CELL_MASS
        else np.unique(quantiles)
    )


def _mesh(first: Array, second: Array) -> Array:
    return np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2)


class _Scores:
    """Normal scores of the two margins, decorrelated: there the density is nearly standard."""

    def __init__(self, curves: list[Curve], draws: Array) -> None:
        self.curves = curves
        scores = self._margin_scores(draws)
        self.root = np.linalg.cholesky(np.corrcoef(scores.T))

    def _margin_scores(self, values: Array) -> Array:
        pairs = zip(self.curves, values.T, strict=True)
        return np.column_stack(
            [curve.score_at(x).clip(-MOST_SCORE, MOST_SCORE) for curve, x in pairs]
        )

    def pull(self, values: Array) -> tuple[Array, Array]:
        """``w = L⁻¹z`` for ``z_k = Φ⁻¹(F_k(x_k))``, where ``L Lᵀ`` is the correlation of z.

        Also the log-density of x under that Gaussian copula, ``-½|w|² - Σ log dx_k/dz_k``, up to a
        constant.
        """
        scores = self._margin_scores(values)
        slopes = [_quantiles(curve, z)[1] for curve, z in zip(self.curves, scores.T, strict=True)]
        whitened = np.linalg.solve(self.root, scores.T).T
        return whitened, -0.5 * np.square(whitened).sum(axis=1) - np.log(slopes).sum(axis=0)

    def push(self, whitened: Array) -> Array:
        """The inverse of ``pull``."""
        pairs = zip(self.curves, (whitened @ self.root.T).T, strict=True)
        return np.column_stack([_quantiles(curve, z)[0] for curve, z in pairs])


def _laplace(
    cache: QueryCache, pair: tuple[Quantity, Quantity], scores: _Scores, values: Array
) -> Array:
    """The log of Tierney and Kadane's (1986) marginal (4.1), for two scalars, up to a constant.

    Each point costs a maximisation of h with both scalars held fixed, which needs a smooth mode.
    If that is too costly at every node, the log ratio to the Gaussian copula is found on a coarse
    grid of scores, and interpolated.
    """
    expansion = cache.expansion_point(*pair)
    space, scalars = expansion.space, [expansion.scalars(quantity) for quantity in pair]
    cost = space.cost.value + POINT_SECONDS if space.dim == 2 else NEWTON_STEPS * step_cost(space)
    side = int(np.clip(np.sqrt(STEP_SECONDS * cache.request.effort / cost), FEWEST_KNOTS, NODES))
    if side == NODES:
        return pair_log_density(space, scalars, values)
    knots = np.linspace(-REACH - 1, REACH + 1, side)
    nodes = scores.push(_mesh(knots, knots))
    residual = pair_log_density(space, scalars, nodes) - scores.pull(nodes)[1]
    whitened, standard = scores.pull(values)
    between = RegularGridInterpolator(
        (knots, knots), residual.reshape(side, side), bounds_error=False
    )
    return standard + between(whitened)


def _smoothed(scores: _Scores, draws: Array, values: Array, bandwidth: float) -> Array:
    """The log of a normal kernel estimate in the whitened scores w, up to a constant.

    The kernels are ``N(√(1 - b²) w_i, b² I)``, which keeps the variance at one. The width b falls
    as ``n^(-1/6)``, the best rate in two dimensions. It needs only draws, and is linear in n.
    """
    width = bandwidth * len(draws) ** (-1 / 6)
    centres = scores.pull(draws)[0] * np.sqrt(1 - width**2)
    knots = np.linspace(-MOST_SCORE, MOST_SCORE, KERNEL_KNOTS)
    kernels = np.exp(-0.5 * np.square((knots[:, None] - centres.T[:, None]) / width))
    ratio = np.log(kernels[0] @ kernels[1].T) + 0.5 * (knots[:, None] ** 2 + knots**2)
    whitened, standard = scores.pull(values)
    return standard + RegularGridInterpolator((knots, knots), ratio, bounds_error=False)(whitened)


def _normalised(log_density: Array, axes: list[Array]) -> Array:
    known = np.where(np.isfinite(log_density), log_density, -np.inf)
    density = np.exp(known - known.max()).reshape(len(axes[0]), -1)
    return density / integrate.trapezoid(integrate.trapezoid(density, axes[1]), axes[0])


def _gap(density: Array, axes: list[Array], fitted: Estimate, units: Array) -> float:
    """From the fit, in the CDFs of both scalars, their sum and their difference."""
    if not np.isfinite(density).all():
        return 1.0
    # Mass at the nodes of a finer grid, so that the steps of these functions are small.
    fine = [np.interp(np.arange(0.5, 3 * len(x) - 3) / 3, np.arange(len(x)), x) for x in axes]
    values = _mesh(*fine)
    mass = RegularGridInterpolator(axes, density)(values) * _mesh(*map(np.gradient, fine)).prod(
        axis=1
    )
    columns = np.column_stack([values, values @ ([[1, 1], [1, -1]] / units[:, None])])
    gaps = []
    for column, quantiles in zip(columns.T, fitted.margins.table.x, strict=True):
        x, position = np.unique(column, return_inverse=True)
        totals = np.bincount(position, mass) / mass.sum()
        cdf = np.interp(quantiles, x, totals.cumsum() - totals / 2)
        gaps.append(np.abs(cdf - special.ndtr(SCORES)).max())
    return float(np.fmin(np.max(gaps), 1))


def joint_marginal(cache: QueryCache, first: Quantity, second: Quantity) -> Answer[xr.DataArray]:
    """Laplace's density if it agrees with the fit, or else the closest of it and the kernels'."""
    pair, labels = (first, second), (first.label, second.label)
    curves = [best_curve(cache, quantity).value for quantity in pair]
    fitted, units = cache.sampled_pair(*pair)
    draws = np.hstack([quantity.values(fitted.draws) for quantity in pair])
    ranks = np.argsort(np.argsort(draws, axis=0), axis=0)
    strides = [np.median(np.abs(np.diff(ranks[np.argsort(ranks[:, k]), 1 - k]))) for k in (0, 1)]
    if min(strides) <= MOST_RANK_GAP_ON_CURVE:
        raise NoAnswerError(posterior_failure(QuestionKind.NO_JOINT_DENSITY, labels, pair=labels))
    axes, scores = [_axis(curve) for curve in curves], _Scores(curves, draws)
    values, noise = _mesh(*axes), float(np.fmin(fitted.worst, 1))
    candidates, gaps = {}, {}
    # Where no expansion holds both scalars, the draws below do, and are checked alike.
    with contextlib.suppress(LaplaceError):
        if admits_expansion(fitted):
            candidates["laplace"] = _normalised(_laplace(cache, pair, scores, values), axes)
            gaps["laplace"] = _gap(candidates["laplace"], axes, fitted, units)
    for bandwidth in BANDWIDTHS:
        if min(gaps.values(), default=np.inf) <= cache.request.aim + noise + GRAIN:
            break
        density = _normalised(_smoothed(scores, draws, values, bandwidth), axes)
        if (gap := _gap(density, axes, fitted, units)) < gaps.get("draws", np.inf) - GRAIN:
            candidates["draws"], gaps["draws"] = density, gap
    route = min(gaps, key=gaps.__getitem__)
    error, findings = max(gaps[route], noise), fitted.failures
    if error > cache.tolerance:
        cause = note(
            QuestionKind.FAR_FROM_NORMAL
            if noise > cache.tolerance
            else QuestionKind.GRID_TOO_COARSE
        )
        finding = method_failure(
            QuestionKind.JOINT_ERROR, labels, pair=labels, error=error, tolerance=cache.tolerance
        )
        findings.append(finding.because(cause))
    names = [first.label, second.label + "_2" * (first.label == second.label)]
    attrs = {"cdf_error": error, "route": route}
    coords = dict(zip(names, axes, strict=True))
    return Answer(xr.DataArray(candidates[route], coords, names, "density", attrs), findings)
