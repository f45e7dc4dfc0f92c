"""Distribution functions of a weighted sample, at the edges of equally likely bins."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..budget import CACHED_ELEMENTS
from ..chunks import slices
from ..marginals.quantiles import Quantiles
from ..problem.target import Array

BINS = 64  # Resolves a distribution function to 1.6%, and a bin number fits in a byte.
CUTS = np.arange(1, BINS) / BINS
LOOKUP_CELLS = 512  # Eight cells a bin. It affects speed only.
FEWEST_FOR_LOOKUP = 200  # With fewer values, building the table costs more than it saves.
SMALL_SAMPLE = 2000  # With fewer points, a tail bin expects about 30 or fewer.
# In standard errors, the typical largest gap of one smoothed distribution function (calibrated).
SMOOTHED_GAP = 1.5
DEPENDENT_SHARE = 0.65  # Of what independent scalars would reach (calibrated).


def bin_edges(table: Quantiles) -> Array:
    """(scalars, BINS - 1): the values that cut each stored marginal into equally likely bins."""
    return table.at(np.tile(special.ndtri(CUTS)[:, None], (1, len(table))))[0].T


def binned(values: Array, edges: Array) -> Array:
    """The bin of each of ``values`` (scalars, points).

    Where an even grid separates the edges, a look-up and one comparison replace the search.
    """
    bins = np.empty(values.shape, np.uint8)
    widths = (edges[:, -1] - edges[:, 0]) / LOOKUP_CELLS
    is_even = (np.diff(edges, axis=1).min(axis=1) > 2 * widths) & (widths > 0)
    is_even &= values.shape[1] >= FEWEST_FOR_LOOKUP
    for k in np.flatnonzero(~is_even):
        bins[k] = edges[k].searchsorted(values[k])
    even = np.flatnonzero(is_even)
    for part in slices(len(even), CACHED_ELEMENTS // max(values.shape[1], 1)) if even.size else ():
        rows = even[part]
        bins[rows] = _looked_up(values[rows], edges[rows], widths[rows, None])
    return bins


def _looked_up(values: Array, edges: Array, widths: Array) -> Array:
    """No two edges share a cell, so a value is compared with the first from its cell on."""
    starts = (LOOKUP_CELLS + 2) * np.arange(len(values))[:, None]

    def cells(x: Array) -> Array:
        scaled = x - edges[:, :1]
        scaled /= widths
        np.fmin(np.maximum(scaled, 0, out=scaled), LOOKUP_CELLS, out=scaled)
        return scaled.astype(np.intp) + starts

    below = np.zeros((len(values), LOOKUP_CELLS + 2), np.uint8)
    below.put(cells(edges) + 1, 1)
    np.cumsum(below, axis=1, out=below)
    first = np.take_along_axis(np.pad(edges, ((0, 0), (0, 1)), constant_values=np.inf), below, 1)
    own = cells(values)
    return below.take(own) + (values > first.take(own))


def binned_ranks(points: Array) -> Array:
    """(coordinates, points): bins of equal count."""
    return (np.argsort(np.argsort(points.T, axis=1), axis=1) * BINS // len(points)).astype(np.uint8)


def cumulative(bins: Array, weights: Array) -> Array:
    """(scalars, BINS - 1): the weight at or below each edge."""
    if not weights.any():
        return np.zeros((len(bins), BINS - 1))
    sums = np.array([np.bincount(row, weights, BINS) for row in bins]).reshape(-1, BINS)
    return sums.cumsum(axis=1)[:, :-1]


def standard_errors(bins: Array, weights: Array, levels: Array) -> Array:
    """Of ``Σ weight * (below the edge - level)``, were the points independent.

    The delta-method variance of a self-normalised importance estimate,
    ``Σ wᵢ² (1[xᵢ ≤ edge] - level)²`` (Owen 2013, Monte Carlo theory, methods and examples,
    chapter 9). The weights must sum to one and have finite variance.
    """
    squares = np.square(weights)
    variance = (1 - 2 * levels) * cumulative(bins, squares) + levels**2 * squares.sum()
    # A tail bin holds too few points to estimate its own variance, so the binomial one is a floor.
    return np.sqrt(
        np.maximum(variance, levels * (1 - levels) * squares.sum() * (len(squares) < SMALL_SAMPLE))
    )


def chance_multiplier(scalars: int) -> float:
    """How many standard errors the largest gap of so many scalars reaches by chance.

    The largest of m standard normals is about ``√(2 log m)``. Taking m as four a scalar is an
    empirical allowance for both signs and for the correlated edges.
    """
    return float(np.sqrt(2 * np.log(4 * max(scalars, 2))))


def typical_multiplier(scalars: int, least: float = SMOOTHED_GAP) -> float:
    """How many standard errors the worst of so many scalars of one sample is typically out."""
    return max(least, DEPENDENT_SHARE * chance_multiplier(scalars))


def median_noise(size: float) -> float:
    """``√(p (1 - p) / n)`` at p = ½: the largest standard error of a distribution function."""
    return 0.5 / np.sqrt(max(size, 1))
