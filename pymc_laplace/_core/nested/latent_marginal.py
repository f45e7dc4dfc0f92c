"""The nested density of a scalar that depends on latent variables: a mixture over outer points.

Given the outer point, the joint density is integrated along one line through a draw of the latent
block, in the direction ``Σ g'`` that carries the scalar's variance. That is exact for a linear
scalar of conditionally normal effects. Otherwise it has the mean shift and skewness of a Laplace
marginal. Weighing each line by its true mass makes it exact, and that is done where the noise of
those weights is less than the error that they remove.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..budget import (
    BATCH_ELEMENTS,
    ELEMENT_SECONDS,
    KEPT_ELEMENTS,
    STEP_SECONDS,
)
from ..chunks import slices
from ..formulas.line_sampling import STANDARD_ERRORS
from ..marginals.curve import Curve
from ..problem.target import Array
from ..sampling.copula import log_normal
from ..sampling.jackknife import affordable_draws
from ..sampling.lines import LineDensity, exponential_quantiles
from ..sampling.sobol import normal_scores
from ..weights import HEAVY_WEIGHTS, Weights, normalised
from .design.design import Design
from .inner.solver import Inner, Solutions
from .nesting import Nesting
from .outer.density import ROUGH

# Each run of eight points has these spreads, so that any leading part reaches the far tails.
SPREADS = np.array([1.0, 1.0, 1.0, 1.0, 1.0, 1.7, 1.7, 3.0])
# In conditional sds: steps of a half in the middle, out to 25.
KNOTS = 25 * np.sinh(np.linspace(-3.2, 3.2, 29)) / np.sinh(3.2)
CELLS_PER_KNOT = 14
SCORES = 0.1 * np.arange(-70, 71)
SEEN_SCORE = 3.0  # Within it, enough lines bear on each quantile for its error to be known.
LEAST_GOOD_WEIGHT = 0.99  # The weight of the lines that must be finite at their middle.


@dataclass(frozen=True)
class OuterSample:
    """Fresh inner solves at outer points that reach far out, with plain Laplace weights."""

    solutions: Solutions
    log_weights: Array
    correction: Array  # What the nesting's own inner step adds to them.
    log_surrogate: Array  # The weights that the design's interpolation would give.

    @classmethod
    def of(cls, nesting: Nesting, effort: float) -> OuterSample:
        design, density = nesting.design, nesting.design.density
        most = min(2048, max(KEPT_ELEMENTS // nesting.inner.structure.n_parameters, 32))
        count = affordable_draws(STEP_SECONDS * effort, density.cost, most)
        outer, scores, log_proposal = _propose(design, count)
        solutions = (
            density.solve(outer, ROUGH) if density.dim else nesting.centre[np.zeros(count, int)]
        )
        solved, correction = np.isfinite(solutions.log_density), np.zeros(count)
        correction[solved] = density.values(solutions[solved]) - solutions.log_density[solved]
        log_weights = np.where(solved, solutions.log_density - log_proposal, -np.inf)
        correction += design.epsilon(scores)
        surrogate = design.log_outer(outer, scores) - log_proposal
        return cls(solutions, log_weights, correction, surrogate)


def _propose(design: Design, count: int) -> tuple[Array, Array, Array]:
    """As the design's own ``propose``, but with the heavy tails that a copula lacks."""
    rng, dim = np.random.default_rng(0), design.density.dim
    if design.point_seconds:
        return design.propose(count, rng)
    spreads, scores = 1 + (SPREADS - 1) / max(dim, 1) ** 0.25, np.empty((count, dim))
    for spread in np.unique(spreads):
        rows = np.flatnonzero(np.resize(spreads, count) == spread)
        scores[rows] = spread * normal_scores(len(rows), dim, rng)
    log_density = special.logsumexp([log_normal(scores, s) for s in spreads], axis=0)
    outer, log_volume = design.copula.push(scores)
    return outer, scores, log_density - np.log(len(spreads)) - log_volume


def mix_lines(
    nesting: Nesting,
    sample: OuterSample,
    report: Callable[[Array], Array],
    gradient: Callable[[Array], Array],
    effort: float,
) -> Curve | None:
    """``p(g | y) ≈ Σ_k w_k p(g | θ_k, y)``, as in Rue, Martino and Chopin (2009, equation 5).

    ``report`` and ``gradient`` give the scalar g at whole points. None if it is not smooth. Each
    outer point costs a factorisation, and the joint density at ``KNOTS``.
    """
    inner, target = nesting.inner, nesting.inner.posterior.target
    cost = len(KNOTS) * (target.cost.value + ELEMENT_SECONDS * inner.dim)
    count = min(affordable_draws(STEP_SECONDS * effort, cost), len(sample.log_weights))
    weights = normalised((sample.log_weights + sample.correction)[:count])
    rows = np.flatnonzero(weights > 0)
    weights, rng = weights[rows], np.random.default_rng(1)
    noise = normal_scores(len(rows), inner.dim, rng)[rng.permutation(len(rows))]
    heights = np.empty((len(rows), len(KNOTS)))
    cells = np.empty((len(rows), len(KNOTS) - 1, CELLS_PER_KNOT))
    size = max(BATCH_ELEMENTS // max(inner.structure.n_parameters, 8 * inner.dim), 1)
    for part in slices(len(rows), size):
        own = _Lines.of(inner, sample.solutions[rows[part]], gradient, noise[part])
        heights[part] = own.along(target.value, KNOTS) - own.normal[:, None]
        cells[part] = own.scalar_at(report, _places(heights[part], rng))
    good = np.isfinite(cells[:, len(KNOTS) // 2, 0] + heights[:, len(KNOTS) // 2])
    if weights[good].sum() < LEAST_GOOD_WEIGHT:
        return None
    lines, edges = LineDensity(KNOTS[None], heights[good]), np.linspace(0, 1, CELLS_PER_KNOT + 1)
    mass = np.stack([lines.between(*ends) for ends in itertools.pairwise(edges)], axis=2)
    mass = np.where(np.isnan(cells[good]), 0, mass).reshape(len(mass), -1)
    cells = np.nan_to_num(cells[good]).reshape(mass.shape)
    total, lost, weights = mass.sum(axis=1), weights[~good].sum(), weights[good]
    exact = Weights.of(sample.log_weights[rows[good]] + lines.top + np.log(total))
    mass /= total[:, None]
    if not (curve := _weighted_curve(cells, mass, weights / weights.sum())):
        return None
    curve = curve.shifted_by(nesting.inner_errors.margins)
    can_correct = not inner.is_normal and exact.pareto_k < HEAVY_WEIGHTS
    if can_correct and (corrected := _weighted_curve(cells, mass, exact.smoothed)):
        corrected = corrected.with_error(exact.inflation * corrected.error)
        is_off = curve.gap(corrected) > STANDARD_ERRORS * corrected.error_at(curve.x)
        if corrected.worst < curve.worst or is_off[np.abs(curve.scores) < SEEN_SCORE].any():
            curve = corrected
    return curve.with_error(curve.error + weights @ (lines.beyond_ends.sum(axis=1) / total) + lost)


@dataclass(frozen=True)
class _Lines:
    """``m + L (z - u uᵀz + t u)``, for the unit vector u along ``Lᵀ g'``."""

    middles: Array
    steps: Array
    normal: Array  # The log-density at t = 0 by Laplace's approximation, less a constant.

    @classmethod
    def of(
        cls, inner: Inner, solutions: Solutions, gradient: Callable[[Array], Array], noise: Array
    ) -> _Lines:
        factor, outer = inner.structure.factor(solutions.entries), solutions.outer
        slope = gradient(inner.assemble(solutions.modes, outer))[:, None, inner.latent]
        unit = factor.root_transposed(slope)
        unit /= np.linalg.norm(unit, axis=2, keepdims=True)
        across = noise[:, None] - (noise[:, None] * unit).sum(axis=2, keepdims=True) * unit
        return cls(
            inner.assemble(solutions.modes + factor.root(across)[:, 0], outer),
            inner.assemble(factor.root(unit)[:, 0], np.zeros(outer.shape)),
            solutions.log_density + (factor.logdet - np.square(across).sum(axis=(1, 2))) / 2,
        )

    def along(self, function: Callable[[Array], Array], places: Array) -> Array:
        points = self.middles[:, None] + places[..., None] * self.steps[:, None]
        return function(points.reshape(-1, points.shape[2])).reshape(points.shape[:2])

    def scalar_at(self, report: Callable[[Array], Array], places: Array) -> Array:
        """Only a straight scalar is interpolated. A spline would ring under an exponential."""
        values = self.along(report, KNOTS)
        slopes = np.diff(values) / np.diff(KNOTS)
        if np.allclose(slopes, slopes[:, :1], rtol=1e-6, atol=0):
            return values[:, :-1, None] + slopes[..., None] * (places - KNOTS[:-1, None])
        return np.stack([self.along(report, each) for each in places.transpose(2, 0, 1)], axis=2)


def _places(heights: Array, rng: np.random.Generator) -> Array:
    """(lines, knots - 1, cells): a draw from each cell's density, so that lines alike leave no
    comb."""
    rise = np.diff(LineDensity(KNOTS[None], heights).heights)[..., None] / CELLS_PER_KNOT
    within = exponential_quantiles(rng.uniform(size=(len(heights), 1, 1)), rise)
    shares = (np.arange(CELLS_PER_KNOT) + within) / CELLS_PER_KNOT
    return KNOTS[:-1, None] + np.diff(KNOTS)[:, None] * shares


def _weighted_curve(cells: Array, mass: Array, weights: Array) -> Curve | None:
    """Each tail is summed from its own end. The error is the spread between the lines."""
    order = np.argsort(cells, axis=None)
    x, total = cells.ravel()[order], (mass * weights[:, None]).ravel()[order]
    tail, lower = special.ndtr(-np.abs(SCORES)), SCORES < 0
    quantiles = np.where(
        lower,
        np.interp(tail, total.cumsum() - total / 2, x),
        np.interp(tail, total[::-1].cumsum() - total[::-1] / 2, x[::-1]),
    )
    if not (np.diff(quantiles[np.abs(SCORES) < SEEN_SCORE]) > 0).all():
        return None
    bins = np.searchsorted(quantiles, cells) + (len(SCORES) + 1) * np.arange(len(cells))[:, None]
    shares = np.bincount(bins.ravel(), mass.ravel(), len(cells) * (len(SCORES) + 1))
    shares = shares.reshape(len(cells), -1)
    own = np.where(lower, shares.cumsum(axis=1)[:, :-1], shares[:, ::-1].cumsum(axis=1)[:, -2::-1])
    error = np.sqrt(np.square(weights) @ np.square(own - tail))
    return Curve.of(quantiles, SCORES, np.gradient(quantiles, SCORES), error)
