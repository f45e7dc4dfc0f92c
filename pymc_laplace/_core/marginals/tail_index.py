"""Whether a moment exists, from the index of a scalar's tail.

If ``P(|g| > x)`` falls as ``x^-α``, only the moments of order below α exist. The index is read from
two points far out in a tail, as the log of the ratio of their tail areas over that of their values.
The points are the last quantiles of a sample, or lie on rays far beyond any draw.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..problem.target import Array

ORDERS = np.array([1, 2, 3])
# The least index at which each moment is given. Along a ray the index is all but exact, and the
# margin only puts a whole number on the right side.
RAY_INDICES = 1.05 * ORDERS
# From a sample the index is noisy, and a log-normal's often looks as low as 2 or 3 (empirical).
SAMPLED_INDICES = np.array([1.25, 1.6, 1.6])


def existing_moments_by(index: Array, least: Array) -> Array:
    """How many of the first three exist. An index that is NaN shows no power tail."""
    return np.count_nonzero(~(index[:, None] <= least), axis=1)


@dataclass(frozen=True)
class Rays:
    """Pairs of points far beyond the ``centre``, and the fall of the log-density between them."""

    centre: Array
    near: Array
    far: Array
    falls: Array

    def finite_moments(self, report: Callable[[Array], Array], sd: Array) -> Array:
        """The density falls exponentially in the working coordinates, and so as its tail area.

        A scalar that stays within one ``sd`` along a ray, as a ratio may, has no tail there.
        """
        values = report(np.vstack([self.centre, self.near, self.far]))
        near, far = np.split(np.abs(values[1:] - values[0]), 2)
        growth = np.log(far / near)
        index = np.where((growth > 0) & ~(far < sd), self.falls[:, None] / growth, np.inf)
        return existing_moments_by(index.min(axis=0), RAY_INDICES)
