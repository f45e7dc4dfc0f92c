"""What the density does on the straight line between two points."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..problem.target import Array
from .peak import Peak

Heights = Callable[[Array], Array]

# Of the line. They crowd at the ends, where the flank of a narrow mode hides a valley.
FRACTIONS = np.array([0.05, 0.15, 0.3, 0.45, 0.6, 0.75, 0.88, 0.97])
SAME_MODE = 0.5  # Points within this many sds of a mode belong to it.


def along_lines(heights: Heights, starts: Array, ends: Array) -> Array:
    """(fractions, lines). Either end may be one point. Where undefined, the density is zero."""
    line = starts + FRACTIONS[:, None, None] * (ends - starts)
    if not line.size:
        return np.zeros(line.shape[:2])
    values = heights(line.reshape(-1, line.shape[2])).reshape(line.shape[:2])
    return np.where(np.isnan(values), -np.inf, values)


def valley_depths(heights: Heights, points: Array, values: Array) -> Array:
    """For each pair of points with these ``values``, the fall below the lower of the two."""
    first, second = np.triu_indices(len(points), 1)
    lowest = along_lines(heights, points[first], points[second]).min(axis=0)
    depths = np.zeros((len(points), len(points)))
    depths[first, second] = np.minimum(values[first], values[second]) - lowest
    return depths + depths.T


def on_known_slope(heights: Heights, known: Sequence[Peak], points: Array, values: Array) -> Array:
    """Whether the density rises all the way along the line to the nearest known mode."""
    distances = np.array([peak.distance(points) for peak in known])
    rises = distances.min(axis=0) < SAME_MODE
    away = np.flatnonzero(~rises)
    nearest = np.array([peak.point for peak in known])[distances.argmin(axis=0)[away]]
    line = np.vstack([along_lines(heights, nearest, points[away]), values[away]])
    rises[away] = (np.diff(line, axis=0) < 0).all(axis=0)
    return rises


def unexplained(heights: Heights, known: Sequence[Peak], points: Array) -> Array:
    """Those of the points that lie on the slope of no known mode."""
    if not len(points):
        return points
    return points[~on_known_slope(heights, known, points, heights(points))]
