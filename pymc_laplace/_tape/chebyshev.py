"""A costly, smooth function of a few numbers, with its derivatives, from few evaluations.

Space is cut into fixed tiles. A tile gets a Chebyshev series when a point first falls in it, and
the last coefficients show its error (Trefethen 2013, chapters 7 and 8). So a value depends on
its point alone, and never on what was asked before.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft

from .._core.problem.progress import check_time

Array = np.ndarray
Point = tuple[float, ...]

# Of tiles, in unconstrained units. A narrower one is tried where a wider one fails.
WIDTHS = (2.0, 0.5, 0.125)
# By the number of dimensions. Each reuses the nodes of the last. With more, tiles do not pay.
DEGREES = {1: (4, 8, 16, 32), 2: (4, 8, 16)}
TOLERANCE = 2e-5  # Of a log-density, and well within what the guard allows.
SLOWEST_FALL = 0.25  # An error that doubling the degree does not cut to this is noise, or a kink.
DIFFERENCE_STEP = 1e-3  # Where there is no tile.
MOST_REMEMBERED = 2**13  # Values, and tiles.


def by_differences(
    function: Callable[[Point], float], point: Point, orders: tuple[int, ...]
) -> float:
    """The derivative of these orders in each coordinate."""
    if not any(orders):
        return function(point)
    k = int(np.flatnonzero(orders)[0])
    lower = tuple(order - (j == k) for j, order in enumerate(orders))
    above, below = (
        by_differences(function, (*point[:k], point[k] + step, *point[k + 1 :]), lower)
        for step in (DIFFERENCE_STEP, -DIFFERENCE_STEP)
    )
    return (above - below) / (2 * DIFFERENCE_STEP)


class Interpolant:
    """Threads that race for a tile compute the same one."""

    def __init__(self, function: Callable[[Point], float], dim: int) -> None:
        self.degrees = DEGREES.get(dim, ())
        self._value = value = functools.lru_cache(MOST_REMEMBERED)(function)
        self._series = functools.lru_cache(MOST_REMEMBERED)(
            functools.partial(_series, value, self.degrees)
        )

    def __call__(self, points: Array, orders: tuple[int, ...]) -> Array:
        """The derivative of these orders in each coordinate, at points of shape (count, dim)."""
        results = np.full(len(points), np.nan)
        pending = np.isfinite(points).all(axis=1)
        for width in WIDTHS if self.degrees else ():
            centres = width * np.round(points / width)
            for centre in set(map(tuple, centres[pending].tolist())):
                if (series := self._series(centre, width / 2)) is not None:
                    rows = pending & (centres == centre).all(axis=1)
                    for axis, order in enumerate(orders):
                        series = chebyshev.chebder(series, order, 2 / width, axis)
                    inside = (points[rows] - centre).T * 2 / width
                    evaluate: Any = chebyshev.chebval if len(centre) == 1 else chebyshev.chebval2d
                    results[rows], pending[rows] = evaluate(*inside, series), False
        for row in np.flatnonzero(pending):
            check_time()
            results[row] = by_differences(self._value, tuple(points[row].tolist()), orders)
        return results


def _series(
    function: Callable[[Point], float], degrees: tuple[int, ...], centre: Point, radius: float
) -> Array | None:
    """None if the function is not finite, or not smooth enough, on this tile."""
    finest = np.cos(np.pi * np.arange(degrees[-1] + 1) / degrees[-1])
    error = np.inf
    for degree in degrees:
        axes = [(middle + radius * finest[:: degrees[-1] // degree]).tolist() for middle in centre]
        values = []
        for node in itertools.product(*axes):
            check_time()
            values.append(function(node))
            if not np.isfinite(values[-1]):
                return None
        series = fft.dctn(np.reshape(values, (degree + 1,) * len(centre)), 1) / degree ** len(
            centre
        )
        for axis in range(len(centre)):
            series.swapaxes(0, axis)[[0, -1]] /= 2
        tails = [np.abs(series.swapaxes(0, axis)[-2:]).max() for axis in range(len(centre))]
        if max(tails) < TOLERANCE:
            return series
        if max(tails) > SLOWEST_FALL * error:
            break
        error = max(tails)
    return None
