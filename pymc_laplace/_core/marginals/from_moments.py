"""Marginals of many nearly normal scalars, from one pass over their draws and with no sort.

A latent coordinate is a mixture, over the outer points, of slightly skewed normals. Where the outer
point matters little to it, three moments describe it. Edgeworth's series says what that leaves
out: ``κ₄ He₃(z) φ(z) / 24``, at most 0.023 for each unit of kurtosis.
"""

from __future__ import annotations

import numpy as np

from ..budget import CACHED_ELEMENTS, PASS_SECONDS
from ..chunks import run_counted, slices
from ..problem.target import Array
from .quantiles import Quantiles
from .table import Margins

# Either may leave an error of 0.006, which is about the noise of a sorted sample.
MOST_SKEWNESS = 0.6
MOST_KURTOSIS = 0.25  # Beyond that of the skewed shape.
COLUMNS = 2048  # Of one batch. A few rows of so many stay in the cache.


def _moments(points: Array) -> Array:
    """(4, columns): the mean, the sd, the skewness and the excess kurtosis."""
    sums, centre = np.zeros((4, points.shape[1])), points[:16].mean(axis=0)
    for rows in slices(len(points), CACHED_ELEMENTS // (2 * points.shape[1])):
        offsets = points[rows] - centre
        powers, ones = offsets.copy(), np.ones(len(offsets))
        for total in sums[:-1]:
            total += ones @ powers
            powers *= offsets
        sums[-1] += ones @ powers
    shift, second, third, fourth = sums / len(points)
    variance = second - shift**2
    fourth += shift * (shift * (6 * second - 3 * shift**2) - 4 * third)
    third += shift * (2 * shift**2 - 3 * second)
    return np.array(
        [centre + shift, variance**0.5, third / variance**1.5, fourth / variance**2 - 3]
    )


def nearly_normal_margins(points: Array, route: int) -> tuple[Array, Margins]:
    """Those columns of ``points`` whose higher moments confirm the shape, and their marginals."""
    parts = slices(points.shape[1], COLUMNS)
    found = run_counted(lambda part: _moments(points[:, part]), parts, PASS_SECONDS * points.size)
    mean, sd, skewness, kurtosis = np.hstack(found)
    fits = np.abs(kurtosis - 16 / 9 * skewness**2) < MOST_KURTOSIS
    columns = np.flatnonzero(fits & (np.abs(skewness) < MOST_SKEWNESS))
    mean, sd, skewness = mean[columns], sd[columns], skewness[columns]
    moments = np.column_stack([mean, sd, skewness, mean - sd * skewness / 2])
    routes, finite, unknown = (np.full(len(columns), x) for x in (route, 3, np.nan))
    return columns, Margins(Quantiles.skewed(mean, sd, skewness), routes, moments, finite, unknown)
