"""The drift check: how far the true density would move each scalar, given the outer point.

Let ``w = p(x | θ, y) / q(x | θ)``. To first order in log w, the error of ``E h`` is
``Cov(h, log w)``. Importance sampling estimates that with a variance that grows exponentially with
the number of effects. But in the normal scores z of the draws, Gaussian interpolation gives

    Cov(h, log w) = ∫₀¹ E[∇h(z) · ∇log w(ρ z + √(1 - ρ²) z')] dρ,

whose terms are as small as each effect's own error, however many effects there are. So each draw
is moved along ``∇log w``, taken at a partly redrawn copy of itself, and the mean move of a scalar
at each of its quantiles is the error of that quantile. That covers shifts, widths and skewness, for
totals and maxima as for single effects.

It holds while each effect's own error is small. A large one is still seen as large, but not
measured well. It says nothing of the outer marginal, nor of a mode that no draw visits. It costs
one gradient for each of a few hundred draws.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...problem.target import LOG_2PI, Array
from ...sampling.bins import CUTS, binned, chance_multiplier
from .conditional import Conditional
from .latent_map import log_weights_with_gradient, whole_points

# The share of each move that is taken, as a difference: small enough to be a derivative, and large
# enough to carry a step function over some of its steps.
STEP = 0.25
# A shift, a change of width and a skewness: the first three Hermite polynomials of a normal score.
_LEVELS = np.linspace(-2.5, 2.5, 11)
# No move counts for more than this many sds. It is far beyond any error that would pass, and keeps
# one draw on an exponential wall from ruling the regression.
LONGEST_MOVE = 3.0
# Against exact walks and totals of gamma rates, the first order fell short by up to this share.
MOST_LEFT_OUT = 0.5


def _hermite(scores: Array) -> Array:
    return np.stack([np.ones(scores.shape), scores, scores * scores - 1], axis=-1)


@dataclass(frozen=True)
class Drift:
    """``gap`` is the true less the approximate distribution function, and ``noise`` its standard
    error, both (scalars, levels). Higher orders may multiply each gap by its ``growth``."""

    gap: Array
    noise: Array
    growth: Array

    def _unexplained(self, gap: Array, multiplier: float) -> Array:
        return np.sqrt((np.square(gap) - np.square(multiplier * self.noise)).clip(0))

    def excess(self, multiplier: float) -> Array:
        """The part of the gap that ``multiplier`` standard errors cannot explain."""
        return self._unexplained(self.gap, multiplier).max(axis=1)

    def error(self, multiplier: float) -> Array:
        """The same of the grown gap, with the noise."""
        unexplained = self._unexplained(self.growth * self.gap, multiplier)
        return np.hypot(unexplained, self.noise).max(axis=1)


def moved_draws(
    conditional: Conditional, outer: Array, share: float, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Fresh draws at these outer points, the same a ``STEP`` along their moves, and those moves.

    A move is NaN where the density is zero or undefined.
    """
    maps = conditional.maps(outer, share)
    normal, other = rng.normal(size=(2, len(outer), maps[0].inner.dim))
    rho = (rng.permutation(len(outer))[:, None] + 0.5) / len(outer)
    value, moves = log_weights_with_gradient(maps, rho * normal + np.sqrt(1 - rho**2) * other)
    moves[~np.isfinite(value + moves.sum(axis=1))] = np.nan
    moves = moves.clip(-LONGEST_MOVE, LONGEST_MOVE)
    after = whole_points(maps, normal + STEP * np.nan_to_num(moves))
    return whole_points(maps, normal), after, moves


def _scores(values: Array, edges: Array) -> Array:
    """Normal scores of ``values`` (scalars, points), straight between and beyond the ``edges``."""
    known = special.ndtri(CUTS)
    cell = binned(values, edges).clip(1, len(CUTS) - 1).astype(np.intp) - 1
    low, high = (np.take_along_axis(edges, cell + k, axis=1) for k in (0, 1))
    return known[cell] + (values - low) / (high - low) * np.diff(known)[cell]


def _crossing_drift(before: Array, after: Array, edges: Array, among: int) -> Array:
    """The gap of a scalar with repeated values, such as an indicator, which moves only by jumping.

    It is the net share of the points that cross an edge. Few do, so only what clears their Poisson
    noise counts.
    """
    at = edges[:, np.searchsorted(CUTS, special.ndtr(_LEVELS)).clip(max=len(CUTS) - 1), None]
    crossings = 1 * (after[:, None] <= at) - (before[:, None] <= at)
    net, variance = crossings.sum(axis=2), np.abs(crossings).sum(axis=2)
    clear = np.sqrt((net**2 - chance_multiplier(among) ** 2 * variance).clip(0))
    return np.sign(net) * clear / (STEP * before.shape[1])


def scalar_drift(before: Array, after: Array, edges: Array, among: int) -> tuple[Array, ...]:
    """The arrays of a ``Drift``, from values (scalars, points) on either side of the step.

    The scalars are some ``among`` so many, any of which could stand out by chance.
    """
    gap, noise = np.zeros((2, len(edges), len(_LEVELS)))
    growth = np.ones((len(edges), 1))
    if not before.shape[1]:
        return gap + np.nan, noise, growth
    is_smooth = (np.diff(edges, axis=1) > 0).all(axis=1)
    gap[is_smooth], noise[is_smooth], growth[is_smooth] = _smooth_drift(
        before[is_smooth], after[is_smooth], edges[is_smooth]
    )
    jumps = ~is_smooth
    gap[jumps] = _crossing_drift(before[jumps], after[jumps], edges[jumps], among)
    return gap, noise, growth


def _smooth_drift(before: Array, after: Array, edges: Array) -> tuple[Array, ...]:
    """The same for scalars with a density.

    The moves, in normal scores s, are regressed on Hermite polynomials of s, with a sandwich
    variance. A mean move d(s) is an error of ``-φ(s) d(s)`` in the distribution function.
    """
    start, end = _scores(before, edges), _scores(after, edges)
    # Scores beyond the edges are only extrapolated, and the far tails bear little on any CDF.
    moves = np.nan_to_num((end - start) / STEP).clip(-LONGEST_MOVE, LONGEST_MOVE)
    terms = _hermite(np.nan_to_num(start).clip(_LEVELS[0], _LEVELS[-1]))
    inverse = np.linalg.pinv(terms.swapaxes(1, 2) @ terms, hermitian=True)
    coefficients = inverse @ (terms.swapaxes(1, 2) @ moves[..., None])
    residuals = terms * (moves[..., None] - terms @ coefficients)
    covariance = inverse @ (residuals.swapaxes(1, 2) @ residuals) @ inverse
    at_levels = _hermite(_LEVELS) * np.exp(-0.5 * (_LEVELS**2 + LOG_2PI))[:, None]
    variance = ((at_levels @ covariance) * at_levels).sum(axis=2)
    # The terms left out are of the order of the moves themselves, relative to the first.
    left_out = np.sqrt(np.square(moves).mean(axis=1, keepdims=True)).clip(max=MOST_LEFT_OUT)
    return -coefficients[..., 0] @ at_levels.T, np.sqrt(np.abs(variance)), 1 + left_out
