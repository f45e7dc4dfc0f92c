"""The importance check: how far reweighting to the true posterior moves each marginal."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .copula import Proposal
from .problem import Posterior, Request
from .quantiles import Quantiles
from .target import Array
from .weights import Weights, normalised

BINS = 64
CUTS = np.arange(1, BINS) / BINS
CHECK_BUDGET = 0.1  # Nominal seconds, when the answer is plain; ten times that while it is not.
LOOKUP_CELLS = 512
LARGEST_CHECK = 2**15


def bin_edges(table: Quantiles) -> Array:
    """(scalars, BINS - 1): the values that cut each stored marginal into equally likely bins."""
    return table.at(np.tile(special.ndtri(CUTS)[:, None], (1, len(table))))[0].T


def binned(values: Array, edges: Array) -> Array:
    """The bin of each of ``values`` (scalars, points).

    Where an even grid separates the edges, a look-up and one comparison replace the search.
    """
    bins, cells = np.empty(values.shape, np.uint8), np.arange(LOOKUP_CELLS + 1)
    for row, x, cuts in zip(bins, values, edges, strict=True):
        width = (cuts[-1] - cuts[0]) / LOOKUP_CELLS
        if len(x) < 1000 or not np.diff(cuts).min() > 2 * width > 0:
            row[:] = cuts.searchsorted(x)
            continue
        below = cuts.searchsorted(cuts[0] + width * (cells - 0.5))
        cell = np.fmin(np.maximum((x - cuts[0]) / width, 0), LOOKUP_CELLS).astype(np.intp)
        row[:] = below.take(cell)
        row += x > np.append(cuts, np.inf)[below].take(cell)
    return bins


def binned_ranks(points: Array) -> Array:
    """(coordinates, points): bins of equal count."""
    return (np.argsort(np.argsort(points.T, axis=1), axis=1) * BINS // len(points)).astype(np.uint8)


def cumulative(bins: Array, weights: Array) -> Array:
    """(scalars, BINS - 1): the weight at or below each edge."""
    sums = np.array([np.bincount(row, weights, BINS) for row in bins]).reshape(-1, BINS)
    return sums.cumsum(axis=1)[:, :-1]


def standard_errors(bins: Array, weights: Array, levels: Array) -> Array:
    """Of ``Σ weight * (below the edge - level)``, were the points independent."""
    squares = np.square(weights)
    variance = (1 - 2 * levels) * cumulative(bins, squares) + levels**2 * squares.sum()
    # A tail bin holds too few points to estimate its own variance, so the pooled one is a floor.
    return np.sqrt(
        np.maximum(variance, levels * (1 - levels) * squares.sum() * (len(squares) < 2000))
    )


def chance_multiplier(scalars: int) -> float:
    """How many standard errors the largest gap of so many scalars reaches by chance."""
    return float(np.sqrt(2 * np.log(4 * max(scalars, 2))))


@dataclass(frozen=True)
class Check:
    """``gap`` is the true less the approximate distribution function, at the edges of the bins."""

    gap: Array
    noise: Array
    weights: Weights
    points: Array
    distance: float  # In total variation, which bounds the error for any function at all.
    undefined: int  # Points at which the log-density was NaN.

    @property
    def multiplier(self) -> float:
        return chance_multiplier(len(self.gap))

    @property
    def resolution(self) -> float:
        """The largest error that could hide in the noise."""
        return self.multiplier * float(self.noise.max(initial=0))

    def excess(self, offset: Array | float = 0.0, caution: float = 1.0) -> Array:
        """For each scalar, the largest part of ``gap + offset`` that noise cannot explain."""
        squares = np.square(self.gap + offset) - np.square(caution * self.multiplier * self.noise)
        return np.sqrt(squares.max(axis=1).clip(0, 1))

    def error(self, offset: Array | float = 0.0) -> Array:
        return np.hypot(self.excess(offset), self.noise.max(axis=1)).clip(max=1)


def compare(bins: Array, log_target: Array, proposal: Proposal) -> Check:
    """The approximation's own weights are a control variate: the noise shrinks with the gap."""
    weights = Weights.of(log_target - proposal.log_density)
    own = normalised(proposal.log_own - proposal.log_density)
    change = weights.raw - own if weights.share > 0.5 else weights.smoothed - own
    noise = weights.doubt * standard_errors(bins, change, CUTS)
    # With a handful of effective points, the sample cannot even tell its own noise.
    floor = 0.5 / np.sqrt(max(weights.size, 1)) if weights.size < 50 else 0.0
    distance = float(np.abs(change).sum() / 2)
    undefined = int(np.isnan(log_target).sum())
    return Check(
        cumulative(bins, change),
        np.maximum(noise, floor),
        weights,
        proposal.points,
        distance,
        undefined,
    )


def run_check(
    posterior: Posterior,
    propose: Callable[[int], Proposal],
    edges: Array,
    rows: Array,
    request: Request,
    largest: int = LARGEST_CHECK,
    predicted: float = np.inf,
) -> Check:
    """Doubles the sample until the noise cannot hide an error that matters, or the budget is spent.

    ``propose`` gives further points at each call. ``rows`` picks the scalars that have ``edges``.
    Less is spent if theory has ``predicted`` a small error.
    """
    cost = posterior.target.cost.value + 3e-8 * (len(rows) + posterior.target.dim)
    count = int(2 ** np.clip(np.log2(0.1 * CHECK_BUDGET / cost), 7, 11).round())
    parts: list[tuple[Array, ...]] = []
    while True:
        request.progress("Checking")
        new = propose(min(count, largest))
        bins = binned(posterior.report(new.points).T[rows], edges)
        log_target = posterior.target.value(new.points)
        parts.append((bins.T, log_target, new.points, new.log_density, new.log_own))
        bins, log_target, *joined = (np.concatenate(part) for part in zip(*parts, strict=True))
        check, count = compare(bins.T, log_target, Proposal(*joined)), len(log_target)
        error = check.error().max(initial=0)
        plausible = np.abs(check.gap).max(initial=0) + check.resolution / 2
        if check.resolution < request.aim / 2 or plausible < request.aim or 2 * count > largest:
            return check
        if error > 2 * check.resolution and (request.adaptive or error > 2 * request.tolerance):
            return check
        hidden = min(check.resolution, predicted)
        hopeless = check.weights.size < 20 and count >= 512
        budget = CHECK_BUDGET * request.generosity * (10 if hidden > request.aim else 1)
        unresolved = hidden > request.tolerance and count < 2048
        if hopeless or (2 * count * cost > budget and not unresolved):
            return check
