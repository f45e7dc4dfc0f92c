"""A cheap stand-in for the outer log-density, which follows curved ridges and long tails.

Constants marked "tuned" gave the least error on closed-form densities of variance components.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ...budget import INTERPOLATION_BATCH_ELEMENTS, PASS_SECONDS
from ...chunks import run_counted, slices
from ...problem.target import Array
from .interpolation import Interpolator
from .warp import DEPENDENT_TERM, Bends, Warp, best_bends

OUTSIDE_MASS = 1e-5  # Of a normal density, at the depth below which values are squeezed together.
SQUEEZE = 3.0  # Nats. Below that floor a drop counts only by its logarithm, on this scale.
MOST_OVERSHOOT = 1.0  # Nats above the highest known value that the spline may rise.
MOST_RISE = 0.5  # The same above the nearest node, as a share of the floor's depth (tuned).
DEEP_SLACK = 30  # On the diagonal of the spline's matrix, for a node at the floor (tuned).
DEEP_DISCOUNT = 10  # Such a node weighs this many times less in the choice of bends (tuned).
CHOOSING_NODES = 60  # For each coordinate, the most on which that choice is made.
NEAR_SHARE = 0.9  # Of the nodes: their spacing is the distance within which so many have another.


class WarpedSpline(Interpolator):
    """It has the ``warp``'s further terms, and may miss a node in proportion to its ``slack``."""

    def __init__(self, points: Array, warp: Warp, slack: Array) -> None:
        self.warp, (nodes, further) = warp, warp(points)
        self._set_nodes(nodes)
        terms = np.hstack([self._trend(nodes), further])
        _, sizes, axes = np.linalg.svd(terms, full_matrices=False)
        kept = sizes > DEPENDENT_TERM * sizes[0]
        self._mixing = axes[kept].T / sizes[kept] * np.sqrt(len(nodes))
        squares = self._squares(nodes)
        kernel = squares * np.sqrt(squares) + np.diag(slack)
        self._set_system(np.hstack([kernel, terms @ self._mixing]))
        np.fill_diagonal(squares, np.inf)
        self.spacing = float(np.sqrt(np.quantile(squares.min(axis=1), NEAR_SHARE)))

    def evaluate(self, points: Array, coefficients: Array) -> tuple[Array, Array, Array]:
        """The spline, the nearest node and the distance to it."""
        (warped, further), count = self.warp(points), len(self.nodes)
        squares, trend = self._squares(warped), np.hstack([self._trend(warped), further])
        distances, nearest = np.sqrt(squares), squares.argmin(axis=1)
        squares *= distances
        values = squares @ coefficients[:count] + trend @ (self._mixing @ coefficients[count:])
        return values, nearest, distances[np.arange(len(points)), nearest]


class Surrogate:
    """A spline through log-density ``values`` at ``points``, which falls away beyond them.

    ``peak`` is the value at the mode. Unless ``bends`` are given, the leading points choose them.
    """

    def __init__(self, points: Array, values: Array, peak: float, bends: Bends | None) -> None:
        dim, self._peak = points.shape[1], max(peak, values.max())
        self.floor = self._peak - float(special.gammainccinv(dim / 2, OUTSIDE_MASS))
        # From 0 at the typical level of a normal density, to 1 at the floor.
        depth = np.interp(values, [self.floor, self._peak - dim / 2], [1, 0])
        typical = np.flatnonzero(values >= min(self.floor, np.median(values)))
        # How far a node lies below the floor does not matter, and would disturb the spline.
        excess = np.maximum(self.floor - values, 0)
        self._values = np.maximum(values, self.floor) - SQUEEZE * np.log1p(excess / SQUEEZE)
        few = typical[: CHOOSING_NODES * max(min(dim, 12), 6)]
        weights = 1 / (1 + (DEEP_DISCOUNT - 1) * depth[few] ** 2)
        self.bends = bends or best_bends(points[few], self._values[few] - self._peak, weights)
        warp = Warp(self.bends, points[typical])
        self._spline = WarpedSpline(points, warp, DEEP_SLACK * depth**4)
        self._coefficients = self._spline.solve(self._values - self._peak)
        self._low, self._high = points.min(axis=0), points.max(axis=0)

    def _at(self, points: Array) -> Array:
        inside = points.clip(self._low, self._high)
        values, nearest, distance = self._spline.evaluate(inside, self._coefficients)
        ceiling = self._values[nearest] + MOST_RISE * (self._peak - self.floor)
        values = np.minimum(self._peak + np.minimum(values, MOST_OVERSHOOT), ceiling)
        excess = np.clip((self.floor - values) / SQUEEZE, 0, 30)
        values = np.maximum(values, self.floor) - SQUEEZE * np.expm1(excess)
        beyond = np.linalg.norm((points - inside) / self._spline.warp.width, axis=1)
        remote = np.maximum(distance - 2 * self._spline.spacing, 0)
        return values - beyond * (beyond + 2) - remote**2

    def __call__(self, points: Array) -> Array:
        count = len(self._values)
        parts = [
            points[rows] for rows in slices(len(points), INTERPOLATION_BATCH_ELEMENTS // count)
        ]
        return np.concatenate(run_counted(self._at, parts, PASS_SECONDS * len(points) * count))
